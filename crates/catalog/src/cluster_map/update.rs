//! What changed in the map since some version. Every part carries the version of its last change, so no log is kept.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Collection, CollectionId, Map, Partition, Roster, TableId, TimelineId, Version};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapUpdate {
    pub cluster: ClusterId,
    /// It applies to a map of this version or later; 0 makes it a whole map.
    pub since: Version,
    pub version: Version,
    #[serde(default)]
    timeline: TimelineId,
    last_id: u64,
    roster: Option<Arc<Roster>>,
    /// Every collection there is, in order, with the content of those that changed.
    collections: Vec<(CollectionId, Option<Arc<Collection>>)>,
    partitions: Vec<(TableId, Arc<Partition>)>,
}

impl MapUpdate {
    pub fn without_tokens(self) -> Self {
        Self { roster: self.roster.as_ref().map(Roster::without_tokens), ..self }
    }
}

impl Map {
    /// What the holder of a map of `cluster` at version `since` lacks.
    pub fn update_for(&self, cluster: ClusterId, since: Version) -> MapUpdate {
        let since = if cluster == self.cluster { since } else { Version(0) };
        let tables = self.tables.iter().filter(|(_, table)| table.stamp() > since);
        let partitions =
            tables.flat_map(|(id, table)| table.partitions().iter().map(move |partition| (*id, partition)));
        MapUpdate {
            cluster: self.cluster,
            since,
            version: self.version,
            timeline: self.timeline,
            last_id: self.last_id,
            roster: (self.roster.stamp > since).then(|| self.roster.clone()),
            collections: self
                .collections
                .iter()
                .map(|(id, held)| (*id, (held.stamp > since).then(|| held.clone())))
                .collect(),
            partitions: partitions
                .filter(|(_, held)| held.stamp > since)
                .map(|(id, held)| (id, held.clone()))
                .collect(),
        }
    }

    /// The newer map, or nothing if the update is not newer or does not follow from this map.
    pub fn updated(&self, update: MapUpdate) -> Option<Self> {
        let base = if update.cluster == self.cluster { self } else { &Self::default() };
        if update.version <= base.version || update.since > base.version {
            return None;
        }
        let mut map = Self {
            cluster: update.cluster,
            version: update.version,
            timeline: update.timeline,
            last_id: update.last_id,
            roster: update.roster.unwrap_or_else(|| base.roster.clone()),
            collections: Default::default(),
            tables: base.tables.clone(),
        };
        for (id, changed) in update.collections {
            map.collections.insert(id, changed.or_else(|| base.collections.get(&id).cloned())?);
        }
        map.tables.retain(|id, _| map.collections.contains_key(&id.collection()));
        for (table, partition) in update.partitions {
            Arc::make_mut(map.tables.entry(table).or_default()).put(partition);
        }
        Some(map)
    }
}
