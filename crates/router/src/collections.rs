//! Making, listing, altering and dropping collections.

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
}

/// Changes to a collection's names, which are made all at once or not at all.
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
}

impl Router {
    pub async fn alter(&self, collection: &str, Alteration(request): Alteration) -> Result<(), Error> {
        let (collection, request_id) = (collection.into(), Some(meander_runtime::random()));
        self.cluster.call_leader(&v1::AlterCollectionRequest { collection, request_id, ..request }).await?;
        Ok(())
    }

    pub async fn collections(&self) -> Result<Vec<CollectionInfo>, Error> {
        let listed = self.cluster.call_leader(&v1::ListCollectionsRequest {}).await?.collections;
        let info = |collection: v1::Collection| CollectionInfo {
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
        let NewCollection { crs, extent, replicas, partition_bytes, indexes, time } = new;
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
