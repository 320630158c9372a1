//! Making an id directory again from the features, after part of it was lost with a node.
//!
//! No write by id runs meanwhile. An id has two copies if a write stopped halfway, and then at least one of them
//! is marked, or if a partition has gone back to an older copy. So marked features come second and salvaged
//! partitions last, and both give way to any copy that is listed by then.

use std::collections::HashSet;
use std::sync::Arc;

use meander_catalog::{
    ClusterError, CollectionId, DirectoryEntry, KeyPrefix, Listing, Map, Partition, Revision, TableId,
};
use meander_feature::{Action, Change, Changes, Key, KeyRange, Record};
use meander_geometry::wkb;
use meander_wire::internal::{ApplyRequest, Done, ReindexRequest};

use super::copies::widen;
use super::session::{deliver, fence};
use crate::state::Node;

const CHUNK_BYTES: usize = 4 << 20;

pub async fn reindex(
    node: Arc<Node>,
    ReindexRequest { version, collection, range, marked }: ReindexRequest,
) -> Result<Done, ClusterError> {
    node.map_at(version).await?;
    let features = collection.features();
    let (map, view) = node.pin(features);
    let partitions = map.table(features)?.meeting(&range);
    partitions.iter().try_for_each(|partition| node.admit_primary(&map, features, partition))?;
    if partitions.iter().any(|partition| partition.salvaged) {
        for partition in partitions {
            list_salvaged(&node, &map, collection, partition).await?;
        }
        return Ok(Done {});
    }
    if marked {
        let marks = remove_waiting(&node, collection, &range).await?;
        return list_unless_listed(&node, collection, &marks, &marks).await;
    }
    let marks = view.marks(&range);
    let mut entries = Some(view.entries(&range));
    while let Some(chunk) = node.next_chunk(&mut entries, CHUNK_BYTES).await? {
        let mut keys =
            Changes(&chunk).map(|change| Ok(change?.entry.key())).collect::<Result<Vec<_>, ClusterError>>()?;
        keys.retain(|key| !is_among(&marks, key));
        list(&node, collection.directory(), &keys).await?;
    }
    Ok(Done {})
}

/// Removes the marked copies that wait beside their keys, and gives the others.
async fn remove_waiting(
    node: &Arc<Node>,
    id: CollectionId,
    range: &KeyRange,
) -> Result<Vec<Key<'static>>, ClusterError> {
    let range = range.clone();
    let sort = move |node: &Node| {
        let ((map, view), mut placed, mut waiting) = (node.pin(id.features()), Vec::new(), Vec::new());
        for key in view.marks(&range) {
            let record = view.get(&key).map_err(|error| node.store_error(error))?.unwrap_or_default();
            let bounds = wkb::bounds(Record::read(&record)?.geometry()).map_err(ClusterError::internal)?;
            if map.collection(id)?.layout.place(&bounds) == (key.tile, key.curve) { &mut placed } else { &mut waiting }
                .push(key);
        }
        Ok((placed, waiting))
    };
    let (placed, waiting) = node.blocking(sort).await?;
    send(node, id.features(), &waiting, |out, at| Change::at(out, Action::Remove, &waiting[at])).await?;
    Ok(placed)
}

