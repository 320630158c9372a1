//! How a collection's space is cut up: where a feature's key comes from, and where partitions end. No I/O.

mod layout;

pub use layout::Layout;
