//! The partition size at which a collection's mean query is quickest, by the rule of Zhou, Zhu and Zhang.

use std::time::Duration;

use meander_catalog::{ClusterError, CollectionId, LEAST_PARTITION_BYTES, Map};

use crate::Volumes;
use crate::partition_size::{MOST, target_size};
use crate::workload::LEAST_READS;

/// The rule knows nothing of the size of the map, which this keeps in bounds.
const MOST_PER_NODE: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Advice {
    /// How many recent queries it rests on.
    pub queries: f64,
    /// T: the work of the mean query, and the bytes that it reads.
    pub work: Duration,
    pub bytes: f64,
    /// Ts: the cost of asking one more node.
    pub asking: Duration,
    /// X = sqrt(T / Ts), from 1 to the number of nodes: over how many that query is best spread.
    pub parallelism: f64,
    /// The size that partitions aim for now, and the one that they should.
    pub present_bytes: u64,
    pub partition_bytes: u64,
}

/// Advice from the queries that the collection has had. `asking` is the cost of asking one more node.
pub fn advise(
    map: &Map,
    volumes: &Volumes,
    collection: CollectionId,
    asking: Duration,
) -> Result<Advice, ClusterError> {
    let (table, collection) = (collection.features(), map.collection(collection)?);
    let Some(queries) = volumes.workload.queries(table) else {
        let name = &collection.name;
        return Err(ClusterError::conflict(format!(
            "{name:?} has had too few queries to go by: run more than {LEAST_READS} first"
        )));
    };
    let volume: u64 = map.table(table)?.partitions().iter().map(|partition| volumes.of(partition).volume).sum();
    let nodes = map.nodes().filter(|node| node.shares()).count().max(1);
    let (work, bytes) = (queries.seconds / queries.count, queries.bytes / queries.count);
    let parallelism = (work / asking.as_secs_f64().max(1e-9)).sqrt().clamp(1.0, nodes as f64);
    let least = volume / (MOST_PER_NODE * nodes as u64);
    Ok(Advice {
        queries: queries.count,
        work: Duration::try_from_secs_f64(work).unwrap_or_default(),
        bytes,
        asking,
        parallelism,
        present_bytes: target_size(volume, nodes, collection.replicas, collection.partition_bytes, false) as u64,
        partition_bytes: ((bytes / parallelism) as u64).max(least).clamp(LEAST_PARTITION_BYTES, MOST),
    })
}
