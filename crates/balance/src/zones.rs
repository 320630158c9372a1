//! Zones as numbers. A node without a zone fails on its own, and so is one.

use std::collections::BTreeMap;

use meander_catalog::Node;

/// Each node's zone, named by the position of the first node in it.
pub(crate) fn zones_of(nodes: &[&Node]) -> Vec<usize> {
    let mut first = BTreeMap::new();
    let numbered = nodes.iter().enumerate();
    numbered.map(|(at, node)| node.zone.as_ref().map_or(at, |zone| *first.entry(zone).or_insert(at))).collect()
}
