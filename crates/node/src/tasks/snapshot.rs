//! The moment from which a task works.

use std::sync::Arc;

use meander_catalog::{ClusterError, Map, Partition, Size, Task};
use meander_feature::Digest;
use meander_store::View;
use meander_wire::internal::TaskId;

use crate::change_log::size_without_rows;
use crate::replication::stage::digest;
use crate::state::Node;
use crate::state::tasks::tasked;

/// A task that this node is to carry out, and its partitions at one moment.
pub struct Snapshot {
    pub ticket: TaskId,
    pub task: Task,
    pub partition: Partition,
    pub map: Arc<Map>,
    pub view: View,
    /// Of the first partition; and the size of all.
    pub digest: Digest,
    pub size: Size,
}

impl Snapshot {
    pub fn take(node: &Node, ticket: TaskId) -> Result<Self, ClusterError> {
        let (map, view) = node.pin(ticket.table);
        node.admit_change()?;
        let (task, mut partitions) = tasked(&map, ticket)?;
        let mut size = Size::default();
        for partition in &partitions {
            node.comparisons.admit(&map, ticket.table, partition)?;
            let digest = digest(node, &map, &view, ticket.table, partition)?;
            size += size_without_rows(&map, &view, ticket.table, &partition.range, digest);
        }
        let partition = partitions.swap_remove(0);
        if partition.primary() != node.id() {
            return Err(ClusterError::stale(map.version));
        }
        Ok(Self {
            ticket,
            task,
            digest: digest(node, &map, &view, ticket.table, &partition)?,
            partition,
            map,
            view,
            size,
        })
    }
}
