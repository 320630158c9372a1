//! Sending a copy of a partition.

use std::sync::Arc;

use futures::SinkExt;
use futures::channel::mpsc;
use meander_catalog::{ClusterError, NodeId};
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

/// Sends the snapshot, unless the receiver has it already, and then the writes that came meanwhile.
pub(super) async fn send(node: &Arc<Node>, snapshot: &Snapshot, to: NodeId) -> Result<(), ClusterError> {
    let Snapshot { ticket, digest, .. } = *snapshot;
    let (peers, address) = (&node.cluster.peers, &snapshot.map.node(to)?.address);
    let offer = peers.call(address, &OfferRequest { ticket, digest }).await?;
    if offer.wanted {
        let (mut chunks, stream) = mpsc::channel(1);
        let read = async move {
            let mut entries = Some(snapshot.view.copy(&snapshot.partition.range, offer.columns));
            let rate = || node.map().settings().rate;
            let bytes = || if rate() == 0 { CHUNK_BYTES } else { THROTTLED_CHUNK_BYTES };
            while let Some(changes) = node.next_chunk(&mut entries, bytes()).await? {
                node.tasks.throttle.pass(changes.len(), rate).await;
                // If the receiver has gone, the call says why.
                if chunks
                    .send(ReceiveRequest { ticket, digest: entries.is_none().then_some(digest), changes })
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

/// Sends the last writes, and has the receiver show that its copy is now this one.
pub(super) async fn complete(node: &Node, snapshot: &Snapshot, to: NodeId) -> Result<(), ClusterError> {
    let mut segments = node.tasks.drain(snapshot.ticket)?;
    segments.push(Segment { before: snapshot.digest, changes: Vec::new() });
    forward(node, snapshot, &snapshot.map.node(to)?.address, segments).await
}

async fn forward(node: &Node, snapshot: &Snapshot, address: &str, segments: Vec<Segment>) -> Result<(), ClusterError> {
    let Snapshot { ticket, partition, .. } = snapshot;
    let position = node.store.pin(ticket.table.0).position_of(&partition.range);
    for Segment { before, changes } in segments {
        let (range, epoch, task) = (partition.range.clone(), partition.epoch, Some(ticket.begun));
        let parts = vec![PartitionChanges {
            table: ticket.table,
            partition: partition.id,
            range,
            epoch,
            task,
            before,
            length: changes.len(),
        }];
        if node
            .cluster
            .peers
            .call(address, &ReplicateRequest { parts, position, changes: changes.into() })
            .await?
            .refusals
            != [None]
        {
            return Err(ClusterError::conflict("the receiver's copy does not match the primary's"));
        }
    }
    Ok(())
}
