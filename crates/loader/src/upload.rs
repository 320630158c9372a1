//! Sends one sorted table to the nodes: a thread merges and cuts, and a stream to each node takes its partitions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryFutureExt, stream};
use meander_catalog::{ClusterError, Map, NodeId, PlacedPartition, TableId, Version};
use meander_feature::KeyRange;
use meander_rpc::Peers;
use meander_wire::internal::UploadRequest;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::partitioner::streaming::Partitioning;
use crate::sort::merge::Puts;
use crate::{LoadError, LoadProgress};

const MESSAGE_BYTES: usize = 512 << 10;
/// What may wait to be sent to all nodes together, in messages of the usual size.
const QUEUED_MESSAGES: usize = 64;
/// How long a stream that takes no more messages has to give its reason.
const LAST_WORDS: Duration = Duration::from_secs(5);

pub(crate) struct TableUpload<P> {
    pub table: TableId,
    /// The fields to index.
    pub indexed: Vec<u32>,
    pub sorted: Arc<P>,
    pub partitioning: Partitioning,
    pub progress: LoadProgress,
}

/// A message, and the room that it takes in the queues for as long as it waits.
type Queued = (UploadRequest, Arc<OwnedSemaphorePermit>);

struct UploadQueues {
    version: Version,
    table: TableId,
    indexed: Vec<u32>,
    runtime: Handle,
    room: Arc<Semaphore>,
    queues: BTreeMap<NodeId, mpsc::Sender<Queued>>,
}

impl<P: Puts> TableUpload<P> {
    /// Returns once every partition is on the disk of each of its nodes.
    pub async fn send(self, peers: &Peers, map: &Map) -> Result<Vec<PlacedPartition>, LoadError> {
        let (mut queues, mut streams) = (BTreeMap::new(), Vec::new());
        for node in map.nodes() {
            let (queue, mut queued) = mpsc::channel::<Queued>(QUEUED_MESSAGES);
            queues.insert(node.id, queue);
            streams.push(async move {
                // A node that gets nothing is not called.
                let Some((first, _)) = queued.recv().await else { return Ok(()) };
                let rest = stream::poll_fn(move |context| {
                    queued.poll_recv(context).map(|next| next.map(|(upload, _)| upload))
                });
                let uploads = stream::iter([first]).chain(rest);
                let sent = peers.send(&node.address, uploads).await;
                sent.map(drop).map_err(|error| error.about(format!("node {}", node.name)))
            });
        }
        let room = Arc::new(Semaphore::new(QUEUED_MESSAGES));
        let _wake = CloseOnDrop(room.clone());
        let runtime = Handle::current();
        let outbox = UploadQueues {
            version: map.version,
            table: self.table,
            indexed: self.indexed.clone(),
            runtime,
            room,
            queues,
        };
        let cutting = async {
            let task = tokio::task::spawn_blocking(move || (self.cut(&outbox), outbox));
            match task.await.map_err(ClusterError::internal)? {
                // The stream that broke is about to say why. Ending the others would have them complain first.
                (Err(LoadError::ClusterError(error)), _open) if error.is_retryable() => {
                    tokio::time::sleep(LAST_WORDS).await;
                    Err(error.into())
                }
                (outcome, _) => outcome,
            }
        };
        Ok(tokio::try_join!(cutting, try_join_all(streams).err_into())?.0)
    }

    fn cut(mut self, outbox: &UploadQueues) -> Result<Vec<PlacedPartition>, LoadError> {
        let (mut pending, mut volume, mut placed) = (Vec::new(), 0, Vec::new());
        let mut end = |pending: &mut Vec<u8>, ended: PlacedPartition| {
            outbox.send(pending, &ended.nodes, Some(&ended.piece.range)).map(|()| placed.push(ended))
        };
        self.sorted.read(|change| {
            self.partitioning.push(&change.entry, |ended| end(&mut pending, ended))?;
            if !pending.is_empty() && pending.len() + change.bytes.len() > MESSAGE_BYTES {
                outbox.send(&mut pending, self.partitioning.nodes(), None)?;
            }
            if pending.is_empty() {
                self.progress.advance(std::mem::take(&mut volume));
                pending.reserve(MESSAGE_BYTES);
            }
            pending.extend_from_slice(change.bytes);
            volume += change.entry.record.bytes().len() as u64;
            Ok(())
        })?;
        self.partitioning.finish().into_iter().try_for_each(|ended| end(&mut pending, ended))?;
        self.progress.advance(volume);
        Ok(placed)
    }
}

impl UploadQueues {
    /// Blocks while the nodes are behind.
    fn send(&self, pending: &mut Vec<u8>, nodes: &[NodeId], range: Option<&KeyRange>) -> Result<(), ClusterError> {
        let broken = || ClusterError::unavailable("an upload was cut off");
        let changes = Bytes::from(std::mem::take(pending));
        let weight = changes.len().div_ceil(MESSAGE_BYTES).clamp(1, QUEUED_MESSAGES) as u32;
        let room = self.runtime.block_on(self.room.clone().acquire_many_owned(weight));
        let room = Arc::new(room.map_err(|_| broken())?);
        let upload = UploadRequest {
            version: self.version,
            table: self.table,
            range: range.cloned(),
            indexed: self.indexed.clone(),
            changes,
        };
        nodes.iter().try_for_each(|node| {
            self.queues
                .get(node)
                .and_then(|queue| queue.try_send((upload.clone(), room.clone())).ok())
                .ok_or_else(broken)
        })
    }
}

/// Frees the cutting thread when nobody waits for it any more.
struct CloseOnDrop(Arc<Semaphore>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}
