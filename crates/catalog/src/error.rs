//! The one error that crosses between processes, sorted by what the caller does next.

use std::fmt::Display;

use meander_feature::Malformed;
use serde::{Deserialize, Serialize};

use crate::Version;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ClusterError {
    pub kind: ClusterErrorKind,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClusterErrorKind {
    /// Fix the input.
    Invalid,
    /// Fix the name.
    NotFound,
    /// The request does not fit the cluster's state: change one or the other.
    Conflict,
    /// The feature is not as a conditional write demands: read it again.
    PreconditionFailed,
    /// Give a token, or the right one.
    Unauthenticated,
    /// Give a token with a stronger role.
    Forbidden,
    /// Get a map of at least this version, and try again.
    Stale(Version),
    /// Ask the coordinator at this address, or another.
    NotLeader(Option<String>),
    /// Try again. What was asked may or may not have been done.
    Unavailable,
    /// Start the read again: the time that it reads at can no longer be served.
    Outdated,
    /// Ask again later: a coordinator has heard the node, and does not let it in for now.
    Deferred,
    /// Call the operator: a disk has no room.
    Full,
    /// Call the operator: stored data fails its checks.
    Damaged,
    /// Call the operator.
    Internal,
}

impl ClusterError {
    pub fn new(kind: ClusterErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::Invalid, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::NotFound, message)
    }

    pub fn conflict(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::Conflict, message)
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::Unavailable, message)
    }

    pub fn deferred(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::Deferred, message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(ClusterErrorKind::Internal, message)
    }

    pub fn stale(current: Version) -> Self {
        Self::new(ClusterErrorKind::Stale(current), "the map changed while the request was under way")
    }

    /// Whether the same request may succeed with nobody stepping in.
    pub fn is_retryable(&self) -> bool {
        matches!(
            self.kind,
            ClusterErrorKind::Stale(_)
                | ClusterErrorKind::NotLeader(_)
                | ClusterErrorKind::Unavailable
                | ClusterErrorKind::Deferred
        )
    }

    /// Says what the error happened to.
    pub fn about(self, subject: impl Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }
}

impl From<Malformed> for ClusterError {
    fn from(error: Malformed) -> Self {
        Self::invalid(error)
    }
}
