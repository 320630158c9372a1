//! Keys order a collection's features; half-open ranges of them are what is placed, read and resumed.

use serde::{Deserialize, Serialize};

use crate::Id;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key<'a> {
    /// The layout's tile; 0 in the default layout.
    pub tile: u32,
    pub curve: u64,
    pub id: Id<'a>,
}

impl Key<'_> {
    pub const MIN: Key<'static> = Key::first(0, 0);

    /// The key that sorts before every feature at this place on the curve.
    pub const fn first(tile: u32, curve: u64) -> Key<'static> {
        Key { tile, curve, id: Id::MIN }
    }

    pub fn into_owned(self) -> Key<'static> {
        Key { tile: self.tile, curve: self.curve, id: self.id.into_owned() }
    }

    pub fn borrowed(&self) -> Key<'_> {
        Key { tile: self.tile, curve: self.curve, id: self.id.borrowed() }
    }

    /// The key that sorts right after this one.
    pub fn successor(&self) -> Key<'static> {
        Key { tile: self.tile, curve: self.curve, id: self.id.successor() }
    }
}

/// The keys from `start` up to, and without, `end`. No `end` means no limit.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Key<'static>,
    pub end: Option<Key<'static>>,
}

impl KeyRange {
    pub const ALL: Self = Self { start: Key::MIN, end: None };

    pub fn only(key: Key<'_>) -> Self {
        Self { end: Some(key.successor()), start: key.into_owned() }
    }

    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    #[inline]
    pub fn ends_after(&self, key: &Key<'_>) -> bool {
        self.end.as_ref().is_none_or(|end| key < end)
    }

    #[inline]
    pub fn contains(&self, key: &Key<'_>) -> bool {
        self.start <= *key && self.ends_after(key)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.start <= other.start && !other.ends_later_than(self)
    }

    pub fn meets(&self, other: &Self) -> bool {
        let start = (&self.start).max(&other.start);
        self.ends_after(start) && other.ends_after(start)
    }

    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let earlier = if self.ends_later_than(other) { other } else { self };
        self.meets(other).then(|| Self { start: (&self.start).max(&other.start).clone(), end: earlier.end.clone() })
    }

    /// The keys before `key`, and the rest.
    pub fn split_at(&self, key: &Key<'static>) -> (Self, Self) {
        (Self { start: self.start.clone(), end: Some(key.clone()) }, Self { start: key.clone(), end: self.end.clone() })
    }

    fn ends_later_than(&self, other: &Self) -> bool {
        other.end.as_ref().is_some_and(|end| self.ends_after(end))
    }
}

/// A set of keys, as ranges that are in order, not empty, and neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<KeyRange>", into = "Vec<KeyRange>")]
pub struct RangeSet(Vec<KeyRange>);

impl RangeSet {
    pub fn all() -> Self {
        Self(vec![KeyRange::ALL])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> &[KeyRange] {
        &self.0
    }

    pub fn insert(&mut self, mut range: KeyRange) {
        if range.is_empty() {
            return;
        }
        // Ranges mostly come in order.
        if self.0.last().is_none_or(|last| last.end.as_ref().is_some_and(|end| *end < range.start)) {
            return self.0.push(range);
        }
        let from = self.0.partition_point(|held| held.end.as_ref().is_some_and(|end| *end < range.start));
        let to = self.0.partition_point(|held| range.end.as_ref().is_none_or(|end| held.start <= *end));
        for held in self.0.drain(from..to) {
            if held.ends_later_than(&range) {
                range.end = held.end;
            }
            range.start = range.start.min(held.start);
        }
        self.0.insert(from, range);
    }

    pub fn remove(&mut self, range: &KeyRange) {
        let span = self.span(range);
        let met = &self.0[span.clone()];
        let before = met.first().map(|first| first.split_at(&range.start).0);
        let after = met.last().zip(range.end.as_ref()).map(|(last, end)| last.split_at(end).1);
        self.0.splice(span, before.into_iter().chain(after).filter(|rest| !rest.is_empty()));
    }

    /// The same for many ranges that are in order and disjoint, in one pass.
    pub fn remove_all(&mut self, ranges: impl IntoIterator<Item = KeyRange>) {
        let mut ranges = ranges.into_iter().filter(|range| !range.is_empty()).peekable();
        for held in std::mem::take(&mut self.0) {
            let mut rest = Some(held);
            while let Some(held) = &rest
                && let Some(range) = ranges.peek().filter(|range| held.ends_after(&range.start))
            {
                if held.start < range.start {
                    self.0.push(KeyRange { start: held.start.clone(), end: Some(range.start.clone()) });
                }
                if held.ends_later_than(range) {
                    let ends = rest.zip(ranges.next().and_then(|range| range.end));
                    rest = ends.map(|(held, end)| KeyRange { start: held.start.max(end), end: held.end });
                } else {
                    rest = None;
                }
            }
            self.0.extend(rest);
        }
    }

    /// The parts of the set that lie in `range`.
    pub fn within<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = KeyRange> + 'a {
        self.0[self.span(range)].iter().filter_map(|held| held.intersection(range))
    }

    fn span(&self, range: &KeyRange) -> std::ops::Range<usize> {
        if range.is_empty() {
            return 0..0;
        }
        self.0.partition_point(|held| !held.ends_after(&range.start))
            ..self.0.partition_point(|held| range.ends_after(&held.start))
    }
}

impl FromIterator<KeyRange> for RangeSet {
    fn from_iter<I: IntoIterator<Item = KeyRange>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

impl From<Vec<KeyRange>> for RangeSet {
    fn from(ranges: Vec<KeyRange>) -> Self {
        ranges.into_iter().collect()
    }
}

impl From<RangeSet> for Vec<KeyRange> {
    fn from(set: RangeSet) -> Self {
        set.0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn range(start: u64, end: u64) -> KeyRange {
        KeyRange { start: Key::first(0, start), end: (end < 12).then(|| Key::first(0, end)) }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn removing_many_ranges_at_once_is_removing_each(held: [bool; 12], gone: [bool; 12]) {
            let ranges = |flags: [bool; 12]| (0..12).filter(move |at| flags[*at as usize]).map(|at| range(at, at + 1));
            let mut expected: RangeSet = ranges(held).collect();
            let (mut by_key, mut by_stretch) = (expected.clone(), expected.clone());
            ranges(gone).for_each(|range| expected.remove(&range));
            by_key.remove_all(ranges(gone));
            by_stretch.remove_all(Vec::from(ranges(gone).collect::<RangeSet>()));
            prop_assert_eq!([&by_key, &by_stretch], [&expected; 2]);
        }

        #[test]
        fn a_range_set_is_a_set_of_keys(edits in prop::collection::vec((any::<bool>(), 0..12u64, 0..13u64), 0..20)) {
            let (mut set, mut model) = (RangeSet::default(), [false; 12]);
            for (insert, start, end) in edits {
                if insert { set.insert(range(start, end)) } else { set.remove(&range(start, end)) }
                (start..end).for_each(|at| model[at as usize] = insert);
                for at in 0..12 {
                    prop_assert_eq!(set.within(&range(at, at + 1)).count(), usize::from(model[at as usize]));
                }
                prop_assert_eq!(set.ranges().len(), model.chunk_by(|a, b| a == b).filter(|run| run[0]).count());
            }
        }
    }
}
