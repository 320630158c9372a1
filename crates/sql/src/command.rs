//! A statement as a session sees it. Those that concern only the session become plain data here, since a statement's
//! tree may be too deep for the stack of a network thread.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::{
    CloseCursor, ContextModifier, CopyLegacyCsvOption, CopyLegacyOption, CopyOption, CopySource, CopyTarget, Declare,
    DiscardObject, Expr, FetchDirection, Ident, Reset, Set, Statement, TransactionAccessMode, TransactionMode,
};

use crate::error::{Result, invalid, unsupported};
use crate::prepared::Prepared;
use crate::syntax::{self, name};
use crate::types::postgres::PgType;

/// A setting's name and value. With no value it is reset.
pub type Assignment = (String, Option<String>);

pub enum Command {
    Run(Arc<Prepared>),
    /// With the settings that hold until it ends.
    Begin(Vec<Assignment>),
    Commit,
    /// To a savepoint, or to the start.
    Rollback(Option<String>),
    Savepoint(String),
    Release(String),
    Set {
        assignments: Vec<Assignment>,
        is_local: bool,
    },
    ResetAll,
    DiscardAll,
    Declare {
        name: String,
        query: Arc<Prepared>,
        is_binary: bool,
        is_held: bool,
    },
    /// So many rows, or all.
    Fetch(String, Option<u64>),
    /// One cursor, or all.
    Close(Option<String>),
    /// One prepared statement, or all.
    Deallocate(Option<String>),
    CopyIn(Arc<CopyInto>, CopyOptions),
    CopyOut(Arc<Prepared>, CopyOptions),
}

pub struct CopyInto {
    pub(crate) table: String,
    /// With none, all of them.
    pub(crate) columns: Vec<String>,
    is_binary: bool,
}

