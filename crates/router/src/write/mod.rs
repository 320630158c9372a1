//! Writing: each id goes to the primary of its part of the id directory, which sees the write through.

pub mod batch;
pub mod edit;
pub mod fencing;
pub mod update;
pub mod values;

use meander_catalog::{ClusterError, ClusterErrorKind, Collection, DirectoryEntry, Map, Version};
use meander_feature::{Id, Key, Malformed, Record};
use meander_wire::internal::{AddFieldsRequest, WriteRequest, WriteResponse};

use crate::{Error, Router, Writes};

/// The most ids, and about the most bytes, that are under way at once.
const STEP_IDS: usize = 8192;
const STEP_BYTES: usize = 8 << 20;

/// What a write did. The counts can be off where part of it had to be tried again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    pub inserted: u64,
    pub replaced: u64,
    pub deleted: u64,
}

impl std::ops::AddAssign for Written {
    fn add_assign(&mut self, other: Self) {
        self.inserted += other.inserted;
        self.replaced += other.replaced;
        self.deleted += other.deleted;
    }
}

impl Router {
    /// Starts again on a collection that replaces this one meanwhile, unless that is in another CRS.
    pub async fn write(&self, collection: &str, writes: &Writes) -> Result<Written, Error> {
        loop {
            let ((_, target), mut written) = (self.cluster.collection(collection).await?, Written::default());
            match self.write_steps(&target, writes, &mut written).await {
                // The collection was replaced, altered or dropped.
                Err(ClusterError { kind: ClusterErrorKind::Stale(version), .. }) => {
                    let map = self.cluster.map_at(version).await?;
                    if written != Written::default() && map.collection_named(collection)?.crs != target.crs {
                        return Err(interrupted(&map, &target));
                    }
                }
                outcome => return Ok(outcome.map(|()| written)?),
            }
        }
    }

    /// Like [`Router::write`], for writes that were made for this very collection: none reaches one that replaces it.
    pub async fn write_into(&self, collection: &Collection, writes: &Writes) -> Result<Written, Error> {
        let mut written = Written::default();
        match self.write_steps(collection, writes, &mut written).await {
            Err(ClusterError { kind: ClusterErrorKind::Stale(version), .. }) => {
                Err(interrupted(&*self.cluster.map_at(version).await?, collection))
            }
            outcome => Ok(outcome.map(|()| written)?),
        }
    }

    /// Adds to `written` as it goes, and fails as stale if the collection is gone or has been altered.
    async fn write_steps(
        &self,
        collection: &Collection,
        writes: &Writes,
        written: &mut Written,
    ) -> Result<(), ClusterError> {
        let (id, altered, positions) =
            (collection.id, collection.altered, &self.with_fields(collection, writes).await?);
        for step in steps(&writes.targets(), STEP_IDS) {
            let keys: Vec<Key<'_>> = step.iter().map(|(id, _)| DirectoryEntry::key(id.borrowed())).collect();
            let request = Some(meander_runtime::random());
            let replies = self.cluster.scatter(id.directory(), &keys, |map, node, group| async move {
                if let Err(error) = map.admit_names(altered, id) {
                    return Ok(Err(error));
                }
                let (mut puts, mut deletes) = (Vec::new(), Vec::new());
                for position in group.iter() {
                    match &step[*position] {
                        (id, None) => deletes.push(id.clone().into_owned()),
                        (_, Some(record)) => positions.renumber(record, &mut puts)?,
                    }
                }
                let pending_write = self.cluster.fencing.send();
                let (attempt, altered, puts) = (pending_write.attempt, Some(altered), puts.into());
                let write =
                    WriteRequest { attempt, version: map.version, collection: id, altered, request, deletes, puts };
                pending_write.end(self.cluster.peers.call(&map.node(node)?.address, &write).await).map(Ok)
            });
            for (_, reply) in replies.await? {
                let WriteResponse { inserted, replaced, deleted } = reply?;
                *written += Written { inserted, replaced, deleted };
            }
        }
        Ok(())
    }

    /// Gives the collection the fields that the writes need, and says where among its own they are.
    async fn with_fields(&self, held: &Collection, writes: &Writes) -> Result<Positions, ClusterError> {
        let (mut refreshed, mut times) = (false, writes.times.named(&writes.fields));
        loop {
            let collection = self.cluster.map().admit_names(held.altered, held.id)?.clone();
            match collection.fields_with(&writes.fields) {
                Ok((fields, positions))
                    if fields == collection.fields
                        && writes.text_ids <= collection.text_ids
                        && collection.arrow_types_for(&times).is_empty() =>
                {
                    return Ok(Positions::new(positions));
                }
                Ok(_) => {
                    let added = self
                        .cluster
                        .call_leader(&AddFieldsRequest {
                            collection: collection.id,
                            fields: writes.fields.clone(),
                            text_ids: writes.text_ids,
                            id_column: None,
                            altered: Some(collection.altered),
                            // They are reported once, because a coordinator of an older release ignores them.
                            times: std::mem::take(&mut times),
                        })
                        .await?;
                    self.cluster.map_at(added.version).await?;
                }
                Err(error) if refreshed => return Err(error),
                Err(_) => refreshed = self.cluster.refresh(Version(0), None).await.map(|_| true)?,
            }
        }
    }
}

fn interrupted(map: &Map, collection: &Collection) -> Error {
    crate::error::interrupted(map, collection, "written to").into()
}

/// An id, and its record unless it is deleted or updated.
type Target<'a> = (Id<'a>, Option<&'a [u8]>);

/// Cuts targets into steps of at most so many ids.
fn steps<'t, 'a>(mut rest: &'t [Target<'a>], ids: usize) -> Vec<&'t [Target<'a>]> {
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let mut bytes = 0;
        let fits = rest.iter().take(ids).take_while(|(_, record)| {
            bytes += record.map_or(0, <[u8]>::len);
            bytes <= STEP_BYTES
        });
        let (step, later) = rest.split_at(fits.count().max(1));
        steps.push(step);
        rest = later;
    }
    steps
}

/// Where each field of some writes is among the collection's. `None` if each is where it was.
#[derive(Default)]
struct Positions(Option<Vec<u32>>);

impl Positions {
    fn new(positions: Vec<u32>) -> Self {
        Self(Some(positions).filter(|own| !own.iter().copied().eq(0..own.len() as u32)))
    }

    fn of(&self, field: u32) -> Option<u32> {
        self.0.as_ref().map_or(Some(field), |positions| positions.get(field as usize).copied())
    }

    /// Appends a record with the collection's positions.
    fn renumber(&self, record: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        if self.0.is_some() {
            return Record::read(record)?.encode_part(out, true, |field| self.of(field));
        }
        out.extend_from_slice(record);
        Ok(())
    }
}
