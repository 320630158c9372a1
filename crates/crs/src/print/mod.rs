//! Writing definitions.

pub mod projjson;
pub mod wkt1;
pub mod wkt2;
