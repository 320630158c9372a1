//! Reads and writes files through the crate's public face.

#![allow(clippy::unwrap_used, clippy::expect_used, reason = "helpers fail their test by panicking")]

mod cells;
mod coordinates;
mod csv;
mod curves;
mod exports;
mod files;
mod geojson;
mod geopackage;
mod no_geometry;
mod options;
mod parquet;
mod samples;
mod shapefile;
mod support;
