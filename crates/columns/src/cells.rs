//! Decoded values of one column.

use meander_feature::encoding::{Cell, ValueKind};
use meander_feature::{Malformed, Value};

use crate::encodings::{Texts, Time};
use crate::{ByteList, Mask, Result};

/// Values of one kind. A field whose values are of several kinds has several of these, for different rows.
#[derive(Clone, Debug)]
pub struct Cells {
    pub kind: ValueKind,
    /// The rows that they belong to, one value to a row.
    pub rows: Mask,
    pub values: Values,
}

#[derive(Clone, Debug)]
pub enum Values {
    /// The feature has the property, and it is null.
    Nulls,
    /// Booleans too, as 0 and 1.
    Integers(Vec<i64>),
    Floats(Vec<f64>),
    Times(Vec<Time>),
    /// Text, JSON, bytes, and dates and times that are spelt in an unusual way.
    Strings(Texts),
}

impl Cells {
    /// The value at a position among these.
    #[inline]
    pub fn value(&self, at: usize) -> Result<Value<'_>> {
        Ok(match &self.values {
            Values::Nulls => Value::Null,
            Values::Integers(flags) if self.kind == ValueKind::Boolean => Value::Boolean(flags[at] != 0),
            Values::Integers(numbers) => Value::Integer(numbers[at]),
            Values::Floats(numbers) => Value::Float(numbers[at]),
            Values::Strings(texts) => Cell::Bytes(self.kind, texts.get(at)).value()?,
            Values::Times(times) => {
                let mut text = Vec::with_capacity(Time::TEXT_BYTES);
                times[at].print(self.kind, &mut text)?;
                Value::from_text(self.kind, String::from_utf8(text).or(Err(Malformed))?.into())
            }
        })
    }

    /// The same, with dates and times as text.
    pub fn spelt_out(mut self) -> Result<Self> {
        if let Values::Times(times) = &self.values {
            let mut texts =
                ByteList { bytes: Vec::with_capacity(times.len() * 20), ends: Vec::with_capacity(times.len()) };
            times.iter().try_for_each(|time| time.print(self.kind, &mut texts.bytes).map(|()| texts.end()))?;
            self.values = Values::Strings(texts.into());
        }
        Ok(self)
    }

    /// Shows each value to `visit`, with its position among the rows of `all`. Times must have been spelt out.
    #[inline(always)]
    pub(crate) fn each(&self, all: &Mask, mut visit: impl FnMut(usize, Cell<'_>)) {
        // One loop for each kind, so that nothing is decided for each value.
        macro_rules! each {
            ($cells:expr) => {
                if self.rows == *all {
                    for (at, cell) in $cells.enumerate() {
                        visit(at, cell);
                    }
                } else {
                    for (at, cell) in self.rows.positions_in(all).iter().zip($cells) {
                        visit(at, cell);
                    }
                }
            };
        }
        match &self.values {
            Values::Nulls | Values::Times(_) => each!(std::iter::repeat_n(Cell::Null, self.rows.len())),
            Values::Integers(flags) if self.kind == ValueKind::Boolean => {
                each!(flags.iter().map(|flag| Cell::Boolean(*flag != 0)))
            }
            Values::Integers(numbers) => each!(numbers.iter().map(|number| Cell::Integer(*number))),
            Values::Floats(numbers) => each!(numbers.iter().map(|number| Cell::Float(*number))),
            Values::Strings(texts) => each!(texts.iter().map(|text| Cell::Bytes(self.kind, text))),
        }
    }
}
