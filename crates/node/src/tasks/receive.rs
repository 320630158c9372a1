//! Receiving a copy of a partition. It counts for nothing until the map says so, and is dropped if the task is aborted.

use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_feature::KeyRange;
use meander_rpc::{Inbound, failpoint};
use meander_wire::internal::{Done, OfferRequest, OfferResponse, ReceiveRequest, TaskId};

use crate::state::Node;
use crate::state::tasks::tasked;

/// The range that the task brings to this node.
fn awaited(node: &Node, ticket: TaskId) -> Result<KeyRange, ClusterError> {
    let (_, partitions) = tasked(&node.map(), ticket)?;
    let partition = partitions.into_iter().find(|partition| partition.receiver() == Some(node.id()));
    partition
        .map(|partition| partition.range)
        .ok_or_else(|| ClusterError::conflict("the task brings nothing to this node"))
}

pub async fn offer(
    node: Arc<Node>,
    OfferRequest { ticket, digest }: OfferRequest,
) -> Result<OfferResponse, ClusterError> {
    node.map_at(ticket.begun).await?;
    node.admit_change()?;
    let range = awaited(&node, ticket)?;
    let (_, view) = node.pin(ticket.table);
    Ok(OfferResponse { wanted: view.is_damaged(&range) || view.digest(&range) != Some(digest), columns: true })
}

pub async fn receive(node: Arc<Node>, mut chunks: Inbound<ReceiveRequest>) -> Result<Done, ClusterError> {
    let broke_off = || ClusterError::unavailable("the copy broke off");
    let mut first = Some(chunks.next().await?.ok_or_else(broke_off)?);
    let (map, table) =
        (node.map(), first.as_ref().map(|chunk| chunk.ticket.table).filter(|table| !table.is_directory()));
    let collection = table.and_then(|table| map.collection(table.collection()).ok());
    let indexed = collection.map(|own| own.indexed_positions()).unwrap_or_default();
    let mut builder =
        node.blocking(move |node| node.store.builder(&indexed).map_err(|error| node.store_error(error))).await?;
    let (ticket, digest, reached) = loop {
        let chunk = match first.take() {
            Some(first) => first,
            None => chunks.next().await?.ok_or_else(broke_off)?,
        };
        let push = move |node: &Node| {
            builder.push_copy(&chunk.changes).map(|()| builder).map_err(|error| node.store_error(error))
        };
        builder = node.yielding(push).await?;
        failpoint("copy.receiving").await;
        if let Some(digest) = chunk.digest {
            break (chunk.ticket, digest, chunk.position);
        }
    };
    chunks.next().await?;
    let sealed = node.yielding(|node| builder.finish().map_err(|error| node.store_error(error))).await?;
    let install = move |node: &Node| {
        if sealed.digest() != digest {
            return Err(ClusterError::conflict("the copy that arrived is not the one that was sent"));
        }
        let mut writer = node.store.writer();
        node.admit_change()?;
        // It has every write from before the task began, and takes the later ones with their own positions.
        let (range, position) = (awaited(node, ticket)?, node.clock.next(ticket.begun).max(reached));
        writer.install(ticket.table.0, vec![(range, sealed)], position).map_err(|error| node.store_error(error))?;
        drop(writer);
        node.sync()
    };
    node.blocking(install).await.map(|()| Done {})
}
