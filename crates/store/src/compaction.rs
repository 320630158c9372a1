//! Background compaction: seals runs in memory, merges files, gives dead space back, and checkpoints. It
//! also writes again the files that are of an earlier format, or whose indexes are not the ones that are wanted.
//!
//! It works on a snapshot while writes go on. Then it replays those writes on its result and swaps that in, so it holds
//! the writer lock only to take the snapshot and for the last few operations.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use meander_feature::Digest;
use meander_runtime::{Instant, priority};
use parking_lot::MutexGuard;

use crate::disk::db::SLED_ROOM;
use crate::disk::files::{Kind, Name, PendingFile};
use crate::read::merge;
use crate::run::writer::RunWriter;
use crate::store::Shared;
use crate::table::operation::{Operation, Tables};
use crate::table::replica::Replica;
use crate::table::slice::Slice;
use crate::{Error, Result, TableId, View};

/// The longest that a steady trickle of writes puts a compaction off.
const LONGEST_DELAY: Duration = Duration::from_secs(120);
/// Writes that came back after such a pause are expected to do so again. A compaction in each pause would make a tiny
/// file for every partition, and soon merge it.
const SHORT_PAUSE: Range<Duration> = Duration::from_millis(500)..Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// The waits after failures.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(FIRST_RETRY).with_max_delay(Duration::from_secs(30)).without_max_times();
/// Each file ends up more than this many times as large as its replica's smaller ones together.
const TIER_FACTOR: u64 = 2;
const TINY_VOLUME: u64 = 16 << 10;
/// A file is rewritten when more than one part in this many of it is dead: while writes go on, and once they stop or
/// the disk is nearly full.
const BUSY_WASTE: u64 = 4;
const IDLE_WASTE: u64 = 16;
/// Once a compaction has rewritten this much it leaves the rest to the next, so that the journal is not kept waiting.
const REWRITE_VOLUME: u64 = 256 << 20;
/// About the most that a feature takes in a file beyond its volume.
const FEATURE_OVERHEAD: u64 = 32;
/// How often a compaction catches up without the writer lock before it takes it for the rest.
const CATCH_UP_ROUNDS: usize = 8;
const CATCH_UP_OPERATIONS: usize = 2;

/// What compaction has yet to do.
pub struct Backlog {
    /// The size of the journal's frames that the tables' files do not yet stand for.
    pub bytes: u64,
    /// When the first operation since the last compaction began was done, and the last.
    first: Option<Instant>,
    last: Instant,
    /// The last pause between writes, if it was a short one.
    pub last_pause: Duration,
    /// Files may be waiting to be removed or indexed, or the last compaction left work over.
    urgent: bool,
    /// Nothing has happened since an idle compaction did all there was to do.
    pub tidy: bool,
    /// Of the last compaction, if it failed.
    pub failure: Option<Failure>,
}

pub struct Failure {
    at: Instant,
    wait: Duration,
    backoff: ExponentialBackoff,
    pub cause: String,
}

impl Backlog {
    pub fn new(bytes: u64, tidy: bool) -> Self {
        Self {
            bytes,
            first: None,
            last: Instant::now(),
            last_pause: Duration::ZERO,
            urgent: false,
            tidy,
            failure: None,
        }
    }

    /// Notes an operation, and says whether the next compaction may now be due sooner.
    pub fn add(&mut self, bytes: u64, is_urgent: bool, limit: u64) -> bool {
        let now = Instant::now();
        let pause = now.saturating_duration_since(std::mem::replace(&mut self.last, now));
        if pause >= SHORT_PAUSE.start {
            self.last_pause = if SHORT_PAUSE.contains(&pause) { pause } else { Duration::ZERO };
        }
        self.first.get_or_insert(self.last);
        self.bytes += bytes;
        self.urgent |= is_urgent;
        std::mem::take(&mut self.tidy) || self.urgent || self.bytes >= limit
    }

    /// When writes count as having stopped.
    fn idle_at(&self, shared: &Shared) -> Instant {
        self.last + shared.options.idle.max(self.last_pause * 3 / 2)
    }

