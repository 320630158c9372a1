//! Adding a load's files to a collection that is in use.
//!
//! The loader uploads features with new ids to a hidden, *staged* collection that has the same partitions on the same
//! nodes. Writes then pause while every replica makes sure that the ids are still new, and one command hands the files over.

use meander_feature::Position;
use serde::{Deserialize, Serialize};

use crate::{Collection, CollectionId, CollectionState, TableId, Version};

/// An append that is under way. Meanwhile no partition of the collection moves, splits or merges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appending {
    pub staged: CollectionId,
    pub opened: Version,
    pub step: AppendStep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AppendStep {
    Uploading,
    /// The id directory takes no writes, so that none begins, and those that have begun can still commit.
    Draining,
    Paused,
}

impl AppendStep {
    pub fn pauses(self, table: TableId) -> bool {
        self == Self::Paused || self == Self::Draining && table.is_directory()
    }
}

/// The last append. A node that passes its version moves the staged files to the collection. One record is enough, since
/// the next append needs an answer from every node that has an in-sync replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appended {
    pub staged: CollectionId,
    pub version: Version,
}

impl Appended {
    /// When its features appear. It is the same on every replica, and before any write under that map.
    pub fn time(self) -> Position {
        Position { version: self.version.0, micros: 0 }
    }
}

impl Collection {
    /// Files cannot bring a change log's rows or the time of their write, so such collections take ordinary writes.
    pub fn takes_appends(&self) -> bool {
        self.stage == CollectionState::Live && !self.keeps_changes() && self.retention.expire_after.is_none()
    }
}
