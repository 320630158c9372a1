//! The id directory's primary, which orders the writes of each id and sees them through.
//!
//! A write that changes a feature's key takes these steps, each durable before the next:
//!
//! 1. list an intent with the old key and the new;
//! 2. mark the old copy;
//! 3. put the new copy, which is the point from which the write is done rather than undone;
//! 4. remove the old copy, and acknowledge;
//! 5. list the new key.
//!
//! Within one partition 2 to 4 are a single change. A write that keeps its key is only step 3, unless the collection keeps
//! versions: a new version is listed in steps 1 and 5. Whoever next meets an intent or a mark has the write finished or
//! undone first, so no reader counts a feature twice after a crash.

mod edit;
mod reindex;
mod session;
mod upsert;
mod versions;

use std::sync::Arc;

use meander_catalog::{ClusterError, CollectionId, DirectoryEntry, KeyPrefix};
use meander_feature::{Id, Key};
use meander_wire::internal::{ConfirmRequest, InspectResponse, LocateRequest, LocateResponse};

pub use self::edit::edit;
pub use self::reindex::reindex;
use self::session::{Session, detached, directory_entries};
pub use self::upsert::write;
pub use self::versions::get_versions;
use crate::state::Node;

const SWEEP_IDS: usize = 4096;

async fn settle(
    node: Arc<Node>,
    collection: CollectionId,
    ids: Vec<Id<'static>>,
) -> Result<Vec<Option<KeyPrefix>>, ClusterError> {
    detached(async move { Session::open(node, collection, ids).await.map(|(_, places)| places) }).await
}

pub async fn locate(
    node: Arc<Node>,
    LocateRequest { version, collection, ids }: LocateRequest,
) -> Result<LocateResponse, ClusterError> {
    node.map_at(version).await?.admit_names(version, collection)?;
    let ids: Arc<[Id<'static>]> = ids.into();
    let (_, listings) = directory_entries(&node, collection, &ids).await?;
    let listed: Vec<DirectoryEntry> = listings.into_iter().map(|listing| listing.entry).collect();
    let unsettled = listed.iter().zip(&*ids).filter(|(listing, _)| matches!(listing, DirectoryEntry::Intent { .. }));
    let unsettled: Vec<Id<'static>> = unsettled.map(|(_, id)| id.clone()).collect();
    let mut settled =
        if unsettled.is_empty() { Vec::new() } else { settle(node, collection, unsettled).await? }.into_iter();
    let place = |listing| if let DirectoryEntry::Settled(place) = listing { place } else { settled.next().flatten() };
    Ok(LocateResponse { places: listed.into_iter().map(place).collect() })
}

/// Finishes or undoes the writes that nobody is seeing through.
pub async fn sweep(node: &Arc<Node>) -> Result<(), ClusterError> {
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
