//! What Meander stores and asks about: features, boxes, keys, and the tests that queries make. No I/O.

mod crs;
mod field;
mod id;
pub mod limits;
mod record;
mod rect;
mod value;

pub use crs::Crs;
pub use field::{Field, FieldType, TypeConflict};
pub use id::Id;
pub use record::{Malformed, Properties, Record, Records};
pub use rect::Rect;
pub use value::Value;
