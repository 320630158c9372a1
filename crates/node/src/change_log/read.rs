//! Serving the change feed.
//!
//! A row's time is that at which its partition's primary wrote it. So a node can vouch for its logs up to its own clock,
//! short of the rows that have yet to reach every disk. A later primary writes under a later version of the map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{
    ClusterError, Collection, CollectionId, CollectionState, LoggedChange, Partition, PartitionId, PartitionLog,
    Version,
};
use meander_feature::{Position, Record};
use meander_query::{Matcher, Projector, Selection};
use meander_store::View;
use meander_wire::internal::{
    AwaitChangesRequest, AwaitChangesResponse, LogSpanRequest, LogSpanResponse, ReadChangesRequest,
    ReadChangesResponse, Time,
};

use super::rows::Rows;
use crate::id_directory::{SWEEP_IDS, settle};
use crate::read::request::selection_matcher;
use crate::replication::anti_entropy::is_audited;
use crate::replication::group_commit::submit;
use crate::state::Node;
use crate::state::commit_queue::Request;

/// An answer ends once it has about this many bytes, or so many have been read for it.
const ANSWER_BYTES: usize = 1 << 20;
const WORK_BYTES: usize = 16 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// Some partitions' logs, which are whole and on every in-sync replica up to a time.
struct Logs {
    collection: Arc<Collection>,
    partitions: Vec<Arc<Partition>>,
    view: View,
    through: Position,
}

impl Logs {
    async fn confirm(
        node: &Arc<Node>,
        routed: Version,
        id: CollectionId,
        partitions: &[PartitionId],
        at_least: Position,
    ) -> Result<Self, ClusterError> {
        node.map_at(routed.max(Version(at_least.version))).await?;
        node.clock.observe_read(at_least, &node.map())?;
        let attempt = async || {
            loop {
                let visible = node.clock.visible(node.map().version);
                let (through, (map, view)) = (node.log_tail.confirmed(visible), node.pin(id.directory()));
                let collection = map.admit_names(routed, id)?.clone();
                if collection.stage == CollectionState::Indexing {
                    let name = &collection.name;
                    return Err(ClusterError::unavailable(format!("the id directory of {name:?} is being made again")));
                }
                let led = |own: &PartitionId| {
                    let partition = map.partition(id.directory(), *own)?;
                    node.admit_primary(&map, id.directory(), partition).map(|()| partition.clone())
                };
                let partitions = partitions.iter().map(led).collect::<Result<Vec<_>, _>>()?;
                // A follower that has a row more could take over, and the reader would have passed that row's time.
                let unaudited = partitions.iter().filter(|own| !is_audited(node, &map, own));
                let mut waits = Vec::from_iter(unaudited.map(|own| Request::Audit(id.directory(), own.id)));
                waits.extend((through < at_least).then_some(Request::Barrier));
                if waits.is_empty() && map.version.0 == visible.version {
                    return Ok(Self { collection, partitions, view, through });
                }
                futures::future::try_join_all(waits.into_iter().map(|request| submit(node, request))).await?;
            }
        };
        node.when_admitted(|| async { Ok(attempt().await) }).await
    }
}

pub async fn read_changes(node: Arc<Node>, request: ReadChangesRequest) -> Result<ReadChangesResponse, ClusterError> {
    let ReadChangesRequest { version, collection, ref partitions, after, at_least, .. } = request;
    let mut logs = Logs::confirm(&node, version, collection, partitions, at_least).await?;
    node.log_tail.note_reader(collection);
    if after < logs.collection.log_start()? {
        let why = "the log has been started afresh since, because it was turned off or data was lost";
        return Err(missed(&logs.collection, why));
    }
    logs.partitions.retain(|own| after < logs.through && after < logs.view.position_of(&own.range));
    // With nothing to read it is not worth a change of thread.
    let keys = if logs.partitions.is_empty() { 0 } else { usize::MAX };
    node.reading_keys(keys, move |node| merge(node, &logs, &request)).await
}

fn missed(collection: &Collection, why: &str) -> ClusterError {
    ClusterError::conflict(format!(
        "the changes of {:?} after this cursor are no longer kept: {why}. Read the collection again, and watch from now",
        collection.name
    ))
}

