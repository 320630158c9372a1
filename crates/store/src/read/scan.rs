//! The reads that go in key order and can be resumed.

use std::ops::Range;
use std::sync::Arc;

use meander_columns::{ByteList, Part, Parts, Segment};
use meander_feature::{Action, Change, Key, KeyRange, Record};
use meander_query::{Matcher, Projector};

use super::merge::{Merge, Offer};
use super::selector::{Effort, MOST_EXPANSION, Selector};
use crate::run::page::{Form, Page};
use crate::table::replica::Replica;
use crate::{Result, View};

/// How many bytes one fill may read beyond those it hands over.
const WORK_BYTES: usize = 1 << 20;

impl View {
    /// The matches in a range, in key order. A range that is not wholly held fails the first fill.
    pub fn scan(&self, range: &KeyRange, matcher: Arc<Matcher>, output: Arc<Output>) -> Scan {
        Scan { walk: Walk::new(self, range), matcher, output }
    }

    /// Everything in a range, as changes that a [`Builder`](crate::Builder) takes.
    pub fn entries(&self, range: &KeyRange) -> Entries {
        Entries { walk: Walk::new(self, range), wraps: &[] }
    }

    /// Like [`View::entries`], but whole pages go as they are, which only a builder can read. One of format 1 cannot
    /// read them `with_columns`.
    pub fn copy(&self, range: &KeyRange, with_columns: bool) -> Entries {
        Entries {
            walk: Walk::new(self, range),
            wraps: if with_columns { &[Form::Rows, Form::Columns] } else { &[Form::Rows] },
        }
    }
}

/// What a scan gives of each match, and in what form.
pub struct Output {
    projector: Projector,
    /// The projector's parts, with those that keys need.
    read: Parts,
    has_blocks: bool,
}

impl Output {
    /// With `has_blocks` it is [segments](Segment), and otherwise records alone.
    pub fn new(projector: Projector, has_blocks: bool) -> Self {
        Self { read: projector.parts().union(&Parts::from_iter([Part::CURVES])), projector, has_blocks }
    }
}

impl Default for Output {
    fn default() -> Self {
        Self::new(Projector::default(), false)
    }
}

/// Merges one replica after another.
struct Walk {
    view: View,
    range: KeyRange,
    /// The replicas not yet started. `None` until the range is known to be held.
    rest: Option<Range<usize>>,
    merge: Merge,
}

impl Walk {
    fn new(view: &View, range: &KeyRange) -> Self {
        Self { view: view.clone(), range: range.clone(), rest: None, merge: Merge::default() }
    }

    /// Moves on to a replica that has pages left to read, and says whether there is none.
    #[inline]
    fn is_done(&mut self, selector: Selector<'_>) -> Result<bool> {
        let rest = match &mut self.rest {
            Some(rest) => rest,
            none => none.insert(self.view.held(&self.range)?),
        };
        while self.merge.is_done() && rest.start < rest.end {
            let replica = &self.view.replicas[rest.start];
            self.merge.start(&replica.slices, replica.clip(&self.range)?, selector)?;
            rest.start += 1;
        }
        Ok(self.merge.is_done())
    }

    /// Whether it is known, with no more work, that nothing is left.
    fn is_exhausted(&self) -> bool {
        self.merge.is_done() && self.rest.as_ref().is_some_and(Range::is_empty)
    }

    #[inline]
    fn step(&mut self, selector: Selector<'_>, take: impl FnOnce(&Replica, &Offer<'_>) -> Result<usize>) -> Result<()> {
        let current = self.rest.as_ref().and_then(|rest| self.view.replicas.get(rest.start.checked_sub(1)?));
        current.map_or(Ok(()), |replica| self.merge.step(selector, |offer| take(replica, offer)))
    }
}

pub struct Scan {
    walk: Walk,
    matcher: Arc<Matcher>,
    output: Arc<Output>,
}

/// What one [`Scan::fill`] appended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filled {
    pub features: u64,
    /// What they take as records. For part of a block it is an estimate.
    pub volume: usize,
    /// What they count for against the limit on bytes.
    pub size: usize,
    /// Whether there is a block among them.
    pub has_blocks: bool,
    /// The key of the last feature, if there was one and the scan is not done.
    pub last: Option<Key<'static>>,
    /// No match is left. A fill that stops at a limit may not know this yet.
    pub done: bool,
    pub effort: Effort,
}

impl Filled {
    #[inline]
    pub fn add(&mut self, features: usize, volume: usize, size: usize) {
        self.features += features as u64;
        self.volume += volume;
        self.size += size;
    }
}

