//! Calls to a node from a coordinator or another node.

use bytes::Bytes;
use meander_catalog::{
    CollectionId, DiskRoom, PartitionId, ReplicationRefusal, Size, TableId, TaskResult, Usage, Version, WriteFence,
};
use meander_feature::{Digest, Key, KeyRange, Position};
use serde::{Deserialize, Serialize};

use super::{Done, TimeSpan};
pub use crate::method::generated::{CheckAppendRequest, CopyState, DescribeCopiesRequest, DescribeCopiesResponse};
use crate::method::{BULK, messages};
use crate::{frames, methods};

methods!("meander.internal.v1.Storage" {
    Apply(ApplyRequest) -> ApplyResponse: Member, BULK;
    Replicate(ReplicateRequest) -> ReplicateResponse: Member, 2 * BULK;
    Prepare(PrepareRequest) -> Done: Member;
    Finish(FinishRequest) -> FinishResponse: Member;
    Offer(OfferRequest) -> OfferResponse: Member;
    Receive(ReceiveRequest) -> Done: Member, BULK;
    Report(ReportRequest) -> ReportResponse: Member;
    Inspect(InspectRequest) -> InspectResponse: Member;
    Confirm(ConfirmRequest) -> InspectResponse: Member;
    Reindex(ReindexRequest) -> Done: Member;
    DescribeCopies(DescribeCopiesRequest) -> DescribeCopiesResponse: Member;
    CheckAppend(CheckAppendRequest) -> Done: Member;
});

frames!(ApplyRequest: changes, ApplyResponse, ReplicateRequest: changes, ReplicateResponse, PrepareRequest, FinishRequest, FinishResponse, OfferRequest, OfferResponse);
frames!(ReceiveRequest: changes, ReportRequest, ReportResponse, InspectRequest, InspectResponse, ConfirmRequest, ReindexRequest);
messages!(CheckAppendRequest, DescribeCopiesRequest, DescribeCopiesResponse);

/// Changes in partitions of one primary. Those of one partition take effect together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApplyRequest {
    pub fence: WriteFence,
    pub table: TableId,
    /// Asks which of the keys had a feature before. A mark is then not made, and asks whether there is one.
    pub probe: bool,
    #[serde(default)]
    pub time: WriteTime,
    #[serde(skip)]
    pub changes: Bytes,
    /// Nothing, or for each change to an id directory what the change log gets with it. It is never sent, since only
    /// their own primary writes to those partitions.
    #[serde(skip)]
    pub logged: Vec<Bytes>,
}

impl ApplyRequest {
    pub fn new(fence: WriteFence, table: TableId, changes: Vec<u8>) -> Self {
        Self { fence, table, probe: false, time: WriteTime::Any, changes: changes.into(), logged: Vec::new() }
    }
}

/// From when reads see the changes to features that are left unmarked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteTime {
    /// At whatever time they read. That is for undoing a write, and for the id directory.
    #[default]
    Any,
    /// From the time that the primary gives the request.
    Now,
    /// From their write's commit time. A write that was interrupted may have used any time in a span.
    Committed(TimeSpan),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ApplyResponse {
    /// For a probe, one for each change.
    pub present: Vec<bool>,
    /// Later than the time of any read that has not seen the changes.
    #[serde(default)]
    pub time: Position,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicateRequest {
    /// No partition comes twice.
    pub parts: Vec<PartitionChanges>,
    /// Where the changes take each partition's history.
    #[serde(default)]
    pub position: Position,
    /// Each part's changes and then its undo records, in order.
    #[serde(skip)]
    pub changes: Bytes,
}

/// One partition's share of a [`ReplicateRequest`]. With no changes, it compares the copies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartitionChanges {
    pub table: TableId,
    pub partition: PartitionId,
    pub range: KeyRange,
    pub epoch: Version,
    /// For the receiver of a copy: when that task began.
    pub task: Option<Version>,
    /// What the copy must be before the changes.
    pub before: Digest,
    pub length: usize,
    /// The time and the length of each undo record.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undo: Vec<(TimeSpan, usize)>,
    /// For the receiver of a copy: the undo records are complete only from this time on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undo_from: Option<Position>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicateResponse {
    /// For each part, why it was not applied.
    pub refusals: Vec<Option<ReplicationRefusal>>,
    /// Later than the time of any read that the follower has answered without the changes.
    #[serde(default)]
    pub time: Position,
}

/// Names a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TaskId {
    pub table: TableId,
    pub partition: PartitionId,
    pub begun: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrepareRequest {
    pub ticket: TaskId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinishRequest {
    pub ticket: TaskId,
    /// The map in which the task paused.
    pub version: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinishResponse {
    pub finding: TaskResult,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OfferRequest {
    pub ticket: TaskId,
    pub digest: Digest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OfferResponse {
    pub wanted: bool,
    /// The receiver can read pages of columns.
    #[serde(default)]
    pub columns: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReceiveRequest {
    pub ticket: TaskId,
    /// In the last message: what the whole must come to.
    pub digest: Option<Digest>,
    /// How far the copy's history goes.
    #[serde(default)]
    pub position: Position,
    #[serde(skip)]
    pub changes: Bytes,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReportRequest {
    pub version: Version,
    /// Also looks for files that nothing refers to.
    pub leftovers: bool,
    /// Somebody is waiting for the node to be tidy, so it puts no compaction off.
    #[serde(default)]
    pub is_awaited: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportResponse {
    /// The partitions of which it is the primary.
    pub sizes: Vec<(PartitionId, Size)>,
    /// Its copies in which it has met damage, or that it cannot show to be as new as the others.
    pub damaged: Vec<(TableId, PartitionId)>,
    pub full: bool,
    pub release: String,
    /// It has no compaction, deletion or unfinished write to see to.
    pub tidy: bool,
    pub usage: Usage,
    pub leftovers: Vec<String>,
    #[serde(default)]
    pub room: Option<DiskRoom>,
    #[serde(default)]
    pub indexes: Vec<IndexReport>,
    /// Background work that keeps failing, and why.
    #[serde(default)]
    pub failing: Vec<String>,
    /// Each folder of files that it has set aside, and why.
    #[serde(default)]
    pub quarantined: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InspectRequest {
    pub version: Version,
    pub table: TableId,
    pub range: KeyRange,
    pub depth: InspectDepth,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InspectDepth {
    /// At a follower: its pages.
    Pages,
    /// At the primary: every copy's pages, that the copies agree, and each feature's key and box.
    Copies,
    /// At the primary: each id against the collection's other table.
    Ids,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InspectResponse {
    pub problems: Vec<String>,
    pub replicas: u64,
    /// Sums the features' keys; for the directory, the keys that it lists. The two agree when no write is under way.
    pub keys: Digest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConfirmRequest {
    pub version: Version,
    pub collection: CollectionId,
    pub keys: Vec<Key<'static>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReindexRequest {
    pub version: Version,
    pub collection: CollectionId,
    pub range: KeyRange,
    /// Features that an unfinished write has marked come in a second pass, and give way to any other copy.
    pub marked: bool,
}

impl CopyState {
    pub fn digest(&self) -> Digest {
        Digest { features: self.features, volume: self.volume, hash: self.hash }
    }

    pub fn position(&self) -> Position {
        Position { version: self.written_version, micros: self.written_micros }
    }
}

/// How far one node has got with one index.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IndexReport {
    pub table: TableId,
    pub property: String,
    /// In all of its sound copies, and of those the ones that have yet to be indexed.
    pub features: u64,
    pub waiting: u64,
    /// In the partitions of which it is the primary.
    pub bytes: u64,
}
