//! The edits of a map that every kind of command is made of, and those by which a leader starts its term or recovers.

use std::sync::Arc;

use crate::{AppendStep, Appending, ClusterId, Map, Partition, Roster, TableId, Version};

/// How far a recovered map's version jumps, to be ahead of any map that the lost coordinator gave out.
const RECOVERY_JUMP: u64 = 1 << 20;

impl Map {
    pub(super) fn roster_mut(&mut self) -> &mut Roster {
        let roster = Arc::make_mut(&mut self.roster);
        roster.stamp = self.version;
        roster
    }

    pub(super) fn put(&mut self, table: TableId, partition: Partition) {
        let partition = Arc::new(Partition { stamp: self.version, ..partition });
        Arc::make_mut(self.tables.entry(table).or_default()).put(partition);
    }

    /// Edits every partition that is `chosen`.
    pub(super) fn edit(
        &mut self,
        chosen: impl Fn(TableId, &Partition) -> bool,
        mut edit: impl FnMut(&Self, &mut Partition),
    ) {
        let before = self.clone();
        for (table, partition) in before.partitions().filter(|(table, partition)| chosen(*table, partition)) {
            let mut partition = Partition::clone(partition);
            edit(&before, &mut partition);
            self.put(table, partition);
        }
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn lead(&mut self, cluster: ClusterId) {
        if self.cluster == ClusterId(0) {
            self.cluster = cluster;
        }
        self.edit(|_, partition| partition.task.is_some(), |_, partition| partition.task = None);
        self.edit_appends(|own| Some(Appending { step: AppendStep::Uploading, ..own }));
    }

    pub(super) fn recover(&mut self, kept: Self) {
        let coordinators = self.roster.coordinators.clone();
        let version = Version(kept.version.0.max(self.version.0) + RECOVERY_JUMP);
        *self = Self { version, timeline: self.timeline, last_id: kept.last_id + RECOVERY_JUMP, ..kept };
        self.roster_mut().coordinators = coordinators;
        self.collections.values_mut().for_each(|collection| Arc::make_mut(collection).stamp = version);
        self.edit_appends(|_| None);
        self.edit(|_, _| true, |_, partition| (partition.task, partition.epoch) = (None, version));
    }
}
