//! A result's values as a client takes them. The way is chosen once for each column of a batch.

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Float32Array, Float64Array, Int64Array, IntervalMonthDayNanoArray,
    ListArray, StringArray,
};
use arrow_schema::{DataType, IntervalUnit, TimeUnit};
use meander_catalog::ClusterError;
use meander_sql::{PgType, output};

use super::{EPOCH_DAYS, EPOCH_MICROS, JSONB_VERSION, numeric};
use crate::error::{Result, refusal};

pub struct Encoder {
    array: ArrayRef,
    has_nulls: bool,
    is_binary: bool,
    values: Values,
}

enum Values {
    Boolean(BooleanArray),
    /// In binary it has so many bytes, and is this much less.
    Integer(Int64Array, usize, i64),
    Float4(Float32Array),
    Float8(Float64Array),
    Text(StringArray),
    Bytes(BinaryArray),
    Interval(IntervalMonthDayNanoArray),
    /// With its items and their oid.
    Array(ListArray, Box<Encoder>, u32),
    Geometry,
    Numeric,
    Uuid,
    Jsonb,
    /// As the engine prints it.
    Printed,
}

fn cast(array: &ArrayRef, to: DataType) -> Result<ArrayRef> {
    if *array.data_type() == to {
        Ok(array.clone())
    } else {
        Ok(output::cast(array, &to).map_err(ClusterError::internal)?)
    }
}

impl Encoder {
    pub fn new(array: &ArrayRef, pg_type: PgType, is_binary: bool) -> Result<Self> {
        let array = match array.data_type() {
            DataType::Timestamp(_, zone) => cast(array, DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))?,
            DataType::Time32(_) | DataType::Time64(_) => cast(array, DataType::Time64(TimeUnit::Microsecond))?,
            DataType::Null | DataType::Utf8View => cast(array, DataType::Utf8)?,
            _ => array.clone(),
        };
        let integers = |offset| {
            Result::Ok(Values::Integer(
                cast(&array, DataType::Int64)?.as_primitive().clone(),
                pg_type.length() as usize,
                offset,
            ))
        };
        let values = match (pg_type.name(), is_binary) {
            (_, false) if pg_type.is_array => Values::Printed,
            (_, true) if pg_type.is_array => {
                let lists = array.as_list_opt().filter(|own| !matches!(own.value_type(), DataType::List(_)));
                let lists = lists.ok_or_else(|| refusal("0A000", "an array of arrays can be sent only as text"))?;
                Values::Array(
                    lists.clone(),
                    Self::new(lists.values(), pg_type.item(), true)?.into(),
                    pg_type.item().oid(),
                )
            }
            ("bool", _) => Values::Boolean(cast(&array, DataType::Boolean)?.as_boolean().clone()),
            ("int2" | "int4" | "int8" | "oid", _) | ("time", true) => integers(0)?,
            ("date", true) => integers(EPOCH_DAYS)?,
            ("timestamp" | "timestamptz", true) => integers(EPOCH_MICROS)?,
            ("float4", true) => Values::Float4(cast(&array, DataType::Float32)?.as_primitive().clone()),
            ("float8", _) => Values::Float8(cast(&array, DataType::Float64)?.as_primitive().clone()),
            ("bytea", _) => Values::Bytes(cast(&array, DataType::Binary)?.as_binary().clone()),
            ("interval", true) => {
                Values::Interval(cast(&array, DataType::Interval(IntervalUnit::MonthDayNano))?.as_primitive().clone())
            }
            ("geometry" | "geography", _) => Values::Geometry,
            ("numeric", _) => Values::Numeric,
            ("uuid", true) => Values::Uuid,
            ("jsonb", true) => Values::Jsonb,
            _ => array.as_string_opt().cloned().map_or(Values::Printed, Values::Text),
        };
        Ok(Self { has_nulls: array.null_count() > 0, array, is_binary, values })
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.has_nulls && self.array.is_null(row)
    }

    /// One that is not null.
    #[inline]
    pub fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let printed = || output::text(&self.array, row);
        match (&self.values, self.is_binary) {
            (Values::Boolean(own), true) => out.push(own.value(row).into()),
            (Values::Boolean(own), false) => out.push(if own.value(row) { b't' } else { b'f' }),
            (Values::Integer(own, bytes, offset), true) => {
                out.extend_from_slice(&own.value(row).saturating_sub(*offset).to_be_bytes()[size_of::<i64>() - bytes..])
            }
            (Values::Integer(own, ..), false) => {
                out.extend_from_slice(itoa::Buffer::new().format(own.value(row)).as_bytes())
            }
            (Values::Float4(own), _) => out.extend(own.value(row).to_be_bytes()),
            (Values::Float8(own), true) => out.extend(own.value(row).to_be_bytes()),
            (Values::Float8(own), false) => write_float(own.value(row), out),
            (Values::Text(own), _) => out.extend_from_slice(own.value(row).as_bytes()),
            (Values::Bytes(own), true) => out.extend_from_slice(own.value(row)),
            (Values::Bytes(own), false) => {
                out.extend(b"\\x");
                write_hex(own.value(row), false, out);
            }
            (Values::Interval(own), _) => {
                let own = own.value(row);
                out.extend((own.nanoseconds / 1000).to_be_bytes());
                out.extend([own.days, own.months].into_iter().flat_map(i32::to_be_bytes));
            }
            (Values::Array(lists, items, oid), _) => {
                let span = lists.value_offsets()[row] as usize..lists.value_offsets()[row + 1] as usize;
                let head = [
                    (!span.is_empty()).into(),
                    span.clone().any(|at| items.is_null(at)).into(),
                    *oid,
                    span.len() as u32,
                    1,
                ];
                out.extend(head[..if span.is_empty() { 3 } else { 5 }].iter().flat_map(|own| own.to_be_bytes()));
                span.into_iter().try_for_each(|at| items.write_with_length(at, out))?;
            }
            (Values::Geometry, true) => output::write_ewkb(&self.array, row, out)?,
            (Values::Geometry, false) => {
                let start = out.len();
                output::write_ewkb(&self.array, row, out)?;
                spell_in_hex(start, true, out);
            }
            (Values::Numeric, is_binary) => {
                let float = self
                    .array
                    .as_any()
                    .downcast_ref::<Float64Array>()
                    .map(|own| own.value(row))
                    .filter(|own| own.is_finite());
                let text = float.map_or_else(printed, |own| Ok(own.to_string()))?;
                if is_binary { numeric::write(&text, out) } else { out.extend(text.into_bytes()) }
            }
            (Values::Uuid, _) => {
                let own = u128::from_str_radix(&printed()?.replace('-', ""), 16);
                out.extend(
                    own.map_err(|_| refusal("22P02", "a column of the type uuid holds another text"))?.to_be_bytes(),
                );
            }
            (Values::Jsonb, _) => out.extend([JSONB_VERSION].into_iter().chain(printed()?.into_bytes())),
            (Values::Printed, _) => out.extend(printed()?.into_bytes()),
        }
        Ok(())
    }

    #[inline]
    fn write_with_length(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend((-1_i32).to_be_bytes());
        if !self.is_null(row) {
            self.write(row, out)?;
            set_length(out, start, start + size_of::<i32>())?;
        }
        Ok(())
    }
}

