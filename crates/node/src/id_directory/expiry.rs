//! Expiring features. The id directory knows when each was written, and deletes one that is due before anything else is
//! done to its id. A query does not ask the directory, so each feature carries that time too, in a hidden field.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::join_all;
use meander_catalog::{
    ClusterError, Collection, CollectionId, CollectionState, DirectoryEntry, KeyPrefix, Listing, Revision,
};
use meander_feature::{Id, KeyRange, Position, Record, Value};
use meander_query::{Matcher, Selection};
use meander_runtime::{Instant, unix_time};

use super::copies::Put;
use super::edit::value_of;
use super::session::Session;
use super::steps::{Cause, KeyChange, begin};
use super::{SWEEP_IDS, settle};
use crate::change_log;
use crate::state::Node;

const INTERVAL: Duration = Duration::from_millis(500);
/// The pause after a search of a large directory is this many times what that took.
const REST_PER_SEARCH: u32 = 8;

/// Tests whether a feature is due now, by its revision.
pub(super) fn is_due(collection: &Collection) -> impl Fn(&Revision) -> bool + use<> {
    let latest = collection.retention.expire_after.and_then(|_| collection.expired_by(unix_time()));
    move |revision| latest.is_some_and(|latest| revision.version.micros <= latest)
}

/// Each change's put with its time in it, or nothing at all if the collection expires no features.
pub(super) fn with_write_time(
    collection: &Collection,
    key_changes: &[KeyChange<'_>],
    version: Position,
) -> Result<Vec<Option<Put>>, ClusterError> {
    let Some(times) = collection.retention.expire_after.and(collection.write_times) else { return Ok(Vec::new()) };
    let timed = |put: &Put| {
        let (record, mut timed) = (Record::read(&put.record)?, Vec::new());
        let mut properties = record.properties().collect::<Result<Vec<_>, _>>()?;
        *value_of(&mut properties, times.field) = Value::Integer(version.micros as i64);
        Record::encode(&mut timed, &record.id(), record.geometry(), &properties);
        Ok(Put { record: timed.into(), ..*put })
    };
    key_changes.iter().map(|own| own.put.map(timed).transpose()).collect()
}

/// Expires those of a session's features that are due, and says where the others are.
pub(super) async fn remove_due(
    session: Session,
    mut places: Vec<Option<KeyPrefix>>,
) -> Result<(Session, Vec<Option<KeyPrefix>>), ClusterError> {
    let (is_due, mut removals) = (is_due(session.map.collection(session.collection)?), Vec::new());
    for (position, (place, revision)) in places.iter_mut().zip(&session.revisions).enumerate() {
        removals.extend(place.take_if(|_| is_due(revision)).map(|old| KeyChange {
            position,
            old: Some(old),
            put: None,
        }));
    }
    if removals.is_empty() {
        return Ok((session, places));
    }
    // Boxed, since every write would otherwise carry room for it.
    let expire = async { begin(session, &removals, Cause::Expiry).await?.complete().await };
    Ok((Box::pin(expire).await?, places))
}

/// Expires the features that nobody asks for, for ever. What fails is tried again in the next turn.
pub async fn run(node: &Arc<Node>) {
    let mut searching = Duration::ZERO;
    loop {
        tokio::time::sleep(INTERVAL.max(std::mem::take(&mut searching) * REST_PER_SEARCH)).await;
        let map = node.map();
        let sweeps = map.published().filter(|own| own.stage == CollectionState::Live).filter_map(|collection| {
            let (latest, directory) = (collection.expired_by(unix_time())?, collection.id.directory());
            let partitions = map.table(directory).ok()?.partitions();
            let led = partitions.iter().filter(|own| own.primary() == node.id()).map(|own| own.range.clone()).collect();
            let sweep = sweep(node, collection, change_log::without_rows(&map, directory, led), latest);
            Some(
                sweep.inspect_err(|error| {
                    tracing::debug!("features of {:?} are yet to expire: {error}", collection.name)
                }),
            )
        });
        searching = join_all(Vec::from_iter(sweeps)).await.into_iter().flatten().sum();
    }
}

/// Expires what was written by `latest`, and says how long its last search took.
async fn sweep(
    node: &Arc<Node>,
    collection: &Collection,
    mut ranges: Vec<KeyRange>,
    latest: u64,
) -> Result<Duration, ClusterError> {
    let any = Matcher::new(&Selection::default(), &collection.crs, &[]).map_err(ClusterError::internal)?;
    let (due, id) = (Arc::new(any.with_limit(Listing::WRITTEN, latest as i64, false)), collection.id);
    let mut spent = Duration::ZERO;
    while !ranges.is_empty() {
        let (due, started) = (due.clone(), Instant::now());
        let ids;
        (ranges, ids) = node.blocking(move |node| search(node, id, ranges, &due)).await?;
        spent = started.elapsed();
        if !ids.is_empty() {
            settle(node.clone(), id, ids).await?;
        }
        // The collection's time may have been made longer.
        if node.map().collection(id)?.retention != collection.retention {
            break;
        }
    }
    Ok(spent)
}

/// Finds some ids that are due, and gives them with the ranges that may have more. It passes over features whose node is
/// down, which would fail the others with them.
fn search(
    node: &Node,
    collection: CollectionId,
    mut ranges: Vec<KeyRange>,
    due: &Matcher,
) -> Result<(Vec<KeyRange>, Vec<Id<'static>>), ClusterError> {
    let ((map, view), mut ids) = (node.pin(collection.directory()), Vec::new());
    let features = map.table(collection.features())?;
    let is_reachable = |listed: &Record<'_>| match DirectoryEntry::read(listed) {
        Ok(DirectoryEntry::Settled(Some(place))) => {
            features.holding(&place.key(listed.id())).and_then(|own| map.node(own.primary())).is_ok_and(|own| own.up)
        }
        _ => true,
    };
    while let Some(range) = ranges.last().filter(|_| ids.len() < SWEEP_IDS) {
        let visited = view.visit(range, due, |entry| {
            ids.extend(is_reachable(&entry.record).then(|| entry.record.id().into_owned()));
            if ids.len() < SWEEP_IDS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        visited.map_err(|error| node.store_error(error))?;
        ranges.pop_if(|_| ids.len() < SWEEP_IDS);
    }
    Ok((ranges, ids))
}
