//! Applying a new map: splitting, merging and dropping replicas until the store has the map's shape.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use meander_catalog::{ClusterError, ClusterErrorKind, CollectionState, Map, Partition, TableId, Version};
use meander_feature::KeyRange;
use meander_store::{Sealed, Writer};

use crate::append;
use crate::disk::metadata;
use crate::error::from_store_error;
use crate::state::Node;

const RETRY: Duration = Duration::from_secs(1);

/// Applies each map that arrives. On a disk with no room even for that, the node goes on reading under the new map
/// with the store as it was, and changes nothing until it has caught up.
pub async fn follow(node: Arc<Node>) -> Result<(), ClusterError> {
    let (mut received, mut shaped) = (node.received.subscribe(), node.map());
    // Nothing is dropped by the map that the directory kept, which no coordinator has vouched for. The first one that
    // arrives is applied whole, in case the last process stopped halfway.
    let kept = shaped.version;
    loop {
        let (old, map) = (shaped.clone(), received.borrow_and_update().clone());
        let attempt = move |node: &Node| match apply(node, &old, &map, old.version == kept) {
            Ok(()) => Ok(map),
            Err(error) if error.kind == ClusterErrorKind::Full => {
                let _writer = node.store.writer();
                if !node.is_unreconciled.swap(true, Ordering::SeqCst) {
                    tracing::warn!("serving only reads: {error}");
                }
                node.tasks.forget_ended(&map);
                node.applied.send_replace(map);
                Ok(old)
            }
            Err(error) => Err(error.about("cannot apply the map")),
        };
        shaped = node.blocking(attempt).await?;
        tokio::time::timeout(RETRY, received.changed()).await.ok();
    }
}

/// The order is what makes a crash harmless: empty copies exist before the map that promises them is kept, and
/// nothing is dropped until the map that allows it is.
fn apply(node: &Node, old: &Map, map: &Arc<Map>, is_first: bool) -> Result<(), ClusterError> {
    if map.version <= old.version {
        return Ok(());
    }
    let id = node.id();
    // The undo log cannot take an append back out.
    for (collection, appended) in map.collections.values().filter_map(|own| Some((own.id, own.appended?))) {
        node.undo_log.raise_floor(collection.features(), appended.time());
    }
    for (table, partitions) in map.tables.iter().filter(|(_, table)| table.stamp() > old.version) {
        let view = node.store.pin(table.0);
        for Partition { range, emptied, nodes, .. } in partitions.partitions().iter().map(|partition| &**partition) {
            // A copy that has been written to since it was emptied is not emptied again, however old the kept map is.
            if *emptied > old.version && nodes.contains(&id) && view.position_of(range).version < emptied.0 {
                let position = node.clock.next(Version(emptied.0 - 1));
                node.store
                    .writer()
                    .install(table.0, vec![(range.clone(), Sealed::empty())], position)
                    .map_err(from_store_error)?;
            }
        }
    }
    metadata::save_map(&node.store, old, map)?;

    let mut writer = node.store.writer();
    let _shape = node.shape.write();
    append::take_over(node, &mut writer, map)?;
    reshape(node, &mut writer, if is_first { Version(0) } else { old.version }, map)?;
    node.store.set_indexes(indexed_fields(map));
    node.tasks.forget_ended(map);
    node.is_unreconciled.store(false, Ordering::SeqCst);
    node.applied.send_replace(map.clone());
    Ok(())
}

/// A collection that is being loaded has no fields yet, so its files keep the indexes that the loader asked for.
fn indexed_fields(map: &Map) -> BTreeMap<meander_store::TableId, Vec<u32>> {
    map.published().map(|own| (own.id.features().0, own.indexed_positions())).collect()
}

/// A range that the map gives this node and that it does not hold stays missing, so that reading it is an error.
fn reshape(node: &Node, writer: &mut Writer<'_>, since: Version, map: &Map) -> Result<(), ClusterError> {
    let id = node.id();
    for table in node.store.tables().into_iter().map(TableId) {
        let partitions = match map.tables.get(&table) {
            Some(partitions) if partitions.stamp() <= since => continue,
            Some(partitions) => partitions.partitions(),
            None if map
                .collections
                .get(&table.collection())
                .is_some_and(|held| held.stage == CollectionState::Loading) =>
            {
                continue;
            }
            // Only a map that has had the collection can say that it was dropped.
            None if !map.has_had(table.collection()) => continue,
            None => &[],
        };
        let view = writer.pin(table.0);
        let mut ranges: Vec<KeyRange> = Vec::new();
        for Partition { range, .. } in partitions.iter().map(|partition| &**partition).filter(|own| own.is_kept_by(id))
        {
            match view.holds(range) {
                true => ranges.push(range.clone()),
                false => ranges.extend(view.replicas().filter_map(|(held, _)| held.intersection(range))),
            }
        }
        writer.reshape(table.0, &ranges).map_err(from_store_error)?;
    }
    Ok(())
}
