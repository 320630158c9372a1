//! The first half of a commit: admitting writes and applying them here, all under the writer lock, so that the map
//! by which they were admitted is the map under which they take effect.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{
    ClusterError, ClusterErrorKind, DirectoryEntry, LeaseState, Map, Partition, PartitionId, PartitionLog, TableId,
};
use meander_feature::{Action, Change, Changes, Digest, Position};
use meander_store::Writer;
use meander_wire::internal::{ApplyRequest, TimeSpan, WriteTime};

use crate::read::request::read_error;
use crate::state::Node;
use crate::state::clock::TimedWrite;
use crate::state::commit_queue::{Outcome, Request};
use crate::state::undo_log::Undo;

/// What one partition's followers must do to follow this round.
pub struct Touched {
    pub table: TableId,
    pub partition: Arc<Partition>,
    pub before: Digest,
    pub changes: Vec<u8>,
    pub undo: Vec<Undo>,
}

pub struct Round {
    pub map: Arc<Map>,
    pub outcomes: Vec<Result<Outcome, ClusterError>>,
    /// That of its last write.
    pub position: Position,
    pub touched: BTreeMap<PartitionId, Touched>,
}

pub fn stage(node: &Node, requests: &[Request]) -> Round {
    let mut writer = node.store.writer();
    let mut round =
        Round { map: node.map(), outcomes: Vec::new(), position: Position::default(), touched: BTreeMap::new() };
    let lease_state = node.lease_state();
    for request in requests {
        let outcome = match request {
            Request::Write { apply, done } => round.write(node, &mut writer, &lease_state, apply, done),
            Request::Audit(table, id) => round.audit(node, &writer, *table, *id),
            Request::Barrier => Ok(Outcome::default()),
        };
        round.outcomes.push(outcome);
    }
    round
}

