//! Checked bytes of files that are likely to be read again. Reading and checking them is most of what their use costs.
//!
//! `verify` always reads the file.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::part_list::PartList;

const USUAL_BYTES: u64 = 4 << 10;
/// What an entry takes beyond its bytes.
const ENTRY_BYTES: usize = 128;

/// A run's number here, and an offset in its file.
pub type Key = (u64, u64);

/// Pages that were read by key. A write looks each of its keys up several times within moments.
pub static BY_KEY: LazyLock<Cache<Key, Bytes, ByBytes>> = LazyLock::new(|| cache(36 << 20));
/// Blocks of indexes, and the pages that they lead to, which are scattered over every file.
pub static BY_INDEX: LazyLock<Cache<Key, Bytes, ByBytes>> = LazyLock::new(|| cache(96 << 20));
/// Pages of lines and polygons that a query by place has read, with their coordinates unpacked.
pub static UNPACKED: LazyLock<Cache<Key, Bytes, ByBytes>> = LazyLock::new(|| cache(128 << 20));
/// The columns that filters and aggregates read, which a file has in as many pieces as it has pages.
pub static COLUMNS: LazyLock<Cache<Key, Arc<PartList>, ByBytes>> = LazyLock::new(|| cache(96 << 20));

fn cache<T: Clone>(bytes: u64) -> Cache<Key, T, ByBytes>
where
    ByBytes: Weighter<Key, T>,
{
    Cache::with_weighter((bytes / USUAL_BYTES) as usize, bytes, ByBytes)
}

#[derive(Clone)]
pub struct ByBytes;

impl Weighter<Key, Bytes> for ByBytes {
    fn weight(&self, _: &Key, bytes: &Bytes) -> u64 {
        (bytes.len() + ENTRY_BYTES) as u64
    }
}

impl Weighter<Key, Arc<PartList>> for ByBytes {
    fn weight(&self, _: &Key, list: &Arc<PartList>) -> u64 {
        (list.most_bytes() + ENTRY_BYTES) as u64
    }
}

/// A number that no other run in this process has.
pub fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// From `read` unless it is held. With no key, it is not kept either.
#[inline]
pub fn get<T: Clone, E>(
    cache: &Cache<Key, T, ByBytes>,
    key: Option<Key>,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<T, E>
where
    ByBytes: Weighter<Key, T>,
{
    let Some(key) = key else { return read() };
    cache.get(&key).map_or_else(|| read().inspect(|value| cache.insert(key, value.clone())), Ok)
}