    fn due(&self, shared: &Shared) -> Option<Instant> {
        let idle = self.idle_at(shared);
        match &self.failure {
            Some(failure) => Some(failure.at + if self.urgent { FIRST_RETRY } else { failure.wait }),
            None if self.tidy => None,
            None if self.urgent || self.bytes >= shared.options.journal_bytes => Some(self.last),
            None => Some(self.first.map_or(idle, |first| idle.min(first + LONGEST_DELAY.max(shared.options.idle)))),
        }
    }
}

/// Compacts whenever that is due, until the store is dropped.
pub fn run(shared: &Shared) {
    while run_if_due(shared) {
        let mut backlog = shared.backlog.lock();
        if !shared.stopping.load(Ordering::Relaxed) {
            match backlog.due(shared).map(|due| due.saturating_duration_since(Instant::now())) {
                None => shared.backlog_changed.wait(&mut backlog),
                Some(wait) => drop(shared.backlog_changed.wait_for(&mut backlog, wait)),
            }
        }
    }
}

/// Compacts once if that is due, and says whether the store is still open.
pub fn run_if_due(shared: &Shared) -> bool {
    let is_open = || !shared.stopping.load(Ordering::Relaxed);
    let mut backlog = shared.backlog.lock();
    if !is_open() || backlog.due(shared).is_none_or(|due| due > Instant::now()) {
        return is_open();
    }
    let idle = backlog.idle_at(shared) <= Instant::now();
    (backlog.first, backlog.urgent) = (None, false);
    let (outcome, unfinished) = MutexGuard::unlocked(&mut backlog, || once(shared, idle));
    backlog.urgent |= unfinished && outcome.is_ok();
    backlog.tidy = outcome.is_ok() && idle && !backlog.urgent && backlog.first.is_none();
    let mut backoff = backlog.failure.take().map_or_else(|| BACKOFF.build(), |last| last.backoff);
    if let Err(error) = outcome {
        let wait = backoff.next().unwrap_or_default();
        if is_open() {
            tracing::warn!("a compaction failed, and will be tried again in {wait:?}: {error}");
        }
        backlog.failure = Some(Failure { at: Instant::now(), wait, backoff, cause: error.to_string() });
    }
    shared.backlog_changed.notify_all();
    is_open()
}

/// Compacts, and says whether another compaction should follow at once.
pub fn once(shared: &Shared, idle: bool) -> (Result<()>, bool) {
    let _compacting = shared.compacting.lock();
    let mut compactor =
        Compactor { shared, idle, indexed: None, pending_files: Vec::new(), room: 0, rewritten: 0, unfinished: false };
    let outcome = compactor.run();
    *shared.tail.lock() = None;
    (outcome, compactor.unfinished)
}

/// About the most that a file of these features would take.
fn file_bytes<'a>(digests: impl Iterator<Item = &'a Digest>) -> u64 {
    digests.map(|digest| digest.volume + FEATURE_OVERHEAD * digest.features).sum()
}

struct Compactor<'a> {
    shared: &'a Shared,
    idle: bool,
    /// The fields that the table at hand is to have indexes of, if the store has been told.
    indexed: Option<Vec<u32>>,
    pending_files: Vec<PendingFile>,
    /// The free space that the runs in memory and the checkpoint will leave. No file goes until the compaction has ended.
    room: u64,
    /// How much of that has gone to what was read from files.
    rewritten: u64,
    /// Another compaction should follow at once.
    unfinished: bool,
}

