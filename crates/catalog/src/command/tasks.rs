//! Commands about one partition: the steps of a task, and giving up a copy.
//!
//! The legal transitions are these, and any other is refused:
//!
//! | From | Command | To |
//! |---|---|---|
//! | no task | `Begin` | running |
//! | running | `Pause` | paused |
//! | paused | `Commit` | no task, with the work done and a new epoch |
//! | running or paused | `Abort`, a new leader, or a change among its nodes | no task, with nothing done |

use std::collections::BTreeSet;

use meander_feature::KeyRange;

use super::collections::tile;
use crate::{
    ClusterError, FinishedTask, Map, NodeId, Partition, PartitionId, PartitionInfo, Reason, TableId, Task, TaskKind,
    TaskResult, Version,
};

impl Map {
    /// The partitions that carry a task: one, or the two that are merging.
    pub fn tasked(
        &self,
        table: TableId,
        id: PartitionId,
        begun: Version,
    ) -> Result<(Task, Vec<Partition>), ClusterError> {
        let ended = || ClusterError::conflict(format!("the task on {} has ended", self.describe(table, id)));
        let first = self.partition(table, id).map_err(|_| ended())?;
        let task = first.task.filter(|task| task.begun == begun).ok_or_else(ended)?;
        let mut partitions = vec![Partition::clone(first)];
        if task.work == TaskKind::Merge {
            partitions.push(self.after(table, first).filter(|next| next.task == first.task).ok_or_else(ended)?);
        }
        Ok((task, partitions))
    }

    fn after(&self, table: TableId, partition: &Partition) -> Option<Partition> {
        Some(Partition::clone(self.table(table).ok()?.holding(partition.range.end.as_ref()?).ok()?))
    }

    pub(super) fn begin(
        &mut self,
        table: TableId,
        id: PartitionId,
        work: TaskKind,
        reason: Reason,
    ) -> Result<(), ClusterError> {
        let first = Partition::clone(self.partition(table, id)?);
        let refuse = |why: &str| Err(ClusterError::conflict(format!("{} {why}", self.describe(table, id))));
        let mut next = None;
        match work {
            _ if first.task.is_some() => return refuse("is being moved, split or merged already"),
            _ if self.collection(table.collection())?.appending.is_some() => return refuse("is being loaded into"),
            _ if !self.is_up(first.primary()) => return refuse("has no copy on a node that is up"),
            TaskKind::Copy { to, .. } if first.nodes.contains(&to) => return refuse("has a copy on that node already"),
            TaskKind::Copy { to, .. } if !self.node(to)?.receives() => {
                return refuse("cannot go to a node that is down, drained or full");
            }
            TaskKind::Copy { from: Some(from), .. } if !first.nodes.contains(&from) => {
                return refuse("has no copy on that node");
            }
            TaskKind::Promote { to } if !first.followers().contains(&to) || !self.is_up(to) => {
                return refuse("has no follower there");
            }
            TaskKind::Merge if self.has_log(table) => return refuse("has a change log"),
            TaskKind::Merge => {
                let same_nodes =
                    |next: &Partition| BTreeSet::from_iter(&next.nodes) == BTreeSet::from_iter(&first.nodes);
                next = self.after(table, &first).filter(|next| next.task.is_none() && same_nodes(next));
                if next.as_ref().is_none_or(|next| next.primary() != first.primary()) {
                    return refuse("is not followed by an idle partition on the same nodes");
                }
            }
            TaskKind::Copy { .. } | TaskKind::Split { .. } | TaskKind::Promote { .. } => {}
        }
        let task = Some(Task { begun: self.version, work, reason, paused: false });
        [first].into_iter().chain(next).for_each(|partition| self.put(table, Partition { task, ..partition }));
        Ok(())
    }

    pub(super) fn pause(&mut self, table: TableId, id: PartitionId, begun: Version) -> Result<(), ClusterError> {
        let (task, partitions) = self.tasked(table, id, begun)?;
        let task = Some(Task { paused: true, ..task });
        partitions.into_iter().for_each(|partition| self.put(table, Partition { task, ..partition }));
        Ok(())
    }

    pub(super) fn abort(&mut self, table: TableId, begun: Version) {
        let carries = |partition: &Partition| partition.task.is_some_and(|task| task.begun == begun);
        self.edit(|own, partition| own == table && carries(partition), |_, partition| partition.task = None);
    }

