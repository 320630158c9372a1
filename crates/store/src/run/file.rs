//! Reading a run's file, within the process's limit on open files.
//!
//! Files stay open while they take less than half of that limit. The others are opened for each read, which costs a few
//! microseconds.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::page_cache;
use crate::disk::files::{Files, Name};

/// How many more files may stay open.
static SPARE_DESCRIPTORS: LazyLock<AtomicU64> = LazyLock::new(|| {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("the limit on open files could not be raised: {error}");
    }
    AtomicU64::new(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2)
});

/// Raises the limit as far as the system allows.
pub fn raise_file_limit() {
    LazyLock::force(&SPARE_DESCRIPTORS);
}

/// The file is not removed while this exists.
pub struct RunFile {
    files: Arc<Files>,
    pub name: Name,
    pub path: PathBuf,
    open: OnceLock<Descriptor>,
}

struct Descriptor(File);

impl Drop for Descriptor {
    fn drop(&mut self) {
        SPARE_DESCRIPTORS.fetch_add(1, Ordering::Relaxed);
    }
}

impl RunFile {
    pub fn new(files: &Arc<Files>, name: Name) -> Self {
        files.pin(name);
        Self { files: files.clone(), name, path: files.path(name), open: OnceLock::new() }
    }

    #[inline]
    pub fn with<T>(&self, read: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if let Some(Descriptor(file)) = self.open.get() {
            return read(file);
        }
        let file = File::open(&self.path)?;
        let outcome = read(&file);
        self.keep_open(file);
        outcome
    }

    /// Holds on to an open file, if the limit allows.
    pub fn keep_open(&self, file: File) {
        if SPARE_DESCRIPTORS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |spare| spare.checked_sub(1)).is_ok() {
            let _ = self.open.set(Descriptor(file));
        }
    }
}

impl Drop for RunFile {
    fn drop(&mut self) {
        self.files.unpin(self.name);
    }
}

/// Whether a failure to read says something of the process, and nothing of the file.
pub fn is_environmental(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::ACCESS | Errno::AGAIN)
    )
}

/// Appends some of a file's bytes.
pub fn read_at(file: &File, offset: u64, length: usize, out: &mut Vec<u8>) -> io::Result<()> {
    let start = out.len();
    out.reserve(length);
    while out.len() < start + length {
        let (at, left) = (offset + (out.len() - start) as u64, start + length - out.len());
        // Only a plain read can go into spare capacity, and it would fill that to its end. Others go into zeroed memory.
        let read = if out.capacity() - out.len() == left && page_cache::may_wait() {
            rustix::io::pread(file, rustix::buffer::spare_capacity(out), at)
        } else {
            let filled = out.len();
            out.resize(filled + left, 0);
            let read = page_cache::pread(file, &mut out[filled..], at);
            out.truncate(filled + read.unwrap_or(0));
            read
        };
        match read {
            Ok(0) => return Err(io::Error::other("the file is cut short")),
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
