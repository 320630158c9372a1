//! Opening a store, and changing it.
//!
//! Locks are taken in the order writer (`tail`), `backlog`, and then any one of the others.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use meander_space::KeyRange;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::apply::{Operation, Tables};
use crate::db::Db;
use crate::files::{Draft, Files, Kind, Lock, sync_folder};
use crate::fold::{self, Backlog};
use crate::journal::{self, Journal, Recovered, Segment};
use crate::manifest::Runs;
use crate::write::Mode;
use crate::{Builder, Error, Result, Sealed, TableId, View};

/// sled takes no more writes once one has failed, so none is tried with less than this free.
const SLED_ROOM: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Options {
    /// With fewer bytes than this free, the disk counts as full. They are the room in which removals and folds work.
    /// Absent: 256 MiB, or a quarter of a smaller disk.
    pub headroom: Option<u64>,
    /// A fold starts when the journal has grown to this size. At twice the size, writers wait for it.
    pub journal_bytes: u64,
    /// A fold starts when nothing has been written for this long.
    pub idle: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { headroom: None, journal_bytes: 32 << 20, idle: Duration::from_secs(1) }
    }
}

/// The operations since the running fold took its snapshot, if one is running.
type Tail = Option<Vec<(TableId, Operation)>>;

pub(crate) struct Shared {
    pub options: Options,
    pub files: Arc<Files>,
    pub db: Db,
    pub journal: Journal,
    /// Locked only to copy or swap a pointer.
    pub tables: RwLock<Tables>,
    /// Its lock is the writer lock.
    pub tail: Mutex<Tail>,
    pub backlog: Mutex<Backlog>,
    pub backlog_changed: Condvar,
    pub stopping: AtomicBool,
    /// Last, so that it is released last.
    _lock: Lock,
}

/// Stops the fold thread when the last clone of the store is dropped.
struct Folder(Arc<Shared>, Option<JoinHandle<()>>);

impl Drop for Folder {
    fn drop(&mut self) {
        let backlog = self.0.backlog.lock();
        self.0.stopping.store(true, Ordering::Relaxed);
        drop(backlog);
        self.0.backlog_changed.notify_all();
        if self.1.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the fold thread panicked");
        }
    }
}

/// One directory, held exclusively until the last clone is dropped.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    _folder: Arc<Folder>,
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self> {
        Self::open_with(directory, Options::default())
    }

    /// Makes the directory if need be. Reads the manifests, the runs' indexes and the journal.
    pub fn open_with(directory: &Path, options: Options) -> Result<Self> {
        raise_file_limit();
        let lock = Lock::take(directory)?;
        let size = rustix::fs::statvfs(directory).map_or(u64::MAX, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let files = Files::open(directory, options.headroom.unwrap_or((size / 4).min(256 << 20)))?;
        let db = Db::open(directory)?;
        sync_folder(directory)?;
        let (tables, sequence, replayed) = recover(&files, &db)?;
        files.remove_orphans()?;
        let backlog = Backlog::new(replayed, files.kept().is_empty());
        let shared = Arc::new(Shared {
            options,
            journal: Journal::new(Segment::create(&files)?, sequence),
            files,
            db,
            tables: RwLock::new(tables),
            tail: Mutex::new(None),
            backlog: Mutex::new(backlog),
            backlog_changed: Condvar::new(),
            stopping: AtomicBool::new(false),
            _lock: lock,
        });
        let folding = shared.clone();
        let thread = std::thread::Builder::new().name("fold".into()).spawn(move || fold::run(&folding));
        let folder = Folder(shared.clone(), Some(thread.map_err(Error::at(directory))?));
        Ok(Self { shared, _folder: Arc::new(folder) })
    }

    /// The caller's own values whose keys start with `prefix`, in key order.
    pub fn meta(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.shared.db.meta(prefix)
    }

    /// Sets and removes values, atomically and durably, and never ahead of what a writer did before.
    pub fn set_meta(&self, values: &[(Vec<u8>, Option<Vec<u8>>)]) -> Result<()> {
        self.shared.files.check_free(SLED_ROOM)?;
        self.sync()?;
        self.shared.db.set_meta(values)
    }

    pub fn tables(&self) -> Vec<TableId> {
        self.shared.tables.read().0.keys().copied().collect()
    }

    /// The table as it is now, which is empty if it is unknown. Never waits for a writer or the disk.
    pub fn pin(&self, table: TableId) -> View {
        self.shared.tables.read().get(table)
    }

    /// Takes the one writer lock, after waiting for the fold if that has fallen far behind.
    pub fn writer(&self) -> Writer<'_> {
        let shared = &*self.shared;
        let mut backlog = shared.backlog.lock();
        while shared.is_behind(&backlog) && backlog.failure.is_none() {
            shared.backlog_changed.wait(&mut backlog);
        }
        drop(backlog);
        Writer { shared, tail: shared.tail.lock() }
    }

    /// Makes durable all that was done through a writer before the call. Callers at the same time share one fsync.
    pub fn sync(&self) -> Result<()> {
        self.shared.journal.sync()
    }

    pub fn builder(&self) -> Result<Builder> {
        Builder::new(&self.shared.files)
    }

    /// The files among the runs and the journal that nothing refers to.
    pub fn leftovers(&self) -> Result<Vec<PathBuf>> {
        self.shared.files.leftovers()
    }

    /// Whether no fold is due or running, so that the directory is as small as it will get.
    pub fn is_tidy(&self) -> bool {
        self.shared.backlog.lock().tidy
    }

    /// Whether builders, and writes that add features, are being refused.
    pub fn is_full(&self) -> bool {
        self.shared.files.check_room().is_err()
    }

    /// The replicas in which damage has been met, until they are installed again or dropped.
    pub fn damaged(&self) -> Vec<(TableId, KeyRange)> {
        let tables = self.shared.tables.read().clone();
        let damaged = tables.replicas().filter(|(_, replica)| replica.is_damaged());
        damaged.map(|(table, replica)| (table, replica.range.clone())).collect()
    }
}

