//! Holding some ids: they are locked, their directory entries are settled, and changes can be sent in their name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use meander_catalog::{
    ClusterError, ClusterErrorKind, CollectionId, CollectionState, DirectoryEntry, FencingToken, KeyPrefix, Listing,
    Map, NodeId, Partition, Revision, TableId, Version, WriteFence,
};
use meander_feature::{Id, Key, Record};
use meander_wire::internal::{ApplyRequest, ApplyResponse};

use super::{expiry, interrupted};
use crate::read::request::read_error;
use crate::replication::group_commit;
use crate::state::Node;
use crate::state::id_locks::Held;

/// How many features are read before their size is known.
const FIRST_FEATURES: usize = 16;

pub struct Session {
    pub node: Arc<Node>,
    pub collection: CollectionId,
    pub ids: Arc<[Id<'static>]>,
    /// One for each id. That of an id with no feature means nothing.
    pub revisions: Vec<Revision>,
    /// The map under which the directory entries were read, and the directory's partitions that they were in.
    pub map: Arc<Map>,
    partitions: Vec<Arc<Partition>>,
    pub locks: Held,
}

type Listed = ((Arc<Map>, Vec<Arc<Partition>>), Vec<Listing>);

/// Reads the ids' directory entries, as the primary of their partitions.
pub async fn directory_entries(
    node: &Arc<Node>,
    collection: CollectionId,
    ids: &Arc<[Id<'static>]>,
) -> Result<Listed, ClusterError> {
    let read = |node: &Node, collection: CollectionId, ids: &[Id<'static>]| {
        let table = collection.directory();
        let (map, view) = node.pin(table);
        let held = map.collection(collection)?;
        if held.stage == CollectionState::Indexing {
            return Err(ClusterError::unavailable(format!("the id directory of {:?} is being made again", held.name)));
        }
        let (directory, mut partitions, mut directory_entries) = (map.table(table)?, BTreeMap::new(), Vec::new());
        for id in ids {
            let key = DirectoryEntry::key(id.borrowed());
            let partition = directory.holding(&key)?;
            if partitions.insert(partition.id, partition).is_none() {
                node.admit_primary(&map, table, partition)?;
            }
            directory_entries.push(
                match view.get(&key).map_err(|error| read_error(node, &map, table, &partition.range, error))? {
                    Some(record) => Listing::read(&Record::read(&record)?)?,
                    None => DirectoryEntry::Settled(None).into(),
                },
            );
        }
        Ok(((map.clone(), partitions.into_values().cloned().collect()), directory_entries))
    };
    let attempt = || {
        let ids = ids.clone();
        node.reading_keys(ids.len(), move |node| Ok(read(node, collection, &ids)))
    };
    node.when_admitted(attempt).await
}

impl Session {
    /// Locks the ids, finishes or undoes any write to them that was left halfway, expires the features that are due,
    /// and says where each of the others is.
    pub async fn open(
        node: Arc<Node>,
        collection: CollectionId,
        ids: Vec<Id<'static>>,
    ) -> Result<(Self, Vec<Option<KeyPrefix>>), ClusterError> {
        let ids: Arc<[Id<'static>]> = ids.into();
        let locks = node.directory.locks.lock(collection, &ids).await;
        let ((map, partitions), listings) = directory_entries(&node, collection, &ids).await?;
        let mut session = Self { node, collection, ids, revisions: Vec::new(), map, partitions, locks };
        let places = interrupted::settle(&mut session, listings).await?;
        expiry::remove_due(session, places).await
    }

    /// The stored record at each key, as these ids' last writes left it.
    pub async fn records(&self, keys: &[Key<'_>]) -> Result<Vec<Option<Bytes>>, ClusterError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let records = self.node.cluster.lookup(self.collection.features(), keys).await?;
        // A newer primary of the directory may have written to the features meanwhile.
        self.check(&*self.node.cluster.map_at(self.node.lease_state().settled).await?)?;
        self.node.map().admit_serving(&self.node.lease_state())?;
        Ok(records)
    }

    /// The same for the first of some ids, each given by its position and where the directory lists it: as many as take about `most_bytes`, with `extra_bytes`
    /// counted for each.
    pub async fn features(
        &self,
        places: &[(usize, Option<KeyPrefix>)],
        most_bytes: usize,
        extra_bytes: usize,
    ) -> Result<Vec<Option<Bytes>>, ClusterError> {
        let (mut features, mut bytes) = (Vec::new(), 0);
        while features.len() < places.len() && bytes < most_bytes {
            // Those so far tell how many more will fit.
            let count = match features.len() {
                0 => FIRST_FEATURES.min(most_bytes / (extra_bytes + 1)),
                known => ((most_bytes - bytes) / (bytes / known + 1)).min(known * FIRST_FEATURES),
            };
            let span = features.len()..places.len().min(features.len() + count.max(1));
            let keys: Vec<_> =
                places[span].iter().map(|(position, place)| place.map(|place| self.key(*position, place))).collect();
            // In order, the keys pass through each file once.
            let mut sorted = Vec::from_iter(keys.iter().flatten().cloned());
            sorted.sort_unstable();
            let records = self.records(&sorted).await?;
            let record = |key: &Key<'_>| records.get(sorted.binary_search(key).ok()?).cloned()?;
            for key in keys {
                let lost =
                    |id| ClusterError::unavailable(format!("feature {id} is not where the id directory lists it"));
                let feature = key.map(|key| record(&key).ok_or_else(|| lost(key.id))).transpose()?;
                bytes += feature.as_ref().map_or(0, Bytes::len) + extra_bytes;
                features.push(feature);
            }
        }
        Ok(features)
    }

    /// Admits a client's write, unless it has been given up and others may have followed it. With the ids locked, none
    /// can overtake it any more.
    pub fn admit(&self, routed: Version, attempt: FencingToken) -> Result<(), ClusterError> {
        let map = self.node.map();
        self.partitions.iter().try_for_each(|partition| map.admit_routed(routed, partition))?;
        self.node.directory.clients.lock().admit(attempt.client, attempt.term)
    }

    pub fn key(&self, position: usize, place: KeyPrefix) -> Key<'_> {
        place.key(self.ids[position].borrowed())
    }

    /// Changes the directory entries of the ids at these positions. If they all end intents, `logged` may have what the
    /// change log gets with each.
    pub async fn list(&self, directory_entries: &[(usize, Listing)], logged: &[Bytes]) -> Result<(), ClusterError> {
        let table = self.collection.directory();
        let keys: Vec<Key<'_>> =
            directory_entries.iter().map(|(position, _)| DirectoryEntry::key(self.ids[*position].borrowed())).collect();
        let send = |map: Arc<Map>, primary, group: Arc<[usize]>| async move {
            let mut changes = Vec::new();
            group
                .iter()
                .map(|at| &directory_entries[*at])
                .for_each(|(position, listing)| listing.write(&mut changes, &self.ids[*position]));
            let logged = group.iter().filter_map(|at| logged.get(*at)).cloned().collect();
            deliver(&self.node, &map, primary, ApplyRequest { logged, ..self.request(&map, table, changes)? }).await
        };
        self.scatter(table, &keys, send).await.map(drop)
    }

    /// Whether its intents would have to wait for a task or an append.
    pub fn is_paused(&self) -> bool {
        self.partitions.iter().any(|partition| self.map.is_paused(self.collection.directory(), partition))
    }

    /// Like the router's, but it ends as stale once this session has been overtaken by a newer primary.
    pub async fn scatter<R, F>(
        &self,
        table: TableId,
        keys: &[Key<'_>],
        send: impl Fn(Arc<Map>, NodeId, Arc<[usize]>) -> F,
    ) -> Result<Vec<(Arc<[usize]>, R)>, ClusterError>
    where
        F: Future<Output = Result<R, ClusterError>>,
    {
        self.node
            .cluster
            .scatter(table, keys, send)
            .await
            .map_err(|error| self.check(&self.node.map()).err().unwrap_or(error))
    }

    /// Whether the directory entries that were read are still this node's to change.
    pub fn check(&self, map: &Map) -> Result<(), ClusterError> {
        let (directory, fence) =
            (map.table(self.collection.directory())?, fence(&self.node, map, Some(self.map.version)));
        map.admit_versioning(&fence, self.collection)?;
        let now = self.partitions.iter().flat_map(|partition| directory.meeting(&partition.range));
        now.into_iter().try_for_each(|partition| map.admit_sender(&fence, partition))
    }

    /// A request for changes in the ids' name.
    pub fn request(&self, map: &Map, table: TableId, changes: Vec<u8>) -> Result<ApplyRequest, ClusterError> {
        self.check(map).map_err(ClusterError::conflict)?;
        Ok(ApplyRequest::new(fence(&self.node, map, Some(self.map.version)), table, changes))
    }
}

pub fn fence(node: &Node, map: &Map, listed: Option<Version>) -> WriteFence {
    let lease = *node.lease.borrow();
    WriteFence {
        sender: lease.node,
        routed: map.version,
        listed,
        term: (lease.joined, node.directory.term.load(Ordering::SeqCst)),
    }
}

pub async fn deliver(
    node: &Arc<Node>,
    map: &Map,
    primary: NodeId,
    apply: ApplyRequest,
) -> Result<ApplyResponse, ClusterError> {
    let term = apply.fence.term.1;
    let outcome = match primary == node.id() {
        true => group_commit::apply(node.clone(), apply).await,
        false => node.cluster.peers.call(&map.node(primary)?.address, &apply).await,
    };
    if outcome.as_ref().is_err_and(|error| error.kind == ClusterErrorKind::Unavailable) {
        node.directory.term.fetch_max(term + 1, Ordering::SeqCst);
    }
    outcome
}

/// Runs work on locked ids to its end, whether or not its caller waits.
pub async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T, ClusterError>> + Send + 'static,
) -> Result<T, ClusterError> {
    meander_runtime::spawn(work).await.map_err(ClusterError::internal)?
}