impl CopyInto {
    /// How a column's values are handed to the engine. The commonest of the binary format are not turned into text.
    pub fn given_as(&self, column: PgType) -> DataType {
        match column.name() {
            "int2" | "int4" | "int8" if self.is_binary => DataType::Int64,
            "float8" if self.is_binary => DataType::Float64,
            "geometry" | "bytea" if self.is_binary => DataType::Binary,
            _ => DataType::Utf8,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum CopyFormat {
    #[default]
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Default)]
pub struct CopyOptions {
    pub format: CopyFormat,
    pub delimiter: u8,
    pub null: String,
    pub has_header: bool,
    pub quote: u8,
    pub escape: u8,
}

impl Command {
    /// `types` has those of the parameters that the caller has given.
    pub(crate) fn of(statement: Statement, types: &[Option<PgType>]) -> Result<Self> {
        let prepared = |statement| Prepared::new(statement, types).map(Arc::new);
        Ok(match statement {
            Statement::StartTransaction { modes, statements, .. } if statements.is_empty() => {
                Self::Begin(of_modes(&modes, ""))
            }
            Statement::Commit { chain: false, .. } => Self::Commit,
            Statement::Rollback { chain: false, savepoint } => Self::Rollback(savepoint.as_ref().map(name)),
            Statement::Savepoint { name: own } => Self::Savepoint(name(&own)),
            Statement::ReleaseSavepoint { name: own } => Self::Release(name(&own)),
            Statement::Set(own) => set(own)?,
            Statement::Reset(own) => match own.reset {
                Reset::ALL => Self::ResetAll,
                Reset::ConfigurationParameter(own) => {
                    Self::Set { assignments: vec![(own.to_string(), None)], is_local: false }
                }
            },
            Statement::Discard { object_type: DiscardObject::ALL } => Self::DiscardAll,
            Statement::Declare { stmts } => match <[_; 1]>::try_from(stmts) {
                Ok([Declare { names, binary, hold, scroll: None | Some(false), for_query: Some(query), .. }]) => {
                    let (name, query) =
                        (names.first().map(name).unwrap_or_default(), prepared(Statement::Query(query))?);
                    if query.is_write() {
                        return Err(unsupported("a cursor that writes"));
                    }
                    Self::Declare { name, query, is_binary: binary == Some(true), is_held: hold == Some(true) }
                }
                _ => return Err(unsupported("a cursor that scrolls")),
            },
            Statement::Fetch { name: own, direction, into: None, .. } => Self::Fetch(name(&own), count(direction)?),
            Statement::Close { cursor: CloseCursor::All } => Self::Close(None),
            Statement::Close { cursor: CloseCursor::Specific { name: own } } => Self::Close(Some(name(&own))),
            Statement::Deallocate { name: own, .. } => Self::Deallocate(Some(name(&own)).filter(|own| own != "all")),
            Statement::Copy { values, .. } if values.iter().flatten().any(|own| !own.trim().is_empty()) => {
                return Err(unsupported("anything after COPY … FROM STDIN in one request"));
            }
            Statement::Copy {
                source,
                to,
                target: CopyTarget::Stdin | CopyTarget::Stdout,
                options,
                legacy_options,
                ..
            } => {
                let options = copy_options(options, legacy_options)?;
                match source {
                    CopySource::Query(query) => Self::CopyOut(prepared(Statement::Query(query))?, options),
                    CopySource::Table { table_name, columns } if to => {
                        let list = Vec::from_iter(columns.iter().map(Ident::to_string)).join(", ");
                        let text = format!("SELECT {} FROM {table_name}", if list.is_empty() { "*" } else { &list });
                        Self::CopyOut(prepared(syntax::statement(&text)?)?, options)
                    }
                    CopySource::Table { table_name, columns } => {
                        let (table, columns) = (syntax::table_name(&table_name)?, columns.iter().map(name).collect());
                        Self::CopyIn(
                            CopyInto { table, columns, is_binary: options.format == CopyFormat::Binary }.into(),
                            options,
                        )
                    }
                }
            }
            Statement::Prepare { .. } | Statement::Execute { .. } => {
                return Err(unsupported("PREPARE or EXECUTE as a statement, unlike a driver's prepared statements,"));
            }
            other => Self::Run(prepared(other)?),
        })
    }

    /// The statement whose parameters it takes.
    pub fn prepared(&self) -> Option<&Arc<Prepared>> {
        match self {
            Self::Run(own) | Self::Declare { query: own, .. } | Self::CopyOut(own, _) => Some(own),
            _ => None,
        }
    }
}

fn of_modes(modes: &[TransactionMode], prefix: &str) -> Vec<Assignment> {
    let assignment = |mode: &TransactionMode| match mode {
        TransactionMode::AccessMode(own) => ("read_only", (*own == TransactionAccessMode::ReadOnly).to_string()),
        TransactionMode::IsolationLevel(own) => ("isolation", own.to_string().to_lowercase()),
    };
    modes.iter().map(assignment).map(|(name, value)| (format!("{prefix}transaction_{name}"), Some(value))).collect()
}

fn set(given: Set) -> Result<Command> {
    let text = |value: &Expr| match value {
        Expr::Value(own) if let Some(text) = own.value.clone().into_string() => text,
        Expr::Identifier(own) => name(own),
        other => other.to_string(),
    };
    let value = |values: &[Expr]| {
        let is_default =
            matches!(values, [Expr::Identifier(own)] if own.quote_style.is_none() && name(own) == "default");
        (!is_default).then(|| Vec::from_iter(values.iter().map(text)).join(", "))
    };
    let (assignments, is_local) = match given {
        Set::SingleAssignment { scope, variable, values, .. } => {
            (vec![(variable.to_string().replace('"', ""), value(&values))], scope == Some(ContextModifier::Local))
        }
        Set::SetTimeZone { local, value: own } => (vec![("TimeZone".into(), value(&[own]))], local),
        Set::SetNames { charset_name, .. } => (vec![("client_encoding".into(), Some(charset_name.value))], false),
        Set::SetTransaction { modes, snapshot: None, session } => {
            (of_modes(&modes, if session { "default_" } else { "" }), !session)
        }
        other => return Err(unsupported(format!("`{other}`"))),
    };
    Ok(Command::Set { assignments, is_local })
}

fn count(direction: FetchDirection) -> Result<Option<u64>> {
    match direction {
        FetchDirection::Next | FetchDirection::Forward { limit: None } => Ok(Some(1)),
        FetchDirection::All | FetchDirection::ForwardAll => Ok(None),
        FetchDirection::Count { limit } | FetchDirection::Forward { limit: Some(limit) }
            if let Ok(count) = limit.to_string().parse() =>
        {
            Ok(Some(count))
        }
        other => Err(unsupported(format!("a cursor only goes forward, so FETCH {other}"))),
    }
}

fn copy_options(mut given: Vec<CopyOption>, legacy: Vec<CopyLegacyOption>) -> Result<CopyOptions> {
    let refuse = |option: &dyn std::fmt::Display| unsupported(format!("COPY's option {option}"));
    for option in legacy {
        let own = match option {
            CopyLegacyOption::Binary => CopyOption::Format(Ident::new("binary")),
            CopyLegacyOption::Delimiter(own) => CopyOption::Delimiter(own),
            CopyLegacyOption::Null(own) => CopyOption::Null(own),
            CopyLegacyOption::Header => CopyOption::Header(true),
            CopyLegacyOption::Csv(details) => {
                for detail in details {
                    given.push(match detail {
                        CopyLegacyCsvOption::Header => CopyOption::Header(true),
                        CopyLegacyCsvOption::Quote(own) => CopyOption::Quote(own),
                        CopyLegacyCsvOption::Escape(own) => CopyOption::Escape(own),
                        other => return Err(refuse(&other)),
                    });
                }
                CopyOption::Format(Ident::new("csv"))
            }
            other => return Err(refuse(&other)),
        };
        given.push(own);
    }
    let byte = |own: char| {
        let byte = u8::try_from(own).ok().filter(|own| own.is_ascii() && !b"\r\n".contains(own));
        byte.ok_or_else(|| {
            invalid(format!("invalid value for one of COPY's options: {own:?} is not one byte within a line"))
        })
    };
    let (mut options, mut delimiter, mut null, mut escape) =
        (CopyOptions { quote: b'"', ..CopyOptions::default() }, None, None, None);
    for option in given {
        match &option {
            CopyOption::Format(own) => {
                let formats = [("text", CopyFormat::Text), ("csv", CopyFormat::Csv), ("binary", CopyFormat::Binary)];
                let found = formats.into_iter().find(|(name, _)| own.value.eq_ignore_ascii_case(name));
                options.format = found.ok_or_else(|| refuse(&option))?.1;
            }
            CopyOption::Delimiter(own) => delimiter = Some(byte(*own)?),
            CopyOption::Null(own) => null = Some(own.clone()),
            CopyOption::Header(own) => options.has_header = *own,
            CopyOption::Quote(own) => options.quote = byte(*own)?,
            CopyOption::Escape(own) => escape = Some(byte(*own)?),
            CopyOption::Encoding(own) if own.replace('-', "").eq_ignore_ascii_case("utf8") => {}
            CopyOption::Freeze(_) => {}
            _ => return Err(refuse(&option)),
        }
    }
    let (usual_delimiter, usual_null) = if options.format == CopyFormat::Csv { (b',', "") } else { (b'\t', "\\N") };
    (options.delimiter, options.null) = (delimiter.unwrap_or(usual_delimiter), null.unwrap_or(usual_null.into()));
    Ok(CopyOptions { escape: escape.unwrap_or(options.quote), ..options })
}
