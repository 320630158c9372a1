//! The planner's working copy of one table, in which every move that has begun counts as done.

use std::collections::BTreeSet;

use meander_catalog::{Collection, PartitionId, PlacementHistory, Reason, Size, Table, TableId, TaskKind};
use meander_geometry::Rect;

use super::node_budgets::{NodeBudgets, evens_volume};
use super::step::Step;
use crate::Volumes;
use crate::proximity::scaled;
use crate::volumes::skew_of;
use crate::workload::Heat;

#[derive(Clone)]
pub(super) struct PlannedPartition {
    pub table: TableId,
    pub id: PartitionId,
    pub size: Size,
    /// Absent while it is too young to have been measured.
    pub heat: Option<Heat>,
    pub warm: bool,
    /// The box around its reach, in the unit square of the table's extent.
    pub rect: Rect,
    /// Primary first; never empty.
    pub nodes: Vec<usize>,
    pub stale: Vec<usize>,
    /// The nodes that it has left while its table was still, and why.
    pub left: Vec<(usize, Reason)>,
    pub task: Option<(TaskKind, Reason)>,
    /// Only where its collection lies beside another.
    pub home: Option<HostPartition>,
    /// Nothing is to begin on it for now.
    pub held: bool,
}

impl PlannedPartition {
    pub fn volume(&self) -> f64 {
        self.size.volume as f64
    }

    pub fn primary(&self) -> usize {
        self.nodes[0]
    }

    pub fn is_idle(&self) -> bool {
        self.task.is_none() && !self.held
    }

    pub fn can_split(&self) -> bool {
        self.size.features > 1
    }

    /// The bytes a second that queries take from it.
    pub fn work(&self) -> f64 {
        self.heat.map_or(0.0, |heat| heat.work)
    }

    /// Whether a copy may go from one node to another: not to one that it has left, and not to fewer zones.
    pub fn may_move(&self, budgets: &NodeBudgets<'_>, from: usize, to: usize) -> bool {
        self.left.iter().all(|(node, _)| *node != to) && budgets.may_move(&self.nodes, from, to)
    }

    fn count_as_done(&mut self, budgets: &NodeBudgets<'_>, work: TaskKind, reason: Reason) {
        self.task = Some((work, reason));
        let (TaskKind::Copy { to, .. } | TaskKind::Promote { to }) = work else { return };
        let Some(to) = budgets.position(to) else { return };
        self.stale.retain(|node| *node != to);
        match work {
            TaskKind::Copy { from, .. } => {
                match self.nodes.iter_mut().find(|node| Some(budgets.nodes[**node].id) == from) {
                    Some(giver) => self.left.push((std::mem::replace(giver, to), reason)),
                    None => self.nodes.push(to),
                }
            }
            _ => self.nodes.sort_by_key(|node| *node != to),
        }
    }
}

pub(super) struct TableState<'a> {
    pub table: TableId,
    pub collection: &'a Collection,
    /// In key order.
    pub parts: Vec<PlannedPartition>,
    /// The volume of one copy of every part.
    pub volume: u64,
    /// The longest side of the queries that it is placed for, as a share of its extent.
    pub query_side: f64,
    /// Each node's volume, and the positions of its parts in order.
    pub loads: Vec<f64>,
    pub holds: Vec<Vec<usize>>,
}

impl<'a> TableState<'a> {
    /// Also takes the slots of the tasks in flight.
    pub fn new(
        budgets: &mut NodeBudgets<'_>,
        (id, table): (TableId, &Table),
        collection: &'a Collection,
        volumes: &Volumes,
        avoid: &BTreeSet<PartitionId>,
    ) -> Self {
        let mut parts = Vec::with_capacity(table.partitions().len());
        let mut last_task = None;
        for partition in table.partitions() {
            let positions = |nodes: &[_]| nodes.iter().filter_map(|node| budgets.position(*node)).collect::<Vec<_>>();
            let mut part = PlannedPartition {
                table: id,
                id: partition.id,
                size: volumes.of(partition),
                heat: volumes.workload.heat(partition.id),
                warm: volumes.workload.is_warm(id, &partition.range),
                rect: partition.reach.bounds(),
                nodes: positions(&partition.nodes),
                stale: positions(&partition.stale),
                left: Vec::new(),
                task: None,
                home: None,
                held: avoid.contains(&partition.id) || collection.appending.is_some(),
            };
            let Some(&primary) = part.nodes.first() else { continue };
            if let Some(task) = partition.task {
                // Both halves of a merge carry its task.
                if last_task.replace(task.begun) != Some(task.begun) {
                    budgets.occupy(&budgets.cast(primary, task.work), task.reason, part.size.volume);
                }
                budgets.reserve(task.work, part.size.volume);
                part.count_as_done(budgets, task.work, task.reason);
            }
            parts.push(part);
        }
        let extent = Rect::around(parts.iter().map(|part| part.rect));
        parts.iter_mut().for_each(|part| part.rect = scaled(&part.rect, &extent));
        Self { query_side: volumes.workload.query_side(id, &extent), ..Self::of(budgets, id, collection, parts) }
    }

