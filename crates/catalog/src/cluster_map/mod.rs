//! The map: every node, collection and partition, under one version. Clones share almost everything.

pub mod alteration;
pub mod append;
pub mod collection;
pub mod indexes;
pub mod node;
pub mod partition;
pub mod replica_choice;
pub mod retention;
pub mod route;
pub mod settings;
pub mod sql_schema;
pub mod tokens;
pub mod update;

use std::collections::BTreeMap;
use std::sync::Arc;

use meander_feature::{Key, KeyRange};
use meander_geometry::Rect;
use serde::{Deserialize, Serialize};

use crate::{
    ClusterError, ClusterId, Collection, CollectionId, CollectionState, Node, NodeId, Partition, PartitionId, Settings,
    TableId, TimelineId, Tokens, Version,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub cluster: ClusterId,
    pub version: Version,
    #[serde(default)]
    pub timeline: TimelineId,
    /// The last number given to a collection or a partition.
    pub(crate) last_id: u64,
    pub roster: Arc<Roster>,
    pub collections: BTreeMap<CollectionId, Arc<Collection>>,
    /// Two for each published collection.
    pub tables: BTreeMap<TableId, Arc<Table>>,
}

/// Who is in the cluster, and how it is set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub nodes: BTreeMap<NodeId, Node>,
    pub(crate) last_node: u64,
    /// The coordinators' addresses.
    pub coordinators: Vec<String>,
    pub settings: Settings,
    /// Writes take commit times, and reads are made at one time. It is set once no daemon runs the first release.
    #[serde(default)]
    pub has_commit_times: bool,
    /// Nodes ask the leader for hooks to run only while there are any.
    #[serde(default)]
    pub has_hooks: bool,
    /// Only daemons are given these.
    #[serde(default, skip_serializing_if = "Tokens::is_empty")]
    pub tokens: Tokens,
    pub stamp: Version,
}

/// Partitions that cover every key once, in order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    partitions: Vec<Arc<Partition>>,
    widened: Version,
    stamp: Version,
}

impl Table {
    pub fn partitions(&self) -> &[Arc<Partition>] {
        &self.partitions
    }

    /// Contains every feature, and may be larger than it need be.
    pub fn extent(&self) -> Rect {
        Rect::around(self.partitions.iter().map(|partition| partition.reach.bounds()))
    }

    /// When a reach in it last changed.
    pub fn widened(&self) -> Version {
        self.widened
    }

    /// When anything in it last changed.
    pub fn stamp(&self) -> Version {
        self.stamp
    }

    /// The position of the partition that holds `key`.
    #[inline]
    pub fn position(&self, key: &Key<'_>) -> usize {
        self.partitions.partition_point(|partition| !partition.range.ends_after(key))
    }

    pub fn holding(&self, key: &Key<'_>) -> Result<&Arc<Partition>, ClusterError> {
        self.partitions
            .get(self.position(key))
            .ok_or_else(|| ClusterError::internal("the map has no partition for a key"))
    }

    pub fn meeting(&self, range: &KeyRange) -> &[Arc<Partition>] {
        &self.partitions[self.span(range)]
    }

    pub fn get(&self, id: PartitionId) -> Option<&Arc<Partition>> {
        self.partitions.iter().find(|partition| partition.id == id)
    }

    /// Takes the place of every partition that it meets. The caller puts in enough to cover what those covered.
    pub(crate) fn put(&mut self, partition: Arc<Partition>) {
        self.widened = self.widened.max(partition.widened);
        self.stamp = self.stamp.max(partition.stamp);
        self.partitions.splice(self.span(&partition.range), [partition]);
    }

    fn span(&self, range: &KeyRange) -> std::ops::Range<usize> {
        let first = self.position(&range.start);
        first..first + self.partitions[first..].partition_point(|partition| range.ends_after(&partition.range.start))
    }
}

impl Map {
    pub fn settings(&self) -> &Settings {
        &self.roster.settings
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.roster.nodes.values()
    }

