//! Reads the matches of several slices in key order, some rows of a page at a time.
//!
//! A page is read only when its floor is the least key still to come, so a reader that stops early reads little.

use std::cmp::Ordering;

use crate::run::page::Rows;
use meander_feature::{Key, KeyRange, Malformed};

use super::selector::{Effort, Selector};
use super::slice_reader::SliceReader;
use crate::Result;
use crate::run::PageInfo;
use crate::run::page::Picked;
use crate::run::row_page::first_where;
use crate::run::writer::RunWriter;
use crate::table::slice::Slice;

/// One slice's position. It always has a match or a page left.
struct Cursor {
    reader: SliceReader,
    open: Option<OpenPage>,
    /// The tile and curve of `head`. It is not kept up while there is no other cursor.
    place: (u32, u64),
}

struct OpenPage {
    number: usize,
    picked: Picked,
    /// The matches that are left, and the first of them.
    left: Rows,
    first: usize,
}

/// The next matches in key order.
pub struct Offer<'a> {
    pub picked: &'a Picked,
    pub rows: Rows,
    pub info: &'a PageInfo,
}

impl Cursor {
    /// The key of the next match, or a key before it if its page is not read yet.
    fn head(&self) -> Result<Key<'_>, Malformed> {
        if let Some(open) = &self.open {
            return open.picked.page.key(open.first);
        }
        let floor = &self.reader.slice.run.pages[self.reader.next_page().ok_or(Malformed)?].floor;
        Ok(Key { tile: floor.tile, curve: floor.curve, id: floor.id.borrowed() })
    }

    #[inline]
    fn settle(&mut self) -> Result<(), Malformed> {
        self.place = match &self.open {
            Some(open) => open.picked.place(open.first)?,
            None => self.head().map(|floor| (floor.tile, floor.curve))?,
        };
        Ok(())
    }

    #[inline]
    fn precedes(&self, other: &Self) -> Result<bool, Malformed> {
        Ok(if self.place == other.place { self.head()? < other.head()? } else { self.place < other.place })
    }

    /// Those matches of its open page that come before anything of `other`. The first one is known to.
    #[inline]
    fn rows_before(&self, open: &OpenPage, other: &Self) -> Result<Rows, Malformed> {
        let following = self.reader.slice.run.pages.get(open.number + 1);
        if following.is_some_and(|next| (next.floor.tile, next.floor.curve) < other.place) {
            return Ok(open.left);
        }
        open.picked.decode_places()?;
        let is_late = |at| {
            Ok(match open.picked.place(at)?.cmp(&other.place) {
                Ordering::Equal => open.picked.page.key(at)? >= other.head()?,
                order => order.is_gt(),
            })
        };
        let (mut early, mut stride, end) = (open.first, 1, open.left.last().map_or(0, |last| last + 1));
        while early + stride < end && !is_late(early + stride)? {
            (early, stride) = (early + stride, stride * 2);
        }
        Ok(open.left & Rows::below(first_where(early + 1..end.min(early + stride), is_late)?))
    }
}

#[derive(Default)]
pub struct Merge {
    cursors: Vec<Cursor>,
    clip: Option<KeyRange>,
    pub effort: Effort,
}

impl Merge {
    /// Starts on the keys of `slices` that are in `clip`, if there is one. Every step must use the same selector, whose
    /// output must have the curves and the ids.
    pub fn start(&mut self, slices: &[Slice], clip: Option<&KeyRange>, selector: Selector<'_>) -> Result<()> {
        self.cursors.clear();
        for slice in slices {
            if let Some(reader) = SliceReader::new(slice, clip, selector, &mut self.effort)? {
                let mut cursor = Cursor { reader, open: None, place: (0, 0) };
                cursor.settle()?;
                self.cursors.push(cursor);
            }
        }
        self.clip = clip.filter(|_| !self.is_done()).cloned();
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        self.cursors.is_empty()
    }

    /// Reads one page, or offers the next matches to `take`, which says how many of them it took.
    #[inline]
    pub fn step(&mut self, selector: Selector<'_>, take: impl FnOnce(&Offer<'_>) -> Result<usize>) -> Result<()> {
        let (mut least, mut second) = (0, None::<&Cursor>);
        for (at, cursor) in self.cursors.iter().enumerate().skip(1) {
            if cursor.precedes(&self.cursors[least])? {
                (least, second) = (at, Some(&self.cursors[least]));
            } else if second.map_or(Ok(true), |second| cursor.precedes(second))? {
                second = Some(cursor);
            }
        }
        let (Some(cursor), is_alone) = (self.cursors.get(least), second.is_none()) else { return Ok(()) };
        let taken = cursor.open.as_ref().map(|open| {
            let rows = second.map_or(Ok(open.left), |second| cursor.rows_before(open, second))?;
            let info = &cursor.reader.slice.run.pages[open.number];
            take(&Offer { picked: &open.picked, rows, info }).map(|count| rows.take(count))
        });
        let (taken, cursor) = (taken.transpose()?, &mut self.cursors[least]);
        if let Some((taken, open)) = taken.zip(cursor.open.as_mut()) {
            open.left = open.left - taken;
            match open.left.first() {
                Some(first) => open.first = first,
                None => cursor.open = None,
            }
        } else {
            let number = cursor.reader.next_page().ok_or(Malformed)?;
            let picked = cursor.reader.read(self.clip.as_ref(), selector, &mut self.effort)?;
            cursor.open = picked
                .and_then(|picked| Some(OpenPage { number, left: picked.rows, first: picked.rows.first()?, picked }));
        }
        if cursor.open.is_none() && cursor.reader.next_page().is_none() {
            self.cursors.swap_remove(least);
        } else if !is_alone {
            cursor.settle()?;
        }
        Ok(())
    }
}

/// Pushes the live features of `slices` to `writer`, unless `go_on` fails on the way.
pub fn copy(slices: &[Slice], writer: &mut RunWriter, go_on: impl Fn() -> Result<()>) -> Result<()> {
    let mut merge = Merge::default();
    merge.start(slices, None, Selector::everything())?;
    while !merge.is_done() {
        go_on()?;
        merge.step(Selector::everything(), |Offer { picked, rows, .. }| {
            match *rows == picked.rows {
                true => writer.push_picked(picked)?,
                false => rows.iter().try_for_each(|at| writer.push(&picked.entry(at)?))?,
            }
            Ok(rows.len())
        })?;
    }
    Ok(())
}

/// How many of the smallest slices to merge so that each other one is over `factor` times all smaller ones together.
/// Their volumes come largest first, and the answer is never 1.
pub fn tier(volumes: impl DoubleEndedIterator<Item = u64>, factor: u64, least_volume: u64) -> usize {
    let (mut smaller, mut count) = (0, 0);
    for (position, volume) in volumes.rev().enumerate() {
        if position > 0 && volume <= least_volume.max(factor * smaller) {
            count = position + 1;
        }
        smaller += volume;
    }
    count
}