    pub(super) fn commit(
        &mut self,
        table: TableId,
        id: PartitionId,
        begun: Version,
        finding: TaskResult,
    ) -> Result<FinishedTask, ClusterError> {
        let (task, mut partitions) = self.tasked(table, id, begun)?;
        if !task.paused {
            return Err(ClusterError::conflict("a task cannot commit before it has paused"));
        }
        let mut first = Partition { task: None, epoch: self.version, ..partitions.remove(0) };
        let primary = first.primary();
        if let TaskResult::Whole(size) = finding {
            first.size = size;
        }
        let mut bytes = first.size.volume;
        let (action, from, to) = match (task.work, finding, partitions.pop()) {
            (TaskKind::Copy { to, from }, TaskResult::Whole(_), None) => {
                first.stale.retain(|node| *node != to);
                match first.nodes.iter_mut().find(|node| Some(**node) == from) {
                    Some(giver) => *giver = to,
                    None => first.nodes.push(to),
                }
                self.put(table, first);
                (if from.is_some() { "move" } else { "copy" }, from.unwrap_or(primary), Some(to))
            }
            (TaskKind::Promote { to }, TaskResult::Whole(_), None) => {
                first.nodes.sort_by_key(|node| *node != to);
                self.put(table, first);
                ("promote", primary, Some(to))
            }
            (TaskKind::Merge, TaskResult::Whole(size), Some(next)) => {
                let range = KeyRange { start: first.range.start, end: next.range.end };
                let merged = self
                    .partition_of(PartitionInfo { range, reach: first.reach.union(&next.reach), size }, first.nodes);
                // A follower that has been down since before both were made still has to make its empty copy.
                let (emptied, salvaged) = (first.emptied.min(next.emptied), first.salvaged || next.salvaged);
                self.put(table, Partition { emptied, salvaged, ..merged });
                ("merge", primary, None)
            }
            (TaskKind::Split { .. }, TaskResult::Split(pieces), None)
                if tile(&first.range, pieces.iter().map(|piece| &piece.range)) =>
            {
                bytes = pieces.iter().map(|piece| piece.size.volume).sum();
                for piece in pieces {
                    let part = self.partition_of(piece, first.nodes.clone());
                    let (stale, emptied, salvaged) = (first.stale.clone(), first.emptied, first.salvaged);
                    self.put(table, Partition { stale, emptied, salvaged, ..part });
                }
                ("split", primary, None)
            }
            _ => return Err(ClusterError::invalid("what the primary found does not fit the task")),
        };
        Ok(FinishedTask {
            number: 0,
            time: 0,
            action: action.into(),
            collection: self.collection(table.collection())?.name.clone(),
            partition: id,
            from: Some(self.node_name(from).into()),
            to: to.map(|to| self.node_name(to).into()),
            bytes,
            reason: task.reason,
            skew: 0.0,
        })
    }

    pub(super) fn evict(
        &mut self,
        table: TableId,
        backups: &[(PartitionId, Version, NodeId)],
    ) -> Result<(), ClusterError> {
        for (id, epoch, node) in backups {
            let partition = self.partition(table, *id)?;
            if partition.epoch != *epoch {
                return Err(ClusterError::stale(self.version));
            }
            if partition.followers().contains(node) {
                self.drop_copy(table, *id, *node, true)?;
            }
        }
        Ok(())
    }

    pub(super) fn retire(
        &mut self,
        table: TableId,
        id: PartitionId,
        node: NodeId,
        keep_stale: bool,
    ) -> Result<(), ClusterError> {
        if !self.partition(table, id)?.nodes.iter().any(|other| *other != node && self.is_up(*other)) {
            return Err(ClusterError::conflict(format!(
                "{} has no other in-sync copy that is up",
                self.describe(table, id)
            )));
        }
        self.drop_copy(table, id, node, keep_stale)
    }

    fn drop_copy(
        &mut self,
        table: TableId,
        id: PartitionId,
        node: NodeId,
        keep_stale: bool,
    ) -> Result<(), ClusterError> {
        if let Some(task) = self.partition(table, id)?.task {
            self.abort(table, task.begun);
        }
        let mut partition = Partition::clone(self.partition(table, id)?);
        let (primary, was_in_sync) = (partition.primary(), partition.nodes.contains(&node));
        partition.nodes.retain(|other| *other != node);
        partition.stale.retain(|other| *other != node);
        partition.stale.extend(keep_stale.then_some(node));
        if primary == node {
            partition.nodes.sort_by_key(|other| !self.is_up(*other));
            partition.epoch = self.version;
        } else if was_in_sync && self.followers_serve(table) {
            partition.evicted = self.version;
        }
        self.put(table, partition);
        Ok(())
    }
}
