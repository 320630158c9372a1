//! What a node's parts share.
//!
//! The store has the shape of the applied map: both change together, under the writer lock and `shape`. The
//! exceptions are a disk with no room at all, on which nothing changes, and a node that has yet to be let in.

pub mod clock;
pub mod commit_queue;
pub mod comparisons;
pub mod health;
pub mod id_directory;
pub mod id_locks;
pub mod log_tail;
pub mod snapshots;
pub mod tasks;
pub mod throttle;
pub mod undo_log;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{
    ClusterError, ClusterErrorKind, FencingTerms, LeaseState, Map, NodeId, Partition, PartitionId, TableId, Usage,
    Version,
};
use meander_feature::{Action, Changes};
use meander_router::Cluster;
use meander_rpc::Peers;
use meander_runtime::Instant;
use meander_store::{Entries, Store, View};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore, mpsc, watch};

use self::clock::Clock;
use self::commit_queue::Job;
use self::comparisons::Comparisons;
use self::health::Health;
use self::id_directory::Directory;
use self::log_tail::LogTail;
use self::snapshots::Snapshots;
use self::tasks::Tasks;
use self::undo_log::UndoLog;
use crate::config::Config;
use crate::disk::metadata::Opened;
use crate::error::from_store_error;

/// How long a request waits for a map that its sender has already, or for a pause to end.
pub const CATCH_UP: Duration = Duration::from_secs(2);
const INLINE_KEYS: usize = 2;
const QUEUED_JOBS: usize = 256;
/// Enough to keep the cores and a disk busy. Each takes memory, and on a loaded machine every scan would get its own.
const SCAN_THREADS: usize = 32;

pub struct Node {
    pub store: Store,
    pub cluster: Arc<Cluster>,
    /// Copies have connections of their own, so that no query or write waits behind their bytes.
    pub copy_peers: Peers,
    /// The map under which it serves, and the latest that it has been sent.
    pub applied: watch::Sender<Arc<Map>>,
    pub received: watch::Sender<Arc<Map>>,
    pub shape: RwLock<()>,
    /// The disk had no room to follow the applied map.
    pub is_unreconciled: AtomicBool,
    pub lease: watch::Sender<Lease>,
    /// Why the last try to join or to renew the lease failed, if it did.
    pub trouble: Mutex<Option<ClusterError>>,
    /// Told of each sync, so that the coordinator soon hears how far the directory has got.
    pub synced: Notify,
    pub clock: Clock,
    pub undo_log: UndoLog,
    pub snapshots: Snapshots,
    pub log_tail: LogTail,
    pub comparisons: Comparisons,
    pub health: Mutex<Health>,
    pub jobs: mpsc::Sender<Job>,
    /// The highest term from each node that has sent writes here.
    pub terms: Mutex<FencingTerms<NodeId, (Version, u64)>>,
    /// For partitions of which it is the primary: the [term](crate::replication::anti_entropy::audit_term) in which its followers were last
    /// seen to match it.
    pub audited: Mutex<HashMap<PartitionId, Version>>,
    pub directory: Directory,
    pub tasks: Tasks,
    pub scan_threads: Arc<Semaphore>,
    /// One for each core but the first: the threads that may help other queries along.
    pub helper_threads: Arc<Semaphore>,
    /// The queries since the last report.
    pub usage: Mutex<Usage>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    pub node: NodeId,
    pub joined: Version,
    pub until: Option<Instant>,
    pub regained: Version,
    pub settled: Version,
}

impl Lease {
    pub fn is_held(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() < until)
    }
}

impl Node {
    pub fn new(Opened { store, identity, map }: Opened, config: &Config) -> (Arc<Self>, mpsc::Receiver<Job>) {
        let map = Arc::new(map);
        let applied = watch::Sender::new(map.clone());
        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        let node = Self {
            comparisons: Comparisons::new(&store),
            undo_log: UndoLog::new(&store),
            store,
            cluster: Arc::new(Cluster::with_pushed_map(
                Peers::new(config.ports.access.clone()),
                config.join.clone(),
                applied.clone(),
            )),
            copy_peers: Peers::new(config.ports.access.clone()),
            applied,
            received: watch::Sender::new(map),
            shape: RwLock::default(),
            is_unreconciled: AtomicBool::new(false),
            lease: watch::Sender::new(Lease {
                node: identity.member.map(|(_, node)| node).unwrap_or_default(),
                ..Lease::default()
            }),
            trouble: Mutex::default(),
            synced: Notify::new(),
            clock: Clock::default(),
            snapshots: Snapshots::default(),
            log_tail: LogTail::default(),
            health: Mutex::default(),
            jobs,
            terms: Mutex::default(),
            scan_threads: Semaphore::new(SCAN_THREADS).into(),
            helper_threads: Semaphore::new(meander_runtime::cores() - 1).into(),
            usage: Mutex::default(),
            audited: Mutex::default(),
            directory: Directory::default(),
            tasks: Tasks::default(),
        };
        (Arc::new(node), queue)
    }

    pub fn id(&self) -> NodeId {
        self.lease.borrow().node
    }

    pub fn map(&self) -> Arc<Map> {
        self.applied.borrow().clone()
    }

    pub fn lease_state(&self) -> LeaseState {
        let lease = *self.lease.borrow();
        LeaseState { node: lease.node, leased: lease.is_held(), regained: lease.regained, settled: lease.settled }
    }

    /// A table as it is now, with the map whose shape it has.
    pub fn pin(&self, table: TableId) -> (Arc<Map>, View) {
        let _shape = self.shape.read();
        let (map, view) = (self.map(), self.store.pin(table.0));
        // After a crash, or with no room for the journal, the map may have an append that the store has yet to take over.
        match map.collections.get(&table.collection()).and_then(|own| own.appended) {
            Some(appended) => {
                let staged = self.store.pin(appended.staged.tables()[usize::from(table.is_directory())].0);
                (map, view.with_appended(&staged, appended.time()))
            }
            _ => (map, view),
        }
    }

