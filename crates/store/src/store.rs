//! Opening a store, and changing it.
//!
//! Locks are taken in the order `compacting`, writer (`tail`), `backlog`, and then any one of the others.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use meander_feature::{KeyRange, Position};
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use crate::compaction::{self, Backlog};
use crate::disk::db::Db;
use crate::disk::files::{Files, Kind, PendingFile};
use crate::disk::journal::Journal;
use crate::disk::lock::Lock;
use crate::disk::quarantine;
use crate::recovery::{self, Recovered};
use crate::run::file::raise_file_limit;
use crate::table::operation::{Operation, Tables};
use crate::table::write::{self, Mode};
use crate::{Builder, Error, Result, Sealed, SetAside, TableId, View};

#[derive(Clone, Debug)]
pub struct Options {
    /// With fewer bytes than this free, the disk counts as full. They are the room in which removals and compactions work.
    /// Absent: 256 MiB, or a quarter of a smaller disk.
    pub headroom: Option<u64>,
    /// A compaction starts when the journal has grown to this size. At twice the size, writers wait for it.
    /// Where the headroom follows from a small disk, it is cut to an eighth of that.
    pub journal_bytes: u64,
    /// A compaction starts when nothing has been written for this long.
    pub idle: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { headroom: None, journal_bytes: 32 << 20, idle: Duration::from_secs(1) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct DiskSpace {
    pub free: u64,
    /// With less than this free, builders and writes that add features are refused.
    pub headroom: u64,
}

/// The operations since the running compaction took its snapshot, if one is running.
type Tail = Option<Vec<(TableId, Operation)>>;

pub(crate) struct Shared {
    pub options: Options,
    pub files: Arc<Files>,
    pub db: Db,
    pub journal: Journal,
    /// Locked only to copy or swap a pointer.
    pub tables: RwLock<Tables>,
    /// The fields that each table is to have indexes of, in order.
    pub indexed: RwLock<BTreeMap<TableId, Vec<u32>>>,
    /// Its lock is the writer lock.
    pub tail: Mutex<Tail>,
    pub backlog: Mutex<Backlog>,
    pub backlog_changed: Condvar,
    /// Held during a compaction.
    pub compacting: Mutex<()>,
    pub stopping: AtomicBool,
    /// Last, so that it is released last.
    _lock: Lock,
}

/// Stops the compaction thread when the last clone of the store is dropped.
struct CompactorHandle(Arc<Shared>, Option<JoinHandle<()>>);

impl Drop for CompactorHandle {
    fn drop(&mut self) {
        let backlog = self.0.backlog.lock();
        self.0.stopping.store(true, Ordering::Relaxed);
        drop(backlog);
        self.0.backlog_changed.notify_all();
        if self.1.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the compaction thread panicked");
        }
    }
}

/// One directory, held exclusively until the last clone is dropped.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    _compactor: Arc<CompactorHandle>,
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self> {
        Self::open_with(directory, Options::default())
    }

    /// Makes the directory if need be. Reads the manifests, the runs' footers and the journal.
    ///
    /// A directory that lacks something which it had made durable is refused as [`Error::Damaged`], and left as it is.
    /// The exception is a run that no operation since the checkpoint needs: only the reads of that one fail.
    pub fn open_with(directory: &Path, options: Options) -> Result<Self> {
        Self::start(directory, Lock::take(directory)?, options, recovery::Mode::Whole)
    }

    pub(crate) fn start(directory: &Path, lock: Lock, mut options: Options, mode: recovery::Mode) -> Result<Self> {
        raise_file_limit();
        let size = meander_runtime::disk::space(directory).size;
        let headroom = options.headroom.unwrap_or((size / 4).min(256 << 20));
        if options.headroom.is_none() {
            options.journal_bytes = options.journal_bytes.min(headroom / 8);
        }
        let Recovered { files, db, journal, tables, replayed } = recovery::recover(directory, &lock, headroom, mode)?;
        // The one file that an empty store keeps is its new journal.
        let backlog = Backlog::new(replayed, files.kept().len() == 1);
        let shared = Arc::new(Shared {
            options,
            journal,
            files,
            db,
            tables: RwLock::new(tables),
            indexed: RwLock::default(),
            tail: Mutex::new(None),
            backlog: Mutex::new(backlog),
            backlog_changed: Condvar::new(),
            compacting: Mutex::default(),
            stopping: AtomicBool::new(false),
            _lock: lock,
        });
        if mode == recovery::Mode::Salvage {
            // A checkpoint is what makes the directory whole again.
            compaction::once(&shared, false).0?;
        }
        let (strong, weak) = (shared.clone(), Arc::downgrade(&shared));
        let turn = move || weak.upgrade().is_some_and(|shared| compaction::run_if_due(&shared));
        let thread = meander_runtime::background("compaction", move || compaction::run(&strong), turn);
        let compactor = CompactorHandle(shared.clone(), thread.map_err(Error::at(directory))?);
        Ok(Self { shared, _compactor: Arc::new(compactor) })
    }

