//! Arrow's cells as the values that features and the gRPC messages hold.

use std::borrow::Cow;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type, UInt64Type};
use datafusion::arrow::util::display::array_value_to_string;
use meander_feature::Value;

use super::{BOX2D, GEOGRAPHY, GEOMETRY, JSON, json, text};
use crate::error::{Result, internal};
use crate::geometry::Geom;

#[inline]
pub fn is_null(array: &ArrayRef, row: usize) -> bool {
    array.is_null(row) || *array.data_type() == DataType::Null
}

/// Those of any binary type, and none of another.
#[inline]
pub fn bytes(array: &ArrayRef, row: usize) -> &[u8] {
    match *array.data_type() {
        GEOMETRY => array.as_binary_view().value(row),
        GEOGRAPHY => array.as_binary::<i64>().value(row),
        DataType::Binary => array.as_binary::<i32>().value(row),
        DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().value(row),
        _ => &[],
    }
}

/// A geometry is its WKB, an interval or a box its text, and an array or a record its JSON.
pub fn to_value(array: &ArrayRef, row: usize) -> Result<Value<'_>> {
    use DataType::*;
    let printed = || array_value_to_string(array, row);
    Ok(match array.data_type() {
        _ if is_null(array, row) => Value::Null,
        Boolean => Value::Boolean(array.as_boolean().value(row)),
        Int64 => Value::Integer(array.as_primitive::<Int64Type>().value(row)),
        Int32 => Value::Integer(array.as_primitive::<Int32Type>().value(row).into()),
        Int16 => Value::Integer(array.as_primitive::<Int16Type>().value(row).into()),
        UInt64 if let Ok(own) = array.as_primitive::<UInt64Type>().value(row).try_into() => Value::Integer(own),
        Int8 | UInt8 | UInt16 | UInt32 => Value::Integer(printed()?.parse().map_err(internal)?),
        Float64 => Value::Float(array.as_primitive::<Float64Type>().value(row)),
        // By its digits, so that 4.7 does not become 4.699999809265137.
        Float32 => Value::Float(array.as_primitive::<Float32Type>().value(row).to_string().parse().map_err(internal)?),
        UInt64 | Decimal128(..) | Decimal256(..) => Value::Float(printed()?.parse().map_err(internal)?),
        Utf8 => Value::Text(array.as_string::<i32>().value(row).into()),
        Utf8View => Value::Text(array.as_string_view().value(row).into()),
        &JSON => Value::Json(array.as_string::<i64>().value(row).into()),
        &GEOMETRY | &GEOGRAPHY => Value::Bytes(Geom::read(bytes(array, row)).wkb.into()),
        &BOX2D | Duration(_) | Interval(_) => Value::Text(text::to_text(array, row)?.unwrap_or_default().into()),
        Binary | FixedSizeBinary(_) => Value::Bytes(bytes(array, row).into()),
        Date32 => Value::Date(printed()?.into()),
        Time32(_) | Time64(_) => Value::Time(without_zeros(printed()?)),
        Timestamp(..) => Value::Timestamp(without_zeros(printed()?)),
        List(_) | Struct(_) => Value::Json(json::to_json(array, row)?.into()),
        _ => Value::Text(printed()?.into()),
    })
}

/// A time without zeros at the end of its fraction.
fn without_zeros(time: String) -> Cow<'static, str> {
    let Some((whole, rest)) = time.split_once('.') else { return time.into() };
    let (fraction, zone) = rest.split_at(rest.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(rest.len()));
    format!("{whole}.{}{zone}", fraction.trim_end_matches('0')).into()
}
