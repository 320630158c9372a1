//! The tasks under way at this node, each with the writes that have come since its snapshot.

use std::collections::HashMap;

use meander_catalog::{ClusterError, CollectionId, Map, Partition, PartitionInfo, Task, Version};
use meander_feature::Digest;
use meander_store::View;
use meander_wire::internal::TaskId;
use parking_lot::Mutex;

use super::throttle::Throttle;

/// A task fails, to be tried again, if this many bytes of writes pile up behind it.
pub const CAPTURE_BYTES: usize = 192 << 20;

pub const SEGMENT_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Tasks {
    pub captures: Mutex<HashMap<Version, WriteCapture>>,
    pub throttle: Throttle,
    /// For each staged collection, the id directory as it was when it had none of those ids.
    pub checked: Mutex<HashMap<CollectionId, View>>,
}

pub struct WriteCapture {
    pub ticket: TaskId,
    pub segments: Vec<Segment>,
    pub bytes: usize,
    /// For a split: its parts, as of the snapshot.
    pub pieces: Vec<PartitionInfo>,
}

/// Changes, with what the partition was before them.
pub struct Segment {
    pub before: Digest,
    pub changes: Vec<u8>,
}

impl Tasks {
    /// Notes changes to a partition that carries the task begun at `begun`.
    pub fn capture(&self, begun: Version, before: Digest, changes: &[u8]) {
        let mut captures = self.captures.lock();
        let Some(capture) = captures.get_mut(&begun) else { return };
        capture.bytes += changes.len();
        match capture.segments.last_mut() {
            _ if capture.bytes > CAPTURE_BYTES => capture.segments.clear(),
            Some(last) if last.changes.len() + changes.len() <= SEGMENT_BYTES => {
                last.changes.extend_from_slice(changes)
            }
            _ => capture.segments.push(Segment { before, changes: changes.to_vec() }),
        }
    }

    pub fn forget_ended(&self, map: &Map) {
        self.captures.lock().retain(|_, capture| tasked(map, capture.ticket).is_ok());
        self.checked.lock().retain(|staged, _| map.collections.contains_key(staged));
    }

    pub fn with_capture<T>(
        &self,
        ticket: TaskId,
        work: impl FnOnce(&mut WriteCapture) -> T,
    ) -> Result<T, ClusterError> {
        match self.captures.lock().get_mut(&ticket.begun) {
            Some(capture) if capture.bytes > CAPTURE_BYTES => {
                Err(ClusterError::unavailable("writes came faster than the task could follow"))
            }
            Some(capture) => Ok(work(capture)),
            None => Err(ClusterError::conflict("the task has ended, or was never prepared")),
        }
    }

    /// The writes since the snapshot, or since this was last called.
    pub fn drain(&self, ticket: TaskId) -> Result<Vec<Segment>, ClusterError> {
        self.with_capture(ticket, |capture| {
            capture.bytes = 0;
            std::mem::take(&mut capture.segments)
        })
    }
}

pub fn tasked(map: &Map, ticket: TaskId) -> Result<(Task, Vec<Partition>), ClusterError> {
    map.tasked(ticket.table, ticket.partition, ticket.begun)
}
