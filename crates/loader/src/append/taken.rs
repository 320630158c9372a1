//! Finding the ids of a load that the collection has already.

use std::sync::Arc;

use meander_catalog::{ClusterError, CollectionId};
use meander_feature::Id;
use meander_router::Cluster;
use tokio::sync::mpsc;

use crate::LoadError;
use crate::sort::merge::{Puts, Sorted};

/// Between half as many ids and this many are kept.
const SAMPLE: usize = 512;
const BATCH_IDS: usize = 16_384;
/// Each takes eight bytes of memory.
const MOST_TAKEN: usize = 16 << 20;

/// Ids at even steps through the input.
#[derive(Default)]
pub(super) struct IdSample {
    ids: Vec<Id<'static>>,
    pub seen: u64,
    /// The step is two to this power.
    halvings: u32,
}

impl IdSample {
    #[inline]
    pub fn see(&mut self, id: &Id<'_>) {
        if self.seen.trailing_zeros() >= self.halvings {
            if self.ids.len() == SAMPLE {
                self.ids = std::mem::take(&mut self.ids).into_iter().step_by(2).collect();
                self.halvings += 1;
            }
            self.ids.push(id.clone().into_owned());
        }
        self.seen += 1;
    }

    pub async fn share_taken(&self, cluster: &Cluster, collection: CollectionId) -> Result<f64, ClusterError> {
        let taken = cluster.locate(collection, &self.ids).await?.into_iter().flatten().count();
        Ok(taken as f64 / self.ids.len().max(1) as f64)
    }
}

/// The ids' hashes, in order. A new id with such a hash is only written the slow way.
#[derive(Default)]
pub(super) struct TakenIds(Vec<u64>);

impl TakenIds {
    pub fn is_worth_finding(share_taken: f64, ids: u64) -> bool {
        share_taken < 0.75 && share_taken * (ids as f64) < MOST_TAKEN as f64
    }

    #[inline]
    pub fn contains(&self, id: &Id<'_>) -> bool {
        !self.0.is_empty() && self.0.binary_search(&id.spread()).is_ok()
    }

    /// The entries are in the id directory's order, which is that of the hashes, so each of its pages is read once.
    pub async fn find(
        cluster: Arc<Cluster>,
        collection: CollectionId,
        entries: Arc<Sorted>,
    ) -> Result<Self, LoadError> {
        let (queue, mut batches) = mpsc::channel::<Vec<Id<'static>>>(2);
        let reading = tokio::task::spawn_blocking(move || {
            let send = |ids| queue.blocking_send(ids).map_err(|_| ClusterError::unavailable("the load has stopped"));
            let mut ids = Vec::new();
            entries.read(|change| {
                ids.push(change.entry.record.id().into_owned());
                if ids.len() == BATCH_IDS { send(std::mem::take(&mut ids)) } else { Ok(()) }
            })?;
            Ok::<_, LoadError>(send(ids)?)
        });
        let mut taken = Vec::new();
        while let Some(ids) = batches.recv().await {
            let places = cluster.locate(collection, &ids).await?;
            taken.extend(ids.iter().zip(places).filter_map(|(id, place)| place.map(|_| id.spread())));
            if taken.len() > 2 * MOST_TAKEN {
                return Err(ClusterError::conflict("too many of the ids are taken").into());
            }
        }
        reading.await.map_err(ClusterError::internal)?.map(|()| Self(taken))
    }
}
