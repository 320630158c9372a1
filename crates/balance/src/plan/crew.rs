//! The nodes as the planner sees them, and the work that it has given them. Nodes go by their position here.

use std::collections::BTreeSet;

use meander_catalog::{Map, Node, NodeId, PartitionId, Reason, Settings, TableId, Work};

use super::Step;
use crate::zones::zones_of;

pub(super) struct Crew<'a> {
    pub settings: &'a Settings,
    pub nodes: Vec<&'a Node>,
    pub zones: Vec<usize>,
    pub overdue: Vec<bool>,
    /// How many more tasks each node may take part in.
    pub slots: Vec<u32>,
    pub steps: Vec<Step>,
    pub retired: Vec<(TableId, PartitionId, NodeId)>,
    pub notes: Vec<String>,
}

impl<'a> Crew<'a> {
    pub fn new(map: &'a Map, overdue: &BTreeSet<NodeId>, slots: u32) -> Self {
        let nodes: Vec<&Node> = map.nodes().collect();
        Self {
            settings: map.settings(),
            zones: zones_of(&nodes),
            overdue: nodes.iter().map(|node| !node.up && overdue.contains(&node.id)).collect(),
            slots: vec![slots; nodes.len()],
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

    pub fn is_free(&self, node: usize) -> bool {
        self.slots[node] > 0
    }

    /// The nodes that take part in a task.
    pub fn cast(&self, primary: usize, work: Work) -> Vec<usize> {
        let others = match work {
            Work::Copy { to, from } => [Some(to), from],
            Work::Promote { to } => [Some(to), None],
            Work::Split { .. } | Work::Merge => [None, None],
        };
        let others = others.into_iter().flatten().filter_map(|node| self.position(node));
        others.filter(|node| *node != primary).chain([primary]).collect()
    }

    pub fn occupy(&mut self, cast: &[usize]) {
        cast.iter().for_each(|node| self.slots[*node] = self.slots[*node].saturating_sub(1));
    }

    pub fn copy(&self, from: Option<usize>, to: usize) -> Work {
        Work::Copy { to: self.nodes[to].id, from: from.map(|from| self.nodes[from].id) }
    }

    /// Whether `node` is in the same zone as one of `copies`, other than itself and `leaving`.
    pub fn doubles(&self, copies: &[usize], leaving: Option<usize>, node: usize) -> bool {
        copies.iter().any(|other| *other != node && Some(*other) != leaving && self.zones[*other] == self.zones[node])
    }

    /// Whether a move leaves the copies on different nodes, and in as many zones as before.
    pub fn may_move(&self, copies: &[usize], from: usize, to: usize) -> bool {
        !copies.contains(&to) && (!self.doubles(copies, Some(from), to) || self.doubles(copies, None, from))
    }

    /// How far a node may be from its share, for a tolerance such as the threshold or the target.
    pub fn band(&self, share: f64, tolerance: f64) -> f64 {
        (share * tolerance).max(self.settings.floor as f64).max(1.0)
    }
}

/// Whether a task is part of evening out volumes.
pub(super) fn evens_volume(work: Work, reason: Reason) -> bool {
    reason == Reason::Skew && !matches!(work, Work::Promote { .. })
}
