//! The flags that several commands share, and reading their values.

pub mod config_file;
pub mod distance;
pub mod export;
pub mod indexes;
pub mod input;
pub mod parse;
pub mod query_place;
pub mod read_options;
pub mod retention;
pub mod selection;
pub mod target;
