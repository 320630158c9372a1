//! A batch of puts and deletes: checking it, and seeing it through.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{ClusterError, Collection, CollectionId, FencingToken, KeyPrefix, Version};
use meander_feature::{Bounds, Id, Record, Records, limits};
use meander_geometry::{Rect, wkb};
use meander_wire::internal::{WriteRequest, WriteResponse};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::copies::Put;
use super::session::Session;
use super::steps::{Acknowledged, Cause, KeyChange, begin};
use crate::state::Node;
use crate::state::id_directory::BUDGET;

/// What one write costs besides its bytes.
const OVERHEAD: usize = 64 << 10;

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

pub async fn write(node: Arc<Node>, write: WriteRequest) -> Result<WriteResponse, ClusterError> {
    let map = node.map_at(write.version).await?;
    // A client of the first release may send positions from before the drop, under any map.
    if write.altered.is_none() && map.collection(write.collection)?.has_dropped_fields() {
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
        let mut key_changes: Vec<KeyChange<'_>> =
            key_changes.filter(|key_change| key_change.old.is_some() || key_change.put.is_some()).collect();
        let count = |old: bool, put: bool| {
            key_changes.iter().filter(|own| (own.old.is_some(), own.put.is_some()) == (old, put)).count() as u64
        };
        let written =
            WriteResponse { inserted: count(false, true), replaced: count(true, true), deleted: count(true, false) };
        key_changes.retain(|own| !session.revisions[own.position].is_made_by(write.request));
        Ok((begin(session, &key_changes, Cause::Client(None, write.request)).await?, written))
    })
    .await
}

/// Runs a write of so many bytes to its end, whether or not its caller waits, and answers before its last steps.
pub(super) async fn see_through<T: Send + 'static>(
    node: &Node,
    bytes: usize,
    write: impl Future<Output = Result<(Acknowledged, T), ClusterError>> + Send + 'static,
) -> Result<T, ClusterError> {
    let cost = (bytes + OVERHEAD).min(BUDGET) as u32;
    let permit = node.directory.budget.clone().acquire_many_owned(cost).await.map_err(ClusterError::internal)?;
    let (acknowledge, acknowledged) = oneshot::channel();
    meander_runtime::spawn(async move {
        let (_permit, began) = (permit, Instant::now());
        match write.await {
            Ok((write, answer)) => {
                acknowledge.send(Ok(answer)).ok();
                // If this fails the intents stay, and are met and finished later.
                write.finish(began).await.ok();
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