impl Round {
    fn write(
        &mut self,
        node: &Node,
        writer: &mut Writer<'_>,
        lease_state: &LeaseState,
        apply: &ApplyRequest,
        done: &[bool],
    ) -> Result<Outcome, ClusterError> {
        let (map, ApplyRequest { fence, table, probe, time, changes, logged }) = (self.map.clone(), apply);
        node.admit_change()?;
        let (partitions, directory) = (map.table(*table)?, map.table(table.collection().directory())?);
        node.terms.lock().admit(fence.sender, fence.term)?;
        let mut groups: BTreeMap<usize, Vec<(usize, Change<'_>)>> = BTreeMap::new();
        for (position, change) in
            Changes(changes).enumerate().filter(|(position, _)| done.get(*position) != Some(&true))
        {
            let change = change?;
            let key = change.entry.key();
            groups.entry(partitions.position(&key)).or_default().push((position, change));
            let listed_at = if table.is_directory() { key } else { DirectoryEntry::key(key.id) };
            map.admit_sender(fence, directory.holding(&listed_at)?)?;
        }

        let view = writer.pin(table.0);
        let (mut outcome, mut admitted) = (Outcome::default(), Vec::new());
        for (partition, group) in
            groups.iter().filter_map(|(at, group)| Some((partitions.partitions().get(*at)?, group)))
        {
            match map
                .admit_write(lease_state, fence, *table, partition)
                .and_then(|()| node.comparisons.admit(&map, *table, partition))
            {
                Ok(()) => {}
                Err(error) if error.kind == ClusterErrorKind::Unavailable => {
                    outcome.deferred = Some(error);
                    continue;
                }
                Err(error) => return Err(error),
            }
            let (mut bytes, mut row, mut ended) = (Vec::new(), Vec::new(), BTreeSet::new());
            for (position, Change { action, entry, bytes: encoded }) in group {
                if *action == Action::Put && !partition.reach.contains(&entry.bounds.rect()) {
                    return Err(ClusterError::stale(map.version));
                }
                // In a probe, a mark only asks whether there is one.
                if *probe && *action == Action::Mark {
                    outcome.applied.push((*position, view.is_marked(&entry.key())));
                    continue;
                }
                // A change is logged as its intent ends, and so only once however often that is asked for.
                if let Some(change) =
                    logged.get(*position).filter(|_| view.is_marked(&entry.key()) && ended.insert(entry.key()))
                {
                    row.extend_from_slice(change);
                }
                let found = probe.then(|| view.get(&entry.key())).transpose();
                let found = found.map_err(|error| read_error(node, &map, *table, &partition.range, error))?;
                outcome.applied.push((*position, found.flatten().is_some()));
                bytes.extend_from_slice(encoded);
            }
            admitted.push((partition, digest(node, &map, &view, *table, partition)?, bytes, row));
        }
        if admitted.is_empty() {
            return Ok(outcome);
        }

        if let WriteTime::Committed(time) = time {
            node.clock.observe(time.latest)?;
        }
        let write = node.clock.begin_write(map.version);
        for (partition, _, bytes, row) in admitted.iter_mut().filter(|(.., row)| !row.is_empty()) {
            PartitionLog::of(&partition.range)?.write(bytes, write.time, row);
            node.log_tail.stage(table.collection(), write.time);
        }
        let whole = !probe && logged.is_empty() && outcome.deferred.is_none() && !done.contains(&true);
        let parts = || Vec::from_iter(admitted.iter().map(|(_, _, bytes, _)| &bytes[..])).concat();
        let all: Bytes = if whole { changes.clone() } else { parts().into() };
        // A commit cannot be refused, and puts only what it is about to remove elsewhere.
        if !matches!(time, WriteTime::Committed(_)) {
            node.admit_write(*table, &all)?;
        }
        let mut undo;
        (self.position, undo) = write_at(node, writer, write, *table, all, *time)?;
        outcome.time = self.position;
        for (partition, before, bytes, _) in admitted {
            if let Some(task) = partition.task {
                node.tasks.capture(task.begun, before, &bytes);
            }
            if !partition.followers().is_empty() {
                let touched = self.touch(*table, partition, before);
                touched.changes.extend(bytes);
                touched.undo.extend(undo.as_mut().and_then(|undo| undo.split_off(&partition.range)));
            }
        }
        Ok(outcome)
    }

    fn audit(
        &mut self,
        node: &Node,
        writer: &Writer<'_>,
        table: TableId,
        id: PartitionId,
    ) -> Result<Outcome, ClusterError> {
        let partition = self.map.partition(table, id)?.clone();
        node.admit_primary(&self.map, table, &partition)?;
        let before = digest(node, &self.map, &writer.pin(table.0), table, &partition)?;
        self.touch(table, &partition, before);
        Ok(Outcome::default())
    }

    fn touch(&mut self, table: TableId, partition: &Arc<Partition>, before: Digest) -> &mut Touched {
        self.touched.entry(partition.id).or_insert_with(|| Touched {
            table,
            partition: partition.clone(),
            before,
            changes: Vec::new(),
            undo: Vec::new(),
        })
    }
}

/// Applies changes, and gives their position and what undoes them.
fn write_at(
    node: &Node,
    writer: &mut Writer<'_>,
    write: TimedWrite<'_>,
    table: TableId,
    changes: Bytes,
    time: WriteTime,
) -> Result<(Position, Option<Undo>), ClusterError> {
    let mut kept = None;
    let time = match time {
        WriteTime::Any => None,
        WriteTime::Now => Some(TimeSpan::at(write.time)),
        WriteTime::Committed(time) => Some(time),
    };
    let written = match time {
        None => writer.write(table.0, changes, write.time),
        Some(time) => writer.write_with_undo(table.0, changes, write.time, |changes| {
            let changes = changes.into_boxed_slice().into();
            node.undo_log.add(table, kept.insert(Undo { time, changes }).clone());
        }),
    };
    written.map(|()| (write.time, kept)).map_err(|error| node.store_error(error))
}

/// The digest of this node's copy, which the map says that it has.
pub fn digest(
    node: &Node,
    map: &Map,
    view: &meander_store::View,
    table: TableId,
    partition: &Partition,
) -> Result<Digest, ClusterError> {
    let missing = || {
        ClusterError::new(
            ClusterErrorKind::Damaged,
            format!("{} is missing from its node's directory", map.describe(table, partition.id)),
        )
    };
    match view.digest(&partition.range) {
        Some(digest) => Ok(digest),
        // On a full disk the store keeps its shape from before a split or a merge.
        None if view.holds(&partition.range) => {
            view.digest_within(&partition.range).map_err(|error| read_error(node, map, table, &partition.range, error))
        }
        None => node.admit_change().and(Err(missing())),
    }
}
