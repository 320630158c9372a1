//! The log of slow queries.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::running::Running;
use crate::MapSource;

pub(crate) struct QueryLog {
    source: MapSource,
    /// The setting `queries.slow`, in microseconds, where every call can read it without a lock.
    threshold: AtomicU64,
}

impl QueryLog {
    pub fn new(source: MapSource) -> Self {
        Self { source, threshold: AtomicU64::new(0) }
    }

    pub fn follow_settings(&self) {
        let threshold = self.source.read(|map| map.settings().slow_query);
        self.threshold.store(threshold.as_micros().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    pub fn note(&self, call: &Running, code: &str, time: Duration) {
        if (1..=time.as_micros()).contains(&self.threshold.load(Relaxed).into()) && call.is_query() {
            let (token, text, ms) = (call.identity.name(), call.text(&self.source), time.as_millis() as u64);
            tracing::warn!(request = %call.request, token, route = call.route, code, ms, text, "slow query");
        }
    }
}
