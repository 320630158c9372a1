//! Connecting, and making, listing and dropping collections.

use std::path::PathBuf;
use std::sync::Arc;

use meander_rpc::{Access, Peers, Tls};
use meander_space::{Crs, Field, Rect};
use meander_wire::v1;

use crate::Error;
use crate::cluster::Cluster;

/// A connection to a cluster. Clones share their connections and their map.
#[derive(Clone)]
pub struct Client {
    pub(crate) cluster: Arc<Cluster>,
}

/// How to connect.
#[derive(Clone, Default)]
pub struct Options {
    token: Option<String>,
    tls_ca: Option<PathBuf>,
}

impl Options {
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Connects with TLS, and trusts the authorities in this PEM file.
    pub fn tls_ca(mut self, path: impl Into<PathBuf>) -> Self {
        self.tls_ca = Some(path.into());
        self
    }
}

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
}

impl Client {
    /// Connects through any of `addresses`, each the `HOST:PORT` of a coordinator or a node.
    pub async fn connect(addresses: &[impl AsRef<str>], options: Options) -> Result<Self, Error> {
        let tls = options.tls_ca.as_deref().map(Tls::client).transpose()?;
        let peers = Peers::new(Access::new(options.token.as_deref(), tls)?);
        let seeds = addresses.iter().map(|address| address.as_ref().into()).collect();
        Ok(Self::over(Arc::new(Cluster::connect(peers, seeds).await?)))
    }

    #[doc(hidden)]
    pub fn over(cluster: Arc<Cluster>) -> Self {
        Self { cluster }
    }

    #[doc(hidden)]
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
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
        };
        Ok(listed.into_iter().map(info).collect())
    }

    /// Makes an empty collection.
    pub async fn create_collection(&self, name: &str, new: NewCollection) -> Result<(), Error> {
        let NewCollection { crs, extent, replicas, partition_bytes } = new;
        let (crs, extent) = (crs.map(Into::into), extent.map(Into::into));
        self.cluster
            .call_leader(&v1::CreateCollectionRequest { name: name.into(), crs, extent, replicas, partition_bytes })
            .await?;
        Ok(())
    }

    /// Deletes a collection and all of its features.
    pub async fn drop_collection(&self, name: &str) -> Result<(), Error> {
        self.cluster.call_leader(&v1::DropCollectionRequest { collection: name.into() }).await?;
        Ok(())
    }
}