    /// Admits a change to the store. The caller holds the writer lock.
    pub fn admit_change(&self) -> Result<(), ClusterError> {
        if !self.is_unreconciled.load(Ordering::SeqCst) {
            return Ok(());
        }
        let full = format!("the disk of node {} is full: free some space", self.map().node_name(self.id()));
        Err(ClusterError::new(ClusterErrorKind::Full, full))
    }

    /// The same for a write. Removals, and what the id directory notes of them, may use the last of the disk.
    pub fn admit_write(&self, table: TableId, changes: &[u8]) -> Result<(), ClusterError> {
        self.admit_change()?;
        if !table.is_directory() && Changes(changes).flatten().any(|change| change.action == Action::Put) {
            self.store.check_room_for(changes.len() as u64).map_err(|error| self.store_error(error))?;
        }
        Ok(())
    }

    /// Admits acting as a partition's primary: every earlier one has stopped, and no follower is newer.
    pub fn admit_primary(&self, map: &Map, table: TableId, partition: &Partition) -> Result<(), ClusterError> {
        map.admit_primary(&self.lease_state(), table, partition).map_err(|error| self.explain(error))?;
        self.comparisons.admit(map, table, partition)
    }

    /// Makes durable all that has been written.
    pub fn sync(&self) -> Result<(), ClusterError> {
        self.store.sync().map_err(|error| self.store_error(error))?;
        self.synced.notify_one();
        Ok(())
    }

    /// Adds to a refusal why the node has no lease, if that is known.
    pub fn explain(&self, error: ClusterError) -> ClusterError {
        match &*self.trouble.lock() {
            Some(cause) if error.kind == ClusterErrorKind::Unavailable => {
                ClusterError::unavailable(format!("{error}: {cause}"))
            }
            _ => error,
        }
    }

    /// The map, once it is as new as one that a caller has seen.
    pub async fn map_at(&self, version: Version) -> Result<Arc<Map>, ClusterError> {
        let map = self.map();
        if map.version >= version {
            return Ok(map);
        }
        let mut applied = self.applied.subscribe();
        match tokio::time::timeout(CATCH_UP, applied.wait_for(|map| map.version >= version)).await {
            Ok(Ok(map)) => Ok(map.clone()),
            _ => {
                Err(self
                    .explain(ClusterError::unavailable("the node has yet to get the latest map from a coordinator")))
            }
        }
    }

    /// The lease once it passes a test, unless that takes longer than `limit`.
    pub async fn lease_when(&self, limit: Duration, test: impl FnMut(&Lease) -> bool) -> Option<Lease> {
        let mut lease = self.lease.subscribe();
        tokio::time::timeout(limit, lease.wait_for(test)).await.ok()?.ok().map(|lease| *lease)
    }

    /// Tries again whenever the map or the lease changes, for as long as a pause or a new map should take.
    pub async fn when_admitted<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, ClusterError>
    where
        F: Future<Output = Result<Result<T, ClusterError>, ClusterError>>,
    {
        let deadline = tokio::time::Instant::now() + CATCH_UP;
        let (mut applied, mut lease) = (self.applied.subscribe(), self.lease.subscribe());
        loop {
            let refusal = match attempt().await? {
                Err(refusal) if refusal.kind == ClusterErrorKind::Unavailable => refusal,
                outcome => return outcome,
            };
            tokio::select! {
                _ = applied.changed() => {}
                _ = lease.changed() => {}
                () = tokio::time::sleep_until(deadline) => return Err(refusal),
            }
        }
    }

    /// Runs work that may wait for the disk or the writer lock.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, ClusterError> + Send + 'static,
    ) -> Result<T, ClusterError> {
        let node = self.clone();
        meander_runtime::blocking(move || work(&node)).await.map_err(ClusterError::internal)?
    }

    /// The same for a step of a move or a split, which gives way to queries.
    pub async fn yielding<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, ClusterError> + Send + 'static,
    ) -> Result<T, ClusterError> {
        let node = self.clone();
        meander_runtime::priority::yielding(move || work(&node)).await.map_err(ClusterError::internal)?
    }

    /// Runs work that reads this many keys. A few take less time than a change of thread, unless they wait for the
    /// disk, and then the work is begun again.
    pub async fn reading_keys<T: Send + 'static>(
        self: &Arc<Self>,
        keys: usize,
        work: impl Fn(&Self) -> Result<T, ClusterError> + Send + 'static,
    ) -> Result<T, ClusterError> {
        if keys <= INLINE_KEYS
            && let Some(outcome) = meander_store::if_cached(|| work(self))
        {
            return outcome;
        }
        self.blocking(work).await
    }

    /// The next chunk of changes, or nothing after the last.
    pub async fn next_chunk(
        self: &Arc<Self>,
        entries: &mut Option<Entries>,
        bytes: usize,
    ) -> Result<Option<Bytes>, ClusterError> {
        let Some(mut open) = entries.take() else { return Ok(None) };
        let fill = move |node: &Self| {
            let mut chunk = Vec::with_capacity(bytes + bytes / 8);
            let done = open.fill(&mut chunk, bytes).map_err(|error| node.store_error(error))?;
            Ok((chunk, (!done).then_some(open)))
        };
        let chunk;
        (chunk, *entries) = self.yielding(fill).await?;
        Ok(Some(chunk.into()))
    }

    /// A store's error, with this node's name on it.
    pub fn store_error(&self, error: meander_store::Error) -> ClusterError {
        from_store_error(error).about(format!("node {}", self.map().node_name(self.id())))
    }
}
