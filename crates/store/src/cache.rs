//! Pages that were lately read by key. A write looks each of its keys up several times within moments, and reading
//! and checking the page is most of what that costs. Scans and `verify` always read the file.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::Result;
use crate::page::Page;

/// With pages of up to `PAGE_BYTES`, a process holds at most 36 MiB here.
const SLOTS: usize = 4096;
const PAGE_BYTES: u32 = 9 << 10;

static CACHE: [Mutex<Option<(u64, Page)>>; SLOTS] = [const { Mutex::new(None) }; SLOTS];

/// The first of `pages` numbers that no other run in this process has.
pub fn reserve(pages: usize) -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(pages as u64, Ordering::Relaxed)
}

/// The page with this reserved number and size, from `read` unless it is held.
pub fn page(number: u64, bytes: u32, read: impl FnOnce() -> Result<Page>) -> Result<Page> {
    let slot = &CACHE[number as usize % SLOTS];
    if let Some((_, page)) = slot.lock().as_ref().filter(|(held, _)| *held == number) {
        return Ok(page.clone());
    }
    let page = read()?;
    if bytes <= PAGE_BYTES {
        *slot.lock() = Some((number, page.clone()));
    }
    Ok(page)
}
