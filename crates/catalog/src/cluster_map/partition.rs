//! A partition, and the work that may be under way on it.

use std::fmt;

use meander_feature::{Digest, KeyRange, Reach};
use serde::{Deserialize, Serialize};

use crate::{NodeId, PartitionId, Version};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    pub id: PartitionId,
    pub range: KeyRange,
    pub reach: Reach,
    /// The in-sync replicas, primary first; never empty. Each has every acknowledged write.
    pub nodes: Vec<NodeId>,
    /// Nodes that keep a copy which may have missed writes.
    pub stale: Vec<NodeId>,
    pub task: Option<Task>,
    /// Its size when a task last committed. Nodes report the current one.
    pub size: Size,
    /// When its primary, or its primary's process, last changed, or a task committed.
    pub epoch: Version,
    /// When a follower last left the in-sync set outside a task. It may answer reads until that version is settled.
    #[serde(default, skip_serializing_if = "is_never")]
    pub evicted: Version,
    /// When its reach last changed.
    pub widened: Version,
    /// When it was declared empty, if ever. A replica that passes this version makes itself an empty copy.
    pub emptied: Version,
    /// It has gone back to an older copy, whose features give way to any other with their id. It is not read until the
    /// id directory has been made again, which settles that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub salvaged: bool,
    /// When any of this last changed.
    pub stamp: Version,
}

fn is_never(version: &Version) -> bool {
    version.0 == 0
}

impl Partition {
    pub fn primary(&self) -> NodeId {
        self.nodes.first().copied().unwrap_or_default()
    }

    pub fn followers(&self) -> &[NodeId] {
        self.nodes.get(1..).unwrap_or_default()
    }

    /// The node that a copy is on its way to.
    pub fn receiver(&self) -> Option<NodeId> {
        match self.task.as_ref()?.work {
            TaskKind::Copy { to, .. } => Some(to),
            _ => None,
        }
    }

    /// Whether the node is to keep what it has of this partition.
    pub fn is_kept_by(&self, node: NodeId) -> bool {
        self.nodes.contains(&node) || self.stale.contains(&node) || self.receiver() == Some(node)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    pub features: u64,
    pub volume: u64,
}

impl From<Digest> for Size {
    fn from(digest: Digest) -> Self {
        Self { features: digest.features, volume: digest.volume }
    }
}

impl std::ops::AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        self.features += other.features;
        self.volume += other.volume;
    }
}

/// Work under way. Every kind takes the same steps: begin, prepare, pause, finish, commit. Until the commit it
/// can be aborted, which leaves nothing behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    /// When it began, which also names it.
    pub begun: Version,
    pub work: TaskKind,
    pub reason: Reason,
    /// The partition takes no writes.
    pub paused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskKind {
    /// The primary sends a copy to `to`, which takes the place of `from` (a move) or is added (a repair).
    Copy { to: NodeId, from: Option<NodeId> },
    /// Into at most this many parts of about equal volume.
    Split { parts: u32 },
    /// With the next partition, which has the same in-sync nodes and carries the same task.
    Merge,
    /// A follower becomes the primary.
    Promote { to: NodeId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    Skew,
    Drain,
    Repair,
    /// Two copies share a zone, and need not.
    Zone,
    /// The partition is too large or too small.
    Size,
    /// Queries pile onto it.
    Heat,
    /// The operator asked.
    Manual,
    /// The collection that it lies beside was split or moved.
    Beside,
}

impl Reason {
    /// Whether turning the balancer off stops it.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::Skew | Self::Size | Self::Zone | Self::Heat | Self::Beside)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Skew => "skew",
            Self::Drain => "drain",
            Self::Repair => "repair",
            Self::Zone => "zone",
            Self::Size => "size",
            Self::Heat => "heat",
            Self::Manual => "manual",
            Self::Beside => "beside",
        })
    }
}
