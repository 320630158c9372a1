//! What can go wrong in a session, and how its client is told.

use std::fmt::Display;

use meander_catalog::ClusterError;
use pgwire::messages::response::ErrorResponse;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    /// With its SQLSTATE. The session goes on.
    Statement(&'static str, ClusterError),
    /// The same, but the session ends.
    Fatal(&'static str, ClusterError),
    /// There is nobody to tell.
    Closed,
}

impl From<ClusterError> for Error {
    fn from(error: ClusterError) -> Self {
        Self::Statement(meander_sql::sqlstate(&error), error)
    }
}

impl From<std::io::Error> for Error {
    fn from(_: std::io::Error) -> Self {
        Self::Closed
    }
}

pub fn refusal(code: &'static str, message: impl Display) -> Error {
    Error::Statement(code, ClusterError::invalid(message))
}

pub fn protocol_violation(message: impl Display) -> Error {
    Error::Fatal("08P01", ClusterError::invalid(message))
}

impl Error {
    pub fn into_fatal(self) -> Self {
        if let Self::Statement(code, error) = self { Self::Fatal(code, error) } else { self }
    }

    /// A mistake in a statement or its data is found before any row is written.
    pub fn may_follow_writes(&self) -> bool {
        !matches!(self, Self::Statement(code, _) if ["0A", "21", "22", "23", "3F", "42"].iter().any(|class| code.starts_with(class)))
    }

    /// The lines of a message after its first are advice.
    pub fn response(&self, detail: Option<&str>) -> Option<ErrorResponse> {
        let (severity, code, error) = match self {
            Self::Statement(code, error) => ("ERROR", code, error),
            Self::Fatal(code, error) => ("FATAL", code, error),
            Self::Closed => return None,
        };
        let (message, hint) =
            error.message.split_once('\n').map_or((&*error.message, None), |(own, hint)| (own, Some(hint.trim())));
        let fields = [
            (b'S', Some(severity)),
            (b'V', Some(severity)),
            (b'C', Some(*code)),
            (b'M', Some(message)),
            (b'D', detail),
            (b'H', hint),
        ];
        Some(ErrorResponse::new(
            fields.into_iter().filter_map(|(kind, text)| Some((kind, text?.replace('\0', "")))).collect(),
        ))
    }
}
