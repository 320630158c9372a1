//! Which of the copies that this process found on its disk are known to be as new as the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::{ClusterError, LEASE, Map, NodeId, Partition, PartitionId, TableId};
use meander_feature::{KeyRange, RangeSet};
use meander_runtime::Instant;
use meander_store::Store;
use parking_lot::Mutex;

pub struct Comparisons {
    /// Nothing is unproven, so that a read need take no lock.
    pub are_done: AtomicBool,
    pub state: Mutex<State>,
}

pub struct State {
    pub unproven: BTreeMap<TableId, RangeSet>,
    /// For each copy on another node that has been compared, whether it is the newer.
    pub is_newer: HashMap<(PartitionId, NodeId), bool>,
    /// Since when each node that is up has failed to answer.
    pub silent: HashMap<NodeId, Instant>,
}

impl State {
    pub fn is_unproven(&self, table: TableId, range: &KeyRange) -> bool {
        self.unproven.get(&table).is_some_and(|keys| keys.within(range).next().is_some())
    }

    pub fn newer_copy(&self, table: TableId, partition: &Partition) -> Option<NodeId> {
        let is_newer = |node: &NodeId| self.is_newer.get(&(partition.id, *node)) == Some(&true);
        partition.nodes.iter().copied().find(is_newer).filter(|_| self.is_unproven(table, &partition.range))
    }

    /// The followers that have yet to be compared.
    pub fn unasked(&self, partition: &Partition) -> impl Iterator<Item = NodeId> {
        partition.followers().iter().copied().filter(|node| !self.is_newer.contains_key(&(partition.id, *node)))
    }
}

impl Comparisons {
    pub fn new(store: &Store) -> Self {
        let held = |table| (TableId(table), store.pin(table).replicas().map(|(range, _)| range.clone()).collect());
        let unproven: BTreeMap<_, _> = store.tables().into_iter().map(held).collect();
        Self {
            are_done: unproven.is_empty().into(),
            state: Mutex::new(State { unproven, is_newer: HashMap::new(), silent: HashMap::new() }),
        }
    }

    #[inline]
    pub fn are_done(&self) -> bool {
        self.are_done.load(Ordering::Relaxed)
    }

    /// Admits acting as the partition's primary.
    pub fn admit(&self, map: &Map, table: TableId, partition: &Partition) -> Result<(), ClusterError> {
        if self.are_done() || partition.followers().is_empty() {
            return Ok(());
        }
        let state = self.state.lock();
        let unasked = state.unasked(partition).find(|node| map.is_up(*node));
        let (why, node) = match (state.newer_copy(table, partition), unasked) {
            (Some(node), _) => ("is older than", node),
            (None, Some(node)) if state.is_unproven(table, &partition.range) => ("has yet to be compared with", node),
            _ => return Ok(()),
        };
        let (name, other) = (map.describe(table, partition.id), map.node_name(node));
        Err(ClusterError::unavailable(format!("this copy of {name} {why} that on node {other}")))
    }

    /// Admits answering a read. A follower's copy must have been seen to match its primary's.
    pub fn admit_read(
        &self,
        map: &Map,
        table: TableId,
        partition: &Partition,
        node: NodeId,
    ) -> Result<(), ClusterError> {
        if partition.primary() == node {
            return self.admit(map, table, partition);
        }
        if self.state.lock().is_unproven(table, &partition.range) {
            let name = map.describe(table, partition.id);
            return Err(ClusterError::unavailable(format!(
                "this copy of {name} has yet to be compared with the primary's"
            )));
        }
        Ok(())
    }

    /// Whether a primary should leave the partition to another copy, which is newer or has long been out of reach.
    pub fn is_behind(&self, table: TableId, partition: &Partition) -> bool {
        if self.are_done() {
            return false;
        }
        let state = self.state.lock();
        let is_silent = |node| state.silent.get(&node).is_some_and(|since| since.elapsed() > LEASE);
        state.newer_copy(table, partition).is_some()
            || state.is_unproven(table, &partition.range) && state.unasked(partition).any(is_silent)
    }

    /// Notes that the copy of these keys is what a primary's is.
    pub fn prove(&self, table: TableId, range: &KeyRange) {
        if !self.are_done() {
            self.state.lock().unproven.entry(table).and_modify(|keys| keys.remove(range));
        }
    }

    /// Forgets what no longer needs proof under a current map, and says which node is to be asked about what.
    pub fn review(&self, map: &Map, id: NodeId) -> BTreeMap<NodeId, Vec<(TableId, Arc<Partition>)>> {
        let (mut state, mut questions) = (self.state.lock(), BTreeMap::<_, Vec<_>>::new());
        let mut unproven = BTreeMap::<TableId, Vec<KeyRange>>::new();
        for (table, partition) in map.partitions().filter(|(_, partition)| partition.nodes.contains(&id)) {
            let leads = partition.primary() == id;
            let is_proven =
                leads && state.unasked(partition).next().is_none() && state.newer_copy(table, partition).is_none();
            if is_proven || !state.is_unproven(table, &partition.range) {
                continue;
            }
            unproven.entry(table).or_default().push(partition.range.clone());
            for node in state.unasked(partition).filter(|node| leads && map.is_up(*node)) {
                questions.entry(node).or_default().push((table, partition.clone()));
            }
        }
        state.silent.retain(|node, _| questions.contains_key(node));
        self.are_done.store(unproven.is_empty(), Ordering::Relaxed);
        state.unproven = unproven.into_iter().map(|(table, ranges)| (table, ranges.into_iter().collect())).collect();
        questions
    }
}
