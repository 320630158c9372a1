//! Commands for the steps of an [append](crate::Appending).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    AppendStep, Appended, Appending, ClusterError, CollectionId, CollectionSpec, Map, Partition, PlacedPartition,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AppendChange {
    /// Makes the staged collection, whose id is the new map's latest, and aborts the tasks. Dropping it undoes this.
    Open,
    Step {
        staged: CollectionId,
        step: AppendStep,
    },
    /// What was uploaded for each partition of the features and of the id directory.
    Commit {
        staged: CollectionId,
        tables: [Vec<PlacedPartition>; 2],
    },
}

impl Map {
    pub(super) fn append(&mut self, id: CollectionId, change: AppendChange) -> Result<(), ClusterError> {
        match change {
            AppendChange::Open => self.open_append(id),
            AppendChange::Step { staged, step } => {
                let appending = self.appending(id, staged)?;
                self.collection_mut(id).map(|own| own.appending = Some(Appending { step, ..appending }))
            }
            AppendChange::Commit { staged, tables } => self.commit_append(id, staged, tables),
        }
    }

    fn open_append(&mut self, id: CollectionId) -> Result<(), ClusterError> {
        let held = self.collection(id)?.clone();
        if held.appending.is_some() || !held.takes_appends() || !self.roster.has_commit_times {
            return Err(ClusterError::conflict(format!("{:?} cannot take a load's files now", held.name)));
        }
        let draft = CollectionSpec::new(&held.name, held.crs.clone(), held.layout.clone());
        let (staged, opened) = (self.open(CollectionSpec { replicas: Some(1), ..draft })?, self.version);
        self.collection_mut(id)?.appending = Some(Appending { staged, opened, step: AppendStep::Uploading });
        self.edit(|table, own| table.collection() == id && own.task.is_some(), |_, own| own.task = None);
        Ok(())
    }

    /// The append, if the staged records still mean in the collection what they did when it was opened.
    pub fn appending(&self, id: CollectionId, staged: CollectionId) -> Result<Appending, ClusterError> {
        let appending = || {
            let (held, draft) = (self.collections.get(&id)?, self.collections.get(&staged)?);
            let changed = held.altered.max(held.versioned.unwrap_or_default());
            let is_fit = held.takes_appends() && (&held.crs, &held.layout) == (&draft.crs, &draft.layout);
            held.appending.filter(|own| own.staged == staged && own.opened > changed && is_fit)
        };
        appending().ok_or_else(|| ClusterError::conflict("the collection was changed during the load"))
    }

    fn commit_append(
        &mut self,
        id: CollectionId,
        staged: CollectionId,
        tables: [Vec<PlacedPartition>; 2],
    ) -> Result<(), ClusterError> {
        if self.appending(id, staged)?.step != AppendStep::Paused {
            return Err(ClusterError::conflict("an append cannot commit before it has paused"));
        }
        let now = self.version;
        for (table, uploaded) in id.tables().into_iter().zip(tables) {
            let held = self.table(table)?.clone();
            let fits = |(own, placed): (&Arc<Partition>, &PlacedPartition)| {
                own.range == placed.piece.range && own.nodes.iter().all(|node| placed.nodes.contains(node))
            };
            if held.partitions().len() != uploaded.len() || !held.partitions().iter().zip(&uploaded).all(fits) {
                return Err(ClusterError::conflict("the collection's partitions were changed during the load"));
            }
            for (own, PlacedPartition { piece, .. }) in held.partitions().iter().zip(uploaded) {
                // The new epoch refuses any write that found an id free before now.
                let mut partition = Partition { epoch: now, ..Partition::clone(own) };
                partition.size += piece.size;
                if !piece.reach.boxes().iter().all(|rect| own.reach.contains(rect)) {
                    (partition.reach, partition.widened) = (own.reach.union(&piece.reach), now);
                }
                self.put(table, partition);
            }
        }
        let collection = self.collection_mut(id)?;
        (collection.appended, collection.is_unwritten) = (Some(Appended { staged, version: now }), false);
        self.drop_collection(staged, true)
    }

    /// Changes or ends every append that is under way.
    pub(super) fn edit_appends(&mut self, edit: impl Fn(Appending) -> Option<Appending>) {
        for held in self.collections.values_mut().filter(|own| own.appending.and_then(&edit) != own.appending) {
            let held = Arc::make_mut(held);
            (held.appending, held.stamp) = (held.appending.and_then(&edit), self.version);
        }
    }
}
