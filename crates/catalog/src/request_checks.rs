//! What a node may serve and accept under its map. These checks are what keeps answers exact while the map changes.

use std::sync::Arc;

use meander_feature::KeyRange;
use serde::{Deserialize, Serialize};

use crate::lease::check::LeaseState;
use crate::{
    ClusterError, ClusterId, Collection, CollectionId, CollectionState, Map, NodeId, Partition, PartitionId, TableId,
    Version,
};

/// The map that a reader routed by.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ReadContext {
    pub cluster: ClusterId,
    pub version: Version,
    /// Since the query began, a node with a lease has shown that this map hides no acknowledged write.
    pub confirmed: bool,
    pub allow_stale: bool,
    /// A follower may answer. Only a read that visits each key once says so: a put in place reaches a follower after
    /// its time, so two visits at one time could see two states.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub any_replica: bool,
}

/// Who sends a write, and what it knew. A write that arrives late is told by this from the ones that overtook it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WriteFence {
    pub sender: NodeId,
    /// The map by which the sender chose this node.
    pub routed: Version,
    /// The map under which it read the id directory; absent while the directory is being made again.
    pub listed: Option<Version>,
    /// When the sender's process joined, and how many of its writes have had no clear answer.
    pub term: (Version, u64),
}

/// Why a copy does not take its primary's changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicationRefusal {
    /// Under the node's map, the sender is not its primary.
    Outdated,
    /// The node's copy is not the primary's.
    Differs,
}

impl Partition {
    /// Admits changes that a primary sent for `id` in `epoch`: to a follower, or to the receiver of the task begun at `task`.
    pub fn admit_follower(
        &self,
        node: NodeId,
        id: PartitionId,
        epoch: Version,
        task: Option<Version>,
    ) -> Result<(), ReplicationRefusal> {
        if self.id != id || self.epoch != epoch {
            return Err(ReplicationRefusal::Outdated);
        }
        let follows = match task {
            Some(begun) => self.task.is_some_and(|task| task.begun == begun) && self.receiver() == Some(node),
            None => self.followers().contains(&node),
        };
        if follows { Ok(()) } else { Err(ReplicationRefusal::Differs) }
    }
}

impl Map {
    /// Whether the table's followers may answer reads.
    pub fn followers_serve(&self, table: TableId) -> bool {
        self.roster.has_commit_times && !table.is_directory()
    }

    /// Admits a read of `ranges`, and says whether its answer may be stale.
    pub fn admit_read(
        &self,
        lease_state: &LeaseState,
        seen: &ReadContext,
        table: TableId,
        ranges: &[KeyRange],
    ) -> Result<bool, ClusterError> {
        if seen.cluster != self.cluster {
            return Err(ClusterError::conflict(format!(
                "node {} is in another cluster",
                self.node_name(lease_state.node)
            )));
        }
        if !seen.allow_stale {
            self.admit_serving(lease_state)?;
        }
        let collection = self.collection(table.collection())?;
        let (any_replica, table) = (seen.any_replica && self.followers_serve(table), self.table(table)?);
        if collection.stage == CollectionState::Indexing
            && table.partitions().iter().any(|partition| partition.salvaged)
        {
            let name = &collection.name;
            return Err(ClusterError::unavailable(format!(
                "{name:?} is being put in order, after going back to older copies"
            )));
        }
        let hides_writes = !seen.confirmed && seen.version < collection.stamp.max(table.widened());
        let mut partitions = ranges.iter().flat_map(|range| table.meeting(range));
        let may_answer = |partition: &Arc<Partition>| {
            partition.primary() == lease_state.node || any_replica && partition.nodes.contains(&lease_state.node)
        };
        if hides_writes || !partitions.all(may_answer) {
            return Err(ClusterError::stale(self.version));
        }
        Ok(!self.is_current(lease_state))
    }

    /// Admits a request whose names and positions are from the map `routed`, and gives its collection.
    pub fn admit_names(&self, routed: Version, id: CollectionId) -> Result<&Arc<Collection>, ClusterError> {
        Some(self.collection(id)?).filter(|own| own.altered <= routed).ok_or_else(|| ClusterError::stale(self.version))
    }

    /// Admits acting as a partition's primary: every earlier primary has stopped, and so has every evicted follower.
    pub fn admit_primary(
        &self,
        lease_state: &LeaseState,
        table: TableId,
        partition: &Partition,
    ) -> Result<(), ClusterError> {
        self.admit_serving(lease_state)?;
        if partition.primary() != lease_state.node {
            return Err(ClusterError::stale(self.version));
        }
        let changed = partition.epoch.max(partition.evicted).max(partition.widened);
        if lease_state.settled < changed.max(self.collection(table.collection())?.stamp) {
            let partition = self.describe(table, partition.id);
            return Err(ClusterError::unavailable(format!("a change to {partition} has yet to reach every node")));
        }
        Ok(())
    }

    /// Admits a write that was routed in the partition's present epoch. One from an earlier epoch may have been sent
    /// again to another process, and overtaken there.
    pub fn admit_routed(&self, routed: Version, partition: &Partition) -> Result<(), ClusterError> {
        if routed < partition.epoch { Err(ClusterError::stale(self.version)) } else { Ok(()) }
    }

    /// Admits a write at a partition's primary. Each id in it must also pass [`Map::admit_sender`].
    pub fn admit_write(
        &self,
        lease_state: &LeaseState,
        fence: &WriteFence,
        table: TableId,
        partition: &Partition,
    ) -> Result<(), ClusterError> {
        let indexing = self.collection(table.collection())?.stage == CollectionState::Indexing;
        self.admit_routed(fence.routed, partition)?;
        self.admit_versioning(fence, table.collection())?;
        if indexing != fence.listed.is_none() {
            return Err(ClusterError::stale(self.version));
        }
        self.admit_primary(lease_state, table, partition)?;
        if self.is_paused(table, partition) {
            return Err(ClusterError::unavailable(format!("{} is paused", self.describe(table, partition.id))));
        }
        Ok(())
    }

    /// Whether a task or an append keeps the partition from taking writes.
    pub fn is_paused(&self, table: TableId, partition: &Partition) -> bool {
        let appending = self.collections.get(&table.collection()).and_then(|own| own.appending);
        partition.task.is_some_and(|task| task.paused) || appending.is_some_and(|own| own.step.pauses(table))
    }

    /// Refuses a write that began before its collection kept versions, changes or write times, and so would leave those out.
    pub fn admit_versioning(&self, fence: &WriteFence, collection: CollectionId) -> Result<(), ClusterError> {
        match fence.listed.zip(self.collection(collection)?.versioned) {
            Some((listed, versioned)) if listed < versioned => Err(ClusterError::stale(self.version)),
            _ => Ok(()),
        }
    }

    /// Admits a write to an id that is listed in `directory`: its sender has been that partition's primary ever
    /// since it read the directory entry.
    pub fn admit_sender(&self, fence: &WriteFence, directory: &Partition) -> Result<(), ClusterError> {
        match fence.listed {
            Some(listed) if directory.primary() != fence.sender || listed < directory.epoch => {
                Err(ClusterError::stale(self.version))
            }
            _ => Ok(()),
        }
    }
}
