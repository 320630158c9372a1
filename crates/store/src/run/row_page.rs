//! A page of rows: neighbouring features of one tile, as their records end to end and then flat arrays. Recent writes
//! and the files of format 1 have these, as does a record that a block of columns cannot hold.
//!
//! After the records come a slot for each feature, the curves, one column for each stored edge of the boxes, and a
//! trailer. No accessor trusts the bytes: whatever they are, the outcome is a value or [`Malformed`].

use std::cmp::Ordering;
use std::ops::Range;

use crate::run::page::Rows;
use bytes::Bytes;
use meander_feature::{Bounds, Entry, Key, Malformed, Record};

use super::page::Summary;
use crate::disk::codec::{Decoder, Encoder};

const PAGE_BYTES: usize = 8192;
/// Features with no box are read one at a time, by key, so smaller pages serve them better.
const BOXLESS_PAGE_BYTES: usize = 4096;
const TRAILER_BYTES: usize = 16;

/// A slot is where its record starts, and for a point whether its box reaches the next float to the east and north.
const START: u16 = 0x3fff;
const WIDE: u16 = 0x4000;
const TALL: u16 = 0x8000;

/// In place of the curves' width: each is its id's spread, as in an id directory, and is not stored.
const SPREAD: u8 = 0xff;

const NO_BOXES: u8 = 0;
const POINTS: u8 = 2;
const BOXES: u8 = 4;

#[derive(Clone)]
pub struct RowPage {
    bytes: Bytes,
    len: usize,
    pub tile: u32,
    first_curve: u64,
    curve_width: u8,
    columns: u8,
    slots_at: usize,
    curves_at: usize,
    columns_at: usize,
}

impl RowPage {
    pub fn parse(bytes: Bytes) -> Result<Self, Malformed> {
        let trailer_at = bytes.len().checked_sub(TRAILER_BYTES).ok_or(Malformed)?;
        let mut trailer = Decoder(&bytes[trailer_at..]);
        let (first_curve, tile) = (trailer.u64()?, trailer.u32()?);
        let len = usize::from(u16::from_le_bytes(trailer.array()?));
        let [curve_width, columns] = trailer.array()?;
        if !(1..=Rows::CAPACITY).contains(&len)
            || !matches!(curve_width, 0..=8 | SPREAD)
            || !matches!(columns, NO_BOXES | POINTS | BOXES)
        {
            return Err(Malformed);
        }
        let stored_width = if curve_width == SPREAD { 0 } else { usize::from(curve_width) };
        let columns_at = trailer_at.checked_sub(len * 4 * usize::from(columns)).ok_or(Malformed)?;
        let curves_at = columns_at.checked_sub(len * stored_width).ok_or(Malformed)?;
        let slots_at = curves_at.checked_sub(len * 2).ok_or(Malformed)?;
        Ok(Self { bytes, len, tile, first_curve, curve_width, columns, slots_at, curves_at, columns_at })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn slot(&self, at: usize) -> u16 {
        u16::from_le_bytes(self.bytes[self.slots_at..self.curves_at].as_chunks().0[at])
    }

    /// Where a feature's record starts, or for `len()` where the last one ends.
    #[inline]
    fn start(&self, at: usize) -> usize {
        if at < self.len { usize::from(self.slot(at) & START) } else { self.slots_at }
    }

    /// The records of some features, end to end.
    #[inline]
    pub fn records(&self, span: Range<usize>) -> Result<&[u8], Malformed> {
        self.bytes[..self.slots_at].get(self.start(span.start)..self.start(span.end)).ok_or(Malformed)
    }

    #[inline]
    pub fn record(&self, at: usize) -> Result<Record<'_>, Malformed> {
        Record::read(self.records(at..at + 1)?)
    }

    pub fn shared_record(&self, at: usize) -> Result<Bytes, Malformed> {
        Ok(self.bytes.slice_ref(self.records(at..at + 1)?))
    }

    #[inline]
    pub fn curve(&self, at: usize) -> Result<u64, Malformed> {
        if self.curve_width == SPREAD {
            return Ok(self.record(at)?.id().spread());
        }
        // The trailer follows, so eight bytes are there to read even for the last curve.
        let word = Decoder(&self.bytes[self.curves_at + at * usize::from(self.curve_width)..]).u64()?;
        let mask = u64::MAX.checked_shr(64 - 8 * u32::from(self.curve_width)).unwrap_or(0);
        Ok(self.first_curve.wrapping_add(word & mask))
    }

