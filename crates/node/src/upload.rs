//! Taking a hidden collection's partitions from a loader.

use std::sync::Arc;

use meander_catalog::{ClusterError, CollectionState};
use meander_feature::{KeyRange, limits};
use meander_rpc::{Inbound, failpoint};
use meander_store::{Builder, Sealed};
use meander_wire::internal::{Done, UploadRequest};
use tokio::task::JoinHandle;

use crate::state::Node;

pub async fn upload(node: Arc<Node>, mut parts: Inbound<UploadRequest>) -> Result<Done, ClusterError> {
    let (mut open, mut into) = (None::<Builder>, None);
    // One partition's file is finished and synced while the next one's is written.
    let (mut sealing, mut sealed) = (None, Vec::<(KeyRange, Sealed)>::new());
    while let Some(UploadRequest { version, table, range, indexed, changes }) = parts.next().await? {
        if *into.get_or_insert(table) != table {
            return Err(ClusterError::invalid("an upload is for one table"));
        }
        node.map_at(version).await?;
        let begun = open.take();
        let add = move |node: &Node| {
            let builder = begun.map_or_else(|| node.store.builder(&indexed[..indexed.len().min(limits::INDEXES)]), Ok);
            let added = builder.and_then(|mut builder| builder.push(&changes).map(|()| builder));
            added.map_err(|error| node.store_error(error))
        };
        let builder = node.blocking(add).await?;
        match range {
            Some(range) => {
                sealed.extend(finished(&node, sealing.take()).await?);
                sealing = Some((range, meander_runtime::blocking(move || builder.finish())));
            }
            None => open = Some(builder),
        }
    }
    sealed.extend(finished(&node, sealing).await?);
    failpoint("upload").await;
    let Some(table) = into else { return Ok(Done {}) };
    if open.is_some() {
        return Err(ClusterError::invalid("the upload ended in the middle of a partition"));
    }
    let install = move |node: &Node| {
        let mut writer = node.store.writer();
        if !node
            .map()
            .collection(table.collection())
            .is_ok_and(|collection| collection.stage == CollectionState::Loading)
        {
            return Err(ClusterError::conflict("the load took too long to report to the coordinator, and was dropped"));
        }
        node.admit_change()?;
        writer
            .install(table.0, sealed, node.clock.next(node.map().version))
            .map_err(|error| node.store_error(error))?;
        drop(writer);
        node.sync()
    };
    node.blocking(install).await.map(|()| Done {})
}

async fn finished(
    node: &Node,
    sealing: Option<(KeyRange, JoinHandle<Result<Sealed, meander_store::Error>>)>,
) -> Result<Option<(KeyRange, Sealed)>, ClusterError> {
    let Some((range, work)) = sealing else { return Ok(None) };
    Ok(Some((range, work.await.map_err(ClusterError::internal)?.map_err(|error| node.store_error(error))?)))
}
