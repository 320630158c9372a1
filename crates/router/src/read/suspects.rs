//! The nodes that have lately failed a read. A call to one that is paused takes seconds to fail, so the next reads go to
//! other replicas.

use std::collections::BTreeMap;

use meander_catalog::{LEASE, NodeId};
use meander_runtime::Instant;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Suspects(Mutex<BTreeMap<NodeId, Instant>>);

impl Suspects {
    pub fn add(&self, node: NodeId) {
        self.0.lock().insert(node, Instant::now());
    }

    /// After a lease the node is well again, or the coordinators know that it is down.
    pub fn current(&self) -> Vec<NodeId> {
        let mut failed = self.0.lock();
        failed.retain(|_, at| at.elapsed() < LEASE);
        failed.keys().copied().collect()
    }
}
