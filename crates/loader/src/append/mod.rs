//! Adding many features to a collection that exists, as finished files.
//!
//! That works only for ids that are new. The caller is told which are not, and writes those in the ordinary way, as it does
//! all of them if this fails.

mod stage;
mod taken;

use std::sync::Arc;

use meander_catalog::{ClusterError, ClusterErrorKind, Collection, TimesSeen};
use meander_feature::{Field, Id, Record, Value};
use meander_geometry::Rect;
use meander_router::Router;
use meander_wire::internal::AddFieldsRequest;

use self::stage::Stager;
use self::taken::{IdSample, TakenIds};
use crate::sort::chunk::Chunk;
use crate::sort::keying::Keying;
use crate::{LoadError, LoadProgress};

/// An append makes a file for every partition and pauses writes, so fewer features than these are quicker as writes.
const FEWEST: u64 = 20_000;
const FEWEST_A_PARTITION: u64 = 50;
/// How often it is tried while other writers keep taking its ids.
const TRIES: usize = 3;

/// Features are added from a thread that may block, and then it is finished.
pub struct Append {
    router: Router,
    collection: Arc<Collection>,
    text_ids: bool,
    times: TimesSeen,
    chunk: Chunk,
    keying: Keying,
    sample: IdSample,
    progress: LoadProgress,
}

/// What an append stored.
pub struct Appended {
    pub features: u64,
    taken: Arc<TakenIds>,
}

impl Appended {
    /// Whether the feature with this id was left out.
    pub fn lacks(&self, id: &Id<'_>) -> bool {
        self.taken.contains(id)
    }
}

impl Append {
    /// `None` if the collection takes only ordinary writes.
    pub fn begin(router: &Router, collection: &Collection) -> Option<Self> {
        if !router.cluster().map().roster.has_commit_times || !collection.takes_appends() {
            return None;
        }
        Some(Self {
            router: router.clone(),
            collection: Arc::new(collection.clone()),
            text_ids: false,
            times: TimesSeen::default(),
            chunk: Chunk::with_room(),
            keying: Keying::start(&collection.layout, &std::env::temp_dir()).ok()?,
            sample: IdSample::default(),
            progress: LoadProgress::default(),
        })
    }

    /// Takes what [`Load::add_checked`](crate::Load::add_checked) does. No id may come twice.
    #[inline]
    pub fn add(
        &mut self,
        id: &Id<'_>,
        geometry: &[u8],
        bounds: Rect,
        properties: &[(u32, Value<'_>)],
    ) -> Result<(), ClusterError> {
        Record::encode(&mut self.chunk.records, id, geometry, properties);
        self.chunk.boxes.push(bounds);
        self.text_ids |= matches!(id, Id::Text(_));
        self.times.see(properties);
        self.sample.see(id);
        if self.chunk.is_full() {
            self.keying.push(std::mem::replace(&mut self.chunk, Chunk::with_room()))?;
        }
        Ok(())
    }

    pub fn progress(&self) -> LoadProgress {
        self.progress.clone()
    }

    /// Stores the features whose ids are new, all at once. It gives `None`, with nothing stored, where that would not pay.
    /// `fields` are those that the features' positions refer to.
    pub async fn finish(self, fields: &[Field], stop: impl Future<Output = ()>) -> Result<Option<Appended>, LoadError> {
        let (cluster, id) = (self.router.cluster(), self.collection.id);
        let partitions = cluster.map().table(id.features())?.partitions().len() as u64;
        if self.sample.seen < FEWEST.max(FEWEST_A_PARTITION * partitions) {
            return Ok(None);
        }
        let share_taken = self.sample.share_taken(cluster, id).await?;
        if !TakenIds::is_worth_finding(share_taken, self.sample.seen) {
            return Ok(None);
        }
        let positions = self.add_fields(fields).await?;
        let Self { router, collection, chunk, mut keying, progress, .. } = self;
        let sort = tokio::task::spawn_blocking(move || keying.push(chunk).and_then(|()| keying.finish()));
        let tables = sort.await.map_err(ClusterError::internal)??.map(Arc::new);
        let (mut stop, mut taken, mut tries) = (std::pin::pin!(stop), Arc::default(), 0);
        loop {
            // Where the sample has no taken id there is usually none, and the nodes will say if there is.
            if tries > 0 || share_taken > 0.0 {
                taken = tokio::select! {
                    taken = TakenIds::find(router.cluster().clone(), id, tables[1].clone()) => Arc::new(taken?),
                    () = &mut stop => return Err(LoadError::Stopped),
                };
            }
            tries += 1;
            let stager = Stager {
                cluster: router.cluster(),
                collection: &collection,
                tables: &tables,
                taken: &taken,
                positions: &positions,
                progress: &progress,
            };
            match stager.run(stop.as_mut()).await {
                Err(LoadError::ClusterError(own))
                    if own.kind == ClusterErrorKind::PreconditionFailed && tries < TRIES => {}
                features => return Ok(Some(Appended { features: features?, taken })),
            }
        }
    }

    /// Gives the collection the fields, and says where each is stored unless that is where the records have it.
    async fn add_fields(&self, fields: &[Field]) -> Result<Option<Arc<[u32]>>, ClusterError> {
        let (cluster, Collection { id, altered, .. }) = (self.router.cluster(), &*self.collection);
        let request = AddFieldsRequest {
            collection: *id,
            fields: fields.to_vec(),
            text_ids: self.text_ids,
            id_column: None,
            times: self.times.named(fields),
            altered: Some(*altered),
        };
        let map = cluster.map_at(cluster.call_leader(&request).await?.version).await?;
        let held = map.admit_names(*altered, *id)?;
        let stored: Arc<[u32]> = held.fields_with(fields)?.1.into_iter().map(|own| held.stored_position(own)).collect();
        Ok(Some(stored).filter(|own| !own.iter().copied().eq(0..own.len() as u32)))
    }
}
