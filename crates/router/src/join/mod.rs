//! Joins. The caller hands out the left side's keys as fragments, and the nodes do the work.
//!
//! A fragment takes a bounded batch of left features, and fetches the right features that come near it. Each left feature
//! is in one fragment, so each pair comes once. Both reads go through the router, so they are exact during moves, and any
//! node can run any fragment. Each starts with its own partitions, and takes on others' when it runs out.

pub mod scheduler;
pub mod spec;
pub mod tiled;

use meander_feature::{Id, Malformed, Records};
use meander_wire::internal::JoinOutput;

use self::scheduler::Scheduler;
pub(crate) use self::scheduler::check_crs;
use self::spec::{Join, JoinCount};
use crate::{Error, Router};

/// A join's pairs. Nodes work only as fast as they are read, and stop when this is dropped.
pub struct Pairs(Scheduler);

/// Each left feature with the number of its pairs, also where that is 0.
pub struct LeftCounts(Scheduler);

impl Router {
    pub async fn join(&self, join: &Join) -> Result<Pairs, Error> {
        Scheduler::new(self, join, JoinOutput::Pairs).await.map(Pairs)
    }

    pub async fn count_by_left(&self, join: &Join) -> Result<LeftCounts, Error> {
        Scheduler::new(self, join, JoinOutput::CountByLeft).await.map(LeftCounts)
    }

    pub async fn count_pairs(&self, join: &Join) -> Result<JoinCount, Error> {
        let mut scheduler = Scheduler::new(self, join, JoinOutput::Count).await?;
        while scheduler.next().await?.is_some() {}
        Ok(scheduler.total)
    }
}

impl Pairs {
    /// The next left and right ids, or nothing when all have been given.
    pub async fn next(&mut self) -> Result<Option<Vec<(Id<'static>, Id<'static>)>>, Error> {
        let Some(part) = self.0.next().await? else { return Ok(None) };
        let (mut ids, mut pairs) = (ids(&part.ids), Vec::new());
        while let Some(left) = ids.next() {
            let (left, right) = (left?, ids.next().ok_or(Malformed)??);
            pairs.push(if self.0.is_swapped { (right, left) } else { (left, right) });
        }
        Ok(Some(pairs))
    }

    /// Final once [`Pairs::next`] has given nothing.
    pub fn total(&self) -> &JoinCount {
        &self.0.total
    }
}

impl LeftCounts {
    /// The next ids and counts, or nothing when all have been given.
    pub async fn next(&mut self) -> Result<Option<Vec<(Id<'static>, u64)>>, Error> {
        let Some(part) = self.0.next().await? else { return Ok(None) };
        ids(&part.ids).zip(part.counts).map(|(id, count)| Ok((id?, count))).collect::<Result<_, _>>().map(Some)
    }

    /// Final once [`LeftCounts::next`] has given nothing.
    pub fn total(&self) -> &JoinCount {
        &self.0.total
    }
}

fn ids(records: &[u8]) -> impl Iterator<Item = Result<Id<'static>, Malformed>> {
    Records(records).map(|record| Ok(record?.id().into_owned()))
}
