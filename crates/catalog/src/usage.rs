//! What a node tells the coordinator of the queries that it has answered.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::{PartitionId, TableId};

/// The queries since a node's last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub partitions: HashMap<PartitionId, Reads>,
    pub tables: HashMap<TableId, Queries>,
}

/// The queries that found something in one partition, and the bytes that they took from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reads {
    pub count: f64,
    pub bytes: f64,
}

/// Sums over the queries of one table. One that asks several nodes counts for a fraction on each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Queries {
    pub count: f64,
    pub bytes: f64,
    /// The time spent finding the answers.
    pub seconds: f64,
    /// The bytes that went to queries with a window, and the windows' sides, each multiplied by its bytes.
    pub window_bytes: f64,
    pub widths: f64,
    pub heights: f64,
}

impl Queries {
    /// Adds `other` multiplied by `factor`.
    pub fn add(&mut self, other: Self, factor: f64) {
        self.count += other.count * factor;
        self.bytes += other.bytes * factor;
        self.seconds += other.seconds * factor;
        self.window_bytes += other.window_bytes * factor;
        self.widths += other.widths * factor;
        self.heights += other.heights * factor;
    }
}
