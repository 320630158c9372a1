//! A batch of puts and deletes, taken through the steps that the module's header lists.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{
    ClusterError, Collection, CollectionId, Command, DirectoryEntry, EditId, FencingToken, KeyPrefix, Listing, Map,
    NodeId, Revision, Version,
};
use meander_feature::{Action, Bounds, Change, Id, Key, Position, Reach, Record, Records, limits};
use meander_geometry::{Rect, wkb};
use meander_rpc::failpoint;
use meander_wire::internal::{ProposeRequest, WriteRequest, WriteResponse};
use tokio::sync::oneshot;
use xxhash_rust::xxh3::xxh3_64;

use super::session::Session;
use crate::state::Node;
use crate::state::id_directory::BUDGET;

/// What one write costs besides its bytes.
const OVERHEAD: usize = 64 << 10;

pub(super) struct Put {
    place: KeyPrefix,
    bounds: Bounds,
    /// As it is stored.
    record: Bytes,
}

impl Put {
    /// Checks a record whose positions are those of the collection's fields. `bytes` has it in it.
    pub fn new(collection: &Collection, record: &Record<'_>, bytes: &Bytes) -> Result<Self, ClusterError> {
        let bounds =
            checked_bounds(collection, record).map_err(|error| error.about(format!("feature {}", record.id())))?;
        let ((tile, curve), mut stored) = (collection.layout.place(&bounds), bytes.slice_ref(record.bytes()));
        if !collection.dropped.is_empty() {
            let mut renumbered = Vec::new();
            record.encode_part(&mut renumbered, true, |field| Some(collection.stored_position(field)))?;
            stored = renumbered.into();
        }
        Ok(Self { place: KeyPrefix { tile, curve }, bounds: Bounds::around(&bounds), record: stored })
    }
}

/// One id's way from where it is to where it is to be.
#[derive(Clone, Copy)]
pub(super) struct KeyChange<'a> {
    pub position: usize,
    pub old: Option<KeyPrefix>,
    pub put: Option<&'a Put>,
}

impl KeyChange<'_> {
    fn new_place(&self) -> Option<KeyPrefix> {
        self.put.map(|put| put.place)
    }
}

/// A write that has taken every step but the last.
pub(super) struct Carried {
    session: Session,
    /// What the last step lists.
    listings: Vec<(usize, Listing)>,
    /// That of each feature that was put, if the collection keeps versions.
    pub version: Position,
}

pub async fn write(node: Arc<Node>, write: WriteRequest) -> Result<WriteResponse, ClusterError> {
    let map = node.map_at(write.version).await?;
    // A client of the first release may send positions from before the drop, under any map.
    if write.altered.is_none() && !map.collection(write.collection)?.dropped.is_empty() {
        return Err(ClusterError::conflict(
            "the collection has had a field dropped: upgrade this client to write to it",
        ));
    }
    let collection = map.admit_names(write.version, write.collection)?.clone();
    let (mut ids, mut puts, own) = (Vec::new(), Vec::new(), node.clone());
    see_through(&node, write.puts.len(), async move {
        for record in Records(&write.puts) {
            let record = record?;
            ids.push(record.id().into_owned());
            puts.push(Put::new(&collection, &record, &write.puts)?);
        }
        ids.extend(write.deletes);
        let (session, places) = open(own, collection.id, ids, write.version, write.attempt).await?;
        let key_changes =
            places.into_iter().enumerate().map(|(position, old)| KeyChange { position, old, put: puts.get(position) });
        let key_changes: Vec<KeyChange<'_>> =
            key_changes.filter(|key_change| key_change.old.is_some() || key_change.put.is_some()).collect();
        let count = |old: bool, put: bool| {
            key_changes.iter().filter(|own| (own.old.is_some(), own.put.is_some()) == (old, put)).count() as u64
        };
        let written =
            WriteResponse { inserted: count(false, true), replaced: count(true, true), deleted: count(true, false) };
        Ok((carry(session, &key_changes, None).await?, written))
    })
    .await
}

/// Runs a write of so many bytes to its end, whether or not its caller waits, and answers before its last step.
pub(super) async fn see_through<T: Send + 'static>(
    node: &Node,
    bytes: usize,
    write: impl Future<Output = Result<(Carried, T), ClusterError>> + Send + 'static,
) -> Result<T, ClusterError> {
    let cost = (bytes + OVERHEAD).min(BUDGET) as u32;
    let permit = node.directory.budget.clone().acquire_many_owned(cost).await.map_err(ClusterError::internal)?;
    let (acknowledge, acknowledged) = oneshot::channel();
    meander_runtime::spawn(async move {
        let _permit = permit;
        match write.await {
            Ok((Carried { session, listings, .. }, answer)) => {
                acknowledge.send(Ok(answer)).ok();
                failpoint("update.removed").await;
                // If this fails the intents stay, and are met and finished later.
                session.list(&listings).await.ok();
            }
            Err(error) => drop(acknowledge.send(Err(error))),
        }
    });
    acknowledged.await.map_err(ClusterError::internal)?
}

/// Opens a session for a client's write.
pub(super) async fn open(
    node: Arc<Node>,
    collection: CollectionId,
    ids: Vec<Id<'static>>,
    routed: Version,
    attempt: FencingToken,
) -> Result<(Session, Vec<Option<KeyPrefix>>), ClusterError> {
    if ids.iter().collect::<HashSet<&Id<'_>>>().len() < ids.len() {
        return Err(ClusterError::invalid("an id comes twice in one write"));
    }
    let (session, places) = Session::open(node, collection, ids).await?;
    session.admit(routed, attempt).map(|()| (session, places))
}

