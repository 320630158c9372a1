//! Admission. A call needs a seat, and a large request needs room as well. Callers that have stopped reading or
//! sending lose both to those that wait, so that they can fill neither the daemon nor its memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::AbortHandle;
use meander_catalog::Fault;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Metrics;
use crate::limits::{QUEUE_SHARE, QUEUE_TIME, REQUEST_BYTES, SMALL_REQUEST_BYTES, STALLED};

/// How often a call that waits looks for a stalled one.
const LOOK: Duration = Duration::from_millis(100);

pub(crate) struct Seats {
    free: Arc<Semaphore>,
    queue: Semaphore,
    room: Arc<Semaphore>,
    taken: Mutex<HashMap<u64, Arc<Occupant>>>,
    last: AtomicU64,
    metrics: Arc<Metrics>,
}

struct Occupant {
    /// Since when the call has had nothing to do but wait for its caller.
    waiting: Mutex<Option<Instant>>,
    room: Mutex<Option<OwnedSemaphorePermit>>,
    end: Option<AbortHandle>,
}

/// Given back when it is dropped.
pub(crate) struct Seat {
    seats: Arc<Seats>,
    number: u64,
    occupant: Arc<Occupant>,
    _permit: OwnedSemaphorePermit,
}

fn busy() -> Fault {
    Fault::unavailable("the daemon is busy: try again")
}

impl Seats {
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
    pub async fn take(self: &Arc<Self>, end: Option<AbortHandle>) -> Result<Seat, Fault> {
        let permit = match self.free.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => self.wait().await.inspect_err(|_| _ = self.metrics.refused.inc())?,
        };
        let number = self.last.fetch_add(1, Relaxed);
        let occupant = Arc::new(Occupant { waiting: Mutex::default(), room: Mutex::default(), end });
        self.taken.lock().insert(number, occupant.clone());
        Ok(Seat { seats: self.clone(), number, occupant, _permit: permit })
    }

    async fn wait(&self) -> Result<OwnedSemaphorePermit, Fault> {
        let _place = self.queue.try_acquire().map_err(|_| busy())?;
        let (mut turn, began) = (std::pin::pin!(self.free.clone().acquire_owned()), Instant::now());
        while began.elapsed() < QUEUE_TIME {
            self.evict(STALLED, |_| true);
            if let Ok(permit) = tokio::time::timeout(LOOK, &mut turn).await {
                return permit.map_err(|_| busy());
            }
        }
        Err(busy())
    }

    /// Ends every call that has waited this long for its caller.
    pub fn evict_all(&self, patience: Duration) {
        while self.evict(patience, |_| true) {}
    }

    /// Ends the call that has waited longest, if that is long enough.
    fn evict(&self, patience: Duration, qualifies: impl Fn(&Occupant) -> bool) -> bool {
        let mut taken = self.taken.lock();
        let candidates = taken.iter().filter(|(_, occupant)| qualifies(occupant));
        let longest = candidates.filter_map(|(number, occupant)| Some(((*occupant.waiting.lock())?, *number))).min();
        let stalled = longest.filter(|(since, _)| since.elapsed() >= patience);
        let Some(occupant) = stalled.and_then(|(_, number)| taken.remove(&number)) else { return false };
        occupant.end.iter().for_each(AbortHandle::abort);
        self.metrics.evicted.inc();
        true
    }

    pub fn is_empty(&self) -> bool {
        self.taken.lock().is_empty()
    }
}

impl Seat {
    pub fn set_waiting(&self, waiting: bool) {
        let mut since = self.occupant.waiting.lock();
        *since = waiting.then(|| since.unwrap_or_else(Instant::now));
    }

    /// Makes room for the call's next request message, in place of the last.
    pub fn reserve(&self, bytes: u32) -> Result<(), Fault> {
        self.occupant.room.lock().take();
        if bytes as usize > SMALL_REQUEST_BYTES {
            let room = self.seats.room.clone().try_acquire_many_owned(bytes).map_err(|_| {
                self.seats.evict(STALLED, |occupant| occupant.room.lock().is_some());
                self.seats.metrics.refused.inc();
                busy()
            })?;
            *self.occupant.room.lock() = Some(room);
        }
        Ok(())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.taken.lock().remove(&self.number);
    }
}
