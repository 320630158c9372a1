//! What a coordinator knows for one term as leader. None of it outlives the term: the catalog is all that the next
//! leader inherits.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{
    Ancestry, Catalog, ClusterError, CollectionId, CollectionSpec, Command, ExpectedWatermark, LeaseTable, Map, Node,
    NodeId, TimelineId, Version,
};
use meander_rpc::{Identity, Peers};
use meander_runtime::Instant;
use meander_wire::internal::Member;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::cluster_stats::ClusterStats;
use super::failures::Failures;
use super::hook_reports::HookReports;
use super::map_check::MapCheck;
use super::task_batches::TaskBatches;
use super::waiting_nodes::WaitingNodes;
use super::watermarks::Watermarks;
use crate::consensus::Group;

/// How long a call waits for a new leader to hear from a node.
const FIRST_NODE: Duration = Duration::from_secs(1);

pub struct LeaderState {
    pub group: Arc<Group>,
    pub peers: Peers,
    pub term: u64,
    began: Instant,
    pub leases: Mutex<LeaseTable>,
    pub settled: watch::Sender<Version>,
    /// Processes that have given up their lease, whose late heartbeats must not renew it.
    pub left: Mutex<HashSet<Member>>,
    pub map_check: Mutex<MapCheck>,
    pub waiting_nodes: Mutex<WaitingNodes>,
    pub watermarks: Watermarks,
    pub failures: Mutex<Failures>,
    pub hooks: HookReports,
    /// When a new node last joined.
    pub grown: Mutex<Option<Instant>>,
    /// When each hidden collection was last renewed.
    pub loads: Mutex<HashMap<CollectionId, Instant>>,
    pub stats: Mutex<Arc<ClusterStats>>,
    pub batches: TaskBatches,
    /// Tasks commit in turn, so that the skew that each records counts those before it.
    pub committing: tokio::sync::Mutex<()>,
    /// Two coordinators may ask to join at once, and each change must start from the other's result.
    pub changing_voters: tokio::sync::Mutex<()>,
    /// Wakes the balancer.
    pub changed: Notify,
}