/// Takes every step but the last.
pub(super) async fn carry(
    session: Session,
    key_changes: &[KeyChange<'_>],
    edit: Option<EditId>,
) -> Result<Carried, ClusterError> {
    let keeps_versions = session.map.collection(session.collection)?.keeps_versions();
    let version = session.node.next_position(session.map.version);
    let (mut intents, mut listings) = (Vec::new(), Vec::new());
    for key_change in key_changes.iter().filter(|own| keeps_versions || own.old != own.new_place()) {
        let (KeyChange { position, old, put }, new) = (*key_change, key_change.new_place());
        let revision = session.revisions[position].clone();
        let pending = put.filter(|_| keeps_versions);
        let pending = pending.map(|put| (Revision::next(old.map(|_| &revision), version, edit), xxh3_64(&put.record)));
        let next = pending.as_ref().map(|(next, _)| next.clone()).unwrap_or_default();
        listings.push((position, Listing { entry: DirectoryEntry::Settled(new), revision: next, pending: None }));
        intents.push((position, Listing { entry: DirectoryEntry::Intent { old, new }, revision, pending }));
    }
    session.list(&intents).await?;
    failpoint("update.listed").await;
    let marked = advance(&session, key_changes).await?;
    if !marked.is_empty() {
        failpoint("update.marked").await;
        advance(&session, &marked.iter().map(|key_change| KeyChange { old: None, ..*key_change }).collect::<Vec<_>>())
            .await?;
        failpoint("update.put").await;
        advance(&session, &marked.iter().map(|key_change| KeyChange { put: None, ..*key_change }).collect::<Vec<_>>())
            .await?;
    }
    failpoint("update.written").await;
    Ok(Carried { session, listings, version })
}

fn checked_bounds(collection: &Collection, record: &Record<'_>) -> Result<Rect, ClusterError> {
    let normal = wkb::normalise(record.geometry()).map_err(ClusterError::invalid)?;
    if record.bytes().len() > limits::FEATURE_BYTES || *normal.bytes != *record.geometry() {
        return Err(ClusterError::invalid("it is too large, or its geometry is not in the stored form"));
    }
    for property in record.properties() {
        let (position, value) = property?;
        let field =
            collection.fields.get(position as usize).ok_or_else(|| ClusterError::invalid("a property has no field"))?;
        if field.widened(value.field_type()).map_err(ClusterError::invalid)? != field.field_type {
            return Err(ClusterError::invalid(format!("property {:?} does not fit its field", field.name)));
        }
    }
    Ok(normal.bounds)
}

/// Makes each journey in one change where that is possible. For the others it marks the old copy, and gives them back.
async fn advance<'a>(session: &Session, key_changes: &[KeyChange<'a>]) -> Result<Vec<KeyChange<'a>>, ClusterError> {
    let table = session.collection.features();
    let first =
        |key_change: &KeyChange<'_>| Some(session.key(key_change.position, key_change.old.or(key_change.new_place())?));
    let keys: Vec<Key<'_>> = key_changes.iter().filter_map(first).collect();
    let send = |map: Arc<Map>, primary: NodeId, group: Arc<[usize]>| async move {
        let partitions = map.table(table)?;
        let (mut changes, mut marked, mut outside) = (Vec::new(), Vec::new(), Vec::new());
        for key_change in group.iter().map(|at| key_changes[*at]) {
            let old = key_change.old.map(|old| session.key(key_change.position, old));
            let Some(put) = key_change.put else {
                old.iter().for_each(|old| Change::at(&mut changes, Action::Remove, old));
                continue;
            };
            let new = session.key(key_change.position, put.place);
            let partition = partitions.holding(&new)?;
            if !partition.reach.contains(&put.bounds.rect()) {
                outside.push((new.clone(), put.bounds.rect()));
            }
            match old {
                Some(old) if !partition.range.contains(&old) => {
                    Change::at(&mut changes, Action::Mark, &old);
                    marked.push(key_change);
                    continue;
                }
                Some(old) if old != new => Change::at(&mut changes, Action::Remove, &old),
                _ => {}
            }
            Change::put(&mut changes, new.tile, new.curve, put.bounds, &put.record);
        }
        if !outside.is_empty() {
            return Err(widen(&session.node, &map, session.collection, outside).await.unwrap_or_else(|error| error));
        }
        session.send(&map, primary, table, changes, false).await.map(|_| marked)
    };
    Ok(session.scatter(table, &keys, send).await?.into_iter().flat_map(|(_, marked)| marked).collect())
}

/// Widens reaches to hold these boxes, and gives the error that has the write routed again under the new map.
pub(super) async fn widen(
    node: &Node,
    map: &Map,
    id: CollectionId,
    outside: Vec<(Key<'_>, Rect)>,
) -> Result<ClusterError, ClusterError> {
    let (collection, partitions) = (map.collection(id)?, map.table(id.features())?);
    let mut added: BTreeMap<usize, (Key<'static>, Vec<Rect>)> = BTreeMap::new();
    for (key, bounds) in outside {
        let (_, rects) =
            added.entry(partitions.position(&key)).or_insert_with(|| (key.clone().into_owned(), Vec::new()));
        if !rects.iter().rev().take(64).any(|rect| rect.contains(&bounds)) {
            rects.push(collection.layout.slack(&partitions.holding(&key)?.range, &key, &bounds));
        }
    }
    let mut boxes = Vec::new();
    for (key, rects) in added.into_values() {
        boxes.extend(Reach::from_iter(rects).boxes().iter().map(|rect| (key.clone(), *rect)));
    }
    let command = Command::Widen { collection: collection.id, boxes };
    let changed = node.cluster.call_leader(&ProposeRequest { cluster: map.cluster, command }).await?;
    node.map_at(changed.version).await?;
    Ok(ClusterError::stale(changed.version))
}
