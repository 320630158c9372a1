//! Where the partitions of a new collection go.
//!
//! The nodes' shares are laid end to end, zone by zone, and the line is cut into one row for each replica. Every
//! column through the rows is then a set of different nodes in as many zones as can be, and the columns' widths give
//! each node exactly its share. Each member of a set is the primary of an equal part of it.

use meander_catalog::{ClusterError, Map, Node, NodeId, PartitionInfo};

use crate::fair_shares::{Claim, attainable};
use crate::partition_size::target_size;
use crate::zones::zones_of;
use crate::{Placement, Volumes, holdings};

/// Columns narrower than this are rounding errors.
const SLIVER: f64 = 1e-9;
/// Data is not cut finer than this for the sake of evenness.
const LEAST_SHARE: u64 = 4 << 10;

/// The volume of one partition and its nodes, primary first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    pub volume: u64,
    pub nodes: Vec<NodeId>,
}

#[derive(Clone, Debug)]
pub struct InitialPlacement {
    /// For each primary, emptiest first, the sets that it leads.
    hands: Vec<Vec<Column>>,
    /// Every set once, for data too small to give each of its members a part to lead.
    sets: Vec<Column>,
    replicas: u32,
    floor: u64,
}

#[derive(Clone, Debug)]
struct Column {
    /// Its part of the whole volume.
    width: f64,
    nodes: Vec<NodeId>,
}

impl InitialPlacement {
    /// Placement on the nodes that are up, not drained and not full. There must be one for each replica.
    pub fn new(map: &Map, replicas: u32) -> Result<Self, ClusterError> {
        map.check_room(replicas)?;
        let held = holdings(map, &Volumes::default(), |table| !table.is_directory());
        let mut nodes: Vec<&Node> = map.nodes().filter(|node| node.receives()).collect();
        nodes.sort_by_key(|node| {
            held.get(&node.id).map(|held| ((held.size.volume as f64 / node.weight) as u64, held.partitions))
        });
        let zones = zones_of(&nodes);
        let claim = |(node, zone): (&&Node, &usize)| Claim { weight: node.weight, zone: *zone, least: 0.0, most: 1.0 };
        let shares = attainable(&nodes.iter().zip(&zones).map(claim).collect::<Vec<_>>(), f64::from(replicas), 1.0);

        let mut line: Vec<(usize, f64)> = shares.into_iter().enumerate().collect();
        line.sort_by_key(|(node, _)| zones[*node]);
        let mut end = 0.0;
        for (_, share) in &mut line {
            end += *share;
            *share = end;
        }
        let mut cuts: Vec<f64> = line.iter().map(|(_, end)| end.fract()).chain([0.0, 1.0]).collect();
        cuts.sort_by(f64::total_cmp);
        let node_at = |at: f64| line[line.partition_point(|(_, end)| *end <= at).min(line.len() - 1)].0;
        let (mut hands, mut sets) = (vec![Vec::new(); nodes.len()], Vec::new());
        for cut in cuts.windows(2).filter(|cut| cut[1] - cut[0] > SLIVER) {
            let mut set: Vec<usize> =
                (0..replicas).map(|row| node_at(f64::from(row) + cut[0].midpoint(cut[1]))).collect();
            let column = |set: &[usize], width| Column { width, nodes: set.iter().map(|at| nodes[*at].id).collect() };
            set.rotate_left(sets.len() % replicas as usize);
            sets.push(column(&set, cut[1] - cut[0]));
            for _ in 0..replicas {
                hands[set[0]].push(column(&set, (cut[1] - cut[0]) / f64::from(replicas)));
                set.rotate_left(1);
            }
        }
        hands.retain(|hand| !hand.is_empty());
        Ok(Self { hands, sets, replicas, floor: map.settings().floor })
    }

    /// One set of nodes for each node, which is its primary. The emptiest comes first.
    pub fn placements(&self) -> Vec<Vec<NodeId>> {
        let widest = |hand: &Vec<Column>| hand.iter().max_by(|a, b| a.width.total_cmp(&b.width)).cloned();
        self.hands.iter().filter_map(widest).map(|column| column.nodes).collect()
    }

    /// The nodes of each of a table's partitions, which are in key order.
    pub fn place(&self, pieces: &[PartitionInfo], placement: Placement) -> Vec<Vec<NodeId>> {
        let sets: Vec<_> = self.hands.iter().flatten().map(|column| (column.width, &column.nodes[..])).collect();
        placement.choose(pieces, &sets).into_iter().map(|set| sets[set].1.to_vec()).collect()
    }

    /// The partitions of a table, in key order: at least one, with volumes that add up to `total_volume`.
    pub fn shares(&self, total_volume: u64, partition_bytes: Option<u64>, directory: bool) -> Vec<Share> {
        let target = target_size(total_volume, self.hands.len(), self.replicas, partition_bytes, directory);
        let whole = total_volume < self.floor.min(target as u64);
        let few = if whole { 1 } else { (total_volume / LEAST_SHARE).max(1) as usize };
        let columns: Vec<Column> = if few == 1 || few < self.sets.len() {
            let sets = self.placements().into_iter().take(few);
            let width = 1.0 / sets.len() as f64;
            sets.map(|nodes| Column { width, nodes }).collect()
        } else if few < self.hands.iter().map(Vec::len).sum() {
            self.sets.clone()
        } else {
            // Less a hair, so that rounding does not add a partition to a whole number of them.
            let count = |column: &Column| (column.width * total_volume as f64 / target - 1e-6).ceil().max(1.0);
            let cut = |column: &Column| {
                vec![Column { width: column.width / count(column), ..column.clone() }; count(column) as usize]
            };
            interleave(self.hands.iter().map(|hand| interleave(hand.iter().map(cut))))
        };
        let (count, mut end, mut dealt) = (columns.len(), 0.0, 0);
        let mut shares = Vec::with_capacity(count);
        for (Column { width, nodes }, number) in columns.into_iter().zip(1..) {
            end += width * total_volume as f64;
            let upto = if number == count { total_volume } else { (end.round() as u64).min(total_volume) };
            if upto > dealt || (number == count && shares.is_empty()) {
                shares.push(Share { volume: upto - dealt, nodes });
            }
            dealt = upto;
        }
        shares
    }
}

/// Weighted round-robin: the items of each list end up evenly spaced.
fn interleave(lists: impl Iterator<Item = Vec<Column>>) -> Vec<Column> {
    let mut turns = Vec::new();
    for list in lists {
        let count = list.len() as f64;
        turns.extend(list.into_iter().enumerate().map(|(at, column)| ((at as f64 + 0.5) / count, column)));
    }
    turns.sort_by(|a, b| a.0.total_cmp(&b.0));
    turns.into_iter().map(|(_, column)| column).collect()
}
