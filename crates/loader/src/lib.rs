//! Bulk loading: a whole collection is sorted here, sent to the nodes as finished partitions, and published at once.
//!
//! Memory does not grow with the data, which waits in the system's temporary folder. Until the last step nothing
//! can be seen in the cluster, and a load that dies leaves nothing there.

mod append;
mod load;
mod outcome;
mod partitioner;
mod publish;
mod sort;
mod upload;

pub use append::{Append, Appended};
pub use load::{Load, LoadOptions, check_indexes, remember_id_column};
pub use outcome::{LoadError, LoadProgress, Loaded};
pub use sort::duplicates::DuplicateIds;
