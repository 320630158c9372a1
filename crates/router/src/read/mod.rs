//! Reads: one file for each kind, over the loop in `routing` that they share.

pub mod aggregate;
pub mod batch;
pub mod count;
pub mod cursor;
pub mod features;
pub mod get;
pub mod nearest;
pub mod parallel_scan;
pub mod query;
pub mod routing;
pub mod search;
pub mod sorted;
pub mod suspects;
pub mod time;
pub mod time_check;
pub mod vector_tile;
pub mod versions;
