//! A block: how many rows it has, a table of its parts, and the parts.

use std::ops::Range;

use bytes::Bytes;
use meander_feature::Malformed;

use crate::column::Column;
use crate::encodings::{Geometries, Input};
use crate::{Cells, Mask, Result};

/// The most rows in a block. More would make scans quicker, and reading one feature slower.
pub const BLOCK_ROWS: usize = 256;
const HEAD_BYTES: usize = 4;
const ENTRY_BYTES: usize = 6;
/// The numbers below are for parts that are not fields.
const FIRST_FIELD: u16 = 8;

/// A piece of a block that can be stored, read and sent without the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part(pub u16);

impl Part {
    /// The layout tile, and each row's place on the curve.
    pub const CURVES: Self = Self(0);
    pub const IDS: Self = Self(1);
    pub const GEOMETRY: Self = Self(2);
    /// The order of the properties, in rows where it is not that of their fields.
    pub const ORDER: Self = Self(3);
    /// The parts that a key is read from. A point's place on the curve may follow from its coordinates.
    pub const KEYS: [Self; 3] = [Self::CURVES, Self::IDS, Self::GEOMETRY];

    /// No block has a field beyond this.
    pub(crate) const MOST_FIELD: u32 = (u16::MAX - FIRST_FIELD - 1) as u32;

    #[inline]
    pub fn field(field: u32) -> Self {
        Self(u16::try_from(field).unwrap_or(u16::MAX).saturating_add(FIRST_FIELD))
    }

    #[inline]
    pub fn as_field(self) -> Option<u32> {
        self.0.checked_sub(FIRST_FIELD).map(u32::from)
    }
}

/// A choice of parts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parts {
    /// In order.
    named: Vec<Part>,
    every_field: bool,
    /// Fields that are left out and leave no gap: those after them are given lower numbers. In order.
    dropped: Vec<u32>,
}

impl Parts {
    pub fn all() -> Self {
        Self {
            named: vec![Part::CURVES, Part::IDS, Part::GEOMETRY, Part::ORDER],
            every_field: true,
            dropped: Vec::new(),
        }
    }

    /// What records are made from that have these fields, or with `None` all of them.
    pub fn of_records(fields: Option<&[u32]>, geometry: bool) -> Self {
        let named = [Part::IDS, Part::ORDER].into_iter().chain(geometry.then_some(Part::GEOMETRY));
        let parts: Self = named.chain(fields.unwrap_or_default().iter().copied().map(Part::field)).collect();
        Self { every_field: fields.is_none(), ..parts }
    }

    #[inline]
    pub fn contains(&self, part: Part) -> bool {
        self.every_field && part.as_field().is_some() || self.named.binary_search(&part).is_ok()
    }

    /// The same for a collection that has dropped these fields, which are in order.
    pub fn without(self, dropped: &[u32]) -> Self {
        Self { dropped: dropped.into(), ..self }
    }

    /// The number that a field has in what is written, unless it is left out.
    #[inline]
    pub fn number(&self, field: u32) -> Option<u32> {
        let earlier = self.dropped.binary_search(&field).err()?;
        self.contains(Part::field(field)).then(|| field - earlier as u32)
    }

    /// `None` if it has every field, whichever those are.
    pub fn list(&self) -> Option<&[Part]> {
        (!self.every_field).then_some(&self.named)
    }

    pub fn is_empty(&self) -> bool {
        !self.every_field && self.named.is_empty()
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.every_field >= other.every_field && other.named.iter().all(|part| self.contains(*part))
    }

    pub fn union(&self, other: &Self) -> Self {
        Self {
            every_field: self.every_field || other.every_field,
            ..self.named.iter().chain(&other.named).copied().collect()
        }
    }
}

impl FromIterator<Part> for Parts {
    fn from_iter<I: IntoIterator<Item = Part>>(parts: I) -> Self {
        let mut named = Vec::from_iter(parts);
        named.sort_unstable();
        named.dedup();
        Self { named, ..Self::default() }
    }
}

/// A field of which a block has no part is null in every row.
#[derive(Clone, Debug)]
pub struct Block {
    bytes: Bytes,
    len: usize,
    /// Where the table ends, and the first part starts.
    body: usize,
}

impl Block {
    pub fn parse(bytes: Bytes) -> Result<Self> {
        let &[a, b, c, d] = bytes.first_chunk().ok_or(Malformed)?;
        let (len, parts) = (usize::from(u16::from_le_bytes([a, b])), usize::from(u16::from_le_bytes([c, d])));
        let body = Self::head_len(parts);
        if !(1..=BLOCK_ROWS).contains(&len) || body > bytes.len() {
            return Err(Malformed);
        }
        let (block, mut last) = (Self { bytes, len, body }, None);
        let is_sound = |(part, span): (Part, Range<usize>)| {
            last.replace(part) < Some(part) && span.start <= span.end && span.end <= block.bytes.len()
        };
        if block.parts().all(is_sound) { Ok(block) } else { Err(Malformed) }
    }

    /// The bytes that come before so many parts.
    pub fn head_len(parts: usize) -> usize {
        HEAD_BYTES + parts * ENTRY_BYTES
    }

