//! Partitions that are all worked out before any is sent, which costs one more reading of the sorted features.

use meander_balance::{InitialPlacement, Placement};
use meander_catalog::{Map, NodeId, PartitionInfo, PlacedPartition, Table};
use meander_feature::{Key, KeyRange};
use meander_layout::{Cutter, Method};

use super::streaming::piece;
use crate::LoadError;
use crate::sort::merge::{Puts, Sorted};

/// A tile up to this many times the size that partitions aim for is one partition, as the balancer would leave it.
const LARGEST: f64 = 1.5;

/// One partition for each tile that has features, or several where `count` partitions in all would be smaller.
pub(crate) fn by_tile(sorted: &Sorted, count: usize) -> Result<Vec<PartitionInfo>, LoadError> {
    let target = sorted.volume() as f64 / count as f64;
    let (mut cutter, mut pieces) = (Cutter::new(KeyRange::ALL), Vec::new());
    let (mut tile, mut left, mut open) = (None, 0, 1);
    sorted.read(|change| {
        let entry = &change.entry;
        if tile != Some(entry.tile) {
            pieces.extend(tile.replace(entry.tile).map(|_| piece(cutter.cut_at(&Key::first(entry.tile, 0)))));
            left = sorted.volumes.get(entry.tile as usize).copied().unwrap_or(0);
            open = Some(left as f64 / target).filter(|sizes| *sizes > LARGEST).map_or(1, |sizes| sizes.round() as u64);
        }
        if let Some(cut) = cutter.push(entry, if open > 1 { left / open } else { u64::MAX }) {
            (left, open) = (left - cut.volume, open - 1);
            pieces.push(piece(cut));
        }
        Ok(())
    })?;
    pieces.push(piece(cutter.finish()));
    Ok(pieces)
}

/// With no placement given, the layouts that have a tile for each node get that.
pub(crate) fn place(
    pieces: Vec<PartitionInfo>,
    initial_placement: &InitialPlacement,
    method: Method,
    placement: Option<Placement>,
) -> Vec<PlacedPartition> {
    let nodes = match (placement, method) {
        (Some(placement), _) => initial_placement.place(&pieces, placement),
        // Its tiles are equal, and this also follows the nodes' weights.
        (None, Method::Hcsdp) => initial_placement.place(&pieces, Placement::Contiguous),
        (None, _) if method.has_a_tile_a_node() => {
            let sets = initial_placement.placements();
            pieces.iter().map(|piece| sets[piece.range.start.tile as usize % sets.len()].clone()).collect()
        }
        (None, _) => initial_placement.place(&pieces, Placement::RoundRobin),
    };
    pieces.into_iter().zip(nodes).map(|(piece, nodes)| PlacedPartition { piece, nodes }).collect()
}

/// What there is in each of the ranges of `host`.
pub(crate) fn along(sorted: &impl Puts, host: &Table) -> Result<Vec<PartitionInfo>, LoadError> {
    let mut ends = host.partitions().iter().filter_map(|partition| partition.range.end.as_ref()).peekable();
    let (mut cutter, mut pieces) = (Cutter::new(KeyRange::ALL), Vec::new());
    sorted.read(|change| {
        while let Some(end) = ends.next_if(|end| **end <= change.entry.key()) {
            pieces.push(piece(cutter.cut_at(end)));
        }
        cutter.push(&change.entry, u64::MAX);
        Ok(())
    })?;
    pieces.extend(ends.map(|end| piece(cutter.cut_at(end))));
    pieces.push(piece(cutter.finish()));
    Ok(pieces)
}

/// The ranges of `host`, each on its nodes as far as those can take it.
pub(crate) fn beside(
    sorted: &Sorted,
    map: &Map,
    host: &Table,
    replicas: u32,
) -> Result<Vec<PlacedPartition>, LoadError> {
    let pieces = along(sorted, host)?;
    let takers: Vec<NodeId> = map.nodes().filter(|node| node.receives()).map(|node| node.id).collect();
    let placed = pieces.into_iter().zip(host.partitions()).enumerate().map(|(at, (piece, partition))| {
        let own = partition.nodes.iter().filter(|node| takers.contains(node));
        let in_turn = takers.iter().cycle().skip(at % takers.len().max(1)).take(takers.len());
        let others = in_turn.filter(|node| !partition.nodes.contains(node));
        PlacedPartition { piece, nodes: own.chain(others).take(replicas as usize).copied().collect() }
    });
    Ok(placed.collect())
}