impl Compactor<'_> {
    fn run(&mut self) -> Result<()> {
        let Shared { files, journal, .. } = self.shared;
        let segment = journal.prepare()?;
        let mut tail = self.shared.tail.lock();
        *tail = Some(Vec::new());
        let (current, sequence) = journal.rotate(segment);
        let (mut tables, earlier) = (self.shared.tables.read().clone(), files.kept());
        let compacted = self.shared.backlog.lock().bytes;
        drop(tail);
        journal.release()?;

        let in_memory = tables.replicas().flat_map(|(_, replica)| &replica.slices).filter(|slice| slice.in_memory());
        self.room = files.free().saturating_sub(file_bytes(in_memory.map(|slice| &slice.digest)) + SLED_ROOM);
        for (table, view) in &mut tables.0 {
            self.indexed = self.shared.indexed.read().get(table).cloned();
            *view = self.compact_table(view)?;
        }
        if !self.pending_files.is_empty() {
            files.sync_names(Kind::Run)?;
        }
        files.check_free(SLED_ROOM)?;
        // A checkpoint that reports a failure may still have reached the disk, so its files must stay.
        self.pending_files.drain(..).for_each(PendingFile::keep);
        self.shared.db.checkpoint(&tables, sequence)?;
        journal.stamp();
        files.control.sync();
        let slices = tables.replicas().flat_map(|(_, replica)| &replica.slices);
        let named: HashSet<u64> = slices.filter_map(|slice| slice.run.number()).collect();

        self.catch_up(tables)?;
        self.shared.backlog.lock().bytes -= compacted;
        self.shared.backlog_changed.notify_all();
        let is_needed = |name: &Name| *name == current || name.kind == Kind::Run && named.contains(&name.number);
        earlier.into_iter().filter(|name| !is_needed(name)).try_for_each(|name| files.remove(name))
    }

    fn catch_up(&self, mut tables: Tables) -> Result<()> {
        let mut replay = |operations: Vec<(TableId, Operation)>| {
            operations.into_iter().try_for_each(|(table, operation)| tables.replay(table, &operation))
        };
        let mut tail = self.shared.tail.lock();
        for _ in 0..CATCH_UP_ROUNDS {
            let Some(operations) = tail.as_mut().filter(|tail| tail.len() > CATCH_UP_OPERATIONS) else { break };
            let operations = std::mem::take(operations);
            drop(tail);
            replay(operations)?;
            tail = self.shared.tail.lock();
        }
        replay(tail.take().unwrap_or_default())?;
        let old = std::mem::replace(&mut *self.shared.tables.write(), tables);
        drop(tail);
        drop(old);
        Ok(())
    }

    fn compact_table(&mut self, view: &View) -> Result<View> {
        let mut live = HashMap::<Option<u64>, Digest>::new();
        for slice in view.replicas.iter().flat_map(|replica| &replica.slices) {
            *live.entry(slice.run.number()).or_default() += slice.digest;
        }
        let is_short = self.room / 2 < self.shared.files.headroom;
        let waste = if self.idle || is_short { IDLE_WASTE } else { BUSY_WASTE };
        let indexed = self.indexed.clone();
        let needs_rewrite = |slice: &Slice| {
            let (whole, used) = (slice.run.digest.volume, live.get(&slice.run.number()).map_or(0, |live| live.volume));
            whole.saturating_sub(used) > whole / waste || slice.is_outdated(indexed.as_deref())
        };
        let replicas = view.replicas.iter().map(|replica| self.compact_replica(replica, needs_rewrite, &live));
        Ok(View { replicas: replicas.collect::<Result<_>>()? })
    }

    /// `live` is what all replicas still use of each file.
    fn compact_replica(
        &mut self,
        replica: &Arc<Replica>,
        needs_rewrite: impl Fn(&Slice) -> bool,
        live: &HashMap<Option<u64>, Digest>,
    ) -> Result<Arc<Replica>> {
        if !replica.is_damaged() {
            let (inputs, kept) = plan(&replica.slices, needs_rewrite);
            let bytes = file_bytes(inputs.iter().filter(|slice| !slice.in_memory()).map(|slice| &slice.digest));
            // After a split several replicas share a file, which goes only once all of them have left it. A start on
            // that which cannot be finished would use up the disk and free nothing.
            let sources: HashSet<u64> = inputs.iter().filter_map(|slice| slice.run.number()).collect();
            let to_free_them = file_bytes(sources.into_iter().filter_map(|number| live.get(&Some(number))));
            // Half of the room is left to the writes that come meanwhile, unless nothing else could be done.
            let (budget, most) = ((self.room / 2).min(REWRITE_VOLUME), self.room - self.room / 8);
            if bytes > 0 && self.rewritten > 0 && self.rewritten + bytes > budget {
                self.unfinished = true;
            } else if bytes > 0 && to_free_them < most {
                match self.rewrite(replica, &inputs, kept) {
                    Err(error @ (Error::Damaged(_) | Error::Full(_))) => tracing::warn!("files stay unmerged: {error}"),
                    rewritten => return rewritten.inspect(|_| self.rewritten += bytes),
                }
            }
        }
        let (inputs, kept): (Vec<_>, _) = replica.slices.iter().cloned().partition(Slice::in_memory);
        if inputs.is_empty() { Ok(replica.clone()) } else { self.rewrite(replica, &inputs, kept) }
    }

    /// The replica with the slices `kept`, and one new file in place of `inputs`.
    fn rewrite(&mut self, replica: &Replica, inputs: &[Slice], mut kept: Vec<Slice>) -> Result<Arc<Replica>> {
        let held = || replica.slices.iter().flat_map(|slice| &slice.run.indexes).map(|index| index.field);
        let indexed = self.indexed.clone().unwrap_or_else(|| held().collect::<BTreeSet<_>>().into_iter().collect());
        let (slice, draft) = merge_to_file(self.shared, inputs, &indexed)?;
        let mut digest = slice.as_ref().map_or(Digest::default(), |slice| slice.digest);
        inputs.iter().for_each(|input| digest -= input.digest);
        if let Some(input) = inputs.first().filter(|_| digest != Digest::default()) {
            return Err(input.run.condemn(input.pages.start, "merging it gave features that are not the manifest's"));
        }
        // The other slices of a shared file may have become wasteful by losing this one.
        self.unfinished |= self.idle && inputs.iter().any(Slice::is_partial);
        self.pending_files.extend(draft);
        kept.extend(slice);
        kept.sort_by_key(|slice| Reverse(slice.digest.volume));
        Ok(Arc::new(Replica { slices: kept, ..replica.clone() }))
    }
}

