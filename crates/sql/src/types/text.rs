//! Values as the text that PostgreSQL prints for them.

use std::fmt::Write;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Float32Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit,
};
use datafusion::arrow::util::display::array_value_to_string;
use meander_feature::Value;

use super::{BOX2D, is_spatial, number, value};
use crate::error::{Result, invalid};
use crate::geometry::{Geom, box_from_value, ewkb, print};

pub fn to_hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

pub fn from_hex(text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let decoded = meander_formats::decode_hex(text, &mut bytes);
    decoded.map(|()| bytes).ok_or_else(|| invalid("the text is not pairs of hexadecimal digits"))
}

/// `None` for null.
pub fn to_text(array: &ArrayRef, row: usize) -> Result<Option<String>> {
    Ok(Some(match array.data_type() {
        _ if value::is_null(array, row) => return Ok(None),
        spatial if is_spatial(spatial) => {
            to_hex(&ewkb::to_bytes(Geom::read(value::bytes(array, row)), ewkb::EXTENDED)?).to_uppercase()
        }
        &BOX2D => {
            let edges = box_from_value(value::bytes(array, row)).to_array();
            let [west, south, east, north] = edges.map(|edge| print::number(edge, print::WKT_DIGITS));
            format!("BOX({west} {south},{east} {north})")
        }
        DataType::Float32 => number::float(array.as_primitive::<Float32Type>().value(row)),
        DataType::Decimal128(..) | DataType::Decimal256(..) => array_value_to_string(array, row)?,
        DataType::Duration(_) | DataType::Interval(_) => {
            let own = cast(&array.slice(row, 1), &DataType::Interval(IntervalUnit::MonthDayNano))?;
            interval(own.as_primitive::<IntervalMonthDayNanoType>().value(0))
        }
        DataType::LargeList(_) => {
            let items = array.as_list::<i64>().value(row);
            (0..items.len())
                .map(|at| Ok(to_text(&items, at)?.unwrap_or_default()))
                .collect::<Result<Vec<_>>>()?
                .join(" ")
        }
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            let texts = (0..items.len()).map(|at| match items.as_boolean_opt().filter(|own| own.is_valid(at)) {
                Some(flags) => Ok(if flags.value(at) { "t" } else { "f" }.into()),
                None => Ok(list_item(to_text(&items, at)?.as_deref(), matches!(items.data_type(), DataType::List(_)))),
            });
            format!("{{{}}}", texts.collect::<Result<Vec<_>>>()?.join(","))
        }
        _ => match value::to_value(array, row)? {
            Value::Null => return Ok(None),
            Value::Boolean(flag) => flag.to_string(),
            Value::Integer(own) => own.to_string(),
            Value::Float(own) => number::float(own),
            Value::Timestamp(text) => text.replacen('T', " ", 1).replace('Z', "+00"),
            Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Json(text) => text.into(),
            Value::Bytes(bytes) => format!("\\x{}", to_hex(&bytes)),
        },
    }))
}

pub fn list_item(text: Option<&str>, is_nested: bool) -> String {
    let is_special = |letter: char| letter.is_whitespace() || "{},\"\\".contains(letter);
    match text {
        None => "NULL".into(),
        Some(text)
            if !is_nested && (text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(is_special)) =>
        {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }
        Some(text) => text.into(),
    }
}

/// Such as `1 year 2 mons 3 days 04:05:06.5`.
fn interval(IntervalMonthDayNano { months, mut days, mut nanoseconds }: IntervalMonthDayNano) -> String {
    const DAY: i64 = 86_400_000_000_000;
    if (months, days) == (0, 0) {
        (days, nanoseconds) = ((nanoseconds / DAY) as i32, nanoseconds % DAY);
    }
    let mut text = String::new();
    for (count, unit) in
        [(months / 12, "year"), (months % 12, "mon"), (days, "day")].into_iter().filter(|own| own.0 != 0)
    {
        write!(text, "{count} {unit}{} ", if count == 1 { "" } else { "s" }).ok();
    }
    if nanoseconds != 0 || text.is_empty() {
        let (sign, micros) = (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.unsigned_abs() / 1000);
        let (seconds, fraction) = (micros / 1_000_000, format!(".{:06}", micros % 1_000_000));
        let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
        write!(text, "{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60).ok();
    }
    text.trim_end().into()
}
