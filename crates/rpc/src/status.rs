//! Errors as gRPC statuses, and back. A trailer carries the exact kind; other clients read the code.

use std::error::Error;

use meander_catalog::{ClusterError, ClusterErrorKind};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

const KIND: &str = "meander-fault-bin";
/// Clients limit their trailers to 8 KiB, and a byte may take three there.
const MESSAGE_BYTES: usize = 2000;

pub(crate) fn code(kind: &ClusterErrorKind) -> Code {
    match kind {
        ClusterErrorKind::Invalid => Code::InvalidArgument,
        ClusterErrorKind::NotFound => Code::NotFound,
        ClusterErrorKind::Conflict => Code::FailedPrecondition,
        ClusterErrorKind::PreconditionFailed => Code::Aborted,
        ClusterErrorKind::Unauthenticated => Code::Unauthenticated,
        ClusterErrorKind::Forbidden => Code::PermissionDenied,
        ClusterErrorKind::Stale(_)
        | ClusterErrorKind::NotLeader(_)
        | ClusterErrorKind::Unavailable
        | ClusterErrorKind::Outdated
        | ClusterErrorKind::Deferred => Code::Unavailable,
        ClusterErrorKind::Full => Code::ResourceExhausted,
        ClusterErrorKind::Damaged => Code::DataLoss,
        ClusterErrorKind::Internal => Code::Internal,
    }
}

/// For metrics, logs and HTTP errors.
pub(crate) fn name(code: Code) -> &'static str {
    match code {
        Code::Ok => "ok",
        Code::Cancelled => "cancelled",
        Code::InvalidArgument | Code::OutOfRange => "invalid",
        Code::NotFound | Code::Unimplemented => "not_found",
        Code::FailedPrecondition => "conflict",
        Code::Aborted => "precondition_failed",
        Code::Unauthenticated => "unauthenticated",
        Code::PermissionDenied => "forbidden",
        Code::Unavailable => "unavailable",
        Code::DeadlineExceeded => "deadline",
        Code::ResourceExhausted => "full",
        Code::DataLoss => "damaged",
        _ => "internal",
    }
}

pub(crate) fn from_error(mut error: ClusterError) -> Status {
    error.message.truncate(error.message.floor_char_boundary(MESSAGE_BYTES));
    let mut status = Status::new(code(&error.kind), error.message);
    if let Ok(kind) = rmp_serde::to_vec_named(&error.kind) {
        status.metadata_mut().insert_bin(KIND, MetadataValue::from_bytes(&kind));
    }
    status
}

pub(crate) fn to_error(status: Status) -> ClusterError {
    let kind = status.metadata().get_bin(KIND).and_then(|kind| rmp_serde::from_slice(&kind.to_bytes().ok()?).ok());
    match (kind, status.code()) {
        (Some(kind), _) => ClusterError::new(kind, status.message()),
        (None, Code::OutOfRange) => ClusterError::invalid(status.message()),
        (None, Code::Unimplemented) => {
            let advice = "check the address, and that the daemon is not of an older release";
            ClusterError::conflict(format!("the server there is not a Meander daemon that takes this call: {advice}"))
        }
        (None, _) => ClusterError::unavailable(status.source().map_or(status.message().into(), root_cause)),
    }
}

/// The innermost error, which for a transport says what happened while the others say where.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
