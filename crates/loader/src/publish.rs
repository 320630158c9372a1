//! From sorted tables to a collection: open a hidden one, fill it, publish it, and start again if a daemon fails.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use meander_balance::{InitialPlacement, Placement};
use meander_catalog::{
    ClusterError, ClusterErrorKind, CollectionId, CollectionSpec, Map, PlacedPartition, TableId, Version,
};
use meander_feature::Field;
use meander_layout::Method;
use meander_router::{Cluster, RetryPolicy};
use meander_wire::internal::{
    AbandonLoadRequest, LOAD_LEASE, OpenLoadRequest, OpenLoadResponse, PublishRequest, RenewLoadRequest,
};

use crate::partitioner::planned;
use crate::partitioner::streaming::{Partitioning, StreamingPartitioner};
use crate::sort::merge::Sorted;
use crate::upload::TableUpload;
use crate::{LoadError, LoadProgress, Loaded};

/// How often a node may come or go during one load, and have it start again with a fresh retry budget.
const MEMBERSHIP_CHANGES: u32 = 32;
/// For calls that the lease makes up for if they fail.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Publisher<'a> {
    pub cluster: &'a Cluster,
    pub draft: CollectionSpec,
    pub replace: bool,
    pub if_unwritten: Option<Version>,
    pub placement: Option<Placement>,
    pub fields: Vec<Field>,
    pub text_ids: bool,
    pub tables: [Arc<Sorted>; 2],
    pub progress: LoadProgress,
}

impl Publisher<'_> {
    pub async fn run(&self, mut stop: Pin<&mut impl Future<Output = ()>>) -> Result<Loaded, LoadError> {
        let (mut retry_policy, mut membership_changes) = (RetryPolicy::default(), 0);
        loop {
            let (roster, mut opened) = (self.cluster.map().roster.stamp, None);
            let filled = tokio::select! {
                filled = self.fill(&mut opened) => filled,
                () = &mut stop => Err(LoadError::Stopped),
            };
            let outcome = match filled {
                Ok(publish) => self.publish(publish).await,
                Err(failure) => Err(failure),
            };
            let Err(failure) = outcome else { return outcome };
            let again = matches!(&failure, LoadError::ClusterError(error) if self.may_pass(error, opened).await);
            if let Some(collection) = opened {
                abandon(self.cluster, collection).await;
            }
            if self.cluster.map().roster.stamp != roster && membership_changes < MEMBERSHIP_CHANGES {
                membership_changes += 1;
                retry_policy.reset();
            }
            if !again || retry_policy.is_exhausted(false) {
                return Err(failure);
            }
            retry_policy.pause().await;
        }
    }

    /// Whether another try can end otherwise: a daemon failed, too few are up, or the hidden collection was dropped.
    async fn may_pass(&self, error: &ClusterError, opened: Option<CollectionId>) -> bool {
        self.cluster.refresh(Version(0), None).await.ok();
        let map = self.cluster.map();
        let lapsed = match opened {
            Some(id) => map.collection(id).is_err(),
            None => map.nodes().any(|node| !node.up),
        };
        error.is_retryable() || (error.kind == ClusterErrorKind::Conflict && lapsed)
    }

    async fn fill(&self, opened: &mut Option<CollectionId>) -> Result<PublishRequest, LoadError> {
        let OpenLoadResponse { collection, version } =
            self.cluster.call_leader(&OpenLoadRequest { draft: self.draft.clone(), append_to: None }).await?;
        *opened = Some(collection);
        let [features, directory] = tokio::select! {
            uploaded = self.upload(collection, version) => uploaded?,
            error = renew(self.cluster, collection) => return Err(error.into()),
        };
        Ok(PublishRequest {
            collection,
            replace: self.replace,
            if_unwritten: self.if_unwritten,
            append_to: None,
            fields: self.fields.clone(),
            text_ids: self.text_ids,
            features,
            directory,
        })
    }

    async fn upload(&self, id: CollectionId, version: Version) -> Result<[Vec<PlacedPartition>; 2], LoadError> {
        let map = self.cluster.map_at(version).await?;
        let collection = map.collection(id)?;
        let initial_placement = InitialPlacement::new(&map, collection.replicas)?;
        self.progress.restart(self.tables.iter().map(|sorted| sorted.volume()).sum());
        let [features, directory] = [0, 1].map(async |at| {
            let (table, sorted) = (id.tables()[at], self.tables[at].clone());
            let partitioning = self.partitioning(&map, table, &initial_placement, sorted.clone()).await?;
            let indexed = if table.is_directory() { Vec::new() } else { collection.indexes.positions(&self.fields) };
            TableUpload { table, indexed, sorted, partitioning, progress: self.progress.clone() }
                .send(&self.cluster.peers, &map)
                .await
        });
        Ok(tokio::try_join!(features, directory)?.into())
    }

    async fn partitioning(
        &self,
        map: &Arc<Map>,
        table: TableId,
        initial_placement: &InitialPlacement,
        sorted: Arc<Sorted>,
    ) -> Result<Partitioning, LoadError> {
        let collection = map.collection(table.collection())?.clone();
        let shares = initial_placement.shares(sorted.volume(), collection.partition_bytes, table.is_directory());
        let (method, placement) = (collection.layout.method(), self.placement);
        let is_plain = method == Method::Hilbert && placement.is_none_or(|chosen| chosen == Placement::RoundRobin);
        if table.is_directory() || (is_plain && map.host(table).is_none()) {
            return Ok(Partitioning::StreamingPartitioner(Box::new(StreamingPartitioner::new(shares))));
        }
        let (map, initial_placement) = (map.clone(), initial_placement.clone());
        let arranged = tokio::task::spawn_blocking(move || match map.host(table) {
            Some((_, host)) => planned::beside(&sorted, &map, host, collection.replicas),
            None => Ok(planned::place(planned::by_tile(&sorted, shares.len())?, &initial_placement, method, placement)),
        });
        Ok(Partitioning::Arranged(arranged.await.map_err(ClusterError::internal)??.into()))
    }

    async fn publish(&self, publish: PublishRequest) -> Result<Loaded, LoadError> {
        let published = self.cluster.call_leader(&publish).await;
        let changed =
            published.map_err(|error| if error.is_retryable() { LoadError::InDoubt(error) } else { error.into() })?;
        // The collection is there whether or not this client hears of it now.
        self.cluster.map_at(changed.version).await.ok();
        let mut nodes: Vec<_> = publish.features.iter().flat_map(|placed| &placed.nodes).collect();
        nodes.sort_unstable();
        nodes.dedup();
        Ok(Loaded {
            features: publish.features.iter().map(|placed| placed.piece.size.features).sum(),
            bytes: self.tables[0].volume(),
            partitions: publish.features.len(),
            nodes: nodes.len(),
        })
    }
}

/// Keeps a hidden collection alive, and returns only once it is known to be gone.
pub(crate) async fn renew(cluster: &Cluster, collection: CollectionId) -> ClusterError {
    loop {
        tokio::time::sleep(LOAD_LEASE / 8).await;
        match cluster.try_leader(&RenewLoadRequest { collection }, SHORT_TIMEOUT).await {
            Err(error) if !error.is_retryable() => return error,
            _ => {}
        }
    }
}

pub(crate) async fn abandon(cluster: &Cluster, collection: CollectionId) {
    cluster.try_leader(&AbandonLoadRequest { collection }, SHORT_TIMEOUT).await.ok();
}
