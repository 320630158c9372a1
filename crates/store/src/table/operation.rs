//! The four operations by which a table changes, and their encoding in the journal.
//!
//! What an operation does depends only on the table's features, never on how they lie in runs. So it can be replayed
//! on a checkpoint, or on what a compaction has made of one.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use meander_feature::{KeyRange, Malformed, Position, RangeSet};

use super::replica::Replica;
use super::write::{self, Mode};
use crate::disk::codec::{Decoder, Encoder};
use crate::disk::manifest::{self, Runs};
use crate::{Result, TableId, View};

/// Format 1 has no positions.
const WRITE_V1: u8 = 1;
const INSTALL_V1: u8 = 2;
const RESHAPE: u8 = 3;
const WRITE: u8 = 4;
const INSTALL: u8 = 5;
const APPEND: u8 = 6;

/// Every table that has a replica.
#[derive(Clone, Default)]
pub struct Tables(pub BTreeMap<TableId, View>);

impl Tables {
    pub fn get(&self, table: TableId) -> View {
        self.0.get(&table).cloned().unwrap_or_default()
    }

    /// Returns what the table was.
    pub fn set(&mut self, table: TableId, view: View) -> Option<View> {
        if view.replicas.is_empty() { self.0.remove(&table) } else { self.0.insert(table, view) }
    }

    pub fn replay(&mut self, table: TableId, operation: &Operation) -> Result<()> {
        let (view, _) = operation.apply(&self.get(table), Mode::Replay)?;
        self.set(table, view);
        Ok(())
    }

    pub fn replicas(&self) -> impl Iterator<Item = (TableId, &Arc<Replica>)> {
        self.0.iter().flat_map(|(table, view)| view.replicas.iter().map(|replica| (*table, replica)))
    }
}

pub enum Operation {
    Write(Bytes, Position),
    /// The replicas are sorted and disjoint.
    Install(Vec<Arc<Replica>>),
    /// The ranges are sorted and disjoint.
    Reshape(Vec<KeyRange>),
    /// Each has the range of a replica, and none of its keys.
    Append(Vec<Arc<Replica>>),
}

impl Operation {
    /// The table afterwards, and whether the operation is a write that adds features.
    pub fn apply(&self, view: &View, mode: Mode) -> Result<(View, bool)> {
        let replicas = match self {
            Self::Write(changes, position) => return write::write(view, changes, *position, mode, None),
            Self::Install(replicas) => install(view, replicas)?,
            Self::Append(replicas) => view.adding(replicas),
            Self::Reshape(ranges) => ranges.iter().map(|range| part(view, range)).collect::<Result<_>>()?,
        };
        Ok((View { replicas: replicas.into() }, false))
    }

    /// In two pieces, so that a write's changes are not copied.
    pub fn encode(&self, table: TableId) -> (Vec<u8>, &[u8]) {
        let mut out = Vec::new();
        out.u64(table);
        match self {
            Self::Write(changes, position) => {
                out.push(WRITE);
                out.position(*position);
                return (out, changes);
            }
            Self::Install(replicas) | Self::Append(replicas) => {
                out.push(if matches!(self, Self::Append(_)) { APPEND } else { INSTALL });
                manifest::encode(&mut out, replicas);
            }
            Self::Reshape(ranges) => {
                out.push(RESHAPE);
                out.list(ranges.iter(), Encoder::range);
            }
        }
        (out, &[])
    }

    pub fn decode(bytes: &Bytes, runs: &mut Runs<'_>) -> Result<(TableId, Self)> {
        let mut input = Decoder(bytes);
        let table = input.u64()?;
        let operation = match input.u8()? {
            WRITE_V1 => Self::Write(bytes.slice_ref(input.0), Position::default()),
            WRITE => input.position().map(|position| Self::Write(bytes.slice_ref(input.0), position))?,
            INSTALL_V1 => Self::Install(manifest::decode(&mut input, 1, runs)?),
            INSTALL => Self::Install(manifest::decode(&mut input, manifest::VERSION, runs)?),
            APPEND => Self::Append(manifest::decode(&mut input, manifest::VERSION, runs)?),
            RESHAPE => Self::Reshape(input.list(Decoder::range)?),
            _ => return Err(Malformed.into()),
        };
        Ok((table, operation))
    }
}

/// A replica of whatever the table holds of `range`.
fn part(view: &View, range: &KeyRange) -> Result<Arc<Replica>> {
    match &view.replicas[view.span(range)] {
        [same] if same.range == *range => Ok(same.clone()),
        sources => Replica::assemble(range, sources).map(Arc::new),
    }
}

fn install(view: &View, installed: &[Arc<Replica>]) -> Result<Vec<Arc<Replica>>> {
    let mut untouched = RangeSet::all();
    installed.iter().for_each(|replica| untouched.remove(&replica.range));
    let mut replicas = installed.to_vec();
    for rest in view.replicas.iter().flat_map(|replica| untouched.within(&replica.range)) {
        replicas.push(part(view, &rest)?);
    }
    replicas.sort_by(|a, b| a.range.start.cmp(&b.range.start));
    Ok(replicas)
}