    pub fn of(
        budgets: &NodeBudgets<'_>,
        table: TableId,
        collection: &'a Collection,
        parts: Vec<PlannedPartition>,
    ) -> Self {
        let volume = parts.iter().fold(0, |sum: u64, part| sum.saturating_add(part.size.volume));
        let (loads, holds) = (vec![0.0; budgets.nodes.len()], vec![Vec::new(); budgets.nodes.len()]);
        let mut table_state = Self { table, collection, parts, volume, query_side: 1.0, loads, holds };
        (0..table_state.parts.len()).for_each(|at| table_state.enter(at));
        table_state
    }

    pub fn follow(&mut self, budgets: &NodeBudgets<'_>, placement_history: &PlacementHistory) {
        for part in &mut self.parts {
            let left = placement_history.left.get(&part.id).into_iter().flatten();
            part.left.extend(left.filter_map(|(node, reason)| Some((budgets.position(*node)?, *reason))));
        }
    }

    /// Whether it goes where another collection goes, rather than being balanced.
    pub fn is_beside(&self) -> bool {
        self.parts.first().is_some_and(|part| part.home.is_some())
    }

    /// Its name in notes.
    pub fn name(&self) -> String {
        let directory = if self.table.is_directory() { "the id directory of " } else { "" };
        format!("{directory}{:?}", self.collection.name)
    }

    /// Each node's fair share.
    pub fn fair(&self, budgets: &NodeBudgets<'_>) -> Vec<f64> {
        let volume: f64 = budgets.sharing().map(|node| self.loads[node]).sum();
        let weight: f64 = budgets.sharing().map(|node| budgets.nodes[node].weight).sum();
        budgets.nodes.iter().map(|node| if node.shares() { volume * node.weight / weight } else { 0.0 }).collect()
    }

    pub fn skew(&self, budgets: &NodeBudgets<'_>) -> f64 {
        skew_of(self.loads.iter().copied().zip(self.fair(budgets)))
    }

    pub fn is_evening(&self) -> bool {
        self.parts.iter().filter_map(|part| part.task).any(|(work, reason)| evens_volume(work, reason))
    }

    /// Begins a task, if its partition is idle and its nodes have room for one more.
    pub fn begin(&mut self, budgets: &mut NodeBudgets<'_>, at: usize, work: TaskKind, reason: Reason) -> bool {
        let span = at..at + if work == TaskKind::Merge { 2 } else { 1 };
        let cast = budgets.cast(self.parts[at].primary(), work);
        if !self.parts[span.clone()].iter().all(PlannedPartition::is_idle)
            || !cast.iter().all(|node| budgets.is_free(*node))
        {
            return false;
        }
        span.clone().for_each(|at| self.edit(at, |part| part.count_as_done(budgets, work, reason)));
        let bytes = self.parts[span].iter().map(|part| part.size.volume).sum();
        budgets.occupy(&cast, reason, bytes);
        budgets.reserve(work, bytes);
        let PlannedPartition { table, id: partition, .. } = self.parts[at];
        budgets.steps.push(Step { table, partition, work, reason, bytes, skew_after: self.skew(budgets) });
        true
    }

    /// Gives up one copy, which must not be the last in-sync one.
    pub fn retire(&mut self, budgets: &mut NodeBudgets<'_>, at: usize, node: usize) {
        self.edit(at, |part| {
            part.nodes.retain(|other| *other != node);
            part.stale.retain(|other| *other != node);
            part.held = true;
        });
        budgets.retired.push((self.table, self.parts[at].id, budgets.nodes[node].id));
    }

    pub fn edit(&mut self, at: usize, edit: impl FnOnce(&mut PlannedPartition)) {
        for node in &self.parts[at].nodes {
            self.loads[*node] -= self.parts[at].volume();
            if let Ok(found) = self.holds[*node].binary_search(&at) {
                self.holds[*node].remove(found);
            }
        }
        edit(&mut self.parts[at]);
        self.enter(at);
    }

    fn enter(&mut self, at: usize) {
        for node in &self.parts[at].nodes {
            self.loads[*node] += self.parts[at].volume();
            let place = self.holds[*node].partition_point(|other| *other < at);
            self.holds[*node].insert(place, at);
        }
    }

    /// The table once every task has ended, supposing that splits come out even. New parts keep an old one's id.
    pub fn finished(self, budgets: &NodeBudgets<'_>) -> Self {
        let mut parts = Vec::with_capacity(self.parts.len());
        let mut old = self.parts.into_iter();
        while let Some(mut part) = old.next() {
            part.held = false;
            match part.task.take() {
                Some((TaskKind::Split { parts: count }, _)) => {
                    part.home = part.home.map(|home| HostPartition { spans: 1, ..home });
                    let count = u64::from(count).min(part.size.features).max(1);
                    let cut = |whole: u64, at: u64| whole / count + u64::from(at < whole % count);
                    let size = |at| Size { features: cut(part.size.features, at), volume: cut(part.size.volume, at) };
                    parts.extend((0..count).map(|at| PlannedPartition { size: size(at), heat: None, ..part.clone() }));
                    continue;
                }
                Some((TaskKind::Merge, _)) => {
                    if let Some(next) = old.next() {
                        part.left.clear();
                        part.size += next.size;
                        part.rect = part.rect.union(&next.rect);
                    }
                }
                _ => {}
            }
            parts.push(part);
        }
        Self { query_side: self.query_side, ..Self::of(budgets, self.table, self.collection, parts) }
    }
}

/// Where a partition's keys are in the other collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostPartition {
    /// The partition with its first key.
    pub partition: PartitionId,
    /// How many partitions have any of its keys.
    pub spans: usize,
}
