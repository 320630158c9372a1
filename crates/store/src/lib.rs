//! One node's disk. It blocks, and knows nothing of the map.
//!
//! A table holds disjoint replicas. A replica is a few immutable runs of pages, each with a set of dead features, and
//! at most one copy of a key is alive. A write is journalled and becomes a run in memory; a background compaction seals such
//! runs into files of columns, and saves the manifests. `docs/internals/storage.md` has the formats.

mod compaction;
mod disk;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
mod read;
mod recovery;
mod run;
mod store;
mod table;

pub use disk::quarantine::SetAside;
pub use error::{DamagedRange, Error};
pub use read::scan::{Entries, Filled, Output, Scan};
pub use read::selector::Effort;
pub use read::thinned::Thinner;
pub use read::view::{IndexState, Stored, View};
pub use run::builder::{Builder, Sealed};
pub use run::page_cache::if_cached;
pub use store::{DiskSpace, Options, Store, Writer};
pub use table::mark::Mark;

/// Names one generation of a collection, or its id directory.
pub type TableId = u64;

type Result<T, E = Error> = std::result::Result<T, E>;
