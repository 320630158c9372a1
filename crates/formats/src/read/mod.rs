//! Files in, rows out.
//!
//! Opening an `Input` finds the data sets (`files`) and settles their CRS. In a pass, each format's `Reader` hands what
//! it parses to `pipeline`, which does all that is the same for every format.

pub mod arrow;
pub mod column_names;
pub mod csv;
pub mod files;
pub mod flatgeobuf;
pub mod geojson;
pub mod geopackage;
pub mod input;
pub mod no_geometry;
pub mod options;
pub mod parquet;
pub mod pipeline;
pub mod reader;
pub mod shapefile;
pub mod source;
pub mod text;
pub mod xlsx;
pub mod xml;
