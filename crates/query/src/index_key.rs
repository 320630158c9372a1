//! Values as indexes and a page's minimum and maximum hold them.
//!
//! A key keeps its value's order but not all of its detail: large integers are rounded, times lose their fraction, and
//! long text is cut. So keys only ever narrow a search, and every feature that they lead to is then tested itself.
//! Stored files depend on how keys are made.

use std::borrow::Cow;

use meander_columns::encodings::{Time, to_ordered};
use meander_columns::{Block, Cells, Mask, Part, Values};
use meander_feature::Malformed;
use meander_feature::encoding::{Cell, ValueKind};

use crate::scalar::Scalar;

const TEXT_BYTES: usize = 128;

/// Keys are compared only within their class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum KeyClass {
    Null,
    Boolean,
    Number,
    Text,
    Instant,
    Time,
    /// NaN and bytes, which are not null and pass no comparison.
    Other,
}

impl KeyClass {
    pub const ALL: [Self; 7] =
        [Self::Null, Self::Boolean, Self::Number, Self::Text, Self::Instant, Self::Time, Self::Other];

    #[inline]
    pub(crate) fn of_times(kind: ValueKind) -> Self {
        if kind == ValueKind::Time { Self::Time } else { Self::Instant }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyClasses(pub u8);

impl KeyClasses {
    #[inline]
    pub fn of(classes: impl IntoIterator<Item = KeyClass>) -> Self {
        Self(classes.into_iter().fold(0, |bits, class| bits | 1 << class as u8))
    }

    #[inline]
    pub fn contains(self, class: KeyClass) -> bool {
        self.0 >> class as u8 & 1 == 1
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IndexKey<'a> {
    /// For every class but text.
    Number(i64),
    Text(Cow<'a, [u8]>),
}

impl<'a> IndexKey<'a> {
    /// The one key of the classes that have no order.
    pub const ONLY: IndexKey<'static> = IndexKey::Number(0);

    #[inline]
    fn number(number: f64) -> Self {
        // Adding zero turns -0.0 into 0.0.
        Self::Number(to_ordered(number + 0.0))
    }

    #[inline]
    pub(crate) fn text(text: &'a [u8]) -> Self {
        Self::Text(text[..text.len().min(TEXT_BYTES)].into())
    }

    #[inline(always)]
    pub fn of_cell(cell: Cell<'a>) -> (KeyClass, Self) {
        match cell {
            Cell::Null => (KeyClass::Null, Self::ONLY),
            Cell::Boolean(flag) => (KeyClass::Boolean, Self::Number(flag.into())),
            Cell::Integer(number) => (KeyClass::Number, Self::number(number as f64)),
            Cell::Float(number) if !number.is_nan() => (KeyClass::Number, Self::number(number)),
            Cell::Float(_) | Cell::Bytes(ValueKind::Bytes, _) => (KeyClass::Other, Self::ONLY),
            Cell::Bytes(kind, text) => match Time::parse(kind, text) {
                Some(time) => (KeyClass::of_times(kind), Self::Number(time.seconds)),
                None => (KeyClass::Text, Self::text(text)),
            },
        }
    }

    pub(crate) fn of_scalar(scalar: &'a Scalar<'_>) -> (KeyClass, Self) {
        let seconds = || Self::Number(scalar.seconds().unwrap_or_default().0);
        match scalar {
            Scalar::Boolean(flag) => Self::of_cell(Cell::Boolean(*flag)),
            Scalar::Integer(number) => Self::of_cell(Cell::Integer(*number)),
            Scalar::Float(number) => Self::of_cell(Cell::Float(*number)),
            Scalar::Text(text) => (KeyClass::Text, Self::text(text.as_bytes())),
            Scalar::Instant(_) => (KeyClass::Instant, seconds()),
            Scalar::Time(_) => (KeyClass::Time, seconds()),
            Scalar::Bytes(_) => (KeyClass::Other, Self::ONLY),
        }
    }

    pub fn into_owned(self) -> IndexKey<'static> {
        match self {
            Self::Number(number) => IndexKey::Number(number),
            Self::Text(text) => IndexKey::Text(text.into_owned().into()),
        }
    }

    /// A greater key never has a lesser prefix.
    #[inline]
    pub fn prefix(&self) -> i64 {
        match self {
            Self::Number(number) => *number,
            Self::Text(text) => {
                let mut bytes = [0; 8];
                bytes.iter_mut().zip(text.iter()).for_each(|(byte, own)| *byte = *own);
                i64::from_be_bytes(bytes) ^ i64::MIN
            }
        }
    }
}

/// Shows `visit` the key of each value, with its position.
#[inline(always)]
pub fn each_key(cells: &Cells, mut visit: impl FnMut(usize, KeyClass, IndexKey<'_>)) {
    macro_rules! each {
        ($keys:expr) => {
            for (at, (class, key)) in $keys.enumerate() {
                visit(at, class, key);
            }
        };
    }
    match &cells.values {
        Values::Nulls => each!(cells.rows.iter().map(|_| IndexKey::of_cell(Cell::Null))),
        Values::Integers(flags) if cells.kind == ValueKind::Boolean => {
            each!(flags.iter().map(|flag| IndexKey::of_cell(Cell::Boolean(*flag != 0))))
        }
        Values::Integers(numbers) => each!(numbers.iter().map(|number| IndexKey::of_cell(Cell::Integer(*number)))),
        Values::Floats(numbers) => each!(numbers.iter().map(|number| IndexKey::of_cell(Cell::Float(*number)))),
        Values::Times(times) => {
            each!(times.iter().map(|time| (KeyClass::of_times(cells.kind), IndexKey::Number(time.seconds))))
        }
        Values::Strings(texts) => each!(texts.iter().map(|text| IndexKey::of_cell(Cell::Bytes(cells.kind, text)))),
    }
}

/// What is known of one field in one page, without reading the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MinMax {
    pub classes: KeyClasses,
    /// The prefixes of the least and the greatest key, in the classes that have an order.
    pub least: i64,
    pub greatest: i64,
}

impl MinMax {
    /// For a page that does not have the field.
    pub const NULLS: Self = Self { classes: KeyClasses(1 << KeyClass::Null as u8), least: 0, greatest: 0 };

    pub fn of(block: &Block, field: Part) -> Result<Self, Malformed> {
        let (all, mut least, mut greatest) = (Mask::below(block.rows()), i64::MAX, i64::MIN);
        let mut classes = if block.filled(field)? == all { KeyClasses::default() } else { Self::NULLS.classes };
        for cells in block.cells(field, &all) {
            each_key(
                &cells?,
                #[inline(always)]
                |_, class, key| {
                    classes.0 |= 1 << class as u8;
                    if !matches!(class, KeyClass::Null | KeyClass::Other) {
                        (least, greatest) = (least.min(key.prefix()), greatest.max(key.prefix()));
                    }
                },
            );
        }
        Ok(if least <= greatest { Self { classes, least, greatest } } else { Self { classes, ..Self::NULLS } })
    }
}
