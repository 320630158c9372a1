//! Adding, dropping and listing a collection's indexes.

use std::time::Duration;

use meander_catalog::ClusterError;
use meander_wire::v1;

use crate::{Error, Router};

const POLL: Duration = Duration::from_millis(100);

/// An index of one property, as it is now.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct IndexInfo {
    pub property: String,
    /// On the disk, for one copy of the collection.
    pub bytes: u64,
    /// From 0 to 1. Queries are exact all along, and use it wherever it has been built.
    pub progress: f64,
    /// Every node that is up has built all of it.
    pub ready: bool,
    /// Why a node cannot go on with it, if one cannot.
    pub obstacle: Option<String>,
}

impl Router {
    pub async fn indexes(&self, collection: &str) -> Result<Vec<IndexInfo>, Error> {
        let listed = self.cluster.call_leader(&v1::ListIndexesRequest { collection: collection.into() }).await?;
        let info = |v1::Index { property, bytes, progress, ready, obstacle }| IndexInfo {
            property,
            bytes,
            progress,
            ready,
            obstacle,
        };
        Ok(listed.indexes.into_iter().map(info).collect())
    }

    /// Has the nodes start on an index. With `as_time`, the property also becomes the collection's time.
    pub async fn start_index(&self, collection: &str, property: &str, as_time: bool) -> Result<(), Error> {
        self.cluster
            .call_leader(&v1::AddIndexRequest { collection: collection.into(), property: property.into(), as_time })
            .await?;
        Ok(())
    }

    /// Returns when an index is ready, and meanwhile shows `watch` its progress.
    pub async fn await_index(
        &self,
        collection: &str,
        property: &str,
        mut watch: impl FnMut(f64),
    ) -> Result<IndexInfo, Error> {
        let mut was_stuck = false;
        loop {
            let index = self.indexes(collection).await?.into_iter().find(|index| index.property == property);
            let index = index.ok_or_else(|| {
                ClusterError::conflict(format!("the index of {property:?} was dropped before it was ready"))
            })?;
            watch(index.progress);
            match &index.obstacle {
                _ if index.ready => return Ok(index),
                // A file that arrived while the node was reporting looks the same for a moment.
                Some(obstacle) if was_stuck => {
                    return Err(ClusterError::conflict(format!(
                        "the index of {property:?} is only partly built: {obstacle}"
                    ))
                    .into());
                }
                obstacle => was_stuck = obstacle.is_some(),
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub async fn drop_index(&self, collection: &str, property: &str) -> Result<(), Error> {
        self.cluster
            .call_leader(&v1::DropIndexRequest { collection: collection.into(), property: property.into() })
            .await?;
        Ok(())
    }
}
