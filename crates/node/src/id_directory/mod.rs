//! The id directory's primary, which orders the writes of each id and sees them through.
//!
//! A write that changes a feature's key takes three steps, each durable before the next:
//!
//! 1. *Prepare*, all at once: list an intent with the old key and the new, mark the old copy, and put the new copy with
//!    a mark. The write has then happened, and is acknowledged. Its commit time is the greatest of the three times.
//! 2. *Commit*: remove the old copy and unmark the new one, both at that time.
//! 3. List the new key, and log the change if the collection keeps changes.
//!
//! A write that keeps its key is a single put, unless the collection keeps versions. Then it takes the same steps, and its
//! new copy waits at the neighbouring key until the commit. In a large write, the put follows the intent instead.
//!
//! Whoever next meets an intent has the write finished or undone. So a mark on an id that has no intent is left over
//! from a write that never happened, and the directory says whether that copy stays.

mod copies;
mod edit;
pub mod expiry;
mod interrupted;
mod reindex;
mod session;
mod steps;
mod upsert;
mod versions;

use std::sync::Arc;

use meander_catalog::{ClusterError, CollectionId, CollectionState, DirectoryEntry, KeyPrefix, Listing};
use meander_feature::{Id, Key, Position};
use meander_wire::internal::{
    ConfirmRequest, InspectResponse, LocateRequest, LocateResponse, LookupRequest, LookupResponse,
};

pub use self::edit::edit;
pub use self::reindex::reindex;
pub use self::session::fence;
use self::session::{Session, detached, directory_entries};
pub use self::upsert::write;
pub use self::versions::get_versions;
use crate::read::request::lookup;
use crate::state::Node;

pub const SWEEP_IDS: usize = 4096;

/// Waits for the writes to some ids, or finishes them, and says where the features then are.
pub async fn settle(
    node: Arc<Node>,
    collection: CollectionId,
    ids: Vec<Id<'static>>,
) -> Result<Vec<Option<KeyPrefix>>, ClusterError> {
    detached(async move { Session::open(node, collection, ids).await.map(|(_, places)| places) }).await
}

