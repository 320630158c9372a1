//! The encodings, one for each type of value. An array does not hold its own length, which its reader is told.

mod floats;
mod geometry;
mod input;
mod integers;
mod shapes;
mod strings;
mod symbols;
mod times;

pub(crate) use floats::{FloatWriter, Floats};
pub use floats::{from_ordered, to_ordered};
pub use geometry::{Boxes, Geometries};
pub(crate) use geometry::{GeometryWriter, Wkbs};
pub use input::Input;
pub use integers::Integers;
pub(crate) use strings::CheckedTexts;
pub use strings::{StringWriter, Strings, Texts};
pub use times::Time;
pub(crate) use times::Times;
