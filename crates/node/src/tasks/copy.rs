//! Sending a copy of a partition.

use std::sync::Arc;

use futures::SinkExt;
use futures::channel::mpsc;
use meander_catalog::{ClusterError, NodeId};
use meander_feature::Digest;
use meander_rpc::failpoint;
use meander_wire::internal::{OfferRequest, PartitionChanges, ReceiveRequest, ReplicateRequest};

use super::snapshot::Snapshot;
use crate::state::Node;
use crate::state::tasks::Segment;

/// Small chunks keep a throttled copy smooth. Large ones spare an unthrottled copy changes of thread.
const THROTTLED_CHUNK_BYTES: usize = 256 << 10;
const CHUNK_BYTES: usize = 1 << 20;
/// Catching up ends after this many rounds, or with a round this small. The rest is sent during the pause.
const CATCH_UP_ROUNDS: usize = 4;
const CAUGHT_UP_BYTES: usize = 64 << 10;
/// The most bytes of undo records that go with a partition. They are sent during the pause.
const UNDO_BYTES: usize = 8 << 20;

/// Sends the snapshot, unless the receiver has it already, and then the writes that came meanwhile.
pub(super) async fn send(node: &Arc<Node>, snapshot: &Snapshot, to: NodeId) -> Result<(), ClusterError> {
    let Snapshot { ticket, digest, .. } = *snapshot;
    let (peers, address) = (&node.copy_peers, &snapshot.map.node(to)?.address);
    let offer = peers.call(address, &OfferRequest { ticket, digest }).await?;
    if offer.wanted {
        let (mut chunks, stream) = mpsc::channel(1);
        let read = async move {
            let mut entries = Some(snapshot.view.copy(&snapshot.partition.range, offer.columns));
            let position = snapshot.view.position_of(&snapshot.partition.range);
            let rate = || node.map().settings().rate;
            let bytes = || if rate() == 0 { CHUNK_BYTES } else { THROTTLED_CHUNK_BYTES };
            while let Some(changes) = node.next_chunk(&mut entries, bytes()).await? {
                node.tasks.throttle.pass(changes.len(), rate).await;
                // If the receiver has gone, the call says why.
                if chunks
                    .send(ReceiveRequest { ticket, digest: entries.is_none().then_some(digest), position, changes })
                    .await
                    .is_err()
                {
                    break;
                }
            }
            Ok(())
        };
        tokio::try_join!(read, peers.send(address, stream))?;
    }
    failpoint("copy.sent").await;
    for _ in 0..CATCH_UP_ROUNDS {
        let segments = node.tasks.drain(ticket)?;
        let bytes: usize = segments.iter().map(|segment| segment.changes.len()).sum();
        forward(node, snapshot, address, segments).await?;
        if bytes < CAUGHT_UP_BYTES {
            break;
        }
    }
    Ok(())
}

/// Sends the last writes and the undo records, and has the receiver show that its copy is now this one.
pub(super) async fn complete(node: &Arc<Node>, snapshot: &Snapshot, to: NodeId) -> Result<(), ClusterError> {
    let (address, table, range) =
        (&snapshot.map.node(to)?.address, snapshot.ticket.table, snapshot.partition.range.clone());
    forward(node, snapshot, address, node.tasks.drain(snapshot.ticket)?).await?;
    let (records, floor) = node.blocking(move |node| Ok(node.undo_log.of_range(table, &range, UNDO_BYTES))).await?;
    let undo = records.iter().map(|undo| (undo.time, undo.changes.len())).collect();
    let part = PartitionChanges { undo, undo_from: Some(floor), ..part(snapshot, snapshot.digest, 0) };
    let body = Vec::from_iter(records.iter().map(|undo| &undo.changes[..])).concat();
    replicate(node, address, part, body).await
}

async fn forward(node: &Node, snapshot: &Snapshot, address: &str, segments: Vec<Segment>) -> Result<(), ClusterError> {
    for Segment { before, changes } in segments {
        replicate(node, address, part(snapshot, before, changes.len()), changes).await?;
    }
    Ok(())
}

fn part(Snapshot { ticket, partition, .. }: &Snapshot, before: Digest, length: usize) -> PartitionChanges {
    PartitionChanges {
        table: ticket.table,
        partition: partition.id,
        range: partition.range.clone(),
        epoch: partition.epoch,
        task: Some(ticket.begun),
        before,
        length,
        undo: Vec::new(),
        undo_from: None,
    }
}

async fn replicate(node: &Node, address: &str, part: PartitionChanges, body: Vec<u8>) -> Result<(), ClusterError> {
    let position = node.store.pin(part.table.0).position_of(&part.range);
    let request = ReplicateRequest { parts: vec![part], position, changes: body.into() };
    match node.cluster.peers.call(address, &request).await?.refusals[..] {
        [None] => Ok(()),
        _ => Err(ClusterError::conflict("the receiver's copy does not match the primary's")),
    }
}
