//! What the queries share whose order is not that of the keys: each node gives its first features, and they are merged.
//!
//! A long answer is found in passes, each of which goes on from the last feature of the one before, so memory is
//! bounded however many features there are.

use std::collections::BTreeMap;

use bytes::Bytes;
use meander_catalog::NodeId;
use meander_query::{Matcher, TopK, limits};

use super::cursor::Rest;
use super::nearest::NearestSearch;
use super::routing::ReadRouting;
use super::sorted::SortedSearch;
use crate::{Batch, Contribution, Error, Query};

/// A batch stops at the first feature that takes it past this.
const BATCH_BYTES: usize = 1 << 20;

pub(crate) enum Search {
    Nearest(NearestSearch),
    Sorted(SortedSearch),
}

/// What a pass works with, borrowed from the [`Features`](crate::Features) that it serves.
pub(crate) struct Pass<'a> {
    pub routing: &'a mut ReadRouting,
    pub query: &'a Query,
    pub matcher: &'a mut Matcher,
    pub contributions: &'a mut BTreeMap<NodeId, Contribution>,
}

impl Search {
    /// Runs a pass, if the last one's features have all been given and more are wanted.
    pub async fn fill(&mut self, pass: &mut Pass<'_>) -> Result<(), Error> {
        match self {
            Self::Nearest(search) => search.fill(pass).await,
            Self::Sorted(search) => search.fill(pass).await,
        }
    }

    pub async fn next(&mut self, mut pass: Pass<'_>) -> Result<Option<Batch>, Error> {
        self.fill(&mut pass).await?;
        let mut distances = Vec::new();
        let (records, features) = match self {
            Self::Nearest(search) => search.progress.take(|rank| distances.push(rank.distance)),
            Self::Sorted(search) => search.progress.take(|_| {}),
        };
        Ok((features > 0).then(|| Batch::of_records(pass.routing.collection.clone(), records, features, distances)))
    }

    /// Where the next page starts, if there can be one.
    pub fn rest(&self) -> Option<Rest> {
        match self {
            Self::Nearest(search) => search.rest(),
            Self::Sorted(search) => search.rest(),
        }
    }
}

/// How far a search has got, in ranks of type `K`.
pub(crate) struct Progress<K> {
    /// The last feature given, and how many that makes, on earlier pages too.
    pub after: Option<K>,
    pub given: u64,
    /// The count at which this page ends.
    pub end: u64,
    found: std::vec::IntoIter<(K, Bytes)>,
    /// Whether `found` is all that is left.
    exhausted: bool,
}

impl<K: Ord> Progress<K> {
    pub fn new(after: Option<K>, given: u64, end: u64) -> Self {
        Self { after, given, end, found: Default::default(), exhausted: false }
    }

    /// How many features the next pass is to find, if one is due.
    pub fn room(&self) -> Option<usize> {
        let is_due = self.found.len() == 0 && !self.exhausted && self.given < self.end;
        is_due.then(|| (self.end - self.given).min(limits::NEAREST as u64) as usize)
    }

    pub fn end_pass(&mut self, best: TopK<K, Bytes>) {
        self.exhausted = best.cut_off().is_none();
        self.found = best.into_sorted().collect::<Vec<_>>().into_iter();
    }

    pub fn is_over(&self) -> bool {
        self.exhausted && self.found.len() == 0
    }

    /// The next records, and how many they are.
    fn take(&mut self, mut see: impl FnMut(&K)) -> (Bytes, u64) {
        let (mut records, mut features) = (Vec::new(), 0);
        while records.len() < BATCH_BYTES
            && let Some((rank, record)) = self.found.next()
        {
            records.extend_from_slice(&record);
            see(&rank);
            (self.after, features) = (Some(rank), features + 1);
        }
        self.given += features;
        (records.into(), features)
    }
}
