//! SQL's types, and the Arrow types that stand for them.
//!
//! DataFusion drops a column's metadata in many places, so each type that Arrow lacks takes an Arrow type that nothing
//! else here produces. The catalog's vectors, which count from 0, are `LargeList`.

pub mod column_type;
pub mod json;
pub mod number;
pub mod postgres;
pub mod text;
pub mod value;

use datafusion::arrow::datatypes::{DataType, TimeUnit};

/// A view, so that a join can repeat a large polygon without copying it.
pub const GEOMETRY: DataType = DataType::BinaryView;
pub const GEOGRAPHY: DataType = DataType::LargeBinary;
pub const BOX2D: DataType = DataType::FixedSizeBinary(32);
pub const JSON: DataType = DataType::LargeUtf8;
pub const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
pub const TIME_ZONE: &str = "UTC";

#[inline]
pub fn is_spatial(data_type: &DataType) -> bool {
    matches!(data_type, &GEOMETRY | &GEOGRAPHY)
}

/// PostgreSQL's name for it.
pub fn name(data_type: &DataType) -> String {
    use DataType::*;
    let name = match data_type {
        &GEOMETRY => "geometry",
        &GEOGRAPHY => "geography",
        &BOX2D => "box2d",
        &JSON => "json",
        Boolean => "boolean",
        Int8 | Int16 | UInt8 => "smallint",
        Int32 | UInt16 => "integer",
        Int64 | UInt32 | UInt64 => "bigint",
        Float16 | Float32 => "real",
        Float64 => "double precision",
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => "numeric",
        Binary | FixedSizeBinary(_) => "bytea",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time without time zone",
        Timestamp(_, None) => "timestamp without time zone",
        Timestamp(_, Some(_)) => "timestamp with time zone",
        Duration(_) | Interval(_) => "interval",
        List(item) | LargeList(item) | FixedSizeList(item, _) => return format!("{}[]", name(item.data_type())),
        Struct(_) => "record",
        _ => "text",
    };
    name.into()
}
