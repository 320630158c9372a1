//! A primary's part in a task. `Prepare` works from a snapshot while a *capture* collects the writes that follow it;
//! `Finish` waits for the last of those, with the partition paused, and adds them.
//!
//! Nothing here is durable: a node that restarts has its tasks aborted.

mod copy;
mod receive;
pub mod snapshot;
mod split;

use std::sync::Arc;

use meander_catalog::{ClusterError, TaskKind, TaskResult};
use meander_wire::internal::{Done, FinishRequest, FinishResponse, PrepareRequest};

use self::snapshot::Snapshot;
use crate::replication::group_commit::submit;
use crate::state::Node;
use crate::state::commit_queue::Request;
use crate::state::tasks::{WriteCapture, tasked};
pub use receive::{offer, receive};

pub async fn prepare(node: Arc<Node>, PrepareRequest { ticket }: PrepareRequest) -> Result<Done, ClusterError> {
    node.map_at(ticket.begun).await?;
    let start = move |node: &Node| {
        let _writer = node.store.writer();
        let snapshot = Snapshot::take(node, ticket)?;
        if matches!(snapshot.task.work, TaskKind::Split { .. } | TaskKind::Merge) {
            node.admit_change()?;
        }
        let mut captures = node.tasks.captures.lock();
        if captures.contains_key(&ticket.begun) {
            return Err(ClusterError::conflict("the task is being prepared already"));
        }
        captures.insert(ticket.begun, WriteCapture { ticket, segments: Vec::new(), bytes: 0, pieces: Vec::new() });
        Ok(snapshot)
    };
    let snapshot = node.blocking(start).await?;
    match snapshot.task.work {
        TaskKind::Copy { to, .. } => copy::send(&node, &snapshot, to).await?,
        TaskKind::Split { parts } => {
            let pieces = split::cut(&node, &snapshot, parts).await?;
            node.tasks.with_capture(ticket, |capture| capture.pieces = pieces)?;
        }
        TaskKind::Merge | TaskKind::Promote { .. } => {}
    }
    Ok(Done {})
}

pub async fn finish(
    node: Arc<Node>,
    FinishRequest { ticket, version }: FinishRequest,
) -> Result<FinishResponse, ClusterError> {
    let (task, partitions) = tasked(&*node.map_at(version).await?, ticket)?;
    if !task.paused {
        return Err(ClusterError::conflict("a task cannot finish before it has paused"));
    }
    if matches!(task.work, TaskKind::Split { .. })
        && partitions.iter().any(|partition| !partition.followers().is_empty())
    {
        // The new reaches are made from this copy. A follower that has a feature more must not stay in sync.
        let audit = || async { Ok(submit(&node, Request::Audit(ticket.table, ticket.partition)).await) };
        node.when_admitted(audit).await?;
    } else {
        submit(&node, Request::Barrier).await?;
    }
    if ticket.table.is_directory() {
        node.directory.await_commits().await;
    }
    let snapshot = Snapshot::take(&node, ticket)?;
    let finding = match snapshot.task.work {
        TaskKind::Copy { to, .. } => {
            copy::complete(&node, &snapshot, to).await.map(|()| TaskResult::Whole(snapshot.size))?
        }
        TaskKind::Split { .. } => TaskResult::Split(
            node.tasks.with_capture(ticket, |capture| split::widened(&capture.pieces, &capture.segments))??,
        ),
        TaskKind::Merge | TaskKind::Promote { .. } => TaskResult::Whole(snapshot.size),
    };
    Ok(FinishResponse { finding })
}
