//! Values as Arrow columns, for Parquet files and for Arrow Flight.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::builder::{
    BinaryBuilder, BooleanBuilder, Float64Builder, Int64Builder, PrimitiveBuilder, StringBuilder,
};
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, Int64Array, NullArray};
use arrow_schema::Field;
use meander_columns::encodings::Time;
use meander_columns::{Mask, Values};
use meander_feature::encoding::ValueKind;
use meander_feature::{FieldType, Value};

use super::spool::{Column, TimeEncoding, as_float, as_text};
use crate::time;

pub enum Cells {
    Null(usize),
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Text(StringBuilder),
    Bytes(BinaryBuilder),
    /// Dates or times, counted in units of so many nanoseconds.
    Counted(Int64Builder, i128),
}

pub fn is_text(column: &Column) -> bool {
    matches!(column.field_type, FieldType::Text | FieldType::Json) || column.clock == TimeEncoding::Text
}

impl Cells {
    pub fn new(column: &Column) -> Self {
        match column.field_type {
            _ if is_text(column) => Self::Text(StringBuilder::new()),
            FieldType::Null => Self::Null(0),
            FieldType::Boolean => Self::Boolean(BooleanBuilder::new()),
            FieldType::Integer | FieldType::LargeInteger => Self::Integer(Int64Builder::new()),
            FieldType::Float => Self::Float(Float64Builder::new()),
            FieldType::Bytes => Self::Bytes(BinaryBuilder::new()),
            FieldType::Date => Self::Counted(Int64Builder::new(), time::NANOS_IN_DAY),
            _ if matches!(column.clock, TimeEncoding::Counted { needs_nanos: true, .. }) => {
                Self::Counted(Int64Builder::new(), 1)
            }
            _ => Self::Counted(Int64Builder::new(), 1000),
        }
    }

    /// The column as a schema has it.
    pub fn field(column: &Column) -> Field {
        let field = Field::new(&column.name, Self::new(column).take(column).data_type().clone(), true);
        if column.field_type == FieldType::Json {
            field.with_metadata(extension("arrow.json", String::new()))
        } else {
            field
        }
    }

    /// Returns about how many bytes that took, or `None` if the column cannot hold the value exactly.
    #[inline]
    pub fn push(&mut self, value: &Value<'_>, column: &Column, scratch: &mut Vec<u8>) -> Option<usize> {
        match (self, value) {
            (Self::Integer(cells), Value::Integer(number)) => cells.append_value(*number),
            (Self::Float(cells), Value::Float(_) | Value::Integer(_)) => cells.append_option(as_float(value)),
            (Self::Boolean(cells), Value::Boolean(flag)) => cells.append_value(*flag),
            (Self::Bytes(cells), Value::Bytes(bytes)) => {
                cells.append_value(bytes);
                return Some(bytes.len());
            }
            (Self::Text(cells), _) => {
                let text = as_text(value, column.field_type, scratch);
                cells.append_option(text);
                return Some(text.map_or(0, str::len));
            }
            (Self::Counted(cells, unit), Value::Date(text) | Value::Time(text) | Value::Timestamp(text)) => {
                let fits = |nanos: &i128| nanos % *unit == 0 && value.field_type() == column.field_type;
                cells.append_value((time::nanos(text).filter(fits)? / *unit).try_into().ok()?);
            }
            (Self::Null(count), Value::Null) => *count += 1,
            (Self::Boolean(cells), Value::Null) => cells.append_null(),
            (Self::Integer(cells) | Self::Counted(cells, _), Value::Null) => cells.append_null(),
            (Self::Float(cells), Value::Null) => cells.append_null(),
            (Self::Bytes(cells), Value::Null) => cells.append_null(),
            _ => return None,
        }
        Some(8)
    }

    /// Appends a stored column's values in `rows`, and a null where it has none. It appends nothing, and says so, if
    /// they need to be converted one by one.
    pub fn extend(&mut self, stored: &meander_columns::Cells, rows: &Mask, column: &Column) -> bool {
        match (self, &stored.values, (stored.kind, column.field_type)) {
            (Self::Integer(cells), Values::Integers(numbers), (ValueKind::Integer, _)) => {
                append(cells, numbers, stored, rows)
            }
            (Self::Float(cells), Values::Floats(numbers), _) => append(cells, numbers, stored, rows),
            (
                Self::Counted(cells, unit),
                Values::Times(times),
                (ValueKind::Date, FieldType::Date)
                | (ValueKind::Time, FieldType::Time)
                | (ValueKind::Timestamp, FieldType::Timestamp),
            ) => {
                let count = |time: &Time| match *unit {
                    1 => (i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos)).try_into().ok(),
                    1000 if time.nanos.is_multiple_of(1000) => {
                        time.seconds.checked_mul(1_000_000)?.checked_add((time.nanos / 1000).into())
                    }
                    time::NANOS_IN_DAY => Some(time.seconds / 86_400),
                    _ => None,
                };
                let Some(counts) = times.iter().map(count).collect::<Option<Vec<_>>>() else { return false };
                append(cells, &counts, stored, rows);
            }
            _ => return false,
        }
        true
    }

    pub fn take(&mut self, column: &Column) -> ArrayRef {
        match self {
            Self::Null(count) => Arc::new(NullArray::new(std::mem::take(count))),
            Self::Boolean(cells) => Arc::new(cells.finish()),
            Self::Integer(cells) => Arc::new(cells.finish()),
            Self::Float(cells) => Arc::new(cells.finish()),
            Self::Text(cells) => Arc::new(cells.finish()),
            Self::Bytes(cells) => Arc::new(cells.finish()),
            Self::Counted(cells, unit) => times(cells.finish(), column, *unit == 1),
        }
    }
}

fn append<T: ArrowPrimitiveType>(
    cells: &mut PrimitiveBuilder<T>,
    values: &[T::Native],
    stored: &meander_columns::Cells,
    rows: &Mask,
) {
    if stored.rows == *rows {
        return cells.append_slice(values);
    }
    let mut values = values.iter().copied();
    rows.iter().for_each(|row| cells.append_option(stored.rows.contains(row).then(|| values.next()).flatten()));
}

fn times(counts: Int64Array, column: &Column, in_nanos: bool) -> ArrayRef {
    let zone = matches!(column.clock, TimeEncoding::Counted { utc: true, .. }).then_some("UTC");
    match (column.field_type, in_nanos) {
        (FieldType::Date, _) => Arc::new(counts.unary::<_, Date32Type>(|days| days as i32)),
        (FieldType::Time, true) => Arc::new(counts.reinterpret_cast::<Time64NanosecondType>()),
        (FieldType::Time, false) => Arc::new(counts.reinterpret_cast::<Time64MicrosecondType>()),
        (_, true) => Arc::new(counts.reinterpret_cast::<TimestampNanosecondType>().with_timezone_opt(zone)),
        (_, false) => Arc::new(counts.reinterpret_cast::<TimestampMicrosecondType>().with_timezone_opt(zone)),
    }
}

/// The metadata that gives a column an extension type.
pub fn extension(name: &str, metadata: String) -> HashMap<String, String> {
    [("ARROW:extension:name".into(), name.into()), ("ARROW:extension:metadata".into(), metadata)].into()
}
