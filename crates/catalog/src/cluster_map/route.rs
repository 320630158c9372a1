//! Which node to ask for which keys.

use meander_feature::{KeyRange, RangeSet};

use crate::{ClusterError, Map, NodeId, Partition, PartitionId, ReplicaChoice, TableId};

/// What one node is asked in one request.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeRoute {
    pub node: NodeId,
    /// In key order, each within the partition at the same position in `partitions`.
    pub ranges: Vec<KeyRange>,
    pub partitions: Vec<PartitionId>,
}

impl Map {
    /// Routes those of `keys` that lie in a partition that `matters`: by `choice`, or else each to its primary.
    pub fn route(
        &self,
        table: TableId,
        keys: &RangeSet,
        matters: impl Fn(&Partition) -> bool,
        choice: Option<&ReplicaChoice>,
    ) -> Result<Vec<NodeRoute>, ClusterError> {
        let table = self.table(table)?;
        let (mut partitions, mut ranges) = (Vec::new(), Vec::new());
        for wanted in keys.ranges() {
            for partition in table.meeting(wanted).iter().filter(|partition| matters(partition)) {
                partitions.push(&**partition);
                ranges.push(partition.range.intersection(wanted));
            }
        }
        let chosen = choice.map(|choice| choice.choose(self, &partitions)).unwrap_or_default();
        let mut routes: Vec<NodeRoute> = Vec::new();
        for (at, (partition, range)) in partitions.into_iter().zip(ranges).enumerate() {
            let node = chosen.get(at).copied().unwrap_or_else(|| partition.primary());
            let position = routes.binary_search_by_key(&node, |route| route.node).unwrap_or_else(|position| {
                routes.insert(position, NodeRoute { node, ranges: Vec::new(), partitions: Vec::new() });
                position
            });
            routes[position].ranges.extend(range);
            routes[position].partitions.push(partition.id);
        }
        Ok(routes)
    }
}
