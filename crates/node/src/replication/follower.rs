//! Following a primary. Changes are taken only onto a copy that is exactly what the primary's was before them.

use std::collections::BTreeMap;
use std::sync::Arc;

use meander_catalog::{ClusterError, Map, NodeId, ReplicationRefusal, TableId, Version};
use meander_store::View;
use meander_wire::internal::{PartitionChanges, ReplicateRequest, ReplicateResponse};

use crate::state::undo_log::Undo;
use crate::state::{CATCH_UP, Node};

pub async fn replicate(
    node: Arc<Node>,
    ReplicateRequest { parts, changes, position }: ReplicateRequest,
) -> Result<ReplicateResponse, ClusterError> {
    // Its times must come after the changes, and after those of the reads that an earlier process of this node answered.
    let least = Version(position.version).max(joined(&node).await?);
    node.map_at(parts.iter().map(|part| part.task.unwrap_or(part.epoch)).fold(least, Version::max)).await?;
    node.clock.observe(position)?;
    let follow = move |node: &Node| {
        let mut writer = node.store.writer();
        let (map, mut rest) = (node.map(), &changes[..]);
        let mut taken: BTreeMap<TableId, Vec<u8>> = BTreeMap::new();
        let mut refusals = Vec::new();
        for part in &parts {
            let mut take = |length| {
                rest.split_off(..length).ok_or_else(|| ClusterError::invalid("a primary's changes are cut short"))
            };
            let own = take(part.length)?;
            let undo =
                part.undo.iter().map(|&(time, length)| Ok(Undo { time, changes: take(length)?.to_vec().into() }));
            let undo = undo.collect::<Result<_, ClusterError>>()?;
            let refusal = check(&map, node.id(), &writer.pin(part.table.0), part).err();
            if refusal.is_none() {
                node.comparisons.prove(part.table, &part.range);
                keep_undo(node, part, undo)?;
                taken.entry(part.table).or_default().extend_from_slice(own);
            }
            refusals.push(refusal);
        }
        for (table, changes) in taken.into_iter().filter(|(_, changes)| !changes.is_empty()) {
            node.admit_write(table, &changes)?;
            writer.write(table.0, changes.into(), position).map_err(|error| node.store_error(error))?;
        }
        let time = node.clock.next(map.version);
        drop(writer);
        node.sync()?;
        Ok(ReplicateResponse { refusals, time })
    };
    node.blocking(follow).await
}

/// The version of the map at which this process joined the cluster.
async fn joined(node: &Node) -> Result<Version, ClusterError> {
    let lease = node.lease_when(CATCH_UP, |lease| lease.joined != Version(0)).await;
    lease.map(|lease| lease.joined).ok_or_else(|| node.explain(ClusterError::unavailable("the node has yet to join")))
}

/// The clock is kept ahead of them, so that the node can always serve a read at its own time.
fn keep_undo(node: &Node, part: &PartitionChanges, records: Vec<Undo>) -> Result<(), ClusterError> {
    if let Some(floor) = part.undo_from {
        node.clock.observe(floor)?;
        node.undo_log.raise_floor(part.table, floor);
    }
    for undo in records {
        node.clock.observe(undo.time.latest)?;
        node.undo_log.add(part.table, undo);
    }
    Ok(())
}

fn check(map: &Map, node: NodeId, view: &View, part: &PartitionChanges) -> Result<(), ReplicationRefusal> {
    let partition = map
        .table(part.table)
        .and_then(|table| table.holding(&part.range.start))
        .map_err(|_| ReplicationRefusal::Outdated)?;
    partition.admit_follower(node, part.partition, part.epoch, part.task)?;
    if view.digest(&partition.range) == Some(part.before) { Ok(()) } else { Err(ReplicationRefusal::Differs) }
}
