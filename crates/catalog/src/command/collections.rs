//! Commands about collections: making, publishing, changing and dropping them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use meander_feature::{Domain, Field, Key, KeyRange, Reach};
use meander_geometry::{Crs, Rect};
use meander_layout::Layout;

use crate::cluster_map::collection::{check_id_column, check_replicas};
use crate::{
    Alteration, ClusterError, ClusterErrorKind, Collection, CollectionId, CollectionSpec, CollectionState, Declaration,
    Map, NodeId, Partition, PartitionId, PartitionInfo, PlacedPartition, Retention, Size, Task, TaskKind, TimeNeeds,
    Version,
};

/// Whether the ranges, in order, are `whole` with no gap, overlap or empty one.
pub(super) fn tile<'a>(whole: &KeyRange, ranges: impl IntoIterator<Item = &'a KeyRange>) -> bool {
    let mut next = Some(&whole.start);
    let mut count = 0;
    for range in ranges {
        if next != Some(&range.start) || range.is_empty() {
            return false;
        }
        (next, count) = (range.end.as_ref(), count + 1);
    }
    count > 0 && next == whole.end.as_ref()
}

impl Map {
    /// How many replicas a collection made from `draft` gets. There must be that many nodes to take them.
    pub fn replicas_for(&self, draft: &CollectionSpec) -> Result<u32, ClusterError> {
        let replaced = self.collection_named(&draft.name).ok().map(|collection| collection.replicas);
        let replicas = draft.replicas.or(replaced).unwrap_or(self.settings().replicas);
        self.check_room(replicas).map(|()| replicas)
    }

