//! Keeps the first features in some order of those seen so far, in bounded memory.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use meander_feature::Id;
use serde::{Deserialize, Serialize};

/// The most bytes of records that are kept, unless the first alone is larger.
const BYTES: usize = 16 << 20;

/// A feature's place in the order of a nearest search: by distance, and then by id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rank {
    pub distance: f64,
    pub id: Id<'static>,
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        self.distance.total_cmp(&other.distance).then_with(|| self.id.cmp(&other.id))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Rank {}

/// The first records in the order of rank: at most a given number, and fewer if they are large.
///
/// It holds everything that it was offered before its horizon, so a search that wants more can go on from the last.
#[derive(Debug)]
pub struct TopK<K, R> {
    room: usize,
    held: BTreeMap<K, R>,
    bytes: usize,
    horizon: Option<K>,
}

impl<K: Ord, R: AsRef<[u8]>> TopK<K, R> {
    pub fn new(room: usize) -> Self {
        Self { room, held: BTreeMap::new(), bytes: 0, horizon: None }
    }

    pub fn offer(&mut self, rank: K, record: R) {
        if self.horizon.as_ref().is_some_and(|horizon| rank >= *horizon) {
            return;
        }
        self.bytes += record.as_ref().len();
        self.held.insert(rank, record);
        while self.held.len() > self.room || (self.bytes > BYTES && self.held.len() > 1) {
            self.drop_last();
        }
    }

    /// Gives up everything from `horizon` on, because another part of the search had to.
    pub fn narrow(&mut self, horizon: K) {
        while self.held.last_key_value().is_some_and(|(last, _)| *last >= horizon) {
            self.drop_last();
        }
        self.horizon = self.horizon.take().into_iter().chain([horizon]).min();
    }

    fn drop_last(&mut self) {
        if let Some((rank, record)) = self.held.pop_last() {
            self.bytes -= record.as_ref().len();
            self.horizon = Some(rank);
        }
    }

    /// The rank beyond which nothing would be kept, once there is one.
    pub fn cut_off(&self) -> Option<&K> {
        let last = self.held.last_key_value().filter(|_| self.held.len() == self.room);
        last.map(|(rank, _)| rank).or(self.horizon.as_ref())
    }

    /// The first rank that was given up, if any was.
    pub fn horizon(&self) -> Option<&K> {
        self.horizon.as_ref()
    }

    /// How many features it holds.
    pub fn count(&self) -> usize {
        self.held.len()
    }

    /// In order.
    pub fn into_sorted(self) -> impl ExactSizeIterator<Item = (K, R)> {
        self.held.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rank(distance: f64, id: i64) -> Rank {
        Rank { distance, id: id.into() }
    }

    #[test]
    fn ties_go_to_the_lower_id() {
        let mut neighbours = TopK::new(2);
        for (distance, id) in [(2.0, 9), (3.0, 1), (2.0, 4), (1.0, 7), (2.0, 5)] {
            neighbours.offer(rank(distance, id), []);
        }
        assert_eq!(neighbours.cut_off(), Some(&rank(2.0, 4)));
        assert!(neighbours.into_sorted().map(|(rank, _)| rank).eq([rank(1.0, 7), rank(2.0, 4)]));
    }

    #[test]
    fn nothing_is_kept_beyond_a_record_that_did_not_fit() {
        let mut neighbours = TopK::new(10);
        for (distance, bytes) in [(1.0, 1), (2.0, BYTES), (3.0, 1), (1.5, 1)] {
            neighbours.offer(rank(distance, 0), vec![0; bytes]);
        }
        assert_eq!(neighbours.horizon(), Some(&rank(2.0, 0)));
        neighbours.narrow(rank(1.5, 0));
        assert!(neighbours.into_sorted().map(|(rank, _)| rank).eq([rank(1.0, 0)]));
    }
}
