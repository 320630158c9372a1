//! A snapshot of one table, and the reads that need no order.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::Bytes;
use meander_columns::{Block, Mask, Parts};
use meander_feature::{Digest, Entry, Key, KeyRange, Position, Record};
use meander_query::Matcher;

use super::selector::{Effort, Selector};
use super::slice_reader::SliceReader;
use crate::run::page::{Page, Picked};
use crate::table::replica::{Finder, Replica};
use crate::table::write;
use crate::{Error, Mark, Result};

/// One table as it was at one moment. It stays readable whatever happens to the table afterwards.
///
/// A read of keys that are not all held fails with [`Error::NotHeld`].
#[derive(Clone, Default)]
pub struct View {
    /// In key order, and disjoint.
    pub(crate) replicas: Arc<[Arc<Replica>]>,
}

impl View {
    pub fn replicas(&self) -> impl Iterator<Item = (&KeyRange, Digest)> {
        self.replicas.iter().map(|replica| (&replica.range, replica.digest))
    }

    /// The digest of the replica that has exactly this range.
    pub fn digest(&self, range: &KeyRange) -> Option<Digest> {
        let replica = &self.replicas[self.position(&range.start)?];
        (replica.range == *range).then_some(replica.digest)
    }

    /// The digest of the features in part of a replica. It reads only the pages at the ends, and those with dead features.
    pub fn digest_within(&self, range: &KeyRange) -> Result<Digest> {
        let mut digest = Digest::default();
        for slice in self.replicas[self.held(range)?].iter().flat_map(|replica| &replica.slices) {
            digest += slice.cut(range)?.map(|part| part.digest).unwrap_or_default();
        }
        Ok(digest)
    }

    /// How far the history goes of what it holds of a range.
    pub fn position_of(&self, range: &KeyRange) -> Position {
        self.replicas[self.span(range)].iter().map(|replica| replica.position).max().unwrap_or_default()
    }

    /// Whether damage has been met in a replica that has keys of the range.
    pub fn is_damaged(&self, range: &KeyRange) -> bool {
        self.replicas[self.span(range)].iter().any(|replica| replica.is_damaged())
    }

    /// Whether every key of the range is in some replica.
    pub fn holds(&self, range: &KeyRange) -> bool {
        self.covers(self.span(range), range)
    }

    /// The record at a key.
    pub fn get(&self, key: &Key<'_>) -> Result<Option<Bytes>> {
        let position = self.position(key).ok_or_else(|| Error::not_held(KeyRange::only(key.clone())))?;
        let mut finder = Finder::new(&self.replicas[position]);
        Ok(finder.find(key)?.map(|found| found.page.record(found.at)).transpose()?)
    }