fn is_among(sorted: &[Key<'_>], key: &Key<'_>) -> bool {
    sorted.binary_search_by(|other| other.cmp(key)).is_ok()
}

/// Lists each feature whose id has no other, and removes the rest. Those that stay lose their `marks`.
async fn list_unless_listed(
    node: &Arc<Node>,
    collection: CollectionId,
    keys: &[Key<'_>],
    marks: &[Key<'_>],
) -> Result<Done, ClusterError> {
    let directory_entries: Vec<Key<'_>> = keys.iter().map(|key| DirectoryEntry::key(key.id.borrowed())).collect();
    let (mut kept, mut ids, mut changed, mut actions) = (Vec::new(), HashSet::new(), Vec::new(), Vec::new());
    for (key, record) in keys.iter().zip(node.cluster.lookup(collection.directory(), &directory_entries).await?) {
        let listing = record.map(|record| DirectoryEntry::read(&Record::read(&record)?)).transpose()?;
        let stays = listing.is_none_or(|listing| listing == listed_at(key)) && ids.insert(&key.id);
        kept.extend(stays.then(|| key.clone()));
        if !stays || is_among(marks, key) {
            changed.push(key.clone());
            actions.push(if stays { Action::Unmark } else { Action::Remove });
        }
    }
    list(node, collection.directory(), &kept).await?;
    send(node, collection.features(), &changed, |out, at| Change::at(out, actions[at], &changed[at])).await
}

/// Lists an older copy's features, after making it readable, and widens its reach to those that had since left it.
async fn list_salvaged(
    node: &Arc<Node>,
    map: &Arc<Map>,
    collection: CollectionId,
    partition: &Arc<Partition>,
) -> Result<(), ClusterError> {
    let (own_map, own) = (map.clone(), partition.clone());
    node.blocking(move |node| make_readable(node, &own_map, collection, &own)).await?;
    let marks = remove_waiting(node, collection, &partition.range).await?;
    let mut entries = Some(node.store.pin(collection.features().0).entries(&partition.range));
    while let Some(chunk) = node.next_chunk(&mut entries, CHUNK_BYTES).await? {
        let mut puts = Changes(&chunk).collect::<Result<Vec<_>, _>>()?;
        puts.retain(|change| change.action == Action::Put);
        let boxes = puts.iter().map(|put| (put.entry.key(), put.entry.bounds.rect()));
        let outside: Vec<_> = boxes.filter(|(_, rect)| !partition.reach.contains(rect)).collect();
        if !outside.is_empty() {
            widen(node, map, collection, outside).await?;
        }
        list_unless_listed(node, collection, &puts.iter().map(|put| put.entry.key()).collect::<Vec<_>>(), &marks)
            .await?;
    }
    Ok(())
}

/// Replaces a copy that is damaged or partly missing with what can be read of it.
fn make_readable(node: &Node, map: &Map, collection: CollectionId, partition: &Partition) -> Result<(), ClusterError> {
    let (table, range) = (collection.features(), &partition.range);
    let view = node.store.pin(table.0);
    if view.holds(range) && !view.is_damaged(range) {
        return Ok(());
    }
    // Once for each salvage is enough: that copy has every partition as it was.
    let stamp = map.collection(collection)?.stamp;
    if view.is_damaged(range) && node.health.lock().set_aside_for != stamp {
        node.store
            .set_aside("the operator gave up the damaged parts of some partitions")
            .map_err(|error| node.store_error(error))?;
        node.health.lock().set_aside_for = stamp;
    }
    let sealed = node.store.readable(&view, range).map_err(|error| node.store_error(error))?;
    let (mut writer, now) = (node.store.writer(), node.map());
    if now.partition(table, partition.id)?.epoch != partition.epoch {
        return Err(ClusterError::stale(now.version));
    }
    node.admit_change()?;
    writer
        .install(table.0, vec![(range.clone(), sealed)], node.clock.next(now.version))
        .map_err(|error| node.store_error(error))?;
    drop(writer);
    node.sync()
}

fn listed_at(key: &Key<'_>) -> DirectoryEntry {
    DirectoryEntry::Settled(Some(KeyPrefix { tile: key.tile, curve: key.curve }))
}

async fn list(node: &Arc<Node>, directory: TableId, keys: &[Key<'_>]) -> Result<Done, ClusterError> {
    let directory_entries: Vec<Key<'_>> = keys.iter().map(|key| DirectoryEntry::key(key.id.borrowed())).collect();
    // The versions were lost with the directory, so every feature gets a new one.
    let map = node.map();
    let revision = match map.collection(directory.collection())?.keeps_versions() {
        true => Revision::next(None, node.clock.next(map.version), None),
        false => Revision::default(),
    };
    let listing = |key| Listing { revision: revision.clone(), ..listed_at(key).into() };
    send(node, directory, &directory_entries, |out, at| listing(&keys[at]).write(out, &keys[at].id)).await
}

async fn send(
    node: &Arc<Node>,
    table: TableId,
    keys: &[Key<'_>],
    change: impl Fn(&mut Vec<u8>, usize),
) -> Result<Done, ClusterError> {
    let send = |map: Arc<Map>, primary, group: Arc<[usize]>| {
        let mut changes = Vec::new();
        group.iter().for_each(|at| change(&mut changes, *at));
        let apply = ApplyRequest::new(fence(node, &map, None), table, changes);
        async move { deliver(node, &map, primary, apply).await }
    };
    node.cluster.scatter(table, keys, send).await.map(|_| Done {})
}