    /// Checks that there is a node that is up and has room for each of this many replicas.
    pub fn check_room(&self, replicas: u32) -> Result<(), ClusterError> {
        check_replicas(replicas)?;
        match self.nodes().filter(|node| node.receives()).count() {
            0 if self.nodes().any(|node| node.shares()) => {
                Err(ClusterError::new(ClusterErrorKind::Full, "every node's disk is full"))
            }
            0 => Err(ClusterError::conflict("no node is up to hold data: start one with `meander node`")),
            count if count < replicas as usize => Err(ClusterError::conflict(format!(
                "{replicas} replicas need {replicas} nodes that are up and have room, and there are {count}"
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn collection_mut(&mut self, id: CollectionId) -> Result<&mut Collection, ClusterError> {
        let collection = Arc::make_mut(self.collections.get_mut(&id).ok_or(ClusterError::stale(self.version))?);
        collection.stamp = self.version;
        Ok(collection)
    }

    pub(super) fn open(&mut self, draft: CollectionSpec) -> Result<CollectionId, ClusterError> {
        draft.check()?;
        let replicas = self.replicas_for(&draft)?;
        let id = CollectionId(self.next_id());
        let CollectionSpec {
            name,
            crs,
            layout,
            partition_bytes,
            beside,
            arrow_types,
            id_column,
            indexes,
            retention,
            sql,
            ..
        } = draft;
        let replaced = self.collection_named(&name).ok();
        let indexes = indexes.inheriting(replaced.map(|replaced| &replaced.indexes))?;
        let retention = retention.over(replaced.map(|replaced| replaced.retention).unwrap_or_default());
        let is_host = |other: &Arc<Collection>| other.layout == layout && self.host(other.id.features()).is_none();
        let beside = beside.filter(|other| self.collections.get(other).is_some_and(is_host));
        let (fields, stage, stamp) = (Vec::new(), CollectionState::Loading, self.version);
        let collection = Collection {
            id,
            name,
            crs,
            layout,
            fields,
            dropped: Vec::new(),
            altered: Version(0),
            altered_by: None,
            versioned: None,
            retention,
            log_since: None,
            write_times: None,
            text_ids: false,
            arrow_types,
            id_column,
            indexes,
            sql,
            is_unwritten: false,
            appending: None,
            appended: None,
            replicas,
            partition_bytes,
            beside,
            stage,
            stamp,
        };
        self.collections.insert(id, Arc::new(collection));
        Ok(id)
    }

    pub(super) fn publish(
        &mut self,
        id: CollectionId,
        replace: bool,
        (fields, text_ids): (&[Field], bool),
        tables: [Vec<PlacedPartition>; 2],
        emptied: Version,
        micros: u64,
    ) -> Result<(), ClusterError> {
        let Some(collection) = self.collections.get(&id).cloned() else {
            return Err(ClusterError::conflict("the load took too long to report to the coordinator, and was dropped"));
        };
        if collection.stage != CollectionState::Loading {
            return Ok(());
        }
        match self.collection_named(&collection.name).map(|existing| existing.id) {
            Ok(existing) if replace => self.drop_collection(existing, false)?,
            Ok(_) => {
                return Err(ClusterError::conflict(format!("there is already a collection {:?}", collection.name)));
            }
            Err(_) => {}
        }
        self.add_fields(id, fields, text_ids)?;
        let (now, published) = (self.version, self.collection_mut(id)?);
        (published.stage, published.retention) = (CollectionState::Live, Retention::default());
        published.retain(collection.retention, now, micros)?;
        for (table, placed) in id.tables().into_iter().zip(tables) {
            if !tile(&KeyRange::ALL, placed.iter().map(|placed| &placed.piece.range)) {
                return Err(ClusterError::invalid("a collection's partitions must cover every key once"));
            }
            for PlacedPartition { piece, mut nodes } in placed {
                nodes.iter().try_for_each(|node| self.node(*node).map(drop))?;
                if nodes.is_empty() || BTreeSet::from_iter(&nodes).len() < nodes.len() {
                    return Err(ClusterError::invalid("a partition's copies must be on different nodes"));
                }
                nodes.sort_by_key(|node| !self.is_up(*node));
                let partition = self.partition_of(piece, nodes);
                self.put(table, Partition { emptied, ..partition });
            }
        }
        Ok(())
    }

    pub(super) fn partition_of(
        &mut self,
        PartitionInfo { range, reach, size }: PartitionInfo,
        nodes: Vec<NodeId>,
    ) -> Partition {
        let (id, now) = (PartitionId(self.next_id()), self.version);
        let (stale, task, emptied) = (Vec::new(), None, Version(0));
        Partition {
            id,
            range,
            reach,
            nodes,
            stale,
            task,
            size,
            epoch: now,
            evicted: Version(0),
            widened: now,
            emptied,
            salvaged: false,
            stamp: now,
        }
    }

    pub(super) fn create(
        &mut self,
        draft: CollectionSpec,
        placements: Vec<Vec<NodeId>>,
        micros: u64,
    ) -> Result<(), ClusterError> {
        let id = self.open(draft)?;
        let spread = |placements: &[Vec<NodeId>]| -> Vec<PlacedPartition> {
            let count = placements.len() as u64;
            let start = |position: u64| Key::first(0, u64::MAX / count * position);
            let range = |at: u64| KeyRange { start: start(at), end: (at + 1 < count).then(|| start(at + 1)) };
            let piece = |at: u64| PartitionInfo { range: range(at), reach: Reach::default(), size: Size::default() };
            placements
                .iter()
                .zip(0..)
                .map(|(nodes, at)| PlacedPartition { piece: piece(at), nodes: nodes.clone() })
                .collect()
        };
        let tables = [spread(placements.get(..1).unwrap_or_default()), spread(&placements)];
        // The first release's nodes would write to it without saying so.
        self.collection_mut(id)?.is_unwritten = self.roster.has_commit_times;
        self.publish(id, false, (&[], false), tables, self.version, micros)
    }

    /// Checks that the collection which a load is to replace is unwritten, and as it was at `stamp`.
    pub(super) fn check_unwritten(&self, load: CollectionId, stamp: Version) -> Result<(), ClusterError> {
        let Some(Collection { name, stage: CollectionState::Loading, .. }) =
            self.collections.get(&load).map(|own| &**own)
        else {
            return Ok(());
        };
        match self.collection_named(name) {
            Ok(held) if held.is_unwritten && held.stamp == stamp => Ok(()),
            _ => Err(ClusterError::new(
                ClusterErrorKind::PreconditionFailed,
                format!("{name:?} was changed during the load"),
            )),
        }
    }

    pub(super) fn drop_collection(&mut self, id: CollectionId, hidden: bool) -> Result<(), ClusterError> {
        if self.collections.get(&id).is_some_and(|collection| (collection.stage == CollectionState::Loading) == hidden)
        {
            self.collections.remove(&id);
            self.tables.retain(|table, _| table.collection() != id);
            self.edit_appends(|own| Some(own).filter(|own| own.staged != id));
        }
        Ok(())
    }

    pub(super) fn add_fields(
        &mut self,
        id: CollectionId,
        incoming: &[Field],
        text_ids: bool,
    ) -> Result<(), ClusterError> {
        let collection = self.collection_mut(id)?;
        collection.fields = collection.fields_with(incoming)?.0;
        collection.text_ids |= text_ids;
        Ok(())
    }

    /// The first id column that is named stays.
    pub(super) fn describe_fields(
        &mut self,
        id: CollectionId,
        incoming: &[Field],
        id_column: Option<String>,
        mut times: BTreeMap<String, TimeNeeds>,
    ) -> Result<(), ClusterError> {
        check_id_column(id_column.as_deref())?;
        times.retain(|name, _| incoming.iter().any(|field| field.name == *name));
        let collection = self.collection_mut(id)?;
        collection.id_column = collection.id_column.take().or(id_column);
        collection.arrow_types.extend(collection.arrow_types_for(&times));
        Ok(())
    }

    pub(super) fn declare(&mut self, id: CollectionId, declaration: Declaration) -> Result<(), ClusterError> {
        let Declaration { before, after, fields, crs } = declaration;
        after.check()?;
        let held = self.collection(id)?;
        if held.sql != before {
            return Err(ClusterError::stale(self.version));
        }
        if before.is_table && before.primary_key != after.primary_key && !held.is_unwritten {
            let name = &held.name;
            return Err(ClusterError::conflict(format!(
                "{name:?} has been written to, so its primary key cannot change"
            )));
        }
        if let Some(crs) = crs.filter(|crs| *crs != held.crs) {
            if held.crs != Crs::planar() || !self.table(id.features())?.extent().is_empty() {
                return Err(ClusterError::conflict(format!("{:?} already has geometry in {}", held.name, held.crs)));
            }
            let collection = self.collection_mut(id)?;
            if crs.lon_lat {
                collection.layout = Layout::hilbert(Domain::WORLD);
            }
            collection.crs = crs;
        }
        self.collection_mut(id)?.sql = after;
        self.add_fields(id, &fields, false)
    }

    pub(super) fn alter(&mut self, id: CollectionId, alteration: Alteration) -> Result<(), ClusterError> {
        let is_taken = |name: &&String| self.collection_named(name).is_ok_and(|other| other.id != id);
        if let Some(name) = alteration.name.as_ref().filter(is_taken) {
            return Err(ClusterError::conflict(format!("there is already a collection {name:?}")));
        }
        let now = self.version;
        self.collection_mut(id)?.alter(alteration, now)?;
        if self.has_log(id.directory()) {
            let is_merge = |task: Task| task.work == TaskKind::Merge;
            self.edit(|table, own| table == id.directory() && own.task.is_some_and(is_merge), |_, own| own.task = None);
        }
        Ok(())
    }

    pub(super) fn set_replicas(&mut self, id: CollectionId, replicas: u32) -> Result<(), ClusterError> {
        self.check_room(replicas)?;
        self.collection_mut(id)?.replicas = replicas;
        Ok(())
    }

    pub(super) fn widen(&mut self, id: CollectionId, boxes: &[(Key<'static>, Rect)]) -> Result<(), ClusterError> {
        if self.collection(id)?.is_unwritten {
            self.collection_mut(id)?.is_unwritten = false;
        }
        let table = self.table(id.features())?.clone();
        let mut added: BTreeMap<usize, Vec<Rect>> = BTreeMap::new();
        boxes.iter().for_each(|(key, rect)| added.entry(table.position(key)).or_default().push(*rect));
        for (partition, rects) in added.into_iter().filter_map(|(at, rects)| Some((table.partitions().get(at)?, rects)))
        {
            if !rects.iter().all(|rect| partition.reach.contains(rect)) {
                let reach = partition.reach.boxes().iter().copied().chain(rects).collect();
                self.put(id.features(), Partition { reach, widened: self.version, ..Partition::clone(partition) });
            }
        }
        Ok(())
    }

    pub(super) fn indexed(&mut self, id: CollectionId, stamp: Version) -> Result<(), ClusterError> {
        if self.collection(id)?.stamp != stamp {
            return Err(ClusterError::conflict("the collection changed while its id directory was being made"));
        }
        self.collection_mut(id)?.stage = CollectionState::Live;
        self.edit(
            |table, partition| table == id.features() && partition.salvaged,
            |_, partition| partition.salvaged = false,
        );
        Ok(())
    }
}
