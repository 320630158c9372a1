//! What the primary of part of an id directory keeps in memory.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use meander_catalog::FencingTerms;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::id_locks::Locks;

/// The most bytes of writes under way at once. More wait their turn.
pub const BUDGET: usize = 256 << 20;

/// The longest that a task or a stop waits for commits.
const COMMITS: Duration = Duration::from_secs(3);

pub struct Directory {
    pub locks: Locks,
    /// Raised whenever a write gets no clear answer, so that it cannot take effect after its successors.
    pub term: AtomicU64,
    /// The highest term from each client that has sent writes here.
    pub clients: Mutex<FencingTerms<u64, u64>>,
    pub budget: Arc<Semaphore>,
    /// When a small write was last acknowledged.
    pub last_acknowledged: Mutex<Option<Instant>>,
    /// When the small writes that have put off their last steps take them.
    pub next_cleanup: Mutex<Option<Instant>>,
    /// Each write holds a receiver from its intent to its commit, and is hurried by a change.
    pub uncommitted: Mutex<watch::Sender<()>>,
}

impl Default for Directory {
    fn default() -> Self {
        Self {
            locks: Locks::default(),
            term: AtomicU64::new(0),
            clients: Mutex::default(),
            budget: Arc::new(Semaphore::new(BUDGET)),
            last_acknowledged: Mutex::default(),
            next_cleanup: Mutex::default(),
            uncommitted: Mutex::default(),
        }
    }
}

impl Directory {
    /// Has the writes with an intent commit before another primary takes over. That one would have to give them new
    /// commit times, and could not serve the reads in between.
    pub async fn await_commits(&self) {
        let writes = std::mem::take(&mut *self.uncommitted.lock());
        writes.send_replace(());
        tokio::time::timeout(COMMITS, writes.closed()).await.ok();
    }
}
