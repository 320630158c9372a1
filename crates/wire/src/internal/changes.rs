//! A router's calls for the change feed, and a node's for hooks.

use bytes::Bytes;
use meander_catalog::{CollectionId, PartitionId, Version};
use meander_feature::{Id, Position};
use meander_query::Selection;
use serde::{Deserialize, Serialize};

pub use crate::method::generated::{
    AssignedHook, AwaitChangesRequest, AwaitChangesResponse, HookProgress, LogSpanRequest, LogSpanResponse,
    RunHooksRequest, RunHooksResponse, Time,
};
use crate::method::messages;
use crate::{frames, methods};

methods!("meander.routing.v1.Changes" {
    ReadChanges(ReadChangesRequest) -> ReadChangesResponse: Read;
    LogSpan(LogSpanRequest) -> LogSpanResponse: Read;
    AwaitChanges(AwaitChangesRequest) -> AwaitChangesResponse: Read;
});
methods!("meander.internal.v1.Membership" { RunHooks(RunHooksRequest) -> RunHooksResponse: Member; });

frames!(ReadChangesRequest, ReadChangesResponse: changes);
messages!(
    LogSpanRequest,
    LogSpanResponse,
    AwaitChangesRequest,
    AwaitChangesResponse,
    RunHooksRequest,
    RunHooksResponse
);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadChangesRequest {
    pub version: Version,
    pub collection: CollectionId,
    /// Of its id directory.
    pub partitions: Vec<PartitionId>,
    pub after: Position,
    /// A time that some node has given. This one is to log nothing more at or before it.
    pub at_least: Position,
    pub selection: Selection,
    pub id: Option<Id<'static>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadChangesResponse {
    /// The version since which the map has the fields that the changes refer to.
    pub fields: Version,
    /// The answer has every change up to this time.
    pub through: Position,
    /// Later than `through` if the rest did not fit.
    pub now: Position,
    /// The time of each run of changes, in order, and its length in bytes.
    pub runs: Vec<(u64, u64, usize)>,
    #[serde(skip)]
    pub changes: Bytes,
}

impl Time {
    pub fn of(Position { version, micros }: Position) -> Option<Self> {
        Some(Self { version, micros })
    }

    pub fn read(time: Option<Self>) -> Position {
        time.map_or_else(Position::default, |Self { version, micros }| Position { version, micros })
    }
}
