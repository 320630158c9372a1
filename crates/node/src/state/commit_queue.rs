//! What waits for the next group commit, and what it is told.

use meander_catalog::{ClusterError, NodeId, PartitionId, TableId, Version};
use meander_feature::Position;
use meander_wire::internal::ApplyRequest;
use tokio::sync::oneshot;

pub enum Request {
    /// Those changes that are not yet `done`.
    Write { apply: ApplyRequest, done: Vec<bool> },
    /// Compares a partition's followers with it.
    Audit(TableId, PartitionId),
    /// Nothing, which still comes after everything before it.
    Barrier,
}

#[derive(Default)]
pub struct Outcome {
    /// The changes that were applied, by position, and for a probe whether their key had a feature.
    pub applied: Vec<(usize, bool)>,
    /// The time that they were given.
    pub time: Position,
    /// Why the others must wait.
    pub deferred: Option<ClusterError>,
}

pub struct Job {
    pub request: Request,
    pub reply: oneshot::Sender<Result<Committed, ClusterError>>,
}

pub struct Committed {
    pub outcome: Outcome,
    /// Followers that turned out not to match, in the whole round.
    pub evicted: Vec<(PartitionId, NodeId)>,
    /// Until this version is settled, one of them may answer reads without the round's writes.
    pub evicted_at: Version,
}