impl LeaderState {
    /// `began` is from before the first command of the term, since an earlier leader may have granted leases until then.
    pub fn new(group: Arc<Group>, peers: Peers, term: u64, began: Instant) -> Self {
        Self {
            group,
            peers,
            term,
            began,
            leases: Mutex::new(LeaseTable::new(Duration::ZERO)),
            settled: watch::Sender::default(),
            left: Mutex::default(),
            map_check: Mutex::default(),
            waiting_nodes: Mutex::default(),
            watermarks: Watermarks::default(),
            failures: Mutex::default(),
            hooks: HookReports::default(),
            grown: Mutex::default(),
            loads: Mutex::default(),
            stats: Mutex::default(),
            batches: TaskBatches::default(),
            committing: Default::default(),
            changing_voters: Default::default(),
            changed: Notify::new(),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.group.catalog.borrow().clone()
    }

    /// What a caller may see of the catalog.
    pub fn catalog_for(&self, caller: &Identity) -> Arc<Catalog> {
        let catalog = self.catalog();
        caller.collections().map_or(catalog.clone(), |names| catalog.restricted(names).into())
    }

    /// The time on the clock that leases are counted by.
    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub async fn propose(&self, command: Command) -> Result<Version, ClusterError> {
        self.map_check.lock().admit_change()?;
        if !command.is_in_first_protocol() && !self.catalog().is_upgraded() {
            return Err(ClusterError::conflict(
                "this needs every coordinator to be upgraded, and to have answered since",
            ));
        }
        self.group.propose(command).await
    }

    /// Proposes what an operator or a client asked for, and returns when no node can answer as if it had not been.
    pub async fn announce(&self, command: Command) -> Result<Version, ClusterError> {
        let version = self.propose(command).await?;
        self.await_settled(version).await;
        Ok(version)
    }

    pub async fn await_settled(&self, version: Version) {
        self.changed.notify_one();
        let mut settled = self.settled.subscribe();
        // The change is made either way: a node that is slow to apply it only refuses requests for longer.
        tokio::time::timeout(2 * meander_catalog::LEASE, settled.wait_for(|settled| *settled >= version))
            .await
            .map(drop)
            .ok();
    }

    pub fn settle(&self) {
        let settled = self.leases.lock().settle(&self.catalog().map, self.now());
        self.settled.send_if_modified(|known| settled > *known && std::mem::replace(known, settled) < settled);
    }

    /// See [`MapCheck::check`].
    pub fn check_map(&self, address: &str, timeline: TimelineId, version: Version) -> Result<Ancestry, ClusterError> {
        // The lock comes first, so that the verdict on a map that has just been replaced does not outlive it.
        let mut check = self.map_check.lock();
        check.check(&self.catalog(), address, timeline, version)
    }

    /// Why the map is not to be believed, if there is a reason.
    pub fn doubt(&self) -> Option<ClusterError> {
        let catalog = self.catalog();
        self.map_check.lock().doubt(&catalog)
    }

    /// Admits a call that reads or changes the map, once a node has vouched for it or none is left that could.
    pub async fn admit_use(&self) -> Result<(), ClusterError> {
        let began = Instant::now();
        loop {
            if let Some(doubt) = self.doubt() {
                return Err(doubt);
            }
            let map = &self.catalog().map;
            if self.map_check.lock().is_confirmed || !map.nodes().any(|node| node.up) {
                return Ok(());
            }
            if began.elapsed() > FIRST_NODE {
                return Err(ClusterError::unavailable(
                    "the coordinator has just taken the lead, and has yet to hear from a node",
                ));
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Ends the upgrade if every daemon is known to run this release, and otherwise names one that is not.
    pub async fn end_upgrade(&self) -> Result<(), String> {
        let catalog = self.catalog();
        if catalog.map.roster.has_commit_times {
            return Ok(());
        }
        match catalog.map.nodes().find(|node| !self.watermarks.has_reported(&catalog, node.id)) {
            Some(node) => Err(format!("node {}", node.name)),
            None => self.propose(Command::UseCommitTimes).await.map(drop).map_err(|_| "a coordinator".into()),
        }
    }

    /// Refuses something that the first release would forget, until every daemon is known to run a later one.
    pub async fn require_upgrade(&self, what: &str) -> Result<(), ClusterError> {
        let began = Instant::now();
        while let Err(behind) = self.end_upgrade().await {
            // A daemon that has just started is about to be heard from.
            if began.elapsed() > 2 * FIRST_NODE {
                return Err(ClusterError::conflict(format!(
                    "{what} needs every daemon to be upgraded, and {behind} has yet to show that it is: upgrade and start it"
                )));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Refuses a new collection that asks for more than the first release knows, until the upgrade has ended.
    pub async fn admit_draft(&self, draft: &CollectionSpec) -> Result<(), ClusterError> {
        match (draft.indexes.is_empty(), draft.retention.turns_on()) {
            _ if !draft.sql.is_empty() => self.require_upgrade("a table made by SQL").await,
            (true, false) => Ok(()),
            (false, _) => self.require_upgrade("an index").await,
            (true, true) => self.require_upgrade("keeping changes or expiring features").await,
        }
    }

    /// What a node's directory must have.
    pub fn expected(&self, node: &Node) -> ExpectedWatermark {
        self.watermarks.expected(&self.catalog(), node)
    }

    /// Logs the watermarks that have been heard since the last time, and says whether none is left.
    pub async fn log_watermarks(&self) -> bool {
        let catalog = self.catalog();
        let unlogged = self.watermarks.unlogged(&catalog);
        catalog.is_upgraded() && (unlogged.is_empty() || self.propose(Command::Watermarks(unlogged)).await.is_ok())
    }

    /// The nodes that have been down for longer than the grace time.
    pub fn overdue(&self, map: &Map) -> BTreeSet<NodeId> {
        let (leases, now) = (self.leases.lock(), self.now());
        let down = map.nodes().filter(|node| !node.up).map(|node| node.id);
        down.filter(|node| now.saturating_sub(leases.until(*node)) >= map.settings().grace).collect()
    }
}
