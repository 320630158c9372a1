//! A page in either of its forms, and the features that a read has picked from one.

use std::cell::OnceCell;

use bytes::Bytes;
use meander_columns::encodings::Boxes;
use meander_columns::{Block, ByteList, Mask, Parts, RowSet};
use meander_feature::{Bounds, Digest, Entry, Id, Key, Malformed, Record};
use meander_geometry::Rect;

use super::row_page::RowPage;
use crate::disk::codec::Encoder;

/// Rows of a page. One of small records has up to 684, which is more than a block has.
pub type Rows = RowSet<11>;

/// In a copy, a page that is sent as it is comes after its form's number and a length of four bytes. No change starts
/// with such a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Rows = 0xff,
    Columns = 0xfe,
}

impl Form {
    pub fn numbered(number: u8) -> Option<Self> {
        [Self::Rows, Self::Columns].into_iter().find(|form| *form as u8 == number)
    }
}

#[derive(Clone)]
pub enum Page {
    Rows(RowPage),
    Columns(Block),
}

impl Page {
    pub fn parse(form: Form, bytes: Bytes) -> Result<Self, Malformed> {
        match form {
            Form::Rows => RowPage::parse(bytes).map(Self::Rows),
            Form::Columns => Block::parse(bytes).map(Self::Columns),
        }
    }

    /// The page that [`Page::wrap`] put at the start of `bytes`, if it put one there, which is taken off them.
    #[inline]
    pub fn unwrap_from(bytes: &mut &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(form) = bytes.first().copied().and_then(Form::numbered) else { return Ok(None) };
        let (length, rest) = bytes[1..].split_first_chunk().ok_or(Malformed)?;
        let (page, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize).ok_or(Malformed)?;
        *bytes = rest;
        Self::parse(form, Bytes::copy_from_slice(page)).map(Some)
    }

    pub fn wrap(&self, out: &mut Vec<u8>) {
        out.push(self.form() as u8);
        out.bytes(self.bytes());
    }

    pub fn as_block(&self) -> Option<&Block> {
        if let Self::Columns(block) = self { Some(block) } else { None }
    }

    pub fn form(&self) -> Form {
        if matches!(self, Self::Rows(_)) { Form::Rows } else { Form::Columns }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Rows(page) => page.bytes(),
            Self::Columns(block) => block.bytes(),
        }
    }

    /// Whether it is full enough to be kept as it is.
    pub fn is_ample(&self) -> bool {
        self.bytes().len() >= 3 << 10 || self.len() * 2 >= meander_columns::BLOCK_ROWS
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Rows(page) => page.len(),
            Self::Columns(block) => block.rows(),
        }
    }

    #[inline]
    pub fn key(&self, at: usize) -> Result<Key<'_>, Malformed> {
        match self {
            Self::Rows(page) => page.key(at),
            Self::Columns(block) => block.keys()?.key(at),
        }
    }

    /// The first feature that is not before `key`, or `len()`.
    pub fn seek(&self, key: &Key<'_>) -> Result<usize, Malformed> {
        match self {
            Self::Rows(page) => page.seek(key),
            Self::Columns(block) => Ok(block.keys()?.seek(key)?.0),
        }
    }

    /// The feature that has `key`.
    pub fn find(&self, key: &Key<'_>) -> Result<Option<usize>, Malformed> {
        let (at, has_key) = match self {
            Self::Rows(page) => page.seek(key).and_then(|at| Ok((at, at < page.len() && page.key(at)? == *key)))?,
            Self::Columns(block) => block.keys()?.seek(key)?,
        };
        Ok(has_key.then_some(at))
    }

    /// For one feature alone. [`Picked`] is quicker for several.
    pub fn record(&self, at: usize) -> Result<Bytes, Malformed> {
        match self {
            Self::Rows(page) => page.shared_record(at),
            Self::Columns(block) => {
                let mut records = ByteList::default();
                block.write_records(&Mask::only(at), &super::ALL_PARTS, &mut records).map(|()| records.bytes.into())
            }
        }
    }

    pub fn bounds(&self, at: usize) -> Result<Bounds, Malformed> {
        Ok(match self {
            Self::Rows(page) => page.bounds(at),
            Self::Columns(block) => Bounds::around(&block.geometries()?.boxes(&Mask::only(at)).get(0)),
        })
    }

    /// A box around each of some features.
    pub fn boxes(&self, rows: &Rows) -> Result<Vec<Rect>, Malformed> {
        Ok(match self {
            Self::Rows(page) => rows.iter().map(|at| page.bounds(at).rect()).collect(),
            Self::Columns(block) => block.geometries()?.boxes(&rows.resize()).iter().collect(),
        })
    }
}

/// Some features of a page. Columns are decoded for all of them at once, when one of them is first asked for.
pub struct Picked {
    pub page: Page,
    pub rows: Rows,
    records: OnceCell<ByteList>,
    boxes: OnceCell<Boxes>,
    /// The tile, and the curve of each.
    places: OnceCell<(u32, Vec<u64>)>,
}

