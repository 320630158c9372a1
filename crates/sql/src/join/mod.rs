//! The spatial join. The smaller side, the *build* side, is held in memory with an index of its boxes. The other, the
//! *probe* side, streams past it, and is read only where the build side has something.

mod build;
mod condition;
mod exec;
mod nearest_index;
mod overlap_index;
mod probe;
mod selection;

pub use self::condition::{Condition, Search};
pub use self::exec::SpatialJoinExec;
pub use self::selection::SpatialJoinSelection;