/// It gives way to queries, unless that starves it or writers may have to wait for it.
fn merge_to_file(shared: &Shared, inputs: &[Slice], indexed: &[u32]) -> Result<(Option<Slice>, Option<PendingFile>)> {
    const INTERRUPTED: Error = Error::Invalid("a compaction was interrupted");
    let merge = |must_stop: &dyn Fn() -> bool| {
        let mut writer = RunWriter::to_file(&shared.files, indexed);
        let go_on = || if shared.stopping.load(Ordering::Relaxed) || must_stop() { Err(INTERRUPTED) } else { Ok(()) };
        merge::copy(inputs, &mut writer, go_on).and_then(|()| writer.finish())
    };
    let is_pressing = || shared.backlog.try_lock().is_some_and(|own| own.bytes >= shared.options.journal_bytes);
    let yielding = || priority::try_yielding(|work| merge(&|| work.is_starved() || is_pressing()));
    match (!is_pressing()).then(yielding).flatten() {
        None | Some(Err(Error::Invalid(_))) => merge(&|| false),
        Some(outcome) => outcome,
    }
}

/// The slices to merge into one file, and those to leave as they are.
fn plan(slices: &[Slice], needs_rewrite: impl Fn(&Slice) -> bool) -> (Vec<Slice>, Vec<Slice>) {
    let (mut inputs, mut kept): (Vec<_>, Vec<_>) =
        slices.iter().cloned().partition(|slice| slice.in_memory() || needs_rewrite(slice));
    kept.sort_by_key(|slice| Reverse(slice.digest.volume));
    let mut volumes: Vec<u64> = kept.iter().map(|slice| slice.digest.volume).collect();
    let fresh = !inputs.is_empty();
    volumes.extend(fresh.then(|| inputs.iter().map(|slice| slice.digest.volume).sum::<u64>()));
    let merged = merge::tier(volumes.into_iter(), TIER_FACTOR, TINY_VOLUME).saturating_sub(usize::from(fresh));
    inputs.extend(kept.drain(kept.len() - merged..));
    (inputs, kept)
}
