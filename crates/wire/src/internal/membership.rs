//! A node's calls to the leading coordinator.

use meander_catalog::{Applicant, ClusterId, Command, NodeId, Update, Version};
use serde::{Deserialize, Serialize};

use super::{Changed, Done};
use crate::{frames, methods};

methods!("meander.internal.v1.Membership" {
    Join(Join) -> Member: Member;
    Heartbeat(Heartbeat) -> Renewed: Member;
    Leave(Leave) -> Done: Member;
    Propose(Propose) -> Changed: Member;
});

frames!(Join, Member, Heartbeat, Renewed, Leave, Propose);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    pub applicant: Applicant,
}

/// One process of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    pub cluster: ClusterId,
    pub node: NodeId,
    pub joined: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub member: Member,
    /// The latest map that it has received, and the latest under which it serves.
    pub have: Version,
    pub applied: Version,
    pub settled: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renewed {
    pub update: Option<Update>,
    pub settled: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leave {
    pub member: Member,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Propose {
    pub cluster: ClusterId,
    pub command: Command,
}
