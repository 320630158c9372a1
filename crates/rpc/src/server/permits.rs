//! Concurrency limits and load shedding. A call needs a permit, and a large request needs room as well. Callers that
//! have stopped reading or sending lose both to those that wait, so that they can fill neither the daemon nor its memory.
//!
//! tower's `ConcurrencyLimit` gives a permit back once the response's headers are sent, so it would not count a streamed
//! answer at all, and it cannot take one from a caller that has stalled.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::AbortHandle;
use meander_catalog::ClusterError;
use meander_runtime::Instant;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::running::Running;
use crate::Metrics;
use crate::limits::{ENDING_GRACE, QUEUE_SHARE, QUEUE_TIME, REQUEST_BYTES, SMALL_REQUEST_BYTES, STALLED};

/// How often a call that waits looks for a stalled one.
const EVICTION_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Permits {
    free: Arc<Semaphore>,
    queue: Semaphore,
    room: Arc<Semaphore>,
    taken: Mutex<HashMap<u64, Arc<PermitHolder>>>,
    last: AtomicU64,
    metrics: Arc<Metrics>,
}

struct PermitHolder {
    /// Since when the call has had nothing to do but wait for its caller.
    waiting: Mutex<Option<Instant>>,
    room: Mutex<Option<OwnedSemaphorePermit>>,
    end: Option<AbortHandle>,
    call: Arc<Running>,
}

/// Given back when it is dropped.
pub(crate) struct Permit {
    permits: Arc<Permits>,
    number: u64,
    holder: Arc<PermitHolder>,
    _permit: OwnedSemaphorePermit,
}

fn busy() -> ClusterError {
    ClusterError::unavailable("the daemon is busy: try again")
}

impl Permits {
    pub fn new(count: usize, metrics: &Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            free: Semaphore::new(count).into(),
            queue: Semaphore::new(count * QUEUE_SHARE),
            room: Semaphore::new(REQUEST_BYTES).into(),
            taken: Mutex::default(),
            last: AtomicU64::default(),
            metrics: metrics.clone(),
        })
    }

    /// `end` stops the task that serves the call.
    pub async fn take(self: &Arc<Self>, end: Option<AbortHandle>, call: Arc<Running>) -> Result<Permit, ClusterError> {
        let permit = match self.free.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => self.wait().await.inspect_err(|_| _ = self.metrics.refused.inc())?,
        };
        let number = self.last.fetch_add(1, Relaxed);
        let holder = Arc::new(PermitHolder { waiting: Mutex::default(), room: Mutex::default(), end, call });
        self.taken.lock().insert(number, holder.clone());
        Ok(Permit { permits: self.clone(), number, holder, _permit: permit })
    }

    async fn wait(&self) -> Result<OwnedSemaphorePermit, ClusterError> {
        let _place = self.queue.try_acquire().map_err(|_| busy())?;
        let (mut turn, began) = (std::pin::pin!(self.free.clone().acquire_owned()), Instant::now());
        while began.elapsed() < QUEUE_TIME {
            self.evict(STALLED, |_| true);
            if let Ok(permit) = tokio::time::timeout(EVICTION_INTERVAL, &mut turn).await {
                return permit.map_err(|_| busy());
            }
        }
        Err(busy())
    }

    /// Ends every call that has waited this long for its caller.
    pub fn evict_all(&self, timeout: Duration) {
        while self.evict(timeout, |_| true) {}
    }

    /// Ends the call that has waited longest, if that is long enough.
    fn evict(&self, timeout: Duration, qualifies: impl Fn(&PermitHolder) -> bool) -> bool {
        let mut taken = self.taken.lock();
        let candidates = taken.iter().filter(|(_, holder)| qualifies(holder));
        let longest = candidates.filter_map(|(number, holder)| Some(((*holder.waiting.lock())?, *number))).min();
        let stalled = longest.filter(|(since, _)| since.elapsed() >= timeout);
        let Some(holder) = stalled.and_then(|(_, number)| taken.remove(&number)) else { return false };
        holder.end.iter().for_each(AbortHandle::abort);
        self.metrics.evicted.inc();
        true
    }

    pub fn running(&self) -> Vec<Arc<Running>> {
        self.taken.lock().values().map(|holder| holder.call.clone()).collect()
    }

    /// Ends calls with an error. One whose caller does not read it is cut off.
    pub fn end(&self, is_chosen: impl Fn(&Running) -> bool, error: &ClusterError) {
        let holders = Vec::from_iter(self.taken.lock().values().cloned());
        for holder in holders.iter().filter(|holder| is_chosen(&holder.call)) {
            holder.call.end(error.clone());
            let holder = Arc::downgrade(holder);
            meander_runtime::spawn(async move {
                tokio::time::sleep(ENDING_GRACE).await;
                holder.upgrade().iter().flat_map(|holder| &holder.end).for_each(AbortHandle::abort);
            });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.taken.lock().is_empty()
    }
}

impl Permit {
    pub fn set_waiting(&self, waiting: bool) {
        let mut since = self.holder.waiting.lock();
        *since = waiting.then(|| since.unwrap_or_else(Instant::now));
    }

    /// Makes room for the call's next request message, in place of the last.
    pub fn reserve(&self, bytes: u32) -> Result<(), ClusterError> {
        self.holder.room.lock().take();
        if bytes as usize > SMALL_REQUEST_BYTES {
            let room = self.permits.room.clone().try_acquire_many_owned(bytes).map_err(|_| {
                self.permits.evict(STALLED, |holder| holder.room.lock().is_some());
                self.permits.metrics.refused.inc();
                busy()
            })?;
            *self.holder.room.lock() = Some(room);
        }
        Ok(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.permits.taken.lock().remove(&self.number);
    }
}
