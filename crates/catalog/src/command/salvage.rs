//! Commands for when the newest copy of something is lost, or may be: going on from an older one.

use std::collections::BTreeSet;

use meander_feature::Reach;
use serde::{Deserialize, Serialize};

use crate::{ClusterError, CollectionId, CollectionState, Map, NodeId, Partition, PartitionId, Size, TableId, Version};

/// One node's copy of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyId {
    pub table: TableId,
    pub partition: PartitionId,
    pub node: NodeId,
}

/// Gives a partition no features, on `heir`.
pub(super) fn empty(partition: &mut Partition, heir: Option<NodeId>, now: Version) {
    partition.nodes = heir.into_iter().collect();
    (partition.stale, partition.task) = (Vec::new(), None);
    (partition.reach, partition.size) = (Reach::default(), Size::default());
    (partition.epoch, partition.emptied) = (now, now);
}

impl Map {
    /// Has id directories that lack ids, or list lost ones, made again from the features that are left. Their
    /// change logs start afresh.
    pub(super) fn reindex(
        &mut self,
        collections: &BTreeSet<CollectionId>,
        heirs: &mut impl Iterator<Item = NodeId>,
    ) -> Result<(), ClusterError> {
        let now = self.version;
        self.edit(
            |table, _| table.is_directory() && collections.contains(&table.collection()),
            |_, partition| empty(partition, heirs.next(), now),
        );
        for id in collections {
            let collection = self.collection_mut(*id)?;
            (collection.stage, collection.log_since) = (CollectionState::Indexing, collection.log_since.and(Some(now)));
        }
        Ok(())
    }

    /// Makes each copy its partition's only in-sync one, whatever it lacks.
    pub(super) fn salvage(&mut self, copies: &[CopyId]) -> Result<(), ClusterError> {
        for CopyId { table, partition, node } in copies.iter().filter(|copy| !copy.table.is_directory()) {
            let mut partition = Partition::clone(self.partition(*table, *partition)?);
            if !partition.nodes.contains(node) && !partition.stale.contains(node) {
                return Err(ClusterError::stale(self.version));
            }
            if let Some(task) = partition.task.take() {
                self.abort(*table, task.begun);
            }
            partition.stale.append(&mut partition.nodes);
            partition.stale.retain(|other| other != node);
            self.put(*table, Partition { nodes: vec![*node], epoch: self.version, salvaged: true, ..partition });
        }
        let mut heirs: Vec<NodeId> = self.nodes().filter(|node| node.receives()).map(|node| node.id).collect();
        if heirs.is_empty() {
            heirs.extend(copies.first().map(|copy| copy.node));
        }
        self.reindex(&copies.iter().map(|copy| copy.table.collection()).collect(), &mut heirs.into_iter().cycle())
    }

    /// The copies of a node beside which no other is in sync.
    pub fn only_copies(&self, node: NodeId) -> Vec<CopyId> {
        self.held_only_by(node).map(|(table, partition)| CopyId { table, partition: partition.id, node }).collect()
    }

    /// Ends the node's membership, and stops counting on any copy that it has.
    pub(super) fn rewind(&mut self, id: NodeId, lose: bool) -> Result<(), ClusterError> {
        let (now, only) = (self.version, self.only_copies(id));
        if !lose && !only.is_empty() {
            return Err(ClusterError::conflict(format!("it has the only copy of {} partitions", only.len())));
        }
        let node = self.node_mut(id)?;
        (node.up, node.joined) = (false, now);
        self.fail_over(id);
        self.edit(
            |_, partition| partition.nodes.contains(&id) && partition.nodes.len() > 1,
            |map, partition| {
                if partition.primary() == id {
                    partition.epoch = now;
                } else if map.roster.has_commit_times {
                    partition.evicted = now;
                }
                partition.nodes.retain(|node| *node != id);
                partition.stale.push(id);
            },
        );
        self.salvage(&only)
    }
}
