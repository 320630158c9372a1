//! What a crash leaves for a primary to put right: unfinished writes, and copies that differ.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::future::join_all;
use meander_feature::Position;

use crate::id_directory;
use crate::replication::anti_entropy::unaudited;
use crate::replication::group_commit::submit;
use crate::replication::staleness_check;
use crate::state::Node;
use crate::state::commit_queue::Request;

const INTERVAL: Duration = Duration::from_millis(250);
/// A mark on a feature is left to its write for this many turns.
const MARK_TURNS: usize = 4;
/// The wait after a sweep that failed doubles up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(INTERVAL.saturating_mul(2))
    .with_max_delay(LONGEST_WAIT)
    .without_max_times();

/// What fails here is tried again in the next turn.
pub async fn run(node: Arc<Node>) {
    let sweep = async {
        let (mut wait, mut backoff) = (INTERVAL, BACKOFF.build());
        let mut turns = [Position::default(); MARK_TURNS];
        loop {
            tokio::time::sleep(wait).await;
            let marked_by = std::mem::replace(&mut turns[0], node.clock.visible(node.map().version));
            turns.rotate_left(1);
            let failure = id_directory::sweep(&node, marked_by).await.err();
            if failure.is_none() {
                backoff = BACKOFF.build();
            }
            wait = failure.as_ref().and_then(|_| backoff.next()).unwrap_or(INTERVAL);
            node.health.lock().sweep_failure = failure.filter(|_| wait == LONGEST_WAIT);
        }
    };
    let audit = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let due = unaudited(&node, &node.map());
            node.undo_log.trim();
            node.snapshots.trim();
            join_all(due.into_iter().map(|(table, id)| submit(&node, Request::Audit(table, id)))).await;
        }
    };
    tokio::join!(sweep, audit, staleness_check::run(&node));
}