/// Reads the partitions' rows in the order of their times.
fn merge(node: &Node, logs: &Logs, request: &ReadChangesRequest) -> Result<ReadChangesResponse, ClusterError> {
    let (Logs { collection, view, through: now, .. }, mut heads) = (logs, BTreeMap::new());
    for (number, partition) in logs.partitions.iter().enumerate() {
        let log = PartitionLog::of(&partition.range)?;
        let mut rows = Rows::new(node, collection, view, log.after(request.after));
        if let Some(row) = rows.next()?.filter(|_| request.id.as_ref().is_none_or(|id| log.may_have(id))) {
            if row.changes.is_empty() {
                return Err(missed(collection, "the reader has fallen behind by more than --keep-changes"));
            }
            heads.insert((row.time, number), (row.changes, rows));
        }
    }
    let is_filtered = request.selection != Selection::default() && !heads.is_empty();
    let matcher = is_filtered.then(|| selection_matcher(&request.selection, collection)).transpose()?;
    let picker = Picker { request, matcher, projector: Projector::default().without(&collection.dropped) };
    let (mut changes, mut runs, mut work, mut last) = (Vec::new(), Vec::new(), 0, request.after);
    let through = loop {
        let Some(((time, number), (row, mut rows))) = heads.pop_first().filter(|((time, _), _)| time <= now) else {
            break *now;
        };
        if time > last && (changes.len() >= ANSWER_BYTES || work >= WORK_BYTES) {
            break last;
        }
        let start = changes.len();
        picker.write(&row, &mut changes)?;
        runs.extend((changes.len() > start).then(|| (time.version, time.micros, changes.len() - start)));
        (work, last) = (work + row.len(), time);
        heads.extend(rows.next()?.map(|row| ((row.time, number), (row.changes, rows))));
    };
    Ok(ReadChangesResponse { fields: collection.stamp, through, now: *now, runs, changes: changes.into() })
}

/// Picks the changes that a reader wants, and writes them as users see them.
struct Picker<'a> {
    request: &'a ReadChangesRequest,
    matcher: Option<Matcher>,
    projector: Projector,
}

impl Picker<'_> {
    fn write(&self, mut row: &[u8], out: &mut Vec<u8>) -> Result<(), ClusterError> {
        if self.matcher.is_none() && self.request.id.is_none() && self.projector.keeps_everything() {
            out.extend_from_slice(row);
            return Ok(());
        }
        while !row.is_empty() {
            let change = LoggedChange::take(&mut row)?;
            if self.request.id.as_ref().is_some_and(|id| change.latest().is_ok_and(|own| own.id() != *id))
                || !(self.matches(&change.before)? || self.matches(&change.after)?)
            {
                continue;
            }
            let mut shown = [Vec::new(), Vec::new()];
            for (record, shown) in [&change.before, &change.after].into_iter().zip(&mut shown) {
                record.iter().try_for_each(|own| self.projector.write(own, shown)).map_err(ClusterError::internal)?;
            }
            LoggedChange::encode(out, change.kind, change.version, [&shown[0], &shown[1]]);
        }
        Ok(())
    }

    fn matches(&self, record: &Option<Record<'_>>) -> Result<bool, ClusterError> {
        let test = |record| self.matcher.as_ref().map_or(Ok(true), |matcher| matcher.test(record));
        record.as_ref().map_or(Ok(false), test).map_err(ClusterError::internal)
    }
}

pub async fn log_span(node: Arc<Node>, request: LogSpanRequest) -> Result<LogSpanResponse, ClusterError> {
    let (version, id) = (Version(request.version), CollectionId(request.collection));
    let partitions = Vec::from_iter(request.partitions.into_iter().map(PartitionId));
    let logs = Logs::confirm(&node, version, id, &partitions, Position::default()).await?;
    let start = logs.collection.log_start()?;
    // A write is acknowledged before it is logged, and has an intent until then.
    let open = Vec::from_iter(logs.partitions.iter().flat_map(|own| logs.view.marks(&own.range)).map(|key| key.id));
    for ids in open.chunks(SWEEP_IDS) {
        settle(node.clone(), id, ids.into()).await?;
    }
    let logs = Logs::confirm(&node, version, id, &partitions, node.clock.next(node.map().version)).await?;
    let find_start = move |node: &Node| {
        let mut start = start;
        for partition in &logs.partitions {
            let mut rows = Rows::new(node, &logs.collection, &logs.view, PartitionLog::of(&partition.range)?.keys());
            while let Some(row) = rows.next()?.filter(|row| row.is_old(&logs.collection, Duration::ZERO)) {
                start = start.max(row.time);
            }
        }
        Ok(LogSpanResponse { start: Time::of(start), now: Time::of(logs.through.max(start)) })
    };
    node.blocking(find_start).await
}

pub async fn await_changes(
    node: Arc<Node>,
    request: AwaitChangesRequest,
) -> Result<AwaitChangesResponse, ClusterError> {
    let logged = node.log_tail.after(CollectionId(request.collection), Time::read(request.after));
    Ok(AwaitChangesResponse { latest: tokio::time::timeout(LONGEST_WAIT, logged).await.ok().and_then(Time::of) })
}
