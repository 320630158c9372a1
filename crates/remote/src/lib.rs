//! Files that are not on this machine: a [`Bucket`] for backups, and a [`Download`] for loads. Only the command line and other
//! clients use them, so a daemon never fetches an address that a caller gives it.

mod bucket;
mod download;

pub use bucket::{Bucket, PIECE_BYTES};
pub use download::{Download, DownloadProgress, is_url};
