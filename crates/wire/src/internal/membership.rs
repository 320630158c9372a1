//! A node's calls to the leading coordinator.

use meander_catalog::{ClusterId, Command, JoiningNode, MapUpdate, NodeId, TimelineId, Version, Watermark};
use serde::{Deserialize, Serialize};

use super::{Changed, Done};
pub use crate::method::generated::{SalvageRequest, SalvageResponse};
use crate::method::messages;
use crate::{frames, methods};

methods!("meander.internal.v1.Membership" {
    Join(JoinClusterRequest) -> JoinClusterResponse: Member;
    Heartbeat(HeartbeatRequest) -> HeartbeatResponse: Member;
    Leave(LeaveRequest) -> Done: Member;
    Propose(ProposeRequest) -> Changed: Member;
    Salvage(SalvageRequest) -> SalvageResponse: Member;
});

frames!(JoinClusterRequest, JoinClusterResponse, HeartbeatRequest, HeartbeatResponse, LeaveRequest, ProposeRequest);
messages!(SalvageRequest, SalvageResponse);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinClusterRequest {
    #[serde(rename = "applicant")]
    pub joining: JoiningNode,
    /// The first release says nothing of it.
    #[serde(default)]
    pub directory: DirectoryState,
    /// When this process last joined, if it has.
    #[serde(default)]
    pub joined: Option<Version>,
    /// The newest that it speaks; 0 for the first.
    #[serde(default)]
    pub protocol: u32,
}

/// How far a node's directory has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DirectoryState {
    pub watermark: Watermark,
    /// Of its map.
    pub timeline: TimelineId,
    pub version: Version,
    pub coordinators: Vec<String>,
    /// Neither it nor its map has a collection.
    pub is_empty: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JoinClusterResponse {
    #[serde(flatten)]
    pub member: Member,
    /// The least generation that the node's watermark is to have.
    #[serde(default)]
    pub generation: Version,
}

/// One process of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    pub cluster: ClusterId,
    pub node: NodeId,
    pub joined: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeartbeatRequest {
    pub member: Member,
    /// The latest map that it has received, and the latest under which it serves.
    pub have: Version,
    pub applied: Version,
    pub settled: Version,
    /// That of the map that it has received.
    #[serde(default)]
    pub timeline: TimelineId,
    #[serde(default)]
    pub watermark: Option<Watermark>,
    /// For a coordinator that no longer knows it.
    #[serde(default)]
    pub address: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeartbeatResponse {
    pub update: Option<MapUpdate>,
    pub settled: Version,
    /// The new map may not account for all that the node's own does, so it is to set a copy of its directory aside.
    #[serde(default)]
    pub abandoned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaveRequest {
    pub member: Member,
    #[serde(default)]
    pub watermark: Option<Watermark>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProposeRequest {
    pub cluster: ClusterId,
    pub command: Command,
}
