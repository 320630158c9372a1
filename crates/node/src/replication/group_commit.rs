//! Group commit at a primary. Writes that wait together are staged together, and share one fsync and one message to
//! each follower. None is acknowledged until every in-sync follower has it on disk, or has been evicted and has stopped
//! answering reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_catalog::{ClusterError, Command, LEASE, NodeId, PartitionId, ReplicationRefusal, TableId, Version};
use meander_feature::{Changes, Position};
use meander_wire::internal::{
    ApplyRequest, ApplyResponse, PartitionChanges, ProposeRequest, ReplicateRequest, ReplicateResponse,
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::anti_entropy::audit_epoch;
use super::stage::{Round, Touched, stage};
use crate::state::Node;
use crate::state::commit_queue::{Committed, Job, Outcome, Request};

/// A round takes no more writes once it has this many bytes.
const ROUND_BYTES: usize = 16 << 20;
/// A follower that answers pings but not this is as good as down.
const FOLLOWER_TIMEOUT: Duration = Duration::from_secs(20);

pub async fn submit(node: &Node, request: Request) -> Result<Committed, ClusterError> {
    let (reply, answer) = oneshot::channel();
    node.jobs.send(Job { request, reply }).await.ok();
    answer.await.map_err(|_| ClusterError::unavailable("the node is stopping"))?
}

/// Commits changes. Those in a partition that is paused wait for it, without holding up the others.
pub async fn apply(node: Arc<Node>, apply: ApplyRequest) -> Result<ApplyResponse, ClusterError> {
    node.map_at(apply.fence.routed).await?;
    let count = Changes(&apply.changes).count();
    let progress = Mutex::new((vec![false; count], vec![false; count], Position::default()));
    let attempt = || async {
        let done = progress.lock().0.clone();
        let Committed { outcome, evicted_at, .. } =
            submit(&node, Request::Write { apply: apply.clone(), done }).await?;
        // The wait is here so that it holds up no write to another partition.
        if evicted_at != Version(0) && node.lease_when(2 * LEASE, |lease| lease.settled >= evicted_at).await.is_none() {
            return Err(ClusterError::unavailable("a follower missed the write, and may still be answering reads"));
        }
        let (done, present, time) = &mut *progress.lock();
        *time = outcome.time.max(*time);
        outcome.applied.into_iter().for_each(|(position, found)| (done[position], present[position]) = (true, found));
        Ok(outcome.deferred.map_or(Ok(()), Err))
    };
    node.when_admitted(attempt).await?;
    let (_, present, time) = progress.into_inner();
    Ok(ApplyResponse { present: if apply.probe { present } else { Vec::new() }, time })
}

pub async fn run(node: Arc<Node>, mut queue: mpsc::Receiver<Job>) {
    while let Some(first) = queue.recv().await {
        let (mut requests, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut next = Some(first);
        while let Some(Job { request, reply }) = next {
            bytes += if let Request::Write { apply, .. } = &request { apply.changes.len() } else { 0 };
            requests.push(request);
            replies.push(reply);
            next = if bytes < ROUND_BYTES { queue.try_recv().ok() } else { None };
        }
        let results = match meander_runtime::spawn(commit(node.clone(), requests))
            .await
            .map_err(ClusterError::internal)
            .flatten()
        {
            Ok(results) => results,
            Err(error) => replies.iter().map(|_| Err(error.clone())).collect(),
        };
        replies.into_iter().zip(results).for_each(|(reply, result)| drop(reply.send(result)));
    }
}

async fn commit(node: Arc<Node>, requests: Vec<Request>) -> Result<Vec<Result<Committed, ClusterError>>, ClusterError> {
    let alone = move |node: &Node| {
        let round = stage(node, &requests);
        if round.touched.is_empty() {
            node.sync()?;
            node.log_tail.confirm();
        }
        Ok(round)
    };
    let round = node.blocking(alone).await?;
    let mut followed = Followed::default();
    if !round.touched.is_empty() {
        let (synced, replicated) = tokio::join!(node.blocking(Node::sync), replicate(&node, &round));
        followed = synced
            .and(replicated)
            .inspect_err(|_| node.audited.lock().retain(|id, _| !round.touched.contains_key(id)))?;
        node.audited
            .lock()
            .extend(round.touched.iter().map(|(id, touched)| (*id, audit_epoch(&round.map, &touched.partition))));
        node.log_tail.confirm();
    }
    let Followed { time, evicted, evicted_at } = followed;
    let committed = |outcome: Outcome| Committed {
        outcome: Outcome { time: outcome.time.max(time), ..outcome },
        evicted: evicted.clone(),
        evicted_at,
    };
    Ok(round.outcomes.into_iter().map(|outcome| outcome.map(committed)).collect())
}

/// What became of a round at the followers.
#[derive(Default)]
struct Followed {
    /// Later than the time of any read that one of them has answered, or will, without the round's writes.
    time: Position,
    evicted: Vec<(PartitionId, NodeId)>,
    evicted_at: Version,
}

/// Brings every follower along, or has it taken out of the in-sync set. A message is never sent twice.
async fn replicate(node: &Node, round: &Round) -> Result<Followed, ClusterError> {
    let Round { map, touched, .. } = round;
    let mut by_follower: BTreeMap<NodeId, Vec<&Touched>> = BTreeMap::new();
    for touched in touched.values() {
        touched
            .partition
            .followers()
            .iter()
            .for_each(|follower| by_follower.entry(*follower).or_default().push(touched));
    }
    let calls: Vec<_> = by_follower.iter().map(|(follower, touched)| send(node, round, *follower, touched)).collect();
    let (mut behind, mut followed) = (BTreeMap::<TableId, Vec<_>>::new(), Followed::default());
    for ((follower, touched), answer) in by_follower.iter().zip(join_all(calls).await) {
        let answer =
            answer.inspect_err(|error| tracing::warn!("follower {} missed a write: {error}", map.node_name(*follower)));
        followed.time = answer.iter().fold(followed.time, |time, answer| time.max(answer.time));
        for (position, Touched { table, partition, .. }) in touched.iter().enumerate() {
            match answer.as_ref().ok().and_then(|answer| answer.refusals.get(position)) {
                Some(None) => {}
                Some(Some(ReplicationRefusal::Outdated)) => {
                    return Err(ClusterError::unavailable("the partition's primary is changing"));
                }
                Some(Some(ReplicationRefusal::Differs)) | None => {
                    behind.entry(*table).or_default().push((partition.id, partition.epoch, *follower))
                }
            }
        }
    }
    node.clock.observe(followed.time)?;
    followed.evicted = behind.values().flatten().map(|(partition, _, follower)| (*partition, *follower)).collect();
    for (table, followers) in behind {
        let changed = node
            .cluster
            .call_leader(&ProposeRequest {
                cluster: map.cluster,
                command: Command::Evict { table, backups: followers },
            })
            .await?;
        if node.map_at(changed.version).await?.followers_serve(table) {
            (followed.time, followed.evicted_at) =
                (followed.time.max(node.clock.next(changed.version)), changed.version);
        }
    }
    Ok(followed)
}

async fn send(
    node: &Node,
    round: &Round,
    follower: NodeId,
    touched: &[&Touched],
) -> Result<ReplicateResponse, ClusterError> {
    let follower = round.map.node(follower)?;
    if !follower.up {
        return Err(ClusterError::unavailable("it is down"));
    }
    let (mut parts, mut changes) = (Vec::new(), Vec::new());
    for Touched { table, partition, before, changes: own, undo } in touched {
        let (range, epoch) = (partition.range.clone(), partition.epoch);
        parts.push(PartitionChanges {
            table: *table,
            partition: partition.id,
            range,
            epoch,
            task: None,
            before: *before,
            length: own.len(),
            undo: undo.iter().map(|undo| (undo.time, undo.changes.len())).collect(),
            undo_from: None,
        });
        changes.extend_from_slice(own);
        undo.iter().for_each(|undo| changes.extend_from_slice(&undo.changes));
    }
    let request = ReplicateRequest { parts, position: round.position, changes: changes.into() };
    let mut applied = node.applied.subscribe();
    tokio::select! {
        answer = node.cluster.peers.call_within(FOLLOWER_TIMEOUT, &follower.address, &request) => answer,
        _ = applied.wait_for(|map| !map.is_up(follower.id)) => Err(ClusterError::unavailable("it has gone down")),
    }
}
