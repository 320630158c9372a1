//! Applying a new map: splitting, merging and dropping replicas until the store has the map's shape.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use meander_catalog::{Fault, FaultKind, Map, Stage, TableId};
use meander_space::KeyRange;
use meander_store::Writer;

use crate::kept;
use crate::node::{Node, fault_of};

const RETRY: Duration = Duration::from_secs(1);

/// Finishes applying the kept map, in case the last process stopped halfway.
pub fn restore(node: &Node) -> Result<(), Fault> {
    reshape(node, &mut node.store.writer(), &Map::default(), &node.map())
}

/// Applies each map that arrives. On a disk with no room even for that, the node goes on reading under the new map
/// with the store as it was, and changes nothing until it has caught up.
pub async fn follow(node: Arc<Node>) -> Result<(), Fault> {
    let (mut received, mut shaped) = (node.received.subscribe(), node.map());
    loop {
        let (old, map) = (shaped.clone(), received.borrow_and_update().clone());
        let attempt = move |node: &Node| match apply(node, &old, &map) {
            Ok(()) => Ok(map),
            Err(fault) if fault.kind == FaultKind::Full => {
                let _writer = node.store.writer();
                if !node.unshaped.swap(true, Ordering::SeqCst) {
                    tracing::warn!("serving only reads: {fault}");
                }
                node.tasks.forget_ended(&map);
                node.applied.send_replace(map);
                Ok(old)
            }
            Err(fault) => Err(fault.about("cannot apply the map")),
        };
        shaped = node.blocking(attempt).await?;
        tokio::time::timeout(RETRY, received.changed()).await.ok();
    }
}

/// The order is what makes a crash harmless: empty copies exist before the map that promises them is kept, and
/// nothing is dropped until the map that allows it is.
fn apply(node: &Node, old: &Map, map: &Arc<Map>) -> Result<(), Fault> {
    if map.version <= old.version {
        return Ok(());
    }
    let id = node.id();
    for (table, partitions) in map.tables.iter().filter(|(_, table)| table.stamp() > old.version) {
        let emptied = partitions
            .partitions()
            .iter()
            .filter(|partition| partition.emptied > old.version && partition.nodes.contains(&id));
        let empty = emptied.map(|partition| Ok((partition.range.clone(), node.store.builder()?.finish()?)));
        let contents = empty.collect::<Result<Vec<_>, _>>().map_err(fault_of)?;
        if !contents.is_empty() {
            node.store.writer().install(table.0, contents).map_err(fault_of)?;
        }
    }
    kept::save_map(&node.store, old, map)?;

    let mut writer = node.store.writer();
    let _shape = node.shape.write();
    reshape(node, &mut writer, old, map)?;
    node.tasks.forget_ended(map);
    node.unshaped.store(false, Ordering::SeqCst);
    node.applied.send_replace(map.clone());
    Ok(())
}

/// A range that the map gives this node and that it does not hold stays missing, so that reading it is an error.
fn reshape(node: &Node, writer: &mut Writer<'_>, old: &Map, map: &Map) -> Result<(), Fault> {
    let id = node.id();
    for table in node.store.tables().into_iter().map(TableId) {
        let partitions = match map.tables.get(&table) {
            Some(partitions) if partitions.stamp() <= old.version => continue,
            Some(partitions) => partitions.partitions(),
            None if map.collections.get(&table.collection()).is_some_and(|held| held.stage == Stage::Loading) => {
                continue;
            }
            None => &[],
        };
        let view = writer.pin(table.0);
        let kept = partitions.iter().filter(|partition| partition.is_kept_by(id) && view.holds(&partition.range));
        let ranges: Vec<KeyRange> = kept.map(|partition| partition.range.clone()).collect();
        writer.reshape(table.0, &ranges).map_err(fault_of)?;
    }
    Ok(())
}
