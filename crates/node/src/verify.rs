//! A node's part of `verify`: checking one partition.

use std::sync::Arc;

use futures::future::join_all;
use meander_catalog::{
    ClusterError, ClusterErrorKind, Collection, DirectoryEntry, Map, Partition, PartitionLog, TableId,
};
use meander_feature::{Action, Changes, Digest, Entry, Key, KeyRange};
use meander_geometry::wkb;
use meander_store::{Entries, View};
use meander_wire::internal::{ConfirmRequest, InspectDepth, InspectRequest, InspectResponse};

use crate::id_directory;
use crate::replication::group_commit::submit;
use crate::state::Node;
use crate::state::commit_queue::Request;

const CHUNK_BYTES: usize = 256 << 10;
/// The most problems that one partition reports.
const PROBLEMS: usize = 10;

pub async fn inspect(node: Arc<Node>, request: InspectRequest) -> Result<InspectResponse, ClusterError> {
    node.map_at(request.version).await?;
    let (table, id) = (request.table, node.id());
    let (map, view) = node.pin(table);
    let partition = map.table(table)?.holding(&request.range.start)?.clone();
    let serves =
        if request.depth == InspectDepth::Pages { partition.nodes.contains(&id) } else { partition.primary() == id };
    if partition.range != request.range || !serves {
        return Err(ClusterError::stale(map.version));
    }
    let mut inspected = match request.depth {
        InspectDepth::Ids => check_ids(&node, table, &partition.range, &view).await?,
        depth => {
            let (map, partition) = (map.clone(), partition.clone());
            node.blocking(move |node| check_copy(node, &map, table, &partition, &view, depth)).await?
        }
    };
    inspected.problems.truncate(PROBLEMS);
    if request.depth == InspectDepth::Copies {
        check_backups(&node, &map, table, &partition, &mut inspected).await?;
    }
    Ok(inspected)
}

fn check_copy(
    node: &Node,
    map: &Map,
    table: TableId,
    partition: &Partition,
    view: &View,
    depth: InspectDepth,
) -> Result<InspectResponse, ClusterError> {
    let mut inspected = InspectResponse { replicas: 1, ..InspectResponse::default() };
    if let Err(error) = view.verify(&partition.range) {
        inspected.problems.push(node.store_error(error).message);
        return Ok(inspected);
    }
    let collection = map.collection(table.collection())?;
    let (mut entries, mut done) = (view.entries(&partition.range), depth == InspectDepth::Pages);
    while !done {
        let mut chunk = Vec::new();
        done = entries.fill(&mut chunk, CHUNK_BYTES).map_err(|error| node.store_error(error))?;
        for change in Changes(&chunk) {
            let change = change?;
            let key = match (change.action, table.is_directory()) {
                (Action::Put, false) => {
                    // A marked copy may be waiting beside its key.
                    let problem = misplaced(collection, partition, &change.entry)
                        .filter(|_| !view.is_marked(&change.entry.key()));
                    inspected.problems.extend(problem.filter(|_| inspected.problems.len() < PROBLEMS));
                    change.entry.key()
                }
                (Action::Put, true) if map.has_log(table) && PartitionLog::is_row(&change.entry) => continue,
                (Action::Put, true)
                    if let DirectoryEntry::Settled(Some(place)) = DirectoryEntry::read(&change.entry.record)? =>
                {
                    place.key(change.entry.record.id())
                }
                // A mark or an intent upsets the sum, so that its id is looked at closely.
                _ => DirectoryEntry::key(change.entry.record.id()),
            };
            inspected.keys += Digest { features: u64::from(change.action == Action::Put), ..Digest::of_mark(&key) };
        }
    }
    Ok(inspected)
}

fn misplaced(collection: &Collection, partition: &Partition, entry: &Entry<'_>) -> Option<String> {
    let id = entry.record.id();
    match wkb::bounds(entry.record.geometry()) {
        Err(error) => Some(format!("feature {id} has a broken geometry: {error}")),
        Ok(bounds) if collection.layout.place(&bounds) != (entry.tile, entry.curve) => {
            Some(format!("feature {id} is at the wrong key"))
        }
        Ok(bounds) if !partition.reach.contains(&bounds) || !entry.bounds.rect().contains(&bounds) => {
            Some(format!("feature {id} lies outside the box by which it is found"))
        }
        Ok(_) => None,
    }
}

async fn check_backups(
    node: &Arc<Node>,
    map: &Map,
    table: TableId,
    partition: &Partition,
    inspected: &mut InspectResponse,
) -> Result<(), ClusterError> {
    let followers: Vec<_> = partition
        .followers()
        .iter()
        .filter_map(|follower| map.node(*follower).ok())
        .filter(|follower| follower.up)
        .collect();
    let request =
        InspectRequest { version: map.version, table, range: partition.range.clone(), depth: InspectDepth::Pages };
    let calls: Vec<_> = followers.iter().map(|follower| node.cluster.peers.call(&follower.address, &request)).collect();
    for answer in join_all(calls).await {
        let answer = answer?;
        inspected.problems.extend(answer.problems);
        inspected.replicas += answer.replicas;
    }
    if followers.is_empty() || followers.len() < partition.followers().len() {
        return Ok(());
    }
    match submit(node, Request::Audit(table, partition.id)).await {
        Ok(committed) => {
            let differing = committed.evicted.into_iter().filter(|(id, _)| *id == partition.id);
            inspected.problems.extend(differing.map(|(_, follower)| {
                format!("the copy on node {} differs from the primary's", map.node_name(follower))
            }));
        }
        Err(error) if error.kind == ClusterErrorKind::Damaged => inspected.problems.push(error.message),
        Err(error) => return Err(error),
    }
    Ok(())
}

/// The keys of the next chunk of entries, or nothing after the last.
async fn next_keys(node: &Arc<Node>, entries: &mut Option<Entries>) -> Result<Option<Vec<Key<'static>>>, ClusterError> {
    let Some(chunk) = node.next_chunk(entries, CHUNK_BYTES).await? else { return Ok(None) };
    let puts = Changes(&chunk).filter(|change| change.as_ref().map_or(true, |change| change.action == Action::Put));
    Ok(Some(puts.map(|change| Ok(change?.entry.key().into_owned())).collect::<Result<_, ClusterError>>()?))
}

async fn check_ids(
    node: &Arc<Node>,
    table: TableId,
    range: &KeyRange,
    view: &View,
) -> Result<InspectResponse, ClusterError> {
    let (collection, mut inspected) = (table.collection(), InspectResponse::default());
    let mut entries = Some(view.entries(range));
    if !table.is_directory() {
        node.cluster.resolve(collection, &view.marks(range)).await?;
    }
    while let Some(mut keys) = next_keys(node, &mut entries).await? {
        if table.is_directory() {
            keys.retain(|key| key.curve == key.id.spread());
            inspected
                .problems
                .extend(id_directory::dangling(node, collection, keys.into_iter().map(|key| key.id).collect()).await?);
            continue;
        }
        let (keys, directory_entries) =
            (&keys, keys.iter().map(|key| DirectoryEntry::key(key.id.borrowed())).collect::<Vec<_>>());
        let answers =
            node.cluster.scatter(collection.directory(), &directory_entries, |map, primary, group| async move {
                let keys = group.iter().map(|position| keys[*position].clone()).collect();
                node.cluster
                    .peers
                    .call(&map.node(primary)?.address, &ConfirmRequest { version: map.version, collection, keys })
                    .await
            });
        inspected.problems.extend(answers.await?.into_iter().flat_map(|(_, answer)| answer.problems));
    }
    Ok(inspected)
}