impl Picked {
    pub fn new(page: Page, rows: Rows) -> Self {
        Self { page, rows, records: OnceCell::new(), boxes: OnceCell::new(), places: OnceCell::new() }
    }

    pub fn whole(page: Page) -> Self {
        let rows = Rows::below(page.len());
        Self::new(page, rows)
    }

    /// A feature's record. From columns it has only `parts`, which must be the same in every call.
    #[inline]
    pub fn record(&self, at: usize, parts: &Parts) -> Result<&[u8], Malformed> {
        match &self.page {
            Page::Rows(page) => page.records(at..at + 1),
            Page::Columns(block) => {
                let decode = || {
                    let mut records = ByteList::default();
                    block.write_records(&self.rows.resize(), parts, &mut records).map(|()| records)
                };
                Ok(get_or_try(&self.records, decode)?.get(self.position(at)?))
            }
        }
    }

    #[inline]
    pub fn entry(&self, at: usize) -> Result<Entry<'_>, Malformed> {
        match &self.page {
            Page::Rows(page) => page.entry(at),
            Page::Columns(block) => {
                let (position, (tile, curves)) = (self.position(at)?, self.places(block)?);
                let rect =
                    get_or_try(&self.boxes, || Ok(block.geometries()?.boxes(&self.rows.resize())))?.get(position);
                let record = Record::read(self.record(at, &super::ALL_PARTS)?)?;
                Ok(Entry { tile: *tile, curve: curves[position], bounds: Bounds::around(&rect), record })
            }
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Result<Entry<'_>, Malformed>> {
        self.rows.iter().map(|at| self.entry(at))
    }

    pub fn digest(&self) -> Result<Digest, Malformed> {
        self.entries().try_fold(Digest::default(), |mut digest, entry| {
            digest += entry.map(|entry| Digest::of(entry.curve, entry.record.bytes()))?;
            Ok(digest)
        })
    }

    /// The tile and the curve of any of the page's features.
    #[inline]
    pub fn place(&self, at: usize) -> Result<(u32, u64), Malformed> {
        match (&self.page, self.places.get()) {
            (Page::Rows(page), _) => Ok((page.tile, page.curve(at)?)),
            (_, Some((tile, curves))) if self.rows.contains(at) => Ok((*tile, curves[self.rows.rank(at)])),
            (Page::Columns(block), _) => block.keys().and_then(|keys| Ok((keys.tile, keys.curve(at)?))),
        }
    }

    /// Makes [`Picked::place`] quick, for a reader that is going to ask for many.
    pub fn decode_places(&self) -> Result<(), Malformed> {
        if let Page::Columns(block) = &self.page { self.places(block).map(drop) } else { Ok(()) }
    }

    #[inline]
    fn places(&self, block: &Block) -> Result<&(u32, Vec<u64>), Malformed> {
        get_or_try(&self.places, || block.keys().and_then(|keys| Ok((keys.tile, keys.curves(&self.rows.resize())?))))
    }

    #[inline]
    fn position(&self, at: usize) -> Result<usize, Malformed> {
        if self.rows.contains(at) { Ok(self.rows.rank(at)) } else { Err(Malformed) }
    }
}

#[inline]
fn get_or_try<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T, Malformed>) -> Result<&T, Malformed> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// What a file's footer says about a page whose many features are all on one point. Their box is rounded, so without this a
/// nearest search would have to read each such page to break the tie.
#[derive(Clone, Debug, PartialEq)]
pub struct Spot {
    pub point: [f64; 2],
    pub least_id: Id<'static>,
}

impl Spot {
    const FEWEST: usize = 8;

    /// `bounds` are those of a block of points.
    pub fn of(block: &Block, Bounds([west, south, east, north]): Bounds) -> Result<Option<Self>, Malformed> {
        if block.rows() < Self::FEWEST || east > west.next_up() || north > south.next_up() {
            return Ok(None);
        }
        let (boxes, keys) = (block.geometries()?.boxes(&Mask::below(block.rows())), block.keys()?);
        let (first, place) = (boxes.get(0), keys.curve(0)?);
        let is_spot = boxes.iter().all(|own| own == first) && keys.curve(block.rows() - 1)? == place;
        Ok(is_spot.then_some(Self { point: [first.west, first.south], least_id: keys.key(0)?.id.into_owned() }))
    }
}

/// What a file's footer says about a page's features.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub bounds: Bounds,
    pub has_boxless: bool,
    /// Whether it is known that all are points.
    pub has_only_points: bool,
    pub digest: Digest,
}

impl Default for Summary {
    fn default() -> Self {
        Self { bounds: Bounds::EMPTY, has_boxless: false, has_only_points: false, digest: Digest::default() }
    }
}

impl Summary {
    #[inline]
    pub fn add(&mut self, curve: u64, bounds: Bounds, record: &[u8]) {
        self.bounds = if bounds.is_box() { self.bounds.union(bounds) } else { self.bounds };
        self.has_boxless |= !bounds.is_box();
        self.digest += Digest::of(curve, record);
    }
}
