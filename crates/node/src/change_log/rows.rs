//! Stepping through the rows of one partition's log.

use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{ClusterError, Collection, PartitionLog};
use meander_feature::{Change, KeyRange, Position};
use meander_store::{Entries, View};

use crate::read::request::read_error;
use crate::state::Node;

const CHUNK_BYTES: usize = 32 << 10;

pub struct Row {
    pub time: Position,
    /// Empty in the row that stands for those that were trimmed.
    pub changes: Bytes,
}

impl Row {
    /// Whether it has been past the collection's retention for longer than `grace`.
    pub fn is_old(&self, collection: &Collection, grace: Duration) -> bool {
        let age = meander_runtime::unix_time().saturating_sub(Duration::from_micros(self.time.micros));
        self.changes.is_empty() || collection.retention.keep_changes.is_none_or(|keep| age > keep + grace)
    }
}

pub struct Rows<'a> {
    node: &'a Node,
    collection: &'a Collection,
    range: KeyRange,
    entries: Option<Entries>,
    chunk: Bytes,
}

impl<'a> Rows<'a> {
    pub fn new(node: &'a Node, collection: &'a Collection, view: &View, range: KeyRange) -> Self {
        Self { node, collection, entries: Some(view.entries(&range)), range, chunk: Bytes::new() }
    }

    pub fn next(&mut self) -> Result<Option<Row>, ClusterError> {
        while self.chunk.is_empty() {
            let (Some(entries), mut chunk) = (&mut self.entries, Vec::new()) else { return Ok(None) };
            let failed =
                |error| read_error(self.node, &self.node.map(), self.collection.id.directory(), &self.range, error);
            if entries.fill(&mut chunk, CHUNK_BYTES).map_err(failed)? {
                self.entries = None;
            }
            self.chunk = chunk.into();
        }
        let change = Change::read(&self.chunk)?;
        let (time, changes) = PartitionLog::read(&change.entry.record)?;
        let row = Row { time, changes: self.chunk.slice_ref(changes) };
        self.chunk = self.chunk.slice(change.bytes.len()..);
        Ok(Some(row))
    }
}