impl Scan {
    /// Appends the next matches: at most `max_features`, in at most `max_bytes` unless the first feature or
    /// block alone is larger.
    ///
    /// It returns after bounded work, perhaps with nothing. After an error, what it appended is to be thrown away.
    pub fn fill(&mut self, out: &mut Vec<u8>, max_bytes: usize, max_features: u64) -> Result<Filled> {
        let selector = Selector { matcher: Some(&self.matcher), output: &self.output.read };
        let (mut filled, mut is_full, mut last) = (Filled::default(), false, None);
        while !is_full
            && filled.features < max_features
            && self.walk.merge.effort.bytes < WORK_BYTES + filled.size
            && !self.walk.is_done(selector)?
        {
            self.walk.step(selector, |_, offer| {
                let wanted =
                    usize::try_from(max_features - filled.features).unwrap_or(usize::MAX).min(offer.rows.len());
                let taken = self.output.write(offer, wanted, max_bytes, &mut filled, out)?;
                if let Some(row) = offer.rows.take(taken).last() {
                    last = Some((offer.picked.page.clone(), row));
                }
                is_full = taken < wanted;
                Ok(taken)
            })?;
        }
        let done = self.walk.is_exhausted();
        let last = last.filter(|_| !done).map(|(page, row)| page.key(row).map(Key::into_owned)).transpose()?;
        Ok(Filled { done, last, effort: std::mem::take(&mut self.walk.merge.effort), ..filled })
    }
}

impl Output {
    /// Appends as many of the first `wanted` features as fit, and says how many that was.
    #[inline]
    fn write(
        &self,
        offer: &Offer<'_>,
        wanted: usize,
        max_bytes: usize,
        filled: &mut Filled,
        out: &mut Vec<u8>,
    ) -> Result<usize> {
        let (Offer { picked, info, .. }, rows) = (offer, offer.rows.take(wanted));
        let fits = |filled: &Filled, size: usize| filled.features == 0 || filled.size + size <= max_bytes;
        let volume = info.summary.digest.volume as usize;
        // A block goes as it is if all of it is wanted, or if that takes fewer bytes than the records would.
        if let Page::Columns(block) = &picked.page
            && self.has_blocks
            && block.can_keep(self.projector.parts())
            && (wanted == block.rows() || block.bytes().len() * block.rows() <= volume * wanted)
        {
            let size = block.bytes().len().max(volume / MOST_EXPANSION);
            if !fits(filled, size) {
                return Ok(0);
            }
            Segment::write(block, &rows.resize(), self.projector.parts(), out);
            filled.add(wanted, volume * wanted / block.rows(), size);
            filled.has_blocks = true;
            return Ok(wanted);
        }
        // Where no other slice comes between a block's matches, their records are made in place.
        if let Page::Columns(block) = &picked.page
            && rows == picked.rows
        {
            if !fits(filled, volume * wanted / block.rows()) {
                return Ok(0);
            }
            let mut records = ByteList { bytes: std::mem::take(out), ends: Vec::with_capacity(wanted + 1) };
            records.end();
            let written = block.write_records(&rows.resize(), self.projector.parts(), &mut records);
            *out = records.bytes;
            written?;
            let size = |count: usize| records.ends[count] - records.ends[0];
            let fitting = (0..=wanted).rfind(|count| filled.size + size(*count) <= max_bytes).unwrap_or(0);
            let taken = fitting.max(usize::from(filled.features == 0));
            out.truncate(records.ends[taken]);
            filled.add(taken, size(taken), size(taken));
            return Ok(taken);
        }
        for (taken, at) in rows.iter().enumerate() {
            let (record, start) = (picked.record(at, self.projector.parts())?, out.len());
            if picked.page.form() == Form::Columns || self.projector.keeps_everything() {
                out.extend_from_slice(record);
            } else {
                self.projector.write(&Record::read(record)?, out)?;
            }
            if !fits(filled, out.len() - start) {
                out.truncate(start);
                return Ok(taken);
            }
            filled.add(1, out.len() - start, out.len() - start);
        }
        Ok(wanted)
    }
}

pub struct Entries {
    walk: Walk,
    /// The forms of page that go as they are.
    wraps: &'static [Form],
}

impl Entries {
    /// Appends the next features as Put changes, each followed by its Mark if it has one, and says whether that was
    /// all. It appends at most `max_bytes`, unless the first feature or page alone takes more.
    pub fn fill(&mut self, out: &mut Vec<u8>, max_bytes: usize) -> Result<bool> {
        let (start, mut is_full) = (out.len(), false);
        while !is_full && !self.walk.is_done(Selector::everything())? {
            self.walk.step(Selector::everything(), |replica, Offer { picked, rows, .. }| {
                let mut overflows = |out: &mut Vec<u8>, before: usize| {
                    is_full = before > start && out.len() - start > max_bytes;
                    out.truncate(if is_full { before } else { out.len() });
                    is_full
                };
                let page = &picked.page;
                if self.wraps.contains(&page.form())
                    && rows.len() == page.len()
                    && page.is_ample()
                    && replica.marks.is_empty()
                {
                    let before = out.len();
                    page.wrap(out);
                    return Ok(if overflows(out, before) { 0 } else { page.len() });
                }
                for (taken, at) in rows.iter().enumerate() {
                    let (entry, before) = (picked.entry(at)?, out.len());
                    Change::put(out, entry.tile, entry.curve, entry.bounds, entry.record.bytes());
                    if !replica.marks.is_empty() && replica.is_marked(&entry.key()) {
                        Change::at(out, Action::Mark, &entry.key());
                    }
                    if overflows(out, before) {
                        return Ok(taken);
                    }
                }
                Ok(rows.len())
            })?;
        }
        Ok(self.walk.is_exhausted())
    }
}
