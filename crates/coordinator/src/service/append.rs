//! Takes an uploaded append through its pause to its commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use meander_catalog::{
    AppendChange, AppendStep, ClusterError, ClusterErrorKind, CollectionId, Command, PlacedPartition, Version,
};
use meander_rpc::failpoint;
use meander_wire::internal::CheckAppendRequest;

use crate::leader::state::LeaderState;

/// The longest that a check may take while writes wait for it.
const PAUSE: Duration = Duration::from_secs(4);

/// Returns once no node can answer without the features. After a failure the staged collection is dropped.
pub async fn commit(
    leader: Arc<LeaderState>,
    collection: CollectionId,
    staged: CollectionId,
    tables: [Vec<PlacedPartition>; 2],
) -> Result<Version, ClusterError> {
    let outcome = run_steps(&leader, collection, staged, tables).await;
    while leader.catalog().map.collections.contains_key(&staged)
        && leader
            .propose(Command::Drop { collection: staged, hidden: true })
            .await
            .is_err_and(|own| own.kind == ClusterErrorKind::Unavailable)
    {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    // It may have been an earlier try of the same request that committed.
    let appended = leader.catalog().map.collections.get(&collection).and_then(|own| own.appended);
    let version = appended.filter(|own| own.staged == staged).map_or(outcome, |own| Ok(own.version))?;
    leader.await_settled(version).await;
    if *leader.settled.borrow() < version {
        return Err(ClusterError::unavailable("a node has yet to take up the load"));
    }
    Ok(version)
}

async fn run_steps(
    leader: &LeaderState,
    collection: CollectionId,
    staged: CollectionId,
    tables: [Vec<PlacedPartition>; 2],
) -> Result<Version, ClusterError> {
    let propose = |change| leader.propose(Command::Append { collection, change });
    // The first check reads everything while writes go on. The others read only what has been written since.
    check(leader, collection, staged, Duration::MAX).await?;
    failpoint("append.uploaded").await;
    for step in [AppendStep::Draining, AppendStep::Paused] {
        propose(AppendChange::Step { staged, step }).await?;
        check(leader, collection, staged, PAUSE).await?;
    }
    failpoint("append.paused").await;
    propose(AppendChange::Commit { staged, tables }).await
}

/// Asks every node that has an in-sync replica.
async fn check(
    leader: &LeaderState,
    collection: CollectionId,
    staged: CollectionId,
    limit: Duration,
) -> Result<(), ClusterError> {
    let map = &leader.catalog().map;
    map.appending(collection, staged)?;
    let partitions = map.partitions().filter(|(table, _)| table.collection() == collection);
    let nodes: BTreeSet<_> = partitions.flat_map(|(_, partition)| partition.nodes.iter().copied()).collect();
    let request = &CheckAppendRequest { version: map.version.0, collection: collection.0, staged: staged.0 };
    let ask = |node| async move { leader.peers.call_within(limit, &map.node(node)?.address, request).await };
    try_join_all(nodes.into_iter().map(ask)).await.map(drop)
}
