//! The node's hybrid logical clock. It follows the machine's clock, but never goes back and is ahead of every time that
//! it has been told of. A time starts with a version of the map, so a new primary's times are after its predecessor's.

use meander_catalog::{ClusterError, Version};
use meander_feature::Position;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// No clock reads this, and one that is set to it can still advance and be written with a year of four digits.
const MOST_MICROS: u64 = 1 << 57;

#[derive(Default)]
pub struct Clock {
    state: Mutex<State>,
    /// Told whenever a [`TimedWrite`] ends.
    pub written: Notify,
}

#[derive(Default)]
struct State {
    micros: u64,
    /// The time of the write that is being applied.
    applying: Option<u64>,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.micros = meander_runtime::unix_micros().max(self.micros + 1);
        self.micros
    }
}

/// A write that has its time, and may not be visible until this is dropped.
pub struct TimedWrite<'a> {
    clock: &'a Clock,
    pub time: Position,
}

impl Drop for TimedWrite<'_> {
    fn drop(&mut self) {
        self.clock.state.lock().applying = None;
        self.clock.written.notify_waiters();
    }
}

impl Clock {
    /// A time under this version of the map, later than any that it has given or been told of.
    pub fn next(&self, version: Version) -> Position {
        Position { version: version.0, micros: self.state.lock().tick() }
    }

    pub fn observe(&self, time: Position) -> Result<(), ClusterError> {
        if time.micros > MOST_MICROS {
            return Err(ClusterError::invalid("a request names a time that no clock can have given"));
        }
        let mut state = self.state.lock();
        state.micros = state.micros.max(time.micros);
        Ok(())
    }

    /// The caller holds the writer lock until the write has ended.
    pub fn begin_write(&self, version: Version) -> TimedWrite<'_> {
        let mut state = self.state.lock();
        let micros = state.tick();
        state.applying = Some(micros);
        TimedWrite { clock: self, time: Position { version: version.0, micros } }
    }

    /// A time up to which every write is visible. Any other write has, or will get, a later one.
    pub fn visible(&self, version: Version) -> Position {
        let mut state = self.state.lock();
        let micros = state.applying.map_or_else(|| state.tick(), |micros| micros - 1);
        Position { version: version.0, micros }
    }
}
