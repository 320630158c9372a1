//! All that a daemon takes from its machine and that could differ between two runs: the clock, randomness, tasks and
//! threads, sockets, and the disk's syncs and free space.
//!
//! The daemons go through this crate, so that the simulator can run the code that ships. Without the feature
//! `simulation` each function is only the plain call. Timers are tokio's own, which the simulator already controls.

mod clock;
pub mod disk;
pub mod net;
pub mod priority;
pub mod simulation;
mod task;

pub use clock::{Instant, unix_micros, unix_time};
pub use task::{background, blocking, dedicated, spawn, task};

#[inline]
pub fn random() -> u64 {
    simulation::current().map_or_else(rand::random, |machine| machine.random())
}

/// How many threads can run at once. A simulated machine has two cores, whatever runs it.
pub fn cores() -> usize {
    simulation::current().map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), |_| 2)
}
