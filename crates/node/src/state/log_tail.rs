//! How far the change logs on this node are safe to read. A row is in the store before it is on every disk.

use std::collections::BTreeMap;
use std::time::Duration;

use meander_catalog::{CollectionId, Map};
use meander_feature::Position;
use meander_runtime::Instant;
use tokio::sync::watch;

/// A reader asks more often than this, even when nothing is written.
const READER_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct LogTail(watch::Sender<State>);

#[derive(Default)]
struct State {
    /// The collection and the time of each write of rows whose group commit has not ended, in order.
    staged: Vec<(CollectionId, Position)>,
    /// Each collection's last row that is on disk.
    latest: BTreeMap<CollectionId, Position>,
    /// When each collection's log was last read.
    read: BTreeMap<CollectionId, Instant>,
}

impl LogTail {
    /// Notes rows before they can be seen.
    pub fn stage(&self, collection: CollectionId, time: Position) {
        self.0.send_if_modified(|state| {
            state.staged.push((collection, time));
            false
        });
    }

    /// Notes that all rows are on this disk, and with every follower that is still taken to be audited.
    pub fn confirm(&self) {
        self.0.send_if_modified(|State { staged, latest, .. }| {
            let has_rows = !staged.is_empty();
            latest.extend(staged.drain(..));
            has_rows
        });
    }

    /// A time up to which every row is confirmed, given one up to which every write is visible.
    pub fn confirmed(&self, visible: Position) -> Position {
        let first = self.0.borrow().staged.first().map(|(_, time)| Position { micros: time.micros - 1, ..*time });
        first.map_or(visible, |before| before.min(visible))
    }

    /// Waits for a row that is later than `time`, and gives the time of the last.
    pub async fn after(&self, collection: CollectionId, time: Position) -> Position {
        let latest = |state: &State| state.latest.get(&collection).copied().unwrap_or_default();
        self.0.subscribe().wait_for(|state| latest(state) > time).await.map_or(time, |state| latest(&state))
    }

    pub fn note_reader(&self, collection: CollectionId) {
        self.0.send_if_modified(|state| {
            state.read.insert(collection, Instant::now());
            false
        });
    }

    pub fn has_reader(&self, collection: CollectionId) -> bool {
        self.0.borrow().read.get(&collection).is_some_and(|read| read.elapsed() < READER_GAP)
    }

    pub fn forget_dropped(&self, map: &Map) {
        self.0.send_if_modified(|state| {
            state.latest.retain(|id, _| map.collections.contains_key(id));
            state.read.retain(|id, _| map.collections.contains_key(id));
            false
        });
    }
}
