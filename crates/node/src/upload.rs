//! Taking a hidden collection's partitions from a loader.

use std::sync::Arc;

use meander_catalog::{ClusterError, CollectionState};
use meander_feature::{KeyRange, limits};
use meander_rpc::{Inbound, failpoint};
use meander_store::{Builder, Sealed};
use meander_wire::internal::{Done, UploadRequest};

use crate::state::Node;

#[derive(Default)]
struct Uploaded {
    open: Option<Builder>,
    sealed: Vec<(KeyRange, Sealed)>,
}

pub async fn upload(node: Arc<Node>, mut parts: Inbound<UploadRequest>) -> Result<Done, ClusterError> {
    let (mut uploaded, mut into) = (Uploaded::default(), None);
    while let Some(UploadRequest { version, table, range, indexed, changes }) = parts.next().await? {
        if *into.get_or_insert(table) != table {
            return Err(ClusterError::invalid("an upload is for one table"));
        }
        node.map_at(version).await?;
        let add = move |node: &Node| {
            let mut builder = uploaded
                .open
                .take()
                .map_or_else(|| node.store.builder(&indexed[..indexed.len().min(limits::INDEXES)]), Ok)
                .map_err(|error| node.store_error(error))?;
            builder.push(&changes).map_err(|error| node.store_error(error))?;
            match range {
                Some(range) => {
                    uploaded.sealed.push((range, builder.finish().map_err(|error| node.store_error(error))?))
                }
                None => uploaded.open = Some(builder),
            }
            Ok(uploaded)
        };
        uploaded = node.blocking(add).await?;
    }
    failpoint("upload").await;
    let Some(table) = into else { return Ok(Done {}) };
    if uploaded.open.is_some() {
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
            .install(table.0, uploaded.sealed, node.next_position(node.map().version))
            .map_err(|error| node.store_error(error))?;
        drop(writer);
        node.sync()
    };
    node.blocking(install).await.map(|()| Done {})
}
