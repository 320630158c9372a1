//! A slice: the stretch of a run that belongs to one replica, without the features that have since died.

use std::ops::Range;
use std::sync::Arc;

use crate::run::page::Rows;
use meander_feature::{Bounds, Digest, Key, KeyRange};
use roaring::RoaringBitmap;

use crate::Result;
use crate::run::page::{Page, Picked};
use crate::run::{Run, footer};

#[derive(Clone)]
pub struct Slice {
    pub run: Arc<Run>,
    pub ordinals: Range<u32>,
    /// The pages that hold those ordinals.
    pub pages: Range<usize>,
    /// Contains the boxes of those pages.
    pub bounds: Bounds,
    /// The ordinals that were replaced or removed.
    pub dead: Option<Arc<RoaringBitmap>>,
    /// Of the live features.
    pub digest: Digest,
}

impl Slice {
    pub fn new(run: Arc<Run>, ordinals: Range<u32>, dead: RoaringBitmap, digest: Digest) -> Self {
        let end = run.pages.partition_point(|page| page.first < ordinals.end);
        let pages = run.pages[..end].partition_point(|page| page.ordinals().end <= ordinals.start)..end;
        let bounds = run.pages[pages.clone()].iter().map(|page| page.summary.bounds).fold(Bounds::EMPTY, Bounds::union);
        Self { run, ordinals, pages, bounds, dead: (!dead.is_empty()).then(|| Arc::new(dead)), digest }
    }

    pub fn whole(run: Run) -> Self {
        let digest = run.digest;
        Self::new(Arc::new(run), 0..digest.features as u32, RoaringBitmap::new(), digest)
    }

    pub fn in_memory(&self) -> bool {
        self.run.number().is_none()
    }

    /// Whether it is only a part of its run.
    pub fn is_partial(&self) -> bool {
        (self.ordinals.len() as u64) < self.run.digest.features
    }

    /// Whether its file is of an earlier format, or has indexes other than those of these fields.
    pub fn is_outdated(&self, indexed: Option<&[u32]>) -> bool {
        let differs = |wanted: &[u32]| !self.run.indexes.iter().map(|index| &index.field).eq(wanted);
        !self.in_memory() && (self.run.version < footer::VERSION || indexed.is_some_and(differs))
    }

    pub fn is_damaged(&self) -> bool {
        self.run.is_damaged(self.pages.clone())
    }

    #[inline]
    pub fn is_live(&self, ordinal: u32) -> bool {
        self.ordinals.contains(&ordinal) && !self.dead.as_ref().is_some_and(|dead| dead.contains(ordinal))
    }

    pub fn kill(&mut self, ordinal: u32, digest: Digest) {
        Arc::make_mut(self.dead.get_or_insert_default()).insert(ordinal);
        self.digest -= digest;
    }

    /// The ordinals of one of its pages that are the slice's.
    #[inline]
    fn ordinals_in(&self, page: usize) -> Range<u32> {
        let all = self.run.pages[page].ordinals();
        all.start.max(self.ordinals.start)..all.end.min(self.ordinals.end)
    }

    pub fn live_count(&self, page: usize) -> u64 {
        let ordinals = self.ordinals_in(page);
        ordinals.len() as u64 - self.dead.as_ref().map_or(0, |dead| dead.range_cardinality(ordinals))
    }

    /// Its pages that may hold keys of `clip`. Here and below, no `clip` means all keys.
    pub fn pages_in(&self, clip: Option<&KeyRange>) -> Range<usize> {
        let Some(clip) = clip else { return self.pages.clone() };
        let pages = &self.run.pages[self.pages.clone()];
        let end = pages.partition_point(|page| clip.ends_after(&page.floor));
        let start = pages[..end].partition_point(|page| page.floor <= clip.start).saturating_sub(1);
        self.pages.start + start..self.pages.start + end
    }

    /// Whether the footer alone shows that all of a page's keys are in `clip`.
    pub fn is_inside(&self, page: usize, clip: Option<&KeyRange>) -> bool {
        let next = self.run.pages.get(page + 1);
        clip.is_none_or(|clip| {
            clip.start <= self.run.pages[page].floor
                && clip.end.as_ref().is_none_or(|end| next.is_some_and(|next| next.floor <= *end))
        })
    }

    /// The rows of one of its pages whose features are alive.
    #[inline]
    pub fn live_rows(&self, page: usize) -> Rows {
        let (first, ordinals) = (self.run.pages[page].first, self.ordinals_in(page));
        if ordinals.is_empty() {
            return Rows::EMPTY;
        }
        let mut rows = Rows::span((ordinals.start - first) as usize..(ordinals.end - first) as usize);
        self.dead
            .iter()
            .flat_map(|dead| dead.range(ordinals.clone()))
            .for_each(|dead| rows.remove((dead - first) as usize));
        rows
    }

    /// The rows of one of its pages whose keys are in `clip`.
    #[inline]
    pub fn rows_in(&self, number: usize, page: &Page, clip: Option<&KeyRange>) -> Result<Rows> {
        let Some(clip) = clip.filter(|_| !self.is_inside(number, clip)) else { return Ok(Rows::below(page.len())) };
        Ok(Rows::span(page.seek(&clip.start)?..clip.end.as_ref().map_or(Ok(page.len()), |end| page.seek(end))?))
    }

    /// The part in `range`, if any of it is alive. Reads only the pages at its ends and those with dead features.
    pub fn cut(&self, range: &KeyRange) -> Result<Option<Self>> {
        if let Some(damage) = self.run.lost() {
            return Err(damage.clone().into());
        }
        let end = range.end.as_ref().map_or(Ok(self.ordinals.end), |end| self.ordinal_of(end))?;
        let ordinals = self.ordinal_of(&range.start)?..end;
        if ordinals == self.ordinals {
            return Ok(Some(self.clone()));
        }
        let mut dead = self.dead.as_deref().cloned().unwrap_or_default();
        dead.remove_range(..ordinals.start);
        dead.remove_range(ordinals.end..);
        if ordinals.len() as u64 == dead.len() {
            return Ok(None);
        }
        let mut part = Self::new(self.run.clone(), ordinals, dead, Digest::default());
        for page in part.pages.clone() {
            part.digest += part.live_digest(page)?;
        }
        Ok(Some(part))
    }

    fn live_digest(&self, number: usize) -> Result<Digest> {
        let whole = self.run.pages[number].summary.digest;
        Ok(match self.live_count(number) {
            0 => Digest::default(),
            count if count == whole.features => whole,
            _ => Picked::new(self.run.page(number)?, self.live_rows(number)).digest()?,
        })
    }

    /// The first of its ordinals whose key is not before `key`, or their end.
    fn ordinal_of(&self, key: &Key<'_>) -> Result<u32> {
        let ordinal = match self.run.page_of(key) {
            Some(page) if self.pages.contains(&page) => {
                self.run.pages[page].first + self.run.page(page)?.seek(key)? as u32
            }
            Some(page) => self.run.pages[page].first,
            None => 0,
        };
        Ok(ordinal.max(self.ordinals.start).min(self.ordinals.end))
    }
}
