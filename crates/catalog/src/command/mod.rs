//! The catalog, and the commands that are its only way to change.
//!
//! A command is checked against the state that it meets, so one that arrives late or twice is refused or harmless.
//! A refused command changes nothing.

mod append;
mod collections;
mod hooks;
mod map_edits;
mod nodes;
mod salvage;
mod tasks;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use meander_feature::{Field, Key, KeyRange, Reach};
use meander_geometry::Rect;
use serde::{Deserialize, Serialize};

pub use self::append::AppendChange;
pub use self::hooks::{Hook, HookChange};
pub use self::salvage::CopyId;
use crate::{
    Alteration, ClusterError, ClusterErrorKind, ClusterId, CollectionId, CollectionSpec, ExpectedWatermark,
    IndexChange, JoiningNode, Map, MoveLog, NodeId, PartitionId, PlacementHistory, Reason, Size, TableFingerprint,
    TableId, Task, TaskKind, TimelineId, Timelines, TokenChange, Version, Watermark,
};

/// The protocol whose commands this release can apply.
pub const PROTOCOL: u32 = 2;

/// The coordinators' whole state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub map: Map,
    #[serde(rename = "ledger")]
    pub move_log: MoveLog,
    /// Tables whose skew has reached the threshold and has yet to fall below the target.
    pub balancing: BTreeSet<TableId>,
    /// The operator has asked for one round of balancing, whether or not the balancer is on.
    pub running: bool,
    #[serde(rename = "trails")]
    pub placements: BTreeMap<TableId, Arc<PlacementHistory>>,
    /// The protocol that every coordinator is known to speak; 0 if that may be only the first.
    #[serde(default)]
    pub protocol: u32,
    #[serde(default)]
    pub timelines: Timelines,
    #[serde(default)]
    pub directories: BTreeMap<NodeId, ExpectedWatermark>,
    #[serde(default)]
    pub hooks: BTreeMap<String, Arc<Hook>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// A leader starts its term: it aborts every task, ends every pause, and starts a timeline. Its random number names that, and the
    /// cluster if that is new.
    Lead {
        cluster: ClusterId,
    },
    #[serde(rename = "Seat")]
    SetCoordinators {
        coordinators: Vec<String>,
    },
    /// Takes over a map that the nodes kept. Before protocol 2, only a cluster without nodes does.
    Recover(Box<Map>),
    Set {
        key: String,
        value: String,
    },
    Balancing {
        tables: BTreeSet<TableId>,
        running: bool,
    },
    /// Starts a table's placement history afresh, since the table is no longer as it was.
    #[serde(rename = "Stirred")]
    ResetPlacements {
        table: TableId,
        still: TableFingerprint,
    },

    Join(JoiningNode),
    /// The node's process that joined at `joined` has lost its lease, or has asked for one again.
    Presence {
        node: NodeId,
        joined: Version,
        up: bool,
    },
    Full {
        node: NodeId,
        full: bool,
    },
    Drain {
        node: NodeId,
        drained: bool,
    },
    Weigh {
        node: NodeId,
        weight: f64,
    },
    /// Takes a node out of the cluster. With `lose`, partitions that only it held become empty.
    Remove {
        node: NodeId,
        lose: bool,
    },

    /// Makes a hidden collection for a loader to fill. Its id is the new map's latest.
    Open(CollectionSpec),
    Publish {
        collection: CollectionId,
        replace: bool,
        /// If present, it may replace only an unwritten collection with this stamp.
        #[serde(default)]
        if_unwritten: Option<Version>,
        fields: Vec<Field>,
        text_ids: bool,
        features: Vec<PlacedPartition>,
        directory: Vec<PlacedPartition>,
        /// The leader's time, in microseconds since 1970.
        #[serde(default)]
        micros: u64,
    },
    /// Makes an empty collection, with one partition of features on the first set of nodes and one of its directory
    /// on each set.
    Create {
        draft: CollectionSpec,
        placements: Vec<Vec<NodeId>>,
        #[serde(default)]
        micros: u64,
    },
    /// Drops a collection, if it is `hidden` or published as stated.
    Drop {
        collection: CollectionId,
        hidden: bool,
    },
    Fields {
        collection: CollectionId,
        fields: Vec<Field>,
        text_ids: bool,
        #[serde(default)]
        id_column: Option<String>,
        #[serde(default)]
        times: std::collections::BTreeMap<String, crate::TimeNeeds>,
    },
    /// Changes what SQL has declared of a collection.
    Declare {
        collection: CollectionId,
        declaration: Box<crate::Declaration>,
    },
    Replicas {
        collection: CollectionId,
        replicas: u32,
    },
    /// Sets the size that a collection's partitions aim for, or leaves it to the balancer.
    Resize {
        collection: CollectionId,
        partition_bytes: Option<u64>,
    },
    /// Adds each box to the reach of the partition that holds its key, and notes that the collection is written to.
    Widen {
        collection: CollectionId,
        boxes: Vec<(Key<'static>, Rect)>,
    },
    /// The id directory that was emptied at `stamp` is whole again.
    Indexed {
        collection: CollectionId,
        stamp: Version,
    },

    Begin {
        table: TableId,
        partition: PartitionId,
        work: TaskKind,
        reason: Reason,
    },
    Pause {
        table: TableId,
        partition: PartitionId,
        begun: Version,
    },
    /// The one commit point of a task. `time` and `skew` are for the move log.
    Commit {
        table: TableId,
        partition: PartitionId,
        begun: Version,
        finding: TaskResult,
        time: u64,
        skew: f64,
    },
    Abort {
        table: TableId,
        begun: Version,
    },
    /// A primary, at each partition's stated epoch, takes a follower that missed a write out of the in-sync set.
    Evict {
        table: TableId,
        backups: Vec<(PartitionId, Version, NodeId)>,
    },
    /// Gives up a copy that is surplus or damaged. Another in-sync one must be up.
    Retire {
        table: TableId,
        partition: PartitionId,
        node: NodeId,
    },

    /// Every coordinator speaks this protocol. The first release can read neither this command nor those below.
    Upgrade {
        protocol: u32,
        timeline: TimelineId,
    },
    /// How far some nodes' directories have got, each as told by the process that joined at that version.
    Watermarks(Vec<(NodeId, Version, Watermark)>),
    /// Takes a copy that is damaged or behind out of the in-sync set, and keeps it until a sound one has replaced it.
    /// Another in-sync one must be up.
    Demote(CopyId),
    /// The node's directory has gone back in time. With `lose`, those of its copies that are the only ones are salvaged.
    Rewind {
        node: NodeId,
        lose: bool,
    },
    /// Goes on from copies that are old or damaged, and then gives up the node that had the better ones, if any.
    Salvage {
        copies: Vec<CopyId>,
        forget: Option<NodeId>,
    },
    Index {
        collection: CollectionId,
        property: String,
        change: IndexChange,
    },
    Alter {
        collection: CollectionId,
        alteration: Alteration,
    },
    KeepVersions {
        collection: CollectionId,
    },
    UseCommitTimes,
    Hooks(HookChange),
    Append {
        collection: CollectionId,
        change: AppendChange,
    },
    Tokens(TokenChange),
}

