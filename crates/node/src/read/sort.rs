//! A node's part in a query that is ordered by properties: its own first features.
//!
//! Once it holds as many as are wanted, the last of them becomes one more condition of the filter. From then on that
//! property's index, or its pages' minima and maxima, keep most of the data from being read.

use std::collections::BTreeSet;
use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_feature::{KeyRange, Records};
use meander_query::{Matcher, Projector, Sorter, TopK, limits};
use meander_store::Output;
use meander_wire::internal::{SortRequest, SortResponse};
use parking_lot::Mutex;

use super::parallel::{self, WorkQueue};
use super::request::AdmittedRead;
use crate::state::Node;

/// How much is read before the filter is narrowed again.
const STEP_FEATURES: u64 = 1024;
const STEP_BYTES: usize = 1 << 20;

struct Sort {
    reading: AdmittedRead,
    matcher: Matcher,
    sorter: Sorter,
    projector: Projector,
    after: Option<Vec<u8>>,
    found: Mutex<Found>,
}

struct Found {
    /// By rank: the rank again, and then the record.
    best: TopK<Vec<u8>, Vec<u8>>,
    examined: u64,
    indexes: BTreeSet<u32>,
}

pub async fn sort(node: Arc<Node>, request: SortRequest) -> Result<SortResponse, ClusterError> {
    let SortRequest { scope, selection, projection, order, room, after } = request;
    let reading = AdmittedRead::admit(node.clone(), scope, &selection).await?;
    let empty = || Found { best: TopK::new(room.clamp(1, limits::NEAREST)), examined: 0, indexes: BTreeSet::new() };
    let sort = Arc::new(Sort {
        matcher: reading.prepare(&selection).await?,
        sorter: Sorter::new(&order, &reading.collection.stored_fields()).map_err(ClusterError::invalid)?,
        projector: reading.projector(&projection)?,
        after,
        found: Mutex::new(empty()),
        reading,
    });
    let shared = sort.clone();
    let work = move |queue: &WorkQueue<_>| {
        std::iter::from_fn(|| queue.next()).try_for_each(|range| shared.search(range, queue))
    };
    parallel::run(&node, sort.reading.ranges.clone(), usize::MAX, work).await?;
    let Found { best, examined, indexes } = std::mem::replace(&mut *sort.found.lock(), empty());
    let horizon = best.horizon().cloned();
    let (rank_lengths, ranked): (_, Vec<_>) =
        best.into_sorted().map(|(rank, ranked)| (rank.len() as u32, ranked)).unzip();
    let (indexes, ranked) = (indexes.into_iter().collect(), ranked.concat().into());
    Ok(SortResponse { served: sort.reading.served, examined, indexes, horizon, rank_lengths, ranked })
}

impl Sort {
    fn search(&self, mut range: KeyRange, queue: &WorkQueue<KeyRange>) -> Result<(), ClusterError> {
        let (output, mut scan, mut records) = (Arc::new(Output::default()), None, Vec::new());
        while !queue.is_cancelled() {
            let until = self.found.lock().best.cut_off().cloned();
            let open = scan.get_or_insert_with(|| {
                let matcher = self.sorter.narrow(&self.matcher, self.after.as_deref(), until.as_deref());
                self.reading.view.scan(&range, matcher.into(), output.clone())
            });
            records.clear();
            let filled = open
                .fill(&mut records, STEP_BYTES, STEP_FEATURES)
                .map_err(|error| self.reading.store_error(&range, error))?;
            let ranked = self.rank(&records, until.as_deref())?;
            let mut found = self.found.lock();
            ranked.into_iter().for_each(|(rank, ranked)| found.best.offer(rank, ranked));
            found.examined += filled.effort.examined;
            found.indexes.extend(filled.effort.indexes);
            match filled.last {
                _ if filled.done => break,
                Some(last) if found.best.cut_off() != until.as_ref() => (range.start, scan) = (last.successor(), None),
                _ => {}
            }
        }
        Ok(())
    }

    /// Those of the records that come after what has been given, and before `until`.
    #[expect(clippy::type_complexity, reason = "they are the keys and values of `Found::best`")]
    fn rank(&self, records: &[u8], until: Option<&[u8]>) -> Result<Vec<(Vec<u8>, Vec<u8>)>, ClusterError> {
        let (mut kept, mut rank) = (Vec::new(), Vec::new());
        for record in Records(records) {
            let record = record?;
            rank.clear();
            self.sorter.rank(&record, &mut rank).map_err(ClusterError::internal)?;
            if self.after.as_ref().is_none_or(|after| rank > *after) && until.is_none_or(|until| *rank < *until) {
                let mut ranked = rank.clone();
                self.projector.write(&record, &mut ranked).map_err(ClusterError::internal)?;
                kept.push((rank.clone(), ranked));
            }
        }
        Ok(kept)
    }
}
