//! What Meander stores and asks about: features, boxes, keys, and the tests that queries make. No I/O.

mod crs;
mod curve;
mod entry;
mod field;
mod id;
mod key;
pub mod limits;
mod reach;
mod record;
mod rect;
mod value;
pub mod wkb;
pub mod wkt;

pub use crs::Crs;
pub use curve::Domain;
pub use entry::{Action, Bounds, Change, Changes, Digest, Entry};
pub use field::{Field, FieldType, TypeConflict};
pub use id::Id;
pub use key::{Key, KeyRange, RangeSet};
pub use reach::{Reach, ReachBuilder};
pub use record::{Malformed, Properties, Record, Records};
pub use rect::Rect;
pub use value::Value;