/// Puts at `at` how many bytes there are from `from` on.
#[inline]
fn set_length(out: &mut [u8], at: usize, from: usize) -> Result<()> {
    let length = i32::try_from(out.len() - from).map_err(|_| refusal("54000", "a row takes over 2 GiB"))?;
    out[at..at + size_of::<i32>()].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

/// Rows are written in place, where pgwire's messages would each be copied. If that fails, none of it stays.
#[inline]
pub fn write_message(kind: u8, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
    let start = out.len();
    out.extend([kind, 0, 0, 0, 0]);
    body(out).and_then(|()| set_length(out, start + 1, start + 1)).inspect_err(|_| out.truncate(start))
}

#[inline]
pub fn write_row(columns: &[Encoder], row: usize, out: &mut Vec<u8>) -> Result<()> {
    out.extend((columns.len() as u16).to_be_bytes());
    columns.iter().try_for_each(|own| own.write_with_length(row, out))
}

#[inline]
fn write_float(number: f64, out: &mut Vec<u8>) {
    // In this range ryu and PostgreSQL both write no exponent.
    if (1e-4..1e15).contains(&number.abs()) {
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(number);
        out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
    } else {
        out.extend(output::float_text(number).into_bytes());
    }
}

pub fn write_hex(bytes: &[u8], is_upper: bool, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(bytes);
    spell_in_hex(start, is_upper, out);
}

/// Replaces the bytes from `start` on by their digits.
#[inline]
fn spell_in_hex(start: usize, is_upper: bool, out: &mut Vec<u8>) {
    let (length, letters) = (out.len() - start, if is_upper { b'A' } else { b'a' } - 10);
    out.resize(start + 2 * length, 0);
    out.extend_from_within(start..start + length);
    let (digits, bytes) = out[start..].split_at_mut(2 * length);
    for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [*byte >> 4, *byte & 15].map(|own| own + if own < 10 { b'0' } else { letters });
    }
    out.truncate(start + 2 * length);
}