    pub fn node(&self, id: NodeId) -> Result<&Node, ClusterError> {
        self.roster.nodes.get(&id).ok_or_else(|| ClusterError::not_found(format!("node {id} is not in the cluster")))
    }

    pub fn node_name(&self, id: NodeId) -> &str {
        self.roster.nodes.get(&id).map_or("?", |node| &node.name)
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.roster.nodes.get(&id).is_some_and(|node| node.up)
    }

    /// The node with this name, or else this address.
    pub fn node_named(&self, name: &str) -> Result<&Node, ClusterError> {
        let found =
            self.nodes().find(|node| node.name == name).or_else(|| self.nodes().find(|node| node.address == name));
        found.ok_or_else(|| ClusterError::not_found(format!("there is no node {name:?}; `meander status` lists them")))
    }

    /// The collections that users see.
    pub fn published(&self) -> impl Iterator<Item = &Arc<Collection>> {
        self.collections.values().filter(|collection| collection.stage != CollectionState::Loading)
    }

    pub fn collection_named(&self, name: &str) -> Result<&Arc<Collection>, ClusterError> {
        self.published()
            .find(|collection| collection.name == name)
            .ok_or_else(|| unknown_collection(name, self.published().map(|collection| &*collection.name)))
    }

    /// Whether the map's history has a collection with this id, which is then there still or was dropped.
    pub fn has_had(&self, id: CollectionId) -> bool {
        id.0 <= self.last_id
    }

    /// A collection that the caller found in an earlier map, and that is gone if it is not in this one.
    pub fn collection(&self, id: CollectionId) -> Result<&Arc<Collection>, ClusterError> {
        self.collections.get(&id).ok_or_else(|| ClusterError::stale(self.version))
    }

    pub fn table(&self, id: TableId) -> Result<&Arc<Table>, ClusterError> {
        self.tables.get(&id).ok_or_else(|| ClusterError::stale(self.version))
    }

    /// Whether the table is an id directory that may have rows of a change log.
    pub fn has_log(&self, table: TableId) -> bool {
        table.is_directory() && self.collections.get(&table.collection()).is_some_and(|own| own.log_since.is_some())
    }

    /// The table that this one lies beside, if it does.
    pub fn host(&self, table: TableId) -> Option<(TableId, &Arc<Table>)> {
        let host = self.collections.get(&table.collection()).filter(|_| !table.is_directory())?.beside?.features();
        Some((host, self.tables.get(&host)?))
    }

    pub fn partition(&self, table: TableId, id: PartitionId) -> Result<&Arc<Partition>, ClusterError> {
        self.table(table)?.get(id).ok_or_else(|| ClusterError::stale(self.version))
    }

    /// How many of the table's partitions have a number of in-sync copies on nodes that are up that is in `copies`.
    pub fn count_with_copies(&self, table: TableId, copies: std::ops::Range<usize>) -> usize {
        let live = |partition: &Arc<Partition>| partition.nodes.iter().filter(|node| self.is_up(**node)).count();
        let partitions = self.tables.get(&table).into_iter().flat_map(|table| table.partitions());
        partitions.filter(|partition| copies.contains(&live(partition))).count()
    }

    /// Every partition of every table.
    pub fn partitions(&self) -> impl Iterator<Item = (TableId, &Arc<Partition>)> {
        self.tables.iter().flat_map(|(id, table)| table.partitions.iter().map(move |partition| (*id, partition)))
    }

    /// A partition's name in messages.
    pub fn describe(&self, table: TableId, partition: PartitionId) -> String {
        let name = self.collections.get(&table.collection()).map_or("?", |collection| &collection.name);
        let directory = if table.is_directory() { "the id directory of " } else { "" };
        format!("partition {partition} of {directory}{name:?}")
    }
}

/// The error for a name that is none of `names`.
pub fn unknown_collection<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> ClusterError {
    let hint = meander_feature::closest(name, names).map(|meant| format!("did you mean {meant:?}?"));
    let hint = hint.as_deref().unwrap_or("`meander collections` lists them");
    ClusterError::not_found(format!("there is no collection {name:?}; {hint}"))
}
