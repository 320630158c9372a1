//! A block's keys. A row's place on the curve is not stored where it follows from the row's id or its point.

use std::cmp::Ordering;
use std::iter::once;

use meander_feature::encoding::Sink;
use meander_feature::{Domain, Id, Key, Malformed};
use meander_geometry::Rect;

use crate::encodings::{Floats, Integers};
use crate::{Block, Mask, Part, Result, Values};

const STORED: u8 = 0;
const SPREAD: u8 = 1;
const ON_WORLD: u8 = 2;

/// `are_spreads` says that each curve is the hash of its id, as in an id directory.
pub(crate) fn write(tile: u32, curves: &[u64], are_spreads: bool, points: Option<&[Vec<f64>; 2]>, out: &mut Vec<u8>) {
    out.varint(tile.into());
    if are_spreads {
        out.push(SPREAD);
    } else if points.is_some_and(|[x, y]| x.iter().zip(y).map(|(x, y)| on_world(*x, *y)).eq(curves.iter().copied())) {
        out.push(ON_WORLD);
    } else {
        out.push(STORED);
        Integers::write(&curves.iter().map(|curve| *curve as i64).collect::<Vec<_>>(), out);
    }
}

#[inline]
fn on_world(x: f64, y: f64) -> u64 {
    Domain::WORLD.curve(&Rect::point(x, y))
}

#[expect(clippy::large_enum_variant, reason = "it lives on the stack, for a moment")]
enum Curves<'a> {
    Stored(Integers<'a>),
    Spreads,
    OnWorld([Floats<'a>; 2]),
}

pub struct Keys<'a> {
    block: &'a Block,
    pub tile: u32,
    curves: Curves<'a>,
}

impl Block {
    /// The part [`Part::CURVES`] is no longer than this where the curves follow from other parts.
    pub const DERIVED_CURVES_BYTES: u32 = 6;

    /// It needs the parts [`Part::KEYS`].
    #[inline]
    pub fn keys(&self) -> Result<Keys<'_>> {
        let mut input = self.part(Part::CURVES).ok_or(Malformed)?;
        let tile = u32::try_from(input.varint()?).or(Err(Malformed))?;
        let curves = match input.byte()? {
            STORED => Curves::Stored(Integers::read(&mut input, self.rows())?),
            SPREAD => Curves::Spreads,
            ON_WORLD => Curves::OnWorld(self.geometries()?.points().ok_or(Malformed)?),
            _ => return Err(Malformed),
        };
        Ok(Keys { block: self, tile, curves })
    }

    #[inline]
    pub fn id(&self, row: usize) -> Result<Id<'static>> {
        self.columns(Part::IDS).find_map(|column| column.and_then(|own| own.id(row)).transpose()).ok_or(Malformed)?
    }
}

impl Keys<'_> {
    #[inline]
    pub fn curve(&self, row: usize) -> Result<u64> {
        Ok(match &self.curves {
            Curves::Stored(curves) => curves.get(row) as u64,
            Curves::Spreads => self.block.id(row)?.spread(),
            Curves::OnWorld([x, y]) => on_world(x.get(row), y.get(row)),
        })
    }

    pub fn key(&self, row: usize) -> Result<Key<'static>> {
        Ok(Key { tile: self.tile, curve: self.curve(row)?, id: self.block.id(row)? })
    }

    /// The curves of some rows.
    pub fn curves(&self, rows: &Mask) -> Result<Vec<u64>> {
        match &self.curves {
            Curves::Stored(curves) => Ok(curves.gather(rows).into_iter().map(|curve| curve as u64).collect()),
            Curves::OnWorld([x, y]) => {
                Ok(x.gather(rows).into_iter().zip(y.gather(rows)).map(|(x, y)| on_world(x, y)).collect())
            }
            Curves::Spreads => {
                let mut curves = vec![0; rows.len()];
                for cells in self.block.cells(Part::IDS, rows) {
                    let cells = cells?;
                    for (at, position) in cells.rows.positions_in(rows).iter().enumerate() {
                        curves[position] = match &cells.values {
                            Values::Integers(ids) => Id::from(ids[at]).spread(),
                            Values::Strings(ids) => Id::from(str::from_utf8(ids.get(at)).or(Err(Malformed))?).spread(),
                            _ => return Err(Malformed),
                        };
                    }
                }
                Ok(curves)
            }
        }
    }

    /// The first row whose key is not before `key`, or the number of rows, and whether that row has the key.
    pub fn seek(&self, key: &Key<'_>) -> Result<(usize, bool)> {
        // Ids are nearly always of one kind, and then `others` takes no memory.
        let mut columns = self.block.columns(Part::IDS);
        let (first, others) = (columns.next().ok_or(Malformed)??, columns.collect::<Result<Vec<_>>>()?);
        let id = |row| once(&first).chain(&others).find_map(|column| column.id(row).transpose()).ok_or(Malformed)?;
        let mut span = 0..self.block.rows();
        while !span.is_empty() {
            let row = span.start.midpoint(span.end);
            let curve = if matches!(self.curves, Curves::Spreads) { id(row)?.spread() } else { self.curve(row)? };
            let place = (self.tile, curve).cmp(&(key.tile, key.curve));
            match if place.is_eq() { id(row)?.cmp(&key.id) } else { place } {
                Ordering::Less => span.start = row + 1,
                Ordering::Equal => return Ok((row, true)),
                Ordering::Greater => span.end = row,
            }
        }
        Ok((span.start, false))
    }
}