    pub(crate) fn files(&self) -> &Arc<Files> {
        &self.shared.files
    }

    /// How many operations it has made durable since it was made. An older copy of the directory has made fewer.
    pub fn sequence(&self) -> u64 {
        self.shared.journal.durable()
    }

    /// Sets aside a copy of the directory as it is now, so that nothing which is done from here on destroys anything.
    pub fn set_aside(&self, reason: &str) -> Result<()> {
        let _still = (self.shared.compacting.lock(), self.shared.tail.lock());
        self.sync()?;
        self.shared.db.while_still(|| quarantine::copy_directory(self.shared.files.root(), reason))
    }

    /// What has been set aside, and not yet been removed by the operator.
    pub fn quarantined(&self) -> Vec<SetAside> {
        quarantine::list(self.shared.files.root())
    }

    /// The caller's own values whose keys start with `prefix`, in key order.
    pub fn meta(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.shared.db.meta(prefix)
    }

    /// Sets and removes values, atomically and durably, and never ahead of what a writer did before.
    pub fn set_meta(&self, values: &[(Vec<u8>, Option<Vec<u8>>)]) -> Result<()> {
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

    /// Takes the one writer lock, after waiting for the compaction if that has fallen far behind.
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

    /// For a file that has an index of each of these fields.
    pub fn builder(&self, indexed: &[u32]) -> Result<Builder> {
        Builder::new(&self.shared.files, &in_order(indexed))
    }

    /// Says which fields each table is to have indexes of. Compaction then writes again the files that have others. A
    /// table that is not named keeps those that it has. The store forgets this when it is closed.
    pub fn set_indexes(&self, mut indexed: BTreeMap<TableId, Vec<u32>>) {
        let shared = &*self.shared;
        indexed.values_mut().for_each(|fields| *fields = in_order(fields));
        let before = std::mem::replace(&mut *shared.indexed.write(), indexed.clone());
        let mut has_work = false;
        for (table, fields) in indexed.iter().filter(|(table, fields)| before.get(table) != Some(fields)) {
            for slice in self.pin(*table).replicas.iter().flat_map(|replica| &replica.slices) {
                slice.run.use_indexes(fields);
                has_work |= slice.is_outdated(Some(fields));
            }
        }
        if has_work {
            shared.backlog.lock().add(0, true, u64::MAX);
            shared.backlog_changed.notify_all();
        }
    }

    /// The files among the runs and the journal that nothing refers to.
    pub fn leftovers(&self) -> Result<Vec<PathBuf>> {
        self.shared.files.leftovers()
    }

    /// Whether no compaction is due or running, so that the directory is as small as it will get.
    pub fn is_tidy(&self) -> bool {
        self.shared.backlog.lock().tidy
    }

    /// Has the next compaction come as soon as writes stop, even if they have been coming back.
    pub fn hurry_compaction(&self) {
        self.shared.backlog.lock().last_pause = Duration::ZERO;
        self.shared.backlog_changed.notify_all();
    }

    /// Why the last compaction failed, if it did.
    pub fn compaction_failure(&self) -> Option<String> {
        self.shared.backlog.lock().failure.as_ref().map(|failure| failure.cause.clone())
    }

    pub fn space(&self) -> DiskSpace {
        DiskSpace { free: self.shared.files.free(), headroom: self.shared.files.headroom }
    }

    /// Refuses to put features of this size, new or not, where that would leave no room for removals and compactions.
    pub fn check_room_for(&self, bytes: u64) -> Result<()> {
        let Shared { files, backlog, .. } = &*self.shared;
        let backlog = backlog.lock();
        if let Some(failure) = backlog.failure.as_ref().filter(|_| self.shared.is_behind(&backlog)) {
            let cause = format!("recent writes cannot be compacted, so no more are taken: {}", failure.cause);
            return Err(Error::at(files.root())(std::io::Error::other(cause)));
        }
        // They take room twice until they are compacted, as do the writes before them.
        let needed = backlog.bytes + 2 * bytes;
        drop(backlog);
        files.check_free((files.headroom / 2).saturating_add(needed))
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

/// The writer lock. Each method is atomic, seen by the next pin, and durable after the next [`Store::sync`].
pub struct Writer<'a> {
    shared: &'a Shared,
    tail: MutexGuard<'a, Tail>,
}

impl Writer<'_> {
    pub fn pin(&self, table: TableId) -> View {
        self.shared.tables.read().get(table)
    }

    /// Applies changes, of which later ones win. Every key must be in a replica, which advances to `position`.
    ///
    /// A full disk refuses the write if it puts a feature at a new key, or grows one by more than a kilobyte.
    pub fn write(&mut self, table: TableId, changes: Bytes, position: Position) -> Result<()> {
        if changes.is_empty() { Ok(()) } else { self.perform(table, Operation::Write(changes, position)) }
    }

    /// The same for a table of features. Before the write can be seen, `keep` is given the changes that undo it, in key
    /// order. A feature that is left marked is not among them, and one that only loses its mark counts as new, unless
    /// it is known to have been there before the mark.
    pub fn write_with_undo(
        &mut self,
        table: TableId,
        changes: Bytes,
        position: Position,
        keep: impl FnOnce(Vec<u8>),
    ) -> Result<()> {
        let mut undo = Vec::new();
        let outcome = write::write(&self.pin(table), &changes, position, Mode::Live, Some(&mut undo))?;
        keep(undo);
        self.record(table, Operation::Write(changes, position), outcome)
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
    pub fn install(&mut self, table: TableId, mut contents: Vec<(KeyRange, Sealed)>, position: Position) -> Result<()> {
        if contents.is_empty() {
            return Ok(());
        }
        contents.sort_by(|a, b| a.0.start.cmp(&b.0.start));
        check_disjoint(&contents.iter().map(|(range, _)| range).collect::<Vec<_>>())?;
        let (mut replicas, mut drafts) = (Vec::new(), Vec::new());
        for (range, sealed) in contents {
            let (replica, draft) = sealed.into_replica(range, position, &self.shared.files)?;
            replicas.push(Arc::new(replica));
            drafts.extend(draft);
        }
        if !drafts.is_empty() {
            self.shared.files.sync_names(Kind::Run)?;
        }
        self.perform(table, Operation::Install(replicas))?;
        drafts.into_iter().for_each(PendingFile::keep);
        Ok(())
    }

    /// Adds the files of each replica of `staged` to the table's replica with its range, unless that has reached `position`.
    /// The two must [share no key](View::shares_key), and `staged` must never have been written to.
    pub fn append(&mut self, table: TableId, staged: TableId, position: Position) -> Result<()> {
        let added = self.pin(table).awaited(&self.pin(staged), position);
        if added.is_empty() { Ok(()) } else { self.perform(table, Operation::Append(added)) }
    }

    fn perform(&mut self, table: TableId, operation: Operation) -> Result<()> {
        let outcome = operation.apply(&self.pin(table), Mode::Live)?;
        self.record(table, operation, outcome)
    }

    fn record(&mut self, table: TableId, operation: Operation, (after, adds): (View, bool)) -> Result<()> {
        let (shared, before) = (self.shared, self.pin(table));
        if adds {
            shared.files.check_room()?;
        }
        let (head, rest) = operation.encode(table);
        let bytes = shared.journal.append(&head, rest)?;
        let frees_files =
            !matches!(operation, Operation::Write(..)) && !file_numbers(&before).is_subset(&file_numbers(&after));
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

fn in_order(fields: &[u32]) -> Vec<u32> {
    BTreeSet::from_iter(fields).into_iter().copied().collect()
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
