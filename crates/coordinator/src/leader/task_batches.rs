//! Taking the balancer's tasks through their steps in batches, while the cluster answers queries.
//!
//! Each new map wakes every node, which stores it and says so, and the queries that meet this are the slowest ones. So
//! tasks pause together and commit together, and nodes are sent one map for all of them. To a node that is only a slow
//! network, so no promise depends on it.

use std::sync::Arc;
use std::time::Duration;

use meander_runtime::Instant;
use parking_lot::Mutex;
use tokio::sync::watch;

/// The longest that a new map is withheld. It is also how long a task waits for others to join it.
pub const LINGER: Duration = Duration::from_millis(100);
/// Between batches the queries run undisturbed, for this long for each task of the last one.
const INTERVAL_PER_TASK: Duration = Duration::from_millis(55);
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
/// With fewer queries a second than this, the interval is shorter in proportion.
const FULL_QUERY_RATE: f64 = 500.0;

#[derive(Default)]
pub struct TaskBatches {
    /// When the next batch pauses its partitions.
    next: Mutex<Option<Instant>>,
    withheld: Arc<watch::Sender<Withheld>>,
}

#[derive(Clone, Copy, Default)]
struct Withheld {
    guards: usize,
    since: Option<Instant>,
}

/// Nodes are sent no new map while one of these lives, up to [`LINGER`].
pub struct WithholdGuard(Arc<watch::Sender<Withheld>>);

impl Drop for WithholdGuard {
    fn drop(&mut self) {
        self.0.send_if_modified(|withheld| {
            withheld.guards -= 1;
            withheld.guards == 0
        });
    }
}

impl TaskBatches {
    /// Waits until the next batch is to pause.
    pub async fn join(&self) {
        let now = Instant::now();
        let at = {
            let mut next = self.next.lock();
            let at = next.filter(|next| *next > now).unwrap_or(now + LINGER);
            *next.insert(at)
        };
        tokio::time::sleep(at.saturating_duration_since(now)).await;
    }

    /// Notes that a batch of this many tasks has ended, beside this many queries a second.
    pub fn ended(&self, tasks: usize, query_rate: f64) {
        let interval = INTERVAL_PER_TASK.saturating_mul(tasks as u32).min(LONGEST_INTERVAL);
        let interval = interval.mul_f64(if query_rate > 0.0 { (query_rate / FULL_QUERY_RATE).min(1.0) } else { 0.0 });
        let mut next = self.next.lock();
        *next = (*next).max(Some(Instant::now() + interval));
    }

    pub fn withhold(&self) -> WithholdGuard {
        self.withheld.send_if_modified(|withheld| {
            let since = if withheld.guards == 0 { Some(Instant::now()) } else { withheld.since };
            *withheld = Withheld { guards: withheld.guards + 1, since };
            false
        });
        WithholdGuard(self.withheld.clone())
    }

    /// Waits until the map may be sent.
    pub async fn released(&self) {
        let mut withheld = self.withheld.subscribe();
        let Withheld { guards: 1.., since: Some(since) } = *withheld.borrow() else { return };
        let is_released = |now: &Withheld| now.guards == 0 || now.since != Some(since);
        tokio::time::timeout(LINGER.saturating_sub(since.elapsed()), withheld.wait_for(is_released))
            .await
            .map(drop)
            .ok();
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn the_map_is_sent_when_the_last_guard_goes_or_its_time_is_up() {
        let batches = TaskBatches::default();
        let (first, second) = (batches.withhold(), batches.withhold());
        // The time cannot be up, however slowly the test runs.
        batches.withheld.send_modify(|withheld| withheld.since = Some(Instant::now() + Duration::from_secs(3600)));
        let mut released = std::pin::pin!(batches.released());
        assert!(poll!(&mut released).is_pending());
        drop(first);
        assert!(poll!(&mut released).is_pending());
        drop(second);
        // The next batch does not keep back a node that was waiting for this one.
        let _next = batches.withhold();
        assert!(poll!(&mut released).is_ready());

        let bounded = tokio::time::timeout(Duration::from_secs(60), batches.released());
        assert!(bounded.await.is_ok());
    }
}
