//! Reading the columns of one field, or of the ids.
//!
//! A field has a column for each kind of value in it. A column is its kind, the rows that it has values for, and those
//! values.

use meander_feature::encoding::{Cell, ValueKind};
use meander_feature::{Id, Malformed};

use crate::encodings::{Floats, Input, Integers, Strings, Times};
use crate::{Cells, Mask, Result, Values};

/// Added to the kind of a column of dates or times that are stored as numbers.
pub const TYPED: u8 = 0x80;

#[derive(Clone, Copy)]
enum Encoded<'a> {
    Nulls,
    Integers(Integers<'a>),
    Floats(Floats<'a>),
    Times(Times<'a>),
    Strings(Strings<'a>),
}

#[derive(Clone, Copy)]
pub struct Column<'a> {
    kind: ValueKind,
    rows: Mask,
    values: Encoded<'a>,
}

impl<'a> Column<'a> {
    /// The columns at the start of `input`, in a block of `len` rows.
    #[inline]
    pub fn all(input: Option<Input<'a>>, len: usize) -> impl Iterator<Item = Result<Self>> {
        let mut input = input.unwrap_or(Input(&[]));
        (0..input.byte().unwrap_or(0)).map(move |_| Self::read(&mut input, len))
    }

    #[inline]
    fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let head = input.byte()?;
        let kind = ValueKind::numbered(head & !TYPED).ok_or(Malformed)?;
        let rows = read_rows(input, len)?;
        let values = match kind {
            ValueKind::Date | ValueKind::Time | ValueKind::Timestamp if head & TYPED != 0 => {
                Encoded::Times(Times::read(input, kind, rows.len())?)
            }
            ValueKind::Null => Encoded::Nulls,
            ValueKind::Boolean | ValueKind::Integer => Encoded::Integers(Integers::read(input, rows.len())?),
            ValueKind::Float => Encoded::Floats(Floats::read(input, rows.len())?),
            _ => Encoded::Strings(Strings::read(input, rows.len())?),
        };
        Ok(Self { kind, rows, values })
    }

    /// Its rows, unless its values are nulls.
    pub fn filled(&self) -> Mask {
        if self.kind == ValueKind::Null { Mask::EMPTY } else { self.rows }
    }

    /// Its values in some rows, if it has any there.
    pub fn cells(&self, wanted: &Mask) -> Result<Option<Cells>> {
        let rows = *wanted & self.rows;
        if rows.is_empty() {
            return Ok(None);
        }
        let positions = rows.positions_in(&self.rows);
        let values = match &self.values {
            Encoded::Nulls => Values::Nulls,
            Encoded::Integers(integers) => Values::Integers(integers.gather(&positions)),
            Encoded::Floats(floats) => Values::Floats(floats.gather(&positions)),
            Encoded::Times(times) => Values::Times(times.gather(&positions)),
            Encoded::Strings(strings) => Values::Strings(strings.gather(&positions)?),
        };
        Ok(Some(Cells { kind: self.kind, rows, values }))
    }

    /// One row's value, if it has one here. Text is put in `text`.
    #[inline]
    pub fn cell<'t>(&self, row: usize, text: &'t mut Vec<u8>) -> Result<Option<Cell<'t>>> {
        if !self.rows.contains(row) {
            return Ok(None);
        }
        let at = self.rows.rank(row);
        text.clear();
        match &self.values {
            Encoded::Nulls => return Ok(Some(Cell::Null)),
            Encoded::Integers(flags) if self.kind == ValueKind::Boolean => {
                return Ok(Some(Cell::Boolean(flags.get(at) != 0)));
            }
            Encoded::Integers(numbers) => return Ok(Some(Cell::Integer(numbers.get(at)))),
            Encoded::Floats(numbers) => return Ok(Some(Cell::Float(numbers.get(at)))),
            Encoded::Times(times) => times.get(at).print(self.kind, text)?,
            Encoded::Strings(strings) => strings.get(at, text)?,
        }
        Ok(Some(Cell::Bytes(self.kind, text)))
    }

    /// One row's value as an id, if it has one here.
    #[inline]
    pub fn id(&self, row: usize) -> Result<Option<Id<'static>>> {
        match self.cell(row, &mut Vec::new())? {
            None => Ok(None),
            Some(Cell::Integer(number)) => Ok(Some(number.into())),
            Some(Cell::Bytes(_, text)) => Ok(Some(String::from(str::from_utf8(text).or(Err(Malformed))?).into())),
            Some(_) => Err(Malformed),
        }
    }
}

/// Rows are a count, and unless that is all of them, a list or a bitmap: whichever is smaller.
pub fn write_rows(rows: &Mask, len: usize, out: &mut Vec<u8>) {
    let count = rows.len();
    meander_feature::encoding::Sink::varint(out, (len - count) as u64);
    if count * 8 < len {
        out.extend(rows.iter().map(|row| row as u8));
    } else if count < len {
        rows.write(len, out);
    }
}

#[inline]
pub fn read_rows(input: &mut Input<'_>, len: usize) -> Result<Mask> {
    Ok(match len - input.count(len)? {
        count if count == len => Mask::below(len),
        count if count * 8 < len => {
            input.take(count)?.iter().map(|row| usize::from(*row)).collect::<Mask>() & Mask::below(len)
        }
        _ => Mask::from_bytes(input.take(len.div_ceil(8))?, len),
    })
}