pub async fn locate(
    node: Arc<Node>,
    LocateRequest { version, collection, ids, marked, with_features }: LocateRequest,
) -> Result<LocateResponse, ClusterError> {
    let is_due = expiry::is_due(node.map_at(version).await?.admit_names(version, collection)?);
    if !marked.is_empty() {
        return detached(interrupted::clear_marks(node, collection, ids, marked))
            .await
            .map(|places| LocateResponse { places, ..LocateResponse::default() });
    }
    let ids: Arc<[Id<'static>]> = ids.into();
    let (_, listings) = directory_entries(&node, collection, &ids).await?;
    let place = |listing: Listing| match listing.entry {
        DirectoryEntry::Settled(place) if place.is_none() || !is_due(&listing.revision) => Some(place),
        _ => None,
    };
    let listed: Vec<Option<Option<KeyPrefix>>> = listings.into_iter().map(place).collect();
    let unsettled = listed.iter().zip(&*ids).filter(|(place, _)| place.is_none());
    let unsettled: Vec<Id<'static>> = unsettled.map(|(_, id)| id.clone()).collect();
    let mut settled =
        if unsettled.is_empty() { Vec::new() } else { settle(node.clone(), collection, unsettled).await? }.into_iter();
    let places: Vec<_> = listed.into_iter().map(|place| place.or_else(|| settled.next()).flatten()).collect();
    let found = if with_features { find_here(node, collection, &ids, &places).await } else { None };
    Ok(LocateResponse { places, ..found.unwrap_or_default() })
}

/// The features that this node has, which spares their reader a call. It gets any other by one, and learns of any failure.
async fn find_here(
    node: Arc<Node>,
    collection: CollectionId,
    ids: &[Id<'static>],
    places: &[Option<KeyPrefix>],
) -> Option<LocateResponse> {
    let (map, table) = (node.map(), collection.features());
    let keys = ids.iter().zip(places).enumerate().filter_map(|(at, (id, place))| Some((at, (*place)?.key(id.clone()))));
    let partitions = map.table(table).ok()?;
    let (positions, keys): (Vec<_>, Vec<_>) =
        keys.filter(|(_, key)| partitions.holding(key).is_ok_and(|own| own.primary() == node.id())).unzip();
    let request =
        (!keys.is_empty()).then_some(LookupRequest { version: map.version, table, keys, as_stored: false })?;
    let LookupResponse { served, lengths, records } = lookup(node, request).await.ok()?;
    let found = positions.into_iter().zip(lengths).filter(|(_, length)| *length > 0).collect();
    Some(LocateResponse { places: Vec::new(), found, fields: served.fields, records })
}

/// Finishes or undoes the writes that nobody is seeing through: those with an intent here, and those that marked a
/// feature here no later than `marked_by`.
pub async fn sweep(node: &Arc<Node>, marked_by: Position) -> Result<(), ClusterError> {
    let (known, id) = (node.map(), node.id());
    let mut outcome = Ok(());
    for collection in known.published().map(|collection| collection.id) {
        let (map, view) = node.pin(collection.directory());
        let led = map.table(collection.directory())?.partitions().iter().filter(|partition| partition.primary() == id);
        let marked = led.flat_map(|partition| view.marks(&partition.range)).map(|key| key.id);
        let ids: Vec<Id<'static>> =
            marked.filter(|id| !node.directory.locks.is_held(collection, id)).take(SWEEP_IDS).collect();
        if !ids.is_empty() {
            outcome = settle(node.clone(), collection, ids).await.map(drop).and(outcome);
        }
        let (map, view) = node.pin(collection.features());
        if map.roster.has_commit_times && map.collection(collection)?.stage == CollectionState::Live {
            let led = map.table(collection.features())?.partitions().iter().filter(|own| own.primary() == id);
            let old = led.flat_map(|own| view.marks_in(&own.range)).filter(|(_, mark)| mark.since <= marked_by);
            let keys: Vec<Key<'static>> = old.map(|(key, _)| key.clone()).take(SWEEP_IDS).collect();
            drop(view);
            outcome = node.cluster.resolve(collection, &keys).await.and(outcome);
        }
    }
    outcome
}

/// Finds features at `keys` that the directory does not list there.
pub async fn confirm(
    node: Arc<Node>,
    ConfirmRequest { version, collection, keys }: ConfirmRequest,
) -> Result<InspectResponse, ClusterError> {
    node.map_at(version).await?;
    detached(async move {
        let (session, places) =
            Session::open(node, collection, keys.iter().map(|key| key.id.clone()).collect()).await?;
        let unlisted = keys
            .into_iter()
            .zip(places)
            .filter(|(key, place)| *place != Some(KeyPrefix { tile: key.tile, curve: key.curve }));
        let unlisted: Vec<Key<'_>> = unlisted.map(|(key, _)| key).collect();
        let present = present(&session, &unlisted).await?;
        let found = unlisted.iter().zip(present).filter(|(_, present)| *present);
        let problems = found
            .map(|(key, _)| format!("feature {} has a copy that the id directory does not list", key.id))
            .collect();
        Ok(InspectResponse { problems, ..InspectResponse::default() })
    })
    .await
}

/// Finds ids that the directory lists where there is no feature.
pub async fn dangling(
    node: &Arc<Node>,
    collection: CollectionId,
    ids: Vec<Id<'static>>,
) -> Result<Vec<String>, ClusterError> {
    let node = node.clone();
    detached(async move {
        let (session, places) = Session::open(node, collection, ids.clone()).await?;
        let keys: Vec<Key<'_>> = ids.into_iter().zip(places).filter_map(|(id, place)| Some(place?.key(id))).collect();
        let present = present(&session, &keys).await?;
        let missing = keys.iter().zip(present).filter(|(_, present)| !present);
        Ok(missing.map(|(key, _)| format!("feature {} is not where the id directory lists it", key.id)).collect())
    })
    .await
}

async fn present(session: &Session, keys: &[Key<'_>]) -> Result<Vec<bool>, ClusterError> {
    Ok(session.records(keys).await?.iter().map(Option::is_some).collect())
}