    /// Starts a block of `len` rows, whose parts have these lengths and are to follow in this order.
    pub fn write_head(len: usize, parts: impl Iterator<Item = (Part, usize)> + Clone, out: &mut Vec<u8>) {
        out.extend((len as u16).to_le_bytes());
        out.extend((parts.clone().count() as u16).to_le_bytes());
        let mut end = 0;
        for (part, length) in parts {
            end += length as u32;
            out.extend(part.0.to_le_bytes());
            out.extend(end.to_le_bytes());
        }
    }

    /// Whether it can be sent as a block with only `wanted`. An order of properties would still have the old numbers.
    pub fn can_keep(&self, wanted: &Parts) -> bool {
        wanted.dropped.is_empty() || self.part(Part::ORDER).is_none()
    }

    /// Appends a block that has only some of this one's parts.
    pub(crate) fn write_parts(&self, wanted: &Parts, out: &mut Vec<u8>) {
        let written = |part: Part| match part.as_field() {
            Some(field) => wanted.number(field).map(Part::field),
            None => wanted.contains(part).then_some(part),
        };
        let parts = self.parts().filter_map(|(part, span)| Some((written(part)?, span)));
        Self::write_head(self.len, parts.clone().map(|(part, span)| (part, span.len())), out);
        parts.for_each(|(_, span)| out.extend_from_slice(&self.bytes[span]));
    }

    /// The same block with its lines and polygons as WKB, which is larger and far quicker to read. `None` if it has none.
    pub fn unpacked(&self) -> Result<Option<Self>> {
        let Some(part) = self.part(Part::GEOMETRY) else { return Ok(None) };
        let Some(geometry) = Geometries::unpack(part.0, self.len)? else { return Ok(None) };
        let parts =
            self.parts().map(|(part, span)| (part, if part == Part::GEOMETRY { &geometry } else { &self.bytes[span] }));
        let mut out = Vec::with_capacity(self.body + parts.clone().map(|(_, bytes)| bytes.len()).sum::<usize>());
        Self::write_head(self.len, parts.clone().map(|(part, bytes)| (part, bytes.len())), &mut out);
        parts.for_each(|(_, bytes)| out.extend_from_slice(bytes));
        Ok(Some(Self { bytes: out.into(), ..*self }))
    }

    /// Brings what one row needs into the processor's cache. Decoding would wait for each part's head and then for its
    /// value, one after another, while these reads all wait at the same time.
    #[inline]
    pub fn prefetch(&self, row: usize) {
        let share = (row << 16) / self.len;
        let touch = |(part, span): (Part, Range<usize>)| {
            let at = |offset: usize| self.bytes.get(span.start + offset).copied().unwrap_or(0);
            let (half, within) = (span.len() / 2, (span.len() * share) >> 16);
            // Points are two columns, of about the same size.
            at(0) ^ if part == Part::GEOMETRY { at(within / 2) ^ at(half) ^ at(half + within / 2) } else { at(within) }
        };
        std::hint::black_box(self.parts().map(touch).fold(0, |all, byte| all ^ byte));
    }

    /// Some of its bytes, without copying them.
    pub fn share(&self, bytes: &[u8]) -> Bytes {
        self.bytes.slice_ref(bytes)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// It is never 0.
    #[inline]
    pub fn rows(&self) -> usize {
        self.len
    }

    /// Each part in order, with where it lies in the block's bytes.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = (Part, Range<usize>)> + Clone {
        let mut start = self.body;
        self.table().iter().map(move |entry| {
            let end = self.end(entry);
            (part_of(entry), std::mem::replace(&mut start, end)..end)
        })
    }

    #[inline]
    fn table(&self) -> &[[u8; ENTRY_BYTES]] {
        self.bytes[HEAD_BYTES..self.body].as_chunks().0
    }

    #[inline]
    fn end(&self, &[_, _, a, b, c, d]: &[u8; ENTRY_BYTES]) -> usize {
        self.body + u32::from_le_bytes([a, b, c, d]) as usize
    }

    /// A part, and whatever follows it.
    #[inline]
    pub(crate) fn part(&self, part: Part) -> Option<Input<'_>> {
        let at = self.table().binary_search_by_key(&part, part_of).ok()?;
        Some(Input(&self.bytes[at.checked_sub(1).map_or(self.body, |before| self.end(&self.table()[before]))..]))
    }

    #[inline]
    pub(crate) fn columns(&self, part: Part) -> impl Iterator<Item = Result<Column<'_>>> {
        Column::all(self.part(part), self.len)
    }

    /// The values of a field, or the ids, in some rows. A row that lacks the property is in none of them.
    #[inline]
    pub fn cells(&self, part: Part, rows: &Mask) -> impl Iterator<Item = Result<Cells>> {
        self.columns(part).filter_map(|column| column.and_then(|column| column.cells(rows)).transpose())
    }

    /// The rows in which a field is not null.
    pub fn filled(&self, part: Part) -> Result<Mask> {
        self.columns(part).try_fold(Mask::EMPTY, |rows, column| Ok(rows | column?.filled()))
    }

    pub fn geometries(&self) -> Result<Geometries<'_>> {
        Geometries::read(&mut self.part(Part::GEOMETRY).ok_or(Malformed)?, self.len)
    }
}

#[inline]
fn part_of(entry: &[u8; ENTRY_BYTES]) -> Part {
    Part(u16::from_le_bytes([entry[0], entry[1]]))
}
