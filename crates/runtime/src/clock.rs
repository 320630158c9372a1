//! The machine's two clocks.

use std::ops::{Add, AddAssign};
use std::time::{Duration, SystemTime};

use crate::simulation;

/// A moment on the clock that never goes back. Unlike the standard type, it cannot read the real clock by mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(std::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Self {
        Self(simulation::current().map_or_else(std::time::Instant::now, |machine| machine.now()))
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        Self::now().saturating_duration_since(*self)
    }

    pub fn checked_sub(&self, span: Duration) -> Option<Self> {
        self.0.checked_sub(span).map(Self)
    }

    #[inline]
    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        self.0 += span;
    }
}

/// The time since 1970. It may jump, and differs between machines.
pub fn unix_time() -> Duration {
    let real = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    simulation::current().map_or_else(real, |machine| machine.unix_time())
}

#[inline]
pub fn unix_micros() -> u64 {
    unix_time().as_micros() as u64
}