    #[inline]
    pub fn key(&self, at: usize) -> Result<Key<'_>, Malformed> {
        Ok(Key { tile: self.tile, curve: self.curve(at)?, id: self.record(at)?.id() })
    }

    #[inline]
    fn column(&self, column: usize) -> &[[u8; 4]] {
        self.bytes[self.columns_at + column * self.len * 4..][..self.len * 4].as_chunks().0
    }

    #[inline]
    pub fn bounds(&self, at: usize) -> Bounds {
        let edge = |column| f32::from_le_bytes(self.column(column)[at]);
        match self.columns {
            POINTS => point_bounds(edge(0), edge(1), self.slot(at)),
            BOXES => Bounds([edge(0), edge(1), edge(2), edge(3)]),
            _ => Bounds::EMPTY,
        }
    }

    #[inline]
    pub fn entry(&self, at: usize) -> Result<Entry<'_>, Malformed> {
        Ok(Entry { tile: self.tile, curve: self.curve(at)?, bounds: self.bounds(at), record: self.record(at)? })
    }

    /// The features whose boxes may meet `window`.
    #[inline]
    pub fn near(&self, window: Bounds) -> Rows {
        let [west, south, east, north] = window.0;
        let (west, south, far) = match self.columns {
            POINTS => (west.next_down(), south.next_down(), 0),
            BOXES => (west, south, 2),
            _ => return Rows::EMPTY,
        };
        let column = |column| self.column(column).iter().map(|edge| f32::from_le_bytes(*edge));
        let boxes = column(0).zip(column(1)).zip(column(far).zip(column(far + 1)));
        Rows::of(boxes.map(|((left, bottom), (right, top))| {
            (left <= east) & (bottom <= north) & (right >= west) & (top >= south)
        }))
    }

    /// Parses the id only when the curve does not decide.
    #[inline]
    fn compare(&self, at: usize, key: &Key<'_>) -> Result<Ordering, Malformed> {
        Ok(match (self.tile, self.curve(at)?).cmp(&(key.tile, key.curve)) {
            Ordering::Equal => self.record(at)?.id().cmp(&key.id),
            order => order,
        })
    }

    /// The first feature that is not before `key`, or `len()`.
    pub fn seek(&self, key: &Key<'_>) -> Result<usize, Malformed> {
        first_where(0..self.len, |at| Ok(self.compare(at, key)?.is_ge()))
    }
}

/// Bisects a span in which `holds` is false and then true. The span's end stands for nowhere.
#[inline]
pub fn first_where(
    mut span: Range<usize>,
    mut holds: impl FnMut(usize) -> Result<bool, Malformed>,
) -> Result<usize, Malformed> {
    while span.start < span.end {
        let middle = span.start.midpoint(span.end);
        if holds(middle)? { span.end = middle } else { span.start = middle + 1 }
    }
    Ok(span.end)
}

#[inline]
fn point_bounds(x: f32, y: f32, slot: u16) -> Bounds {
    let far = |near: f32, flag: u16| if slot & flag == 0 { near } else { near.next_up() };
    Bounds([x, y, far(x, WIDE), far(y, TALL)])
}

struct Item {
    slot: u16,
    curve: u64,
    bounds: Bounds,
}

/// Appends one page after another to a buffer that the caller keeps.
#[derive(Default)]
pub struct RowPageWriter {
    items: Vec<Item>,
    tile: u32,
    summary: Summary,
    columns: u8,
    stores_curves: bool,
}

impl RowPageWriter {
    pub fn new() -> Self {
        Self { items: Vec::with_capacity(30), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Whether a feature may follow those already in the page.
    #[inline]
    pub fn takes(&self, entry: &Entry<'_>) -> bool {
        let limit = if self.columns == NO_BOXES { BOXLESS_PAGE_BYTES } else { PAGE_BYTES };
        let arrays = self.items.len() * (2 + 4 * usize::from(self.columns) + 4 * usize::from(self.stores_curves));
        entry.tile == self.tile && self.summary.digest.volume as usize + arrays + entry.record.bytes().len() <= limit
    }

    #[inline]
    pub fn push(&mut self, out: &mut Vec<u8>, entry: &Entry<'_>) {
        let mut slot = self.summary.digest.volume as u16;
        let bounds = if entry.bounds.is_box() { entry.bounds } else { Bounds::EMPTY };
        let [west, south, east, north] = bounds.0;
        slot |= if west == east { 0 } else { WIDE } | if south == north { 0 } else { TALL };
        self.summary.add(entry.curve, bounds, entry.record.bytes());
        if self.summary.bounds.is_box() {
            let is_point = !self.summary.has_boxless && point_bounds(west, south, slot) == bounds;
            self.columns = self.columns.max(if is_point { POINTS } else { BOXES });
        }
        self.stores_curves = self.stores_curves || entry.curve != entry.record.id().spread();
        self.tile = entry.tile;
        self.items.push(Item { slot, curve: entry.curve, bounds });
        out.extend_from_slice(entry.record.bytes());
    }

    /// Ends the page, and leaves the writer ready for the next.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Summary {
        let first_curve = self.items.first().map_or(0, |item| item.curve);
        let extent = self.items.last().map_or(0, |item| item.curve - first_curve);
        let width = 8 - extent.leading_zeros() as u8 / 8;
        out.reserve(self.items.len() * (2 + usize::from(width + 4 * self.columns)) + TRAILER_BYTES);
        self.items.iter().for_each(|item| out.extend_from_slice(&item.slot.to_le_bytes()));
        if self.stores_curves {
            for item in &self.items {
                out.u64(item.curve - first_curve);
                out.truncate(out.len() - usize::from(8 - width));
            }
        }
        for column in 0..usize::from(self.columns) {
            self.items.iter().for_each(|item| out.u32(item.bounds.0[column].to_bits()));
        }
        out.u64(first_curve);
        out.u32(self.tile);
        out.extend_from_slice(&(self.items.len() as u16).to_le_bytes());
        out.extend_from_slice(&[if self.stores_curves { width } else { SPREAD }, self.columns]);
        self.items.clear();
        (self.columns, self.stores_curves) = (NO_BOXES, false);
        std::mem::take(&mut self.summary)
    }
}
