//! Which replica of each partition answers one read: the fewest nodes for a small read, and even shares for a large one.

use std::collections::BTreeMap;

use meander_geometry::Rect;

use crate::{Map, NodeId, Partition};

/// Up to this many bytes, asking one more node costs more than its help saves.
const SMALL_READ: f64 = 128.0 * 1024.0;
/// How often each partition of a large read is offered to its other replicas.
const PASSES: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct ReplicaChoice {
    /// Every match meets one of these, if that is known.
    pub boxes: Option<Vec<Rect>>,
    /// The node that asks, which needs no network to answer itself.
    pub local: Option<NodeId>,
    /// Nodes that have just failed to answer.
    pub avoided: Vec<NodeId>,
}

impl ReplicaChoice {
    /// The replicas that are worth asking, primary first.
    pub fn usable<'a>(&'a self, map: &'a Map, partition: &'a Partition) -> impl Iterator<Item = NodeId> + 'a {
        partition.nodes.iter().copied().filter(|node| map.is_up(*node) && !self.avoided.contains(node))
    }

    /// A node for each partition. One with no usable replica goes to its primary.
    pub fn choose(&self, map: &Map, partitions: &[&Partition]) -> Vec<NodeId> {
        let bytes: Vec<f64> = partitions.iter().map(|partition| self.estimate(partition)).collect();
        match bytes.iter().sum::<f64>() <= SMALL_READ {
            true => self.fewest(map, partitions),
            false => self.evenest(map, partitions, &bytes),
        }
    }

    /// The bytes that a partition will give, if its features are spread evenly over its reach.
    fn estimate(&self, partition: &Partition) -> f64 {
        let Some(windows) = &self.boxes else { return partition.size.volume as f64 };
        let part = |within: f64, whole: f64| if whole > 0.0 && whole.is_finite() { within / whole } else { 1.0 };
        let (mut covered, mut all) = (0.0, 0.0);
        for rect in partition.reach.boxes() {
            let weight = (rect.width() + rect.height()).clamp(1e-12, 1e18);
            let common = windows.iter().map(|window| window.intersection(rect)).filter(|own| !own.is_empty());
            let share: f64 =
                common.map(|own| part(own.width(), rect.width()) * part(own.height(), rect.height())).sum();
            (covered, all) = (covered + weight * share.min(1.0), all + weight);
        }
        partition.size.volume as f64 * part(covered, all)
    }

    /// Again and again, the node that has the most of what is left takes that. Primaries win ties, so that a partition
    /// is not cached on several nodes for nothing.
    fn fewest(&self, map: &Map, partitions: &[&Partition]) -> Vec<NodeId> {
        let mut chosen: Vec<NodeId> = partitions.iter().map(|partition| partition.primary()).collect();
        let mut left: Vec<usize> = (0..partitions.len()).collect();
        loop {
            let mut offers: BTreeMap<NodeId, (usize, bool, usize)> = BTreeMap::new();
            for partition in left.iter().map(|at| partitions[*at]) {
                for node in self.usable(map, partition) {
                    let (held, _, led) = offers.entry(node).or_insert((0, self.local == Some(node), 0));
                    (*held, *led) = (*held + 1, *led + usize::from(partition.primary() == node));
                }
            }
            let Some((node, _)) = offers.into_iter().max_by_key(|(_, offer)| *offer) else { return chosen };
            left.extract_if(.., |at| partitions[*at].nodes.contains(&node)).for_each(|at| chosen[at] = node);
        }
    }

    /// Largest first, each partition goes to the replica whose node would then have least to do for its weight.
    fn evenest(&self, map: &Map, partitions: &[&Partition], bytes: &[f64]) -> Vec<NodeId> {
        let mut order: Vec<usize> = (0..partitions.len()).collect();
        order.sort_by(|a, b| bytes[*b].total_cmp(&bytes[*a]));
        let (mut chosen, mut loads) = (vec![NodeId::default(); partitions.len()], BTreeMap::<NodeId, f64>::new());
        for pass in 0..PASSES {
            for &at in &order {
                if pass > 0 {
                    *loads.entry(chosen[at]).or_default() -= bytes[at];
                }
                let fill = |node: NodeId| {
                    let weight = map.roster.nodes.get(&node).map_or(1.0, |node| node.weight);
                    ((loads.get(&node).unwrap_or(&0.0) + bytes[at]) / weight, node)
                };
                let least = self.usable(map, partitions[at]).map(fill).min_by(|a, b| a.0.total_cmp(&b.0));
                chosen[at] = least.map_or(partitions[at].primary(), |(_, node)| node);
                *loads.entry(chosen[at]).or_default() += bytes[at];
            }
        }
        chosen
    }
}
