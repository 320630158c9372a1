//! How large a partition should be.

const PER_NODE: u64 = 64;
/// Finer partitions share a large query more evenly, and make a small one ask more nodes. A choice of replicas makes up
/// for that.
const REPLICATED_PER_NODE: u64 = 128;
/// A directory is read by id, never by window, so it needs only enough partitions to be spread evenly.
const DIRECTORY_PER_NODE: u64 = 8;
const LEAST: u64 = 32 << 10;
pub(crate) const MOST: u64 = 64 << 20;

/// The volume that the partitions of a table aim for. `chosen` is its collection's own partition size.
pub(crate) fn target_size(volume: u64, nodes: usize, replicas: u32, chosen: Option<u64>, directory: bool) -> f64 {
    let share = |per_node: u64| volume as f64 / (per_node * nodes.max(1) as u64) as f64;
    match chosen {
        _ if directory => share(DIRECTORY_PER_NODE).clamp(chosen.unwrap_or(LEAST).clamp(1, LEAST) as f64, MOST as f64),
        Some(bytes) => bytes.max(1) as f64,
        None => share(if replicas > 1 { REPLICATED_PER_NODE } else { PER_NODE }).clamp(LEAST as f64, MOST as f64),
    }
}
