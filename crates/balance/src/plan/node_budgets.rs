//! The nodes as the planner sees them, and the work that it has given them. Nodes go by their position here.

use std::collections::BTreeSet;

use meander_catalog::{DiskRoom, Map, Node, NodeId, PartitionId, Reason, Settings, TableId, TaskKind};

use super::step::Step;
use crate::Volumes;
use crate::zones::zones_of;

/// A task takes this many of a node's slots. While tasks go in batches, a small one takes only one, so that fewer batches are needed.
const SLOTS_PER_TASK: u32 = 4;
const SMALL_TASK_BYTES: u64 = 4 << 20;

pub(super) struct NodeBudgets<'a> {
    pub settings: &'a Settings,
    pub nodes: Vec<&'a Node>,
    pub zones: Vec<usize>,
    pub overdue: Vec<bool>,
    /// Once every move that has begun is done.
    pub rooms: Vec<DiskRoom>,
    /// The part of `balance.floor` within which each collection is evened. The parts add up to the floor, so that what is
    /// left uneven in many collections does not.
    pub fine_floor: f64,
    /// What each node has left for more tasks.
    slots: Vec<u32>,
    is_batching: bool,
    pub steps: Vec<Step>,
    pub retired: Vec<(TableId, PartitionId, NodeId)>,
    pub notes: Vec<String>,
}

impl<'a> NodeBudgets<'a> {
    pub fn new(map: &'a Map, volumes: &Volumes, overdue: &BTreeSet<NodeId>, concurrency: u32) -> Self {
        let nodes: Vec<&Node> = map.nodes().collect();
        let ample = DiskRoom { spare: u64::MAX, excess: 0 };
        Self {
            settings: map.settings(),
            zones: zones_of(&nodes),
            overdue: nodes.iter().map(|node| !node.up && overdue.contains(&node.id)).collect(),
            rooms: nodes.iter().map(|node| volumes.rooms.get(&node.id).copied().unwrap_or(ample)).collect(),
            fine_floor: map.settings().floor as f64,
            slots: vec![concurrency.saturating_mul(SLOTS_PER_TASK); nodes.len()],
            is_batching: volumes.workload.is_queried(),
            nodes,
            steps: Vec::new(),
            retired: Vec::new(),
            notes: Vec::new(),
        }
    }

    pub fn position(&self, id: NodeId) -> Option<usize> {
        self.nodes.binary_search_by_key(&id, |node| node.id).ok()
    }

    pub fn sharing(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].shares())
    }

    pub fn receiving(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].receives())
    }

    /// Whether a node may be given this volume where that is not needed, but only better.
    pub fn has_room(&self, node: usize, volume: u64) -> bool {
        self.nodes[node].receives() && self.rooms[node].spare >= volume.max(1)
    }

    /// Counts the room that a task on a partition of this volume takes and gives back.
    pub fn reserve(&mut self, work: TaskKind, volume: u64) {
        let TaskKind::Copy { to, from } = work else { return };
        if let Some(to) = self.position(to) {
            self.rooms[to].spare = self.rooms[to].spare.saturating_sub(volume);
        }
        if let Some(from) = from.and_then(|from| self.position(from)) {
            self.rooms[from].excess = self.rooms[from].excess.saturating_sub(volume);
        }
    }

    pub fn is_free(&self, node: usize) -> bool {
        self.slots[node] > 0
    }

    /// The nodes that take part in a task.
    pub fn cast(&self, primary: usize, work: TaskKind) -> Vec<usize> {
        let others = match work {
            TaskKind::Copy { to, from } => [Some(to), from],
            TaskKind::Promote { to } => [Some(to), None],
            TaskKind::Split { .. } | TaskKind::Merge => [None, None],
        };
        let others = others.into_iter().flatten().filter_map(|node| self.position(node));
        others.filter(|node| *node != primary).chain([primary]).collect()
    }

    pub fn occupy(&mut self, cast: &[usize], reason: Reason, volume: u64) {
        let is_small = self.is_batching && reason.is_optional() && volume < SMALL_TASK_BYTES;
        let taken = if is_small { 1 } else { SLOTS_PER_TASK };
        cast.iter().for_each(|node| self.slots[*node] = self.slots[*node].saturating_sub(taken));
    }

    pub fn copy(&self, from: Option<usize>, to: usize) -> TaskKind {
        TaskKind::Copy { to: self.nodes[to].id, from: from.map(|from| self.nodes[from].id) }
    }

    /// Whether `node` is in the same zone as one of `copies`, other than itself and `leaving`.
    pub fn doubles(&self, copies: &[usize], leaving: Option<usize>, node: usize) -> bool {
        copies.iter().any(|other| *other != node && Some(*other) != leaving && self.zones[*other] == self.zones[node])
    }

    /// Whether a move leaves the copies on different nodes, and in as many zones as before.
    pub fn may_move(&self, copies: &[usize], from: usize, to: usize) -> bool {
        !copies.contains(&to) && (!self.doubles(copies, Some(from), to) || self.doubles(copies, None, from))
    }

    /// How far a node may be from its share before balancing starts.
    pub fn band(&self, share: f64) -> f64 {
        (share * self.settings.threshold).max(self.settings.floor as f64).max(1.0)
    }

    /// How near to its share balancing brings it, where a deviation under `floor` does not count.
    pub fn target_band(&self, share: f64, floor: f64) -> f64 {
        (share * self.settings.target()).max(floor).max(1.0)
    }

    /// That floor, for a table that is evened on its own.
    pub fn floor(&self, table: TableId) -> f64 {
        if table.is_directory() { self.settings.floor as f64 } else { self.fine_floor }
    }
}

/// Whether a task is part of evening out volumes.
pub(super) fn evens_volume(work: TaskKind, reason: Reason) -> bool {
    reason == Reason::Skew && !matches!(work, TaskKind::Promote { .. })
}
