//! A statement with its parameters' values, and how far its rows have been read. A cursor is one too.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::stream::BoxStream;
use meander_catalog::ClusterError;
use meander_sql::{Command, Event, ResultColumns};
use pgwire::messages::data::{FieldDescription, RowDescription};

pub type Events = BoxStream<'static, Result<Event, ClusterError>>;

pub struct Portal {
    /// With none it is an empty request.
    pub commands: Arc<[Command]>,
    pub position: usize,
    pub values: Vec<Option<String>>,
    pub formats: Formats,
    /// What the client has been told that its columns are.
    pub promised: Option<ResultColumns>,
    pub rows: Option<Rows>,
    /// Whether it outlasts its transaction block.
    pub is_held: bool,
}

/// Those of a statement that has begun.
pub struct Rows {
    pub events: Events,
    pub columns: ResultColumns,
    /// What is left of the last batch.
    pub rest: Option<RecordBatch>,
    /// Its command and its count, once it has ended.
    pub outcome: Option<(&'static str, Option<u64>)>,
}

/// None for text throughout, one for all, or one for each.
#[derive(Clone, Default)]
pub struct Formats(pub Vec<i16>);

impl Formats {
    pub fn is_binary(&self, at: usize) -> bool {
        self.0.get(if self.0.len() == 1 { 0 } else { at }) == Some(&1)
    }

    pub fn describe(&self, columns: &ResultColumns) -> RowDescription {
        let fields = columns.iter().enumerate().map(|(at, own)| {
            let (name, pg_type, format) = (own.name.replace('\0', ""), own.pg_type, self.is_binary(at).into());
            FieldDescription::new(
                name,
                own.table as i32,
                own.number,
                pg_type.oid(),
                pg_type.length(),
                own.modifier,
                format,
            )
        });
        RowDescription::new(fields.collect())
    }
}

impl Portal {
    pub fn new(commands: Arc<[Command]>, position: usize) -> Self {
        let (values, formats, promised, rows, is_held) = Default::default();
        Self { commands, position, values, formats, promised, rows, is_held }
    }
}