impl Shared {
    fn is_behind(&self, backlog: &Backlog) -> bool {
        backlog.bytes > self.options.journal_bytes.saturating_mul(2)
    }
}

/// The tables, the number of the last operation, and the bytes that were replayed.
fn recover(files: &Files, db: &Db) -> Result<(Tables, u64, u64)> {
    let mut runs = Runs::new(files);
    let (mut tables, sequence) = db.load(&mut runs)?;
    let (recovered, sequence) = journal::recover(files, sequence)?;
    let mut replayed = 0;
    for item in recovered {
        match item {
            Recovered::Operation(bytes) => {
                let (table, operation) = Operation::decode(&bytes, &mut runs)?;
                tables.replay(table, &operation)?;
                replayed += bytes.len() as u64;
            }
            Recovered::Gap(damage) => {
                for view in tables.0.values_mut() {
                    view.replicas = view.replicas.iter().map(|replica| Arc::new(replica.faulted(&damage))).collect();
                }
            }
        }
    }
    Ok((tables, sequence, replayed))
}

/// Every run keeps its file open.
fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("the limit on open files could not be raised: {error}");
    }
}

/// The writer lock. Each method is atomic, seen by the next pin, and durable after the next [`Store::sync`].
pub struct Writer<'a> {
    shared: &'a Shared,
    tail: MutexGuard<'a, Tail>,
}

impl Writer<'_> {
    pub fn pin(&self, table: TableId) -> View {
        self.shared.tables.read().get(table)
    }

    /// Applies changes, of which later ones win. Every key must be in a replica.
    ///
    /// A full disk refuses the write if it puts a feature at a new key, or grows one by more than a kilobyte.
    pub fn write(&mut self, table: TableId, changes: Bytes) -> Result<()> {
        if changes.is_empty() { Ok(()) } else { self.perform(table, Operation::Write(changes)) }
    }

    /// Gives the table exactly these replicas. What it held inside them is kept, and the rest is dropped.
    pub fn reshape(&mut self, table: TableId, ranges: &[KeyRange]) -> Result<()> {
        let mut sorted: Vec<_> = ranges.iter().collect();
        sorted.sort_by(|a, b| a.start.cmp(&b.start));
        if self.pin(table).replicas().map(|(range, _)| range).eq(sorted.iter().copied()) {
            return Ok(());
        }
        check_disjoint(&sorted)?;
        self.perform(table, Operation::Reshape(sorted.into_iter().cloned().collect()))
    }

    /// Makes each range a replica with exactly that content. A replica that reaches beyond them keeps its other keys.
    pub fn install(&mut self, table: TableId, mut contents: Vec<(KeyRange, Sealed)>) -> Result<()> {
        if contents.is_empty() {
            return Ok(());
        }
        contents.sort_by(|a, b| a.0.start.cmp(&b.0.start));
        check_disjoint(&contents.iter().map(|(range, _)| range).collect::<Vec<_>>())?;
        let (mut replicas, mut drafts) = (Vec::new(), Vec::new());
        for (range, sealed) in contents {
            let (replica, draft) = sealed.into_replica(range, &self.shared.files)?;
            replicas.push(Arc::new(replica));
            drafts.extend(draft);
        }
        if !drafts.is_empty() {
            self.shared.files.sync_names(Kind::Run)?;
        }
        self.perform(table, Operation::Install(replicas))?;
        drafts.into_iter().for_each(Draft::keep);
        Ok(())
    }

    fn perform(&mut self, table: TableId, operation: Operation) -> Result<()> {
        let shared = self.shared;
        let before = self.pin(table);
        let (after, adds) = operation.apply(&before, Mode::Live)?;
        if adds {
            shared.files.check_room()?;
            let backlog = shared.backlog.lock();
            if let Some((_, cause)) = backlog.failure.as_ref().filter(|_| shared.is_behind(&backlog)) {
                let cause = format!("recent writes cannot be folded, so no more are taken: {cause}");
                return Err(Error::at(shared.files.root())(std::io::Error::other(cause)));
            }
        }
        let (head, rest) = operation.encode(table);
        let bytes = shared.journal.append(&head, rest)?;
        let frees_files =
            !matches!(operation, Operation::Write(_)) && !file_numbers(&before).is_subset(&file_numbers(&after));
        shared.tables.write().set(table, after);
        if let Some(tail) = &mut *self.tail {
            tail.push((table, operation));
        }
        if shared.backlog.lock().add(bytes, frees_files, shared.options.journal_bytes) {
            shared.backlog_changed.notify_all();
        }
        Ok(())
    }
}

fn file_numbers(view: &View) -> HashSet<u64> {
    view.replicas.iter().flat_map(|replica| &replica.slices).filter_map(|slice| slice.run.number()).collect()
}

fn check_disjoint(sorted: &[&KeyRange]) -> Result<()> {
    if sorted.iter().any(|range| range.is_empty()) || sorted.windows(2).any(|pair| pair[0].meets(pair[1])) {
        return Err(Error::Invalid("the ranges of a table's replicas must not be empty or overlap"));
    }
    Ok(())
}
