//! Copies a cluster's collections into a folder or a bucket while it serves, and loads them into a cluster of any size.
//!
//! ```no_run
//! # async fn run(old: meander_client::Client, new: meander_client::Client) -> Result<(), meander_backup::Error> {
//! let folder = std::path::Path::new("monday");
//! meander_backup::create(&old, folder, std::future::pending()).await?;
//! meander_backup::create_incremental(&old, folder, std::future::pending()).await?;
//! meander_backup::restore(&new, folder, &Default::default(), |_| {}).await?;
//! # Ok(())
//! # }
//! ```

mod archive;
mod contents;
mod copy;
mod create;
mod draft;
mod fingerprint;
mod location;
mod manifest;
mod names;
mod restore;

pub use create::{create, create_incremental};
pub use restore::{RestoreEvent, RestoreOptions, restore};

/// What was backed up, or restored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    pub collections: usize,
    pub features: u64,
    /// Every write that was acknowledged before `started` is in it, and none that began after `finished`. Both are
    /// RFC 3339.
    pub started: String,
    pub finished: String,
    /// Increments count from 1. A plain backup is 0.
    pub increment: u32,
    /// What a backup wrote; 0 for a restore.
    pub bytes: u64,
}

/// Why a backup or a restore failed, sorted by what it left behind.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The folder cannot take a backup, and is as it was.
    #[error("{0}")]
    Folder(String),
    #[error("{0}\n  No backup was made.")]
    NoBackup(String),
    #[error("{0}\n  Nothing was restored.")]
    NothingRestored(String),
    #[error("{cause}\n  Only {restored:?} were restored.")]
    PartlyRestored { cause: String, restored: Vec<String> },
}
