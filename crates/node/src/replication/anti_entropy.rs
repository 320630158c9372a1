//! Which partitions' followers are due to be compared with their primary.

use std::collections::HashSet;

use meander_catalog::{Map, Partition, PartitionId, TableId, Version};

use crate::state::Node;

/// Changes whenever a partition's copies may have come apart unseen: in each epoch, and when one of its nodes restarts.
pub fn audit_epoch(map: &Map, partition: &Partition) -> Version {
    partition
        .nodes
        .iter()
        .filter_map(|node| map.node(*node).ok())
        .map(|node| node.joined)
        .fold(partition.epoch, Version::max)
}

/// Whether a partition's followers are known to have what this primary has.
pub fn is_audited(node: &Node, map: &Map, partition: &Partition) -> bool {
    partition.followers().is_empty() || node.audited.lock().get(&partition.id) == Some(&audit_epoch(map, partition))
}

/// Partitions whose followers are all up and have not been compared with this primary in the present term.
pub fn unaudited(node: &Node, map: &Map) -> Vec<(TableId, PartitionId)> {
    let id = node.id();
    let led: Vec<_> =
        map.partitions().filter(|(_, partition)| partition.primary() == id && partition.nodes.len() > 1).collect();
    let ids: HashSet<PartitionId> = led.iter().map(|(_, partition)| partition.id).collect();
    let mut audited = node.audited.lock();
    audited.retain(|id, _| ids.contains(id));
    let due = led.into_iter().filter(|(_, partition)| {
        audited.get(&partition.id) != Some(&audit_epoch(map, partition))
            && partition.nodes.iter().all(|node| map.is_up(*node))
    });
    due.map(|(table, partition)| (table, partition.id)).collect()
}
