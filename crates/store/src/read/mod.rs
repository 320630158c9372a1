//! Reading a snapshot of a table.

pub mod columns;
pub mod index_search;
pub mod merge;
pub mod nearest;
pub mod scan;
pub mod selector;
pub mod slice_reader;
pub mod thinned;
pub mod view;
