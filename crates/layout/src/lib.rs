//! How a collection's space is cut up: where a feature's key comes from, and where partitions end. No I/O.

mod cutter;
mod layout;

pub use cutter::{Cut, Cutter};
pub use layout::Layout;
