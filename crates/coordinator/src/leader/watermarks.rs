//! How far each node's directory has got, as the leader has heard it and before that is in the catalog.

use std::collections::HashMap;

use meander_catalog::{Catalog, ExpectedWatermark, Node, NodeId, Version, Watermark};
use meander_wire::internal::Member;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Watermarks {
    /// The latest from each node, and when the process that sent it joined.
    heard: Mutex<HashMap<NodeId, (Version, Watermark)>>,
    pub changed: Notify,
}

impl Watermarks {
    pub fn record(&self, member: Member, watermark: Option<Watermark>) {
        let Some(heard) = watermark.map(|watermark| (member.joined, watermark)) else { return };
        let mut all = self.heard.lock();
        if all.get(&member.node).is_none_or(|known| *known < heard) {
            all.insert(member.node, heard);
            self.changed.notify_one();
        }
    }

    /// Whether the node has ever reported one, which the first release does not.
    pub fn has_reported(&self, catalog: &Catalog, node: NodeId) -> bool {
        catalog.directories.contains_key(&node) || self.heard.lock().contains_key(&node)
    }

    /// What a node's directory must have, counting what has yet to be logged.
    pub fn expected(&self, catalog: &Catalog, node: &Node) -> ExpectedWatermark {
        let mut expected = catalog.directories.get(&node.id).copied().unwrap_or_default();
        let joined = catalog.map.node(node.id).ok().map(|node| node.joined).filter(|_| catalog.is_upgraded());
        if let Some((_, heard)) = self.heard.lock().get(&node.id).filter(|(own, _)| Some(*own) == joined) {
            expected.raise(*heard);
        }
        expected
    }

    /// Those that the catalog lacks.
    pub fn unlogged(&self, catalog: &Catalog) -> Vec<(NodeId, Version, Watermark)> {
        let unlogged = |node: &Node| {
            let (logged, expected) = (catalog.directories.get(&node.id).copied(), self.expected(catalog, node));
            (logged.unwrap_or_default() != expected).then_some((node.id, node.joined, expected.watermark))
        };
        catalog.map.nodes().filter_map(unlogged).collect()
    }
}
