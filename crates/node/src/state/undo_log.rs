//! What recent writes replaced, so that a read can see a table as it was at an earlier time.
//!
//! The log is kept in memory. A primary sends its records to its followers, and to the receiver of a copy. A read that
//! needs records which were dropped, or lost in a restart, fails.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{ClusterError, ClusterErrorKind, TableId};
use meander_feature::{Changes, KeyRange, Position};
use meander_runtime::Instant;
use meander_store::Store;
use meander_wire::internal::TimeSpan;
use parking_lot::Mutex;

const MOST_BYTES: usize = 64 << 20;
const LONGEST: Duration = Duration::from_secs(3600);
/// What a record takes besides its changes.
const OVERHEAD: usize = 160;

/// Changes, in key order, that make some keys what they were before a time.
#[derive(Clone)]
pub struct Undo {
    pub time: TimeSpan,
    pub changes: Bytes,
}

impl Undo {
    pub fn bytes(&self) -> usize {
        self.changes.len() + OVERHEAD
    }

    /// Takes off the changes up to the end of `range`, and gives those that are in it.
    pub fn split_off(&mut self, range: &KeyRange) -> Option<Self> {
        let (mut start, mut end) = (0, 0);
        for change in Changes(&self.changes).map_while(Result::ok) {
            let key = change.entry.key();
            if !range.ends_after(&key) {
                break;
            }
            end += change.bytes.len();
            start = if key < range.start { end } else { start };
        }
        let changes = self.changes.split_to(end).split_off(start);
        (!changes.is_empty()).then_some(Self { time: self.time, changes })
    }
}

struct Entry {
    table: TableId,
    undo: Undo,
    added: Instant,
    /// The latest time in it and in all that were added before it.
    latest_so_far: Position,
}

#[derive(Default)]
struct State {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// For each table, the time from which it has every record.
    floors: HashMap<TableId, Position>,
}

impl State {
    fn raise_floor(&mut self, table: TableId, time: Position) {
        let floor = self.floors.entry(table).or_default();
        *floor = time.max(*floor);
    }

    fn floor(&self, table: TableId) -> Position {
        self.floors.get(&table).copied().unwrap_or_default()
    }

    fn trim(&mut self) {
        while let Some(oldest) =
            self.entries.pop_front_if(|oldest| self.bytes > MOST_BYTES || oldest.added.elapsed() > LONGEST)
        {
            self.bytes -= oldest.undo.bytes();
            self.raise_floor(oldest.table, oldest.undo.time.latest);
        }
    }

    /// The records that may be later than `time`, last added first.
    fn after(&self, table: TableId, time: Position) -> Vec<Undo> {
        let recent = self.entries.iter().rev().take_while(|entry| entry.latest_so_far > time);
        let later = recent.filter(|entry| entry.table == table && entry.undo.time.latest > time);
        later.map(|entry| entry.undo.clone()).collect()
    }
}

pub struct UndoLog(Mutex<State>);

impl UndoLog {
    /// It has no record of any write that is in the store.
    pub fn new(store: &Store) -> Self {
        let floor = |table| (TableId(table), store.pin(table).position_of(&KeyRange::ALL));
        Self(Mutex::new(State { floors: store.tables().into_iter().map(floor).collect(), ..State::default() }))
    }

    pub fn add(&self, table: TableId, undo: Undo) {
        if undo.changes.is_empty() {
            return;
        }
        let mut state = self.0.lock();
        let latest_so_far =
            state.entries.back().map_or(undo.time.latest, |last| last.latest_so_far.max(undo.time.latest));
        state.bytes += undo.bytes();
        state.entries.push_back(Entry { table, undo, added: Instant::now(), latest_so_far });
        state.trim();
    }

    /// Notes that some of the table's records up to `time` are missing.
    pub fn raise_floor(&self, table: TableId, time: Position) {
        self.0.lock().raise_floor(table, time);
    }

    pub fn trim(&self) {
        self.0.lock().trim();
    }

    /// The table's records that are later than `time`.
    pub fn after(&self, table: TableId, time: Position) -> Result<Vec<Undo>, ClusterError> {
        let state = self.0.lock();
        if time < state.floor(table) { Err(too_old()) } else { Ok(state.after(table, time)) }
    }

    /// The latest records of a range, in about `most_bytes`, and the time from which they are complete.
    pub fn of_range(&self, table: TableId, range: &KeyRange, most_bytes: usize) -> (Vec<Undo>, Position) {
        let state = self.0.lock();
        let (mut floor, mut bytes, mut kept) = (state.floor(table), 0, Vec::new());
        let records = state.after(table, floor);
        drop(state);
        for undo in records.into_iter().filter_map(|mut undo| undo.split_off(range)) {
            bytes += undo.bytes();
            if bytes > most_bytes { floor = floor.max(undo.time.latest) } else { kept.push(undo) }
        }
        kept.reverse();
        (kept, floor)
    }
}

/// Appends the changes that take `ranges`, which are in order, back to `time`, given the records that are later.
pub fn rewind(
    mut later: Vec<Undo>,
    ranges: &[KeyRange],
    time: Position,
    out: &mut Vec<u8>,
) -> Result<(), ClusterError> {
    // Of several changes to a key the last one wins, and that must be the earliest.
    later.sort_by_key(|undo| Reverse(undo.time.latest));
    for mut undo in later {
        let mut rest = ranges;
        while let Some(Ok(first)) = Changes(&undo.changes).next() {
            let passed = rest.partition_point(|range| !range.ends_after(&first.entry.key()));
            let Some((range, others)) = rest[passed..].split_first() else { break };
            rest = others;
            match undo.split_off(range) {
                Some(own) if own.time.earliest <= time => return Err(too_old()),
                Some(own) => out.extend_from_slice(&own.changes),
                None => {}
            }
        }
    }
    Ok(())
}

fn too_old() -> ClusterError {
    ClusterError::new(
        ClusterErrorKind::Outdated,
        "features have been written since the query began, and a node no longer has them as they were: run it again",
    )
}
