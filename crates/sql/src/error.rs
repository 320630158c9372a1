//! Between DataFusion's errors, which everything in this crate returns, and the cluster's.

use std::fmt::Display;

use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::parser::ParserError;
use meander_catalog::{ClusterError, ClusterErrorKind};

pub type Result<T> = std::result::Result<T, DataFusionError>;

/// The most characters of a message, which may quote a plan or a geometry.
const LONGEST_MESSAGE: usize = 1500;

pub fn cluster(error: impl Into<ClusterError>) -> DataFusionError {
    DataFusionError::External(Box::new(error.into()))
}

pub fn invalid(message: impl Display) -> DataFusionError {
    cluster(ClusterError::invalid(message))
}

pub fn internal(message: impl Display) -> DataFusionError {
    cluster(ClusterError::internal(message))
}

pub fn unsupported(what: impl Display) -> DataFusionError {
    invalid(format!("{what} is not supported"))
}

pub fn to_cluster_error(error: &DataFusionError) -> ClusterError {
    let mut cause: Option<&(dyn std::error::Error + 'static)> = Some(error);
    while let Some(own) = cause {
        if let Some(found) = own.downcast_ref::<ClusterError>() {
            return ClusterError::new(found.kind.clone(), shortened(&found.message));
        }
        cause = own.source();
    }
    let message = match error.find_root() {
        DataFusionError::ResourcesExhausted(why) => {
            let advice = "Select fewer rows or columns, or raise the setting sql.memory.";
            let why = shortened(why.lines().next().unwrap_or_default());
            return ClusterError::conflict(format!(
                "the statement needs more memory than SQL may use: {why}\n  {advice}"
            ));
        }
        DataFusionError::IoError(error) => {
            return ClusterError::new(ClusterErrorKind::Full, format!("the statement cannot spill to disk: {error}"));
        }
        DataFusionError::Internal(why) => return ClusterError::internal(shortened(why)),
        DataFusionError::ExecutionJoin(why) => return ClusterError::internal(why),
        DataFusionError::SQL(error, _) => match &**error {
            ParserError::TokenizerError(why) | ParserError::ParserError(why) => format!("syntax error: {why}"),
            ParserError::RecursionLimitExceeded => "the statement nests too deeply".into(),
        },
        DataFusionError::SchemaError(error, _) => match &**error {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let names = valid_fields.iter().filter(|own| !own.name.contains(crate::syntax::HIDDEN));
                let names = Vec::from_iter(names.map(|own| own.quoted_flat_name())).join(", ");
                let known = if names.is_empty() { names } else { format!("; there are {names}") };
                format!("column {} does not exist{known}", field.quoted_flat_name())
            }
            other => other.to_string(),
        },
        DataFusionError::ArrowError(error, _) => match &**error {
            ArrowError::DivideByZero => "division by zero".into(),
            ArrowError::ArithmeticOverflow(_) => "integer out of range".into(),
            other => other.to_string(),
        },
        DataFusionError::Plan(why) | DataFusionError::Execution(why) => without_wrapping(why),
        DataFusionError::NotImplemented(why) => format!("this is not supported: {why}"),
        other => other.to_string(),
    };
    ClusterError::invalid(shortened(&message))
}

/// DataFusion puts the reason why no signature fits in the middle of a message of its own.
fn without_wrapping(message: &str) -> String {
    // It suggests the nearest name, however far that is.
    if let Some((name, _)) = message.strip_prefix("Invalid function '").and_then(|rest| rest.split_once("'.")) {
        return format!("there is no function {name}");
    }
    let reason = message.find("there is no function ").map(|at| &message[at..]);
    let reason = reason.and_then(|reason| Some(&reason[..reason.find(").")? + 1]));
    reason.unwrap_or(message).into()
}

fn shortened(message: &str) -> String {
    match message.char_indices().nth(LONGEST_MESSAGE) {
        Some((end, _)) => format!("{}…", &message[..end]),
        None => message.into(),
    }
}