impl Command {
    /// Whether a coordinator of the first release can apply it.
    pub fn is_in_first_protocol(&self) -> bool {
        let later_settings =
            ["http.writes", "hooks.allow", "sql.memory", "sql.timeout", "console.basemap", "queries.slow"];
        !matches!(self, Self::Set { key, .. } if later_settings.contains(&&**key))
            && !matches!(
                self,
                Self::Upgrade { .. }
                    | Self::Watermarks(_)
                    | Self::Demote(_)
                    | Self::Rewind { .. }
                    | Self::Salvage { .. }
                    | Self::Index { .. }
                    | Self::Alter { .. }
                    | Self::KeepVersions { .. }
                    | Self::UseCommitTimes
                    | Self::Hooks(_)
                    | Self::Append { .. }
                    | Self::Tokens(_)
            )
    }
}

/// A stretch of keys and what is in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartitionInfo {
    pub range: KeyRange,
    pub reach: Reach,
    pub size: Size,
}

/// A piece that a loader has stored on `nodes`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlacedPartition {
    pub piece: PartitionInfo,
    pub nodes: Vec<NodeId>,
}

/// What a primary found when it finished a task, with writes paused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TaskResult {
    Whole(Size),
    Split(Vec<PartitionInfo>),
}

impl Map {
    /// The map that a command would make of this one.
    pub fn tried(&self, command: Command) -> Result<Self, ClusterError> {
        let mut catalog = Catalog { map: self.clone(), ..Catalog::default() };
        catalog.apply(command).map(|_| catalog.map)
    }
}