    /// The keys of the marked features, in order.
    pub fn marks(&self, range: &KeyRange) -> Vec<Key<'static>> {
        self.marks_in(range).map(|(key, _)| key.clone()).collect()
    }

    /// The same, with what is known of each.
    pub fn marks_in<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a Key<'static>, &'a Mark)> {
        self.replicas[self.span(range)].iter().flat_map(move |replica| replica.marks_in(range))
    }

    pub fn is_marked(&self, key: &Key<'_>) -> bool {
        self.position(key).is_some_and(|position| self.replicas[position].is_marked(key))
    }

    /// The table as these changes would leave it. The store is not changed.
    pub fn with_changes(&self, changes: &[u8]) -> Result<Self> {
        write::write(self, changes, Position::default(), write::Mode::Live, None).map(|(view, _)| view)
    }

    /// How far the replicas that meet a range have got with a field's index.
    pub fn index_state(&self, range: &KeyRange, field: u32) -> IndexState {
        let mut state = IndexState::default();
        for replica in &self.replicas[self.span(range)] {
            state.features += replica.digest.features;
            for slice in replica.slices.iter().filter(|slice| !slice.in_memory()) {
                match slice.run.index(field) {
                    Some(index) => {
                        state.bytes += index.bytes() * slice.ordinals.len() as u64 / slice.run.digest.features.max(1)
                    }
                    None => state.waiting += slice.digest.features,
                }
            }
        }
        state
    }

    /// Reads no page whose box shows that all its features match, or none.
    pub fn count(&self, range: &KeyRange, matcher: &Matcher) -> Result<u64> {
        let (selector, mut count) = (Selector { matcher: Some(matcher), output: &Parts::default() }, 0);
        self.each_page(range, selector, |reader, clip, effort| {
            count += match reader.skip_if_all_match(clip, selector) {
                Some(features) => features,
                None => reader.read(clip, selector, effort)?.map_or(0, |picked| picked.rows.len() as u64),
            };
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(count)
    }

    /// Shows each match to `visit`, in any order, until it breaks off.
    pub fn visit(
        &self,
        range: &KeyRange,
        matcher: &Matcher,
        mut visit: impl FnMut(&Entry<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let selector = Selector { matcher: Some(matcher), ..Selector::everything() };
        self.each_page(range, selector, |reader, clip, effort| {
            for entry in reader.read(clip, selector, effort)?.iter().flat_map(Picked::entries) {
                if visit(&entry?).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// The same in the form in which the matches are stored. A block may have no more than `parts`.
    pub fn visit_stored(
        &self,
        range: &KeyRange,
        matcher: &Matcher,
        parts: &Parts,
        mut visit: impl FnMut(Stored<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let selector = Selector { matcher: Some(matcher), output: parts };
        self.each_page(range, selector, |reader, clip, effort| {
            match reader.read(clip, selector, effort)? {
                Some(Picked { page: Page::Columns(block), rows, .. }) => {
                    return Ok(visit(Stored::Block(&block, &rows.resize())));
                }
                Some(Picked { page: Page::Rows(page), rows, .. }) => {
                    for at in rows.iter() {
                        if visit(Stored::Record(&page.record(at)?)).is_break() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                }
                None => {}
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Calls `step` until it has taken every page that may have a match, or breaks off.
    pub(super) fn each_page(
        &self,
        range: &KeyRange,
        selector: Selector<'_>,
        mut step: impl FnMut(&mut SliceReader, Option<&KeyRange>, &mut Effort) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let effort = &mut Effort::default();
        for replica in &self.replicas[self.held(range)?] {
            let clip = replica.clip(range)?;
            for slice in &replica.slices {
                let Some(mut reader) = SliceReader::new(slice, clip, selector, effort)? else { continue };
                while reader.next_page().is_some() {
                    if step(&mut reader, clip, effort)?.is_break() {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    /// The position of the replica that holds a key.
    #[inline]
    pub(crate) fn position(&self, key: &Key<'_>) -> Option<usize> {
        let position = self.replicas.partition_point(|replica| replica.range.start <= *key).checked_sub(1)?;
        self.replicas[position].range.ends_after(key).then_some(position)
    }

    /// The positions of the replicas that meet a range.
    pub(crate) fn span(&self, range: &KeyRange) -> Range<usize> {
        if range.is_empty() {
            return 0..0;
        }
        self.replicas.partition_point(|replica| !replica.range.ends_after(&range.start))
            ..self.replicas.partition_point(|replica| range.ends_after(&replica.range.start))
    }

    /// The same, for a range that must be wholly held.
    pub(crate) fn held(&self, range: &KeyRange) -> Result<Range<usize>> {
        let span = self.span(range);
        if self.covers(span.clone(), range) { Ok(span) } else { Err(Error::not_held(range.clone())) }
    }

    fn covers(&self, span: Range<usize>, range: &KeyRange) -> bool {
        let met = &self.replicas[span];
        let Some((first, last)) = met.first().zip(met.last()) else { return range.is_empty() };
        first.range.start <= range.start
            && last.range.end.as_ref().is_none_or(|end| !range.ends_after(end))
            && met.windows(2).all(|pair| pair[0].range.end.as_ref() == Some(&pair[1].range.start))
    }
}

/// Matches as they are stored.
pub enum Stored<'a> {
    Block(&'a Block, &'a Mask),
    Record(&'a Record<'a>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IndexState {
    pub features: u64,
    /// Those in files that have yet to be written again with the index. Recent writes are scanned, and need none.
    pub waiting: u64,
    pub bytes: u64,
}
