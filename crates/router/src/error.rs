//! The error that the router's callers get.

use meander_catalog::{ClusterError, ClusterErrorKind, Collection, Map};
use meander_feature::Malformed;
use meander_geometry::UnknownPredicate;
use meander_query::QueryError;

/// Why a call failed. Its text names the thing, the cause and, where there is one, the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct Error(ClusterError);

/// What the caller does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Fix the input.
    Invalid,
    /// Fix the name.
    NotFound,
    /// The request does not fit the cluster's state.
    Conflict,
    /// Give a token that allows this.
    Denied,
    /// Try again later. The client has already tried for some seconds, and a write may have been done in part.
    Unavailable,
    /// A disk has no room.
    Full,
    /// Stored data fails its checks.
    Damaged,
    Internal,
    /// The feature is not as a conditional write demands, and nothing was written: read it again.
    PreconditionFailed,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        match self.0.kind {
            ClusterErrorKind::Invalid => ErrorKind::Invalid,
            ClusterErrorKind::NotFound => ErrorKind::NotFound,
            ClusterErrorKind::Conflict => ErrorKind::Conflict,
            ClusterErrorKind::PreconditionFailed => ErrorKind::PreconditionFailed,
            ClusterErrorKind::Unauthenticated | ClusterErrorKind::Forbidden => ErrorKind::Denied,
            ClusterErrorKind::Stale(_)
            | ClusterErrorKind::NotLeader(_)
            | ClusterErrorKind::Unavailable
            | ClusterErrorKind::Outdated
            | ClusterErrorKind::Deferred => ErrorKind::Unavailable,
            ClusterErrorKind::Full => ErrorKind::Full,
            ClusterErrorKind::Damaged => ErrorKind::Damaged,
            ClusterErrorKind::Internal => ErrorKind::Internal,
        }
    }
}

#[doc(hidden)]
impl From<ClusterError> for Error {
    fn from(error: ClusterError) -> Self {
        Self(error)
    }
}

#[doc(hidden)]
impl From<Error> for ClusterError {
    fn from(error: Error) -> Self {
        error.0
    }
}

#[doc(hidden)]
impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self(ClusterError::internal(error))
    }
}

#[doc(hidden)]
impl From<QueryError> for Error {
    fn from(error: QueryError) -> Self {
        Self(ClusterError::invalid(error))
    }
}

#[doc(hidden)]
impl From<UnknownPredicate> for Error {
    fn from(error: UnknownPredicate) -> Self {
        Self(ClusterError::invalid(error))
    }
}

/// Why a collection cannot be read or written any further.
pub fn interrupted(map: &Map, collection: &Collection, work: &str) -> ClusterError {
    let what = if map.collection(collection.id).is_ok() { "altered" } else { "dropped or replaced" };
    ClusterError::conflict(format!("{:?} was {what} while it was being {work}", collection.name))
}
