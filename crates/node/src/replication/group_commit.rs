//! Group commit at a primary. Writes that wait together are staged together, and share one fsync and one message to
//! each follower. None is acknowledged until every in-sync follower has it on disk, or is no longer in sync.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_catalog::{ClusterError, Command, NodeId, PartitionId, ReplicationRefusal, TableId};
use meander_feature::{Changes, Position};
use meander_wire::internal::{ApplyRequest, ApplyResponse, PartitionChanges, ProposeRequest, ReplicateRequest};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::anti_entropy::audit_epoch;
use super::stage::{Round, Touched, stage};
use crate::state::Node;
use crate::state::commit_queue::{Committed, Job, Request};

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
        let outcome = submit(&node, Request::Write { apply: apply.clone(), done }).await?.outcome;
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
    let mut evicted = Vec::new();
    if !round.touched.is_empty() {
        let (synced, replicated) = tokio::join!(node.blocking(Node::sync), replicate(&node, &round));
        evicted = synced
            .and(replicated)
            .inspect_err(|_| node.audited.lock().retain(|id, _| !round.touched.contains_key(id)))?;
        node.audited
            .lock()
            .extend(round.touched.iter().map(|(id, touched)| (*id, audit_epoch(&round.map, &touched.partition))));
        node.log_tail.confirm();
    }
    Ok(round
        .outcomes
        .into_iter()
        .map(|outcome| Ok(Committed { outcome: outcome?, evicted: evicted.clone() }))
        .collect())
}

/// Brings every follower along, or has it taken out of the in-sync set. A message is never sent twice.
async fn replicate(node: &Node, round: &Round) -> Result<Vec<(PartitionId, NodeId)>, ClusterError> {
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
    let mut behind: BTreeMap<TableId, Vec<_>> = BTreeMap::new();
    for ((follower, touched), answer) in by_follower.iter().zip(join_all(calls).await) {
        let refusals =
            answer.inspect_err(|error| tracing::warn!("follower {} missed a write: {error}", map.node_name(*follower)));
        for (position, Touched { table, partition, .. }) in touched.iter().enumerate() {
            match refusals.as_ref().ok().and_then(|refusals| refusals.get(position)) {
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
    let evicted = behind.values().flatten().map(|(partition, _, follower)| (*partition, *follower)).collect();
    for (table, followers) in behind {
        let changed = node
            .cluster
            .call_leader(&ProposeRequest {
                cluster: map.cluster,
                command: Command::Evict { table, backups: followers },
            })
            .await?;
        node.map_at(changed.version).await?;
    }
    Ok(evicted)
}

async fn send(
    node: &Node,
    round: &Round,
    follower: NodeId,
    touched: &[&Touched],
) -> Result<Vec<Option<ReplicationRefusal>>, ClusterError> {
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
        answer = node.cluster.peers.call_within(FOLLOWER_TIMEOUT, &follower.address, &request) => Ok(answer?.refusals),
        _ = applied.wait_for(|map| !map.is_up(follower.id)) => Err(ClusterError::unavailable("it has gone down")),
    }
}
