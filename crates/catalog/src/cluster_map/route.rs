//! Which node to ask for which keys.

use meander_feature::{KeyRange, RangeSet};

use crate::{ClusterError, Map, NodeId, Partition, PartitionId, TableId};

/// What one node is asked in one request.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeRoute {
    pub node: NodeId,
    /// In key order, each within the partition at the same position in `partitions`.
    pub ranges: Vec<KeyRange>,
    pub partitions: Vec<PartitionId>,
}

impl Map {
    /// Routes those of `keys` that lie in a partition that `matters`, each to its primary.
    pub fn route(
        &self,
        table: TableId,
        keys: &RangeSet,
        matters: impl Fn(&Partition) -> bool,
    ) -> Result<Vec<NodeRoute>, ClusterError> {
        let table = self.table(table)?;
        let mut routes: Vec<NodeRoute> = Vec::new();
        for wanted in keys.ranges() {
            for partition in table.meeting(wanted).iter().filter(|partition| matters(partition)) {
                let node = partition.primary();
                let position = routes.binary_search_by_key(&node, |route| route.node).unwrap_or_else(|position| {
                    routes.insert(position, NodeRoute { node, ranges: Vec::new(), partitions: Vec::new() });
                    position
                });
                routes[position].ranges.extend(partition.range.intersection(wanted));
                routes[position].partitions.push(partition.id);
            }
        }
        Ok(routes)
    }
}
