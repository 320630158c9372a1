//! Checking the whole cluster while it serves.
//!
//! Each primary checks its partition's copies and sums its keys. If a collection's features and its id directory come
//! to the same sum, each id has one feature. Otherwise, as during writes, each id is checked on its own, under its lock.

use std::sync::Arc;

use futures::{StreamExt, stream};
use meander_catalog::{ClusterError, Collection, CollectionState, TableId};
use meander_feature::{Digest, RangeSet};
use meander_router::RetryPolicy;
use meander_rpc::Identity;
use meander_wire::internal::{InspectDepth, InspectRequest};
use meander_wire::v1;

use crate::leader::state::LeaderState;

const AT_ONCE: usize = 4;
const PROBLEMS: usize = 200;

pub async fn verify(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::VerifyRequest,
) -> Result<v1::VerifyResponse, ClusterError> {
    let mut response = v1::VerifyResponse::default();
    for collection in leader.catalog_for(&caller).map.published() {
        let mut found = v1::VerifyResponse::default();
        check_collection(&leader, collection, &mut found).await;
        // One that was dropped or replaced meanwhile has nothing left to be wrong.
        if leader.catalog().map.collections.contains_key(&collection.id) {
            response.problems.append(&mut found.problems);
            response.replicas += found.replicas;
            response.features += found.features;
        }
    }
    let stats = leader.collect_stats(true).await.for_caller(&caller);
    for (node, report) in stats.answers() {
        let name = stats.catalog.map.node_name(node);
        response
            .problems
            .extend(report.leftovers.iter().map(|leftover| format!("node {name} has a leftover: {leftover}")));
    }
    response.problems.truncate(PROBLEMS);
    Ok(response)
}

async fn check_collection(leader: &LeaderState, collection: &Collection, found: &mut v1::VerifyResponse) {
    let [features, directory] = collection.id.tables();
    let keys = check_table(leader, features, InspectDepth::Copies, found).await;
    found.features = keys.features;
    let listed = check_table(leader, directory, InspectDepth::Copies, found).await;
    if collection.stage == CollectionState::Indexing {
        found.problems.push(format!("the id directory of {:?} is still being made again", collection.name));
    } else if keys != listed && found.problems.is_empty() {
        check_table(leader, features, InspectDepth::Ids, found).await;
        check_table(leader, directory, InspectDepth::Ids, found).await;
    }
    let catalog = leader.catalog();
    let map = &catalog.map;
    for (table, partition) in map.partitions().filter(|(table, _)| table.collection() == collection.id) {
        let live = partition.nodes.iter().filter(|node| map.is_up(**node)).count();
        if (1..collection.replicas as usize).contains(&live) {
            found.problems.push(format!(
                "{} has {live} of its {} replicas",
                map.describe(table, partition.id),
                collection.replicas
            ));
        }
    }
}

/// Inspects every partition, following them as they move and split, and gives the sum of their keys.
async fn check_table(
    leader: &LeaderState,
    table: TableId,
    depth: InspectDepth,
    found: &mut v1::VerifyResponse,
) -> Digest {
    let (mut remaining, mut keys, mut retry_policy) = (RangeSet::all(), Digest::default(), RetryPolicy::default());
    loop {
        let catalog = leader.catalog();
        let map = &catalog.map;
        let partitions = map.tables.get(&table).into_iter().flat_map(|table| table.partitions());
        let mut calls = Vec::new();
        for partition in partitions.filter(|partition| remaining.within(&partition.range).next().is_some()) {
            let request = InspectRequest { version: map.version, table, range: partition.range.clone(), depth };
            calls.push(async move {
                let answer = match map.node(partition.primary()) {
                    Ok(node) if node.up => leader.peers.call(&node.address, &request).await,
                    _ => Err(ClusterError::conflict("it has no copy on a node that is up")),
                };
                (partition, answer)
            });
        }
        if calls.is_empty() {
            return keys;
        }
        let (mut answers, mut again) = (stream::iter(calls).buffer_unordered(AT_ONCE), false);
        while let Some((partition, answer)) = answers.next().await {
            let problems = match answer {
                Ok(inspected) => {
                    retry_policy.reset();
                    keys += inspected.keys;
                    found.replicas += if table.is_directory() { 0 } else { inspected.replicas };
                    inspected.problems
                }
                Err(error) if error.is_retryable() && !retry_policy.is_exhausted(false) => {
                    again = true;
                    continue;
                }
                Err(error) => vec![error.message],
            };
            found
                .problems
                .extend(problems.iter().map(|problem| format!("{}: {problem}", map.describe(table, partition.id))));
            remaining.remove(&partition.range);
        }
        if again {
            retry_policy.pause().await;
        }
    }
}
