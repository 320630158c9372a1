//! One try at an append: open a staged collection, fill it along the collection's partitions, and have it committed.

use std::pin::Pin;
use std::sync::Arc;

use meander_catalog::{
    ClusterError, Collection, CollectionId, CollectionSpec, Listing, Map, PlacedPartition, Revision, Version,
};
use meander_feature::{Action, Change, Entry, Position};
use meander_router::Cluster;
use meander_wire::internal::{OpenLoadRequest, OpenLoadResponse, PublishRequest};

use super::taken::TakenIds;
use crate::partitioner::planned;
use crate::partitioner::streaming::Partitioning;
use crate::publish::{abandon, renew};
use crate::sort::merge::{Puts, Sorted};
use crate::upload::TableUpload;
use crate::{LoadError, LoadProgress};

pub(super) struct Stager<'a> {
    pub cluster: &'a Cluster,
    /// As it was when the records were made.
    pub collection: &'a Collection,
    pub tables: &'a [Arc<Sorted>; 2],
    pub taken: &'a Arc<TakenIds>,
    pub positions: &'a Option<Arc<[u32]>>,
    pub progress: &'a LoadProgress,
}

impl Stager<'_> {
    /// Gives the number of features that were added.
    pub async fn run(&self, stop: Pin<&mut impl Future<Output = ()>>) -> Result<u64, LoadError> {
        let Collection { id, name, crs, layout, .. } = self.collection;
        let open =
            OpenLoadRequest { draft: CollectionSpec::new(name, crs.clone(), layout.clone()), append_to: Some(*id) };
        let OpenLoadResponse { collection: staged, version } = self.cluster.call_leader(&open).await?;
        let uploaded = tokio::select! {
            uploaded = self.upload(staged, version) => uploaded,
            error = renew(self.cluster, staged) => Err(error.into()),
            () = stop => Err(LoadError::Stopped),
        };
        let outcome = async { self.commit(staged, uploaded?).await }.await;
        if outcome.is_err() {
            abandon(self.cluster, staged).await;
        }
        outcome
    }

    async fn upload(&self, staged: CollectionId, opened: Version) -> Result<[Vec<PlacedPartition>; 2], LoadError> {
        let map = self.cluster.map_at(opened).await?;
        let held = map.admit_names(self.collection.altered, self.collection.id)?;
        if held.layout != self.collection.layout {
            return Err(ClusterError::conflict("the collection was changed during the load").into());
        }
        // No clock gives this time, and no other load has this version of the map.
        let version = held.keeps_versions().then_some(Position { version: opened.0, micros: 0 });
        self.progress.restart(self.tables.iter().map(|sorted| sorted.volume()).sum());
        let edits = [self.positions.clone().map(Edit::Renumber), version.map(Edit::Version)];
        let [features, directory] = [0, 1].map(async |at| {
            let (sorted, taken) = (self.tables[at].clone(), self.taken.clone());
            let sorted = Arc::new(NewPuts { sorted, taken, edit: edits[at].clone() });
            let partitioning = self.partitioning(&map, at, sorted.clone()).await?;
            let indexed = if at == 0 { held.indexed_positions() } else { Vec::new() };
            let upload = TableUpload {
                table: staged.tables()[at],
                indexed,
                sorted,
                partitioning,
                progress: self.progress.clone(),
            };
            upload.send(&self.cluster.peers, &map).await
        });
        Ok(tokio::try_join!(features, directory)?.into())
    }

    async fn partitioning(&self, map: &Map, at: usize, puts: Arc<NewPuts>) -> Result<Partitioning, LoadError> {
        let table = map.table(self.collection.id.tables()[at])?.clone();
        let cut = move || {
            let pieces = planned::along(&*puts, &table)?.into_iter().zip(table.partitions());
            Ok(Partitioning::Arranged(
                pieces.map(|(piece, own)| PlacedPartition { piece, nodes: own.nodes.clone() }).collect(),
            ))
        };
        tokio::task::spawn_blocking(cut).await.map_err(ClusterError::internal)?
    }

    async fn commit(
        &self,
        staged: CollectionId,
        [features, directory]: [Vec<PlacedPartition>; 2],
    ) -> Result<u64, LoadError> {
        let count = features.iter().map(|placed| placed.piece.size.features).sum();
        let request = PublishRequest::append(self.collection.id, staged, features, directory);
        let renewing = async {
            renew(self.cluster, staged).await;
            std::future::pending().await
        };
        let changed = tokio::select! {
            changed = self.cluster.call_leader(&request) => changed?,
            never = renewing => never,
        };
        self.cluster.map_at(changed.version).await.ok();
        Ok(count)
    }
}

/// A table's puts, without those of ids that are taken.
struct NewPuts {
    sorted: Arc<Sorted>,
    taken: Arc<TakenIds>,
    edit: Option<Edit>,
}

#[derive(Clone)]
enum Edit {
    /// Where each field of the features is stored.
    Renumber(Arc<[u32]>),
    /// What the id directory's entries are to say.
    Version(Position),
}

impl Puts for NewPuts {
    fn read(&self, mut sink: impl FnMut(&Change<'_>) -> Result<(), ClusterError>) -> Result<(), LoadError> {
        let mut bytes = Vec::new();
        self.sorted.read(|change| {
            let Entry { tile, curve, bounds, record } = &change.entry;
            bytes.clear();
            match &self.edit {
                _ if self.taken.contains(&record.id()) => return Ok(()),
                None => return sink(change),
                Some(Edit::Renumber(stored)) => {
                    Change::head(&mut bytes, Action::Put, *tile, *curve, *bounds);
                    record.encode_part(&mut bytes, true, |field| stored.get(field as usize).copied())?;
                }
                Some(Edit::Version(version)) => {
                    let revision = Revision::next(None, *version, None);
                    Listing { revision, ..Listing::read(record)? }.write(&mut bytes, &record.id());
                }
            }
            sink(&Change::read(&bytes)?)
        })
    }
}
