//! The node's hybrid logical clock. It follows the machine's clock, but never goes back and is ahead of every time that
//! it has been told of. A time starts with a version of the map, so a new primary's times are after its predecessor's.

use meander_catalog::{ClusterError, Map, Version};
use meander_feature::Position;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// No clock reads this, and one that is set to it can still advance and be written with a year of four digits.
const MOST_MICROS: u64 = 1 << 57;
/// How far ahead of the machine's clock a reader can set this one, in a cluster that teams share.
const MOST_LEAD_MICROS: u64 = 3_600_000_000;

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

fn impossible() -> ClusterError {
    ClusterError::invalid("a request names a time that no clock can have given, or the nodes' clocks are hours apart")
}

impl Clock {
    /// A time under this version of the map, later than any that it has given or been told of.
    pub fn next(&self, version: Version) -> Position {
        Position { version: version.0, micros: self.state.lock().tick() }
    }

    /// A reader's time may be made up, and every collection on the node has this one clock.
    pub fn observe_read(&self, time: Position, map: &Map) -> Result<(), ClusterError> {
        let most = if map.roster.tokens.is_empty() {
            MOST_MICROS / 2
        } else {
            meander_runtime::unix_micros() + MOST_LEAD_MICROS
        };
        let excess = time.micros.saturating_sub(most.max(self.state.lock().micros));
        match excess {
            0 => self.observe(time),
            // Another node may have been set as far ahead as its own machine's clock allows.
            1..MOST_LEAD_MICROS => {
                Err(ClusterError::unavailable("a request names a time that is ahead of this node's clock"))
            }
            _ => Err(impossible()),
        }
    }

    pub fn observe(&self, time: Position) -> Result<(), ClusterError> {
        if time.micros > MOST_MICROS {
            return Err(impossible());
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
