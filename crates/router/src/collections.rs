//! Making, listing, altering and dropping collections.

use std::time::Duration;

use meander_catalog::Retention;
use meander_feature::Field;
use meander_geometry::{Crs, Rect};
use meander_wire::v1;

use crate::{Error, Router};

/// What is chosen when a collection is made.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NewCollection {
    /// Absent: longitude and latitude on WGS 84.
    pub crs: Option<Crs>,
    /// Where planar data is expected. Features outside it are stored and found all the same, but less quickly.
    pub extent: Option<Rect>,
    /// Absent: the cluster's setting.
    pub replicas: Option<u32>,
    /// The size that partitions aim for. Absent: about 64 partitions a node.
    pub partition_bytes: Option<u64>,
    /// The properties to index.
    pub indexes: Vec<String>,
    /// The date or timestamp that is the collection's time, which OGC API's `datetime` tests. It is indexed too.
    pub time: Option<String>,
    /// How long its changes are kept, for [`Watch`](crate::Watch). Absent: not at all, or as in the collection that it
    /// replaces. Zero: not at all.
    pub keep_changes: Option<Duration>,
    /// How long after its last write a feature expires. Absent and zero mean the same as above.
    pub expire_after: Option<Duration>,
}

impl NewCollection {
    #[doc(hidden)]
    pub fn retention(&self) -> Retention {
        Retention { keep_changes: self.keep_changes, expire_after: self.expire_after }
    }
}

/// A collection, as it is now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CollectionInfo {
    pub name: String,
    pub crs: Crs,
    pub fields: Vec<Field>,
    pub features: u64,
    /// The volume of one copy.
    pub bytes: u64,
    pub replicas: u32,
    /// Contains every feature, and may be larger than it need be.
    pub extent: Option<Rect>,
    /// The properties that are indexed.
    pub indexes: Vec<String>,
    pub time: Option<String>,
    pub keep_changes: Option<Duration>,
    pub expire_after: Option<Duration>,
}

/// Changes to a collection's names and retention, which are made all at once or not at all.
#[derive(Clone, Debug, Default)]
pub struct Alteration(v1::AlterCollectionRequest);

impl Alteration {
    pub fn rename(mut self, name: impl Into<String>) -> Self {
        self.0.name = Some(name.into());
        self
    }

    /// Its index keeps serving it, and it stays the collection's time if it was.
    pub fn rename_field(mut self, old: impl Into<String>, new: impl Into<String>) -> Self {
        self.0.rename_fields.insert(old.into(), new.into());
        self
    }

    /// Its values are never shown again, even if a later field gets its name.
    pub fn drop_field(mut self, name: impl Into<String>) -> Self {
        self.0.drop_fields.push(name.into());
        self
    }

    /// Keeps its changes for so long, from now on. Zero turns that off, and deletes those that were kept.
    pub fn keep_changes(mut self, time: Duration) -> Self {
        self.0.retention.get_or_insert_default().keep_changes_seconds = Some(time.as_secs_f64());
        self
    }

    /// Expires each feature so long after its last write. Zero turns that off. When it is turned on, the features that are
    /// there count as written then.
    pub fn expire_after(mut self, time: Duration) -> Self {
        self.0.retention.get_or_insert_default().expire_after_seconds = Some(time.as_secs_f64());
        self
    }

    #[doc(hidden)]
    pub fn retention(self, Retention { keep_changes, expire_after }: Retention) -> Self {
        expire_after.into_iter().fold(keep_changes.into_iter().fold(self, Self::keep_changes), Self::expire_after)
    }

    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        self.0 == v1::AlterCollectionRequest::default()
    }
}

impl Router {
    pub async fn alter(&self, collection: &str, Alteration(request): Alteration) -> Result<(), Error> {
        let (collection, request_id) = (collection.into(), Some(meander_runtime::random()));
        self.cluster.call_leader(&v1::AlterCollectionRequest { collection, request_id, ..request }).await?;
        Ok(())
    }

    pub async fn collections(&self) -> Result<Vec<CollectionInfo>, Error> {
        let listed = self.cluster.call_leader(&v1::ListCollectionsRequest {}).await?.collections;
        let retention =
            |own: &v1::Collection| own.retention.and_then(|own| Retention::try_from(own).ok()).unwrap_or_default();
        let info = |collection: v1::Collection| CollectionInfo {
            keep_changes: retention(&collection).keep_changes,
            expire_after: retention(&collection).expire_after,
            name: collection.name,
            crs: collection.crs.map_or_else(Crs::planar, Crs::from),
            fields: collection.fields.into_iter().map(Field::from).collect(),
            features: collection.features,
            bytes: collection.bytes,
            replicas: collection.replicas,
            extent: collection.extent.map(Rect::from),
            indexes: collection.indexes,
            time: collection.time,
        };
        Ok(listed.into_iter().map(info).collect())
    }

    /// Makes an empty collection.
    pub async fn create_collection(&self, name: &str, new: NewCollection) -> Result<(), Error> {
        let retention = Some(new.retention().into());
        let NewCollection { crs, extent, replicas, partition_bytes, indexes, time, .. } = new;
        let (crs, extent) = (crs.map(Into::into), extent.map(Into::into));
        self.cluster
            .call_leader(&v1::CreateCollectionRequest {
                name: name.into(),
                crs,
                extent,
                replicas,
                partition_bytes,
                indexes,
                time,
                retention,
            })
            .await?;
        Ok(())
    }

    /// Deletes a collection and all of its features.
    pub async fn drop_collection(&self, name: &str) -> Result<(), Error> {
        self.cluster.call_leader(&v1::DropCollectionRequest { collection: name.into() }).await?;
        Ok(())
    }
}