impl Catalog {
    /// Whether it keeps timelines and watermarks, and takes the commands that are not in the first protocol.
    pub fn is_upgraded(&self) -> bool {
        self.protocol >= PROTOCOL
    }

    /// Applies a command, and gives the map's version afterwards.
    pub fn apply(&mut self, command: Command) -> Result<Version, ClusterError> {
        // A refusal must not point its caller at the version that it never made.
        self.attempt(command).map_err(|error| match error.kind {
            ClusterErrorKind::Stale(_) => ClusterError::stale(self.map.version),
            _ => error,
        })
    }

    fn attempt(&mut self, command: Command) -> Result<Version, ClusterError> {
        let mut map = self.map.clone();
        map.version.0 += 1;
        match command {
            Command::Lead { cluster } => {
                map.lead(cluster);
                if self.is_upgraded() {
                    self.timelines.branch(&mut map, TimelineId(cluster.0));
                }
            }
            Command::SetCoordinators { coordinators } => map.roster_mut().coordinators = coordinators,
            Command::Recover(_) if !self.is_upgraded() && map.nodes().next().is_some() => {
                return Err(ClusterError::conflict(
                    "this cluster has nodes of its own; recover with a coordinator on an empty directory",
                ));
            }
            Command::Recover(kept) => {
                let origin = (kept.timeline, kept.version);
                if kept.cluster != map.cluster {
                    self.directories.clear();
                }
                map.recover(*kept);
                if self.is_upgraded() {
                    self.timelines = Timelines::recovered(origin, map.version);
                }
            }
            Command::Set { key, value } => {
                map.roster_mut().settings.set(&key, &value)?;
                if key == "balance.enabled" && !map.settings().enabled {
                    self.running = false;
                    let is_optional = |task: Task| task.reason.is_optional();
                    map.edit(
                        |_, partition| partition.task.is_some_and(is_optional),
                        |_, partition| partition.task = None,
                    );
                }
            }
            Command::Balancing { tables, running } => {
                (self.balancing, self.running) = (tables, running);
                return Ok(self.map.version);
            }
            Command::ResetPlacements { table, still } => {
                self.map.table(table)?;
                self.placements.insert(table, Arc::new(PlacementHistory { still, left: BTreeMap::new() }));
                return Ok(self.map.version);
            }
            Command::Join(joining) => map.join(joining)?,
            Command::Presence { node, joined, up } => map.presence(node, joined, up)?,
            Command::Full { node, full } => map.node_mut(node)?.full = full,
            Command::Drain { node, drained } => map.drain(node, drained)?,
            Command::Weigh { node, weight } => map.node_mut(node)?.weight = nodes::checked_weight(weight)?,
            Command::Remove { node, lose } => map.remove(node, lose)?,
            Command::Open(draft) => drop(map.open(draft)?),
            Command::Publish { collection, replace, if_unwritten, fields, text_ids, features, directory, micros } => {
                if_unwritten.map_or(Ok(()), |stamp| map.check_unwritten(collection, stamp))?;
                map.publish(collection, replace, (&fields, text_ids), [features, directory], Version(0), micros)?;
            }
            Command::Create { draft, placements, micros } => map.create(draft, placements, micros)?,
            Command::Drop { collection, hidden } => map.drop_collection(collection, hidden)?,
            Command::Fields { collection, fields, text_ids, id_column, times } => {
                map.describe_fields(collection, &fields, id_column, times)?;
                map.add_fields(collection, &fields, text_ids)?;
            }
            Command::Declare { collection, declaration } => map.declare(collection, *declaration)?,
            Command::Replicas { collection, replicas } => map.set_replicas(collection, replicas)?,
            Command::Resize { collection, partition_bytes } => {
                crate::cluster_map::collection::check_partition_bytes(partition_bytes)?;
                map.collection_mut(collection)?.partition_bytes = partition_bytes;
            }
            Command::Index { collection, property, change } => {
                map.collection_mut(collection)?.indexes.change(property, change)?
            }
            Command::Alter { collection, alteration } => {
                self.admit_alteration(collection, &alteration)?;
                map.alter(collection, alteration)?
            }
            Command::KeepVersions { collection } if map.collection(collection)?.keeps_versions() => {
                return Ok(self.map.version);
            }
            Command::KeepVersions { collection } => map.collection_mut(collection)?.versioned = Some(map.version),
            Command::Hooks(change) => {
                self.change_hooks(&mut map, change)?;
                if map.roster.stamp < map.version {
                    return Ok(self.map.version);
                }
            }
            Command::Append { collection, change } => map.append(collection, change)?,
            Command::Tokens(change) => map.roster_mut().change_tokens(change)?,
            Command::Widen { collection, boxes } => map.widen(collection, &boxes)?,
            Command::Indexed { collection, stamp } => map.indexed(collection, stamp)?,
            Command::Begin { reason, .. } if reason.is_optional() && !map.settings().enabled && !self.running => {
                return Err(ClusterError::conflict("the balancer is off"));
            }
            Command::Begin { table, partition, work, reason } => map.begin(table, partition, work, reason)?,
            Command::Pause { table, partition, begun } => map.pause(table, partition, begun)?,
            Command::Commit { table, partition, begun, finding, time, skew } => {
                let (_, before) = map.tasked(table, partition, begun)?;
                let event = map.commit(table, partition, begun, finding)?;
                if let (Some(placement_history), Some(first)) = (self.placements.get_mut(&table), before.first()) {
                    let after = map.table(table)?.meeting(&first.range).iter().map(|partition| partition.id);
                    Arc::make_mut(placement_history).record(&before, after);
                }
                if !table.is_directory() {
                    if event.action == "move" {
                        self.move_log.moves += 1;
                        self.move_log.moved_bytes += event.bytes;
                    }
                    self.move_log.record(crate::FinishedTask { time, skew, ..event });
                }
            }
            Command::Abort { table, begun } => map.abort(table, begun),
            Command::Evict { table, backups } => map.evict(table, &backups)?,
            Command::Retire { table, partition, node } => map.retire(table, partition, node, false)?,
            Command::Upgrade { protocol, timeline } => {
                self.protocol = self.protocol.max(protocol);
                self.timelines.branch(&mut map, timeline);
            }
            Command::UseCommitTimes => map.roster_mut().has_commit_times = true,
            Command::Watermarks(reported) => {
                for (node, joined, watermark) in reported {
                    if self.map.node(node).is_ok_and(|member| member.joined == joined) {
                        self.directories.entry(node).or_default().raise(watermark);
                    }
                }
                return Ok(self.map.version);
            }
            Command::Demote(CopyId { table, partition, node }) => {
                if !map.partition(table, partition)?.nodes.contains(&node) {
                    return Err(ClusterError::stale(map.version));
                }
                map.retire(table, partition, node, true)?;
            }
            Command::Rewind { node, lose } => {
                map.rewind(node, lose)?;
                let watermark = Watermark { generation: map.version, sequence: 0 };
                self.directories.insert(node, ExpectedWatermark { watermark, is_open: true });
            }
            Command::Salvage { copies, forget } => {
                map.salvage(&copies)?;
                forget.map_or(Ok(()), |node| map.remove(node, true))?;
            }
        }
        self.directories.retain(|node, _| map.roster.nodes.contains_key(node));
        self.balancing.retain(|table| map.tables.contains_key(table));
        self.placements.retain(|table, _| map.tables.contains_key(table));
        self.map = map;
        Ok(self.map.version)
    }
}
