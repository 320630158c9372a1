//! What Meander stores: a feature's id, values and one encoding, and the keys that order features. No I/O.

pub mod encoding;
mod entry;
mod field;
mod hilbert;
mod id;
mod key;
pub mod limits;
mod log_position;
mod reach;
mod record;
mod spelling;
mod value;

pub use entry::{Action, Bounds, Change, Changes, Digest, Entry};
pub use field::{Field, FieldType, TypeConflict};
pub use hilbert::Domain;
pub use id::Id;
pub use key::{Key, KeyRange, RangeSet};
pub use log_position::Position;
pub use reach::{Reach, ReachBuilder};
pub use record::{Malformed, Properties, Record, Records};
pub use spelling::closest;
pub use value::Value;
