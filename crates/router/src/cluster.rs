//! A process's view of a cluster: connections, and a copy of the map that is brought up to date on demand.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use meander_catalog::{
    ClusterError, ClusterErrorKind, ClusterId, Collection, Map, NodeId, PartitionId, TableId, Version,
};
use meander_rpc::{ForCaller, Identity, Peers};
use meander_wire::internal::GetMapRequest;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::RetryPolicy;
use crate::feed::zones::ZoneCache;
use crate::read::suspects::Suspects;
use crate::write::fencing::FencingTerm;

const MAP_TIMEOUT: Duration = Duration::from_secs(3);
/// A source of the map that has not answered by now is joined by the next.
const HEDGE: Duration = Duration::from_millis(200);
/// How often the map is fetched while a node is silent.
const POLL: Duration = Duration::from_millis(100);
/// How many nodes are tried as sources of the map, after the seeds and the coordinators.
const NODE_SOURCES: usize = 8;

pub struct Cluster {
    pub peers: Peers,
    pub(crate) seeds: Arc<[String]>,
    /// Whom a node uses it for. Its map has only what that one may see.
    caller: Identity,
    map: watch::Sender<Arc<Map>>,
    /// In a node the map comes with its lease, and is not fetched.
    pub(crate) is_pushed: bool,
    /// Who last gave a current map, and who last answered for the leader.
    source: Mutex<Option<String>>,
    pub(crate) leader: Arc<Mutex<Option<String>>>,
    pub(crate) fencing: Arc<FencingTerm>,
    pub(crate) zones: Arc<ZoneCache>,
    pub(crate) suspects: Arc<Suspects>,
}

impl ForCaller for Cluster {
    fn for_caller(&self, caller: &Identity) -> Self {
        Self {
            peers: self.peers.for_caller(caller),
            seeds: self.seeds.clone(),
            caller: caller.clone(),
            map: self.map.clone(),
            is_pushed: self.is_pushed,
            source: Mutex::default(),
            leader: self.leader.clone(),
            fencing: self.fencing.clone(),
            zones: self.zones.clone(),
            suspects: self.suspects.clone(),
        }
    }
}

impl Cluster {
    /// One whose map is whatever its owner sends to `map`.
    pub fn with_pushed_map(peers: Peers, seeds: Vec<String>, map: watch::Sender<Arc<Map>>) -> Self {
        Self {
            peers,
            seeds: seeds.into(),
            caller: Identity::default(),
            map,
            is_pushed: true,
            source: Mutex::default(),
            leader: Arc::default(),
            fencing: FencingTerm::new().into(),
            zones: Arc::default(),
            suspects: Arc::default(),
        }
    }

    pub async fn connect(peers: Peers, seeds: Vec<String>) -> Result<Self, ClusterError> {
        seeds.iter().try_for_each(|seed| meander_rpc::check_address(seed))?;
        let cluster = Self { is_pushed: false, ..Self::with_pushed_map(peers, seeds, watch::Sender::default()) };
        let mut retry_policy = RetryPolicy::default();
        retry_policy.is_exhausted(true);
        loop {
            match cluster.refresh(Version(0), None).await {
                Ok(_) => return Ok(cluster),
                // The coordinator has no map to give, but takes the calls that tell of that and mend it.
                Err(error) if error.kind == ClusterErrorKind::Damaged => return Ok(cluster),
                Err(error) if !error.is_retryable() => return Err(error),
                Err(error) if retry_policy.is_exhausted(true) => {
                    return Err(error.about(format!("cannot reach a cluster at {}", cluster.seeds.join(", "))));
                }
                Err(_) => retry_policy.pause().await,
            }
        }
    }

    pub fn map(&self) -> Arc<Map> {
        let map = self.map.borrow().clone();
        self.caller.restrict(&map).unwrap_or(map)
    }

    pub fn caller(&self) -> &Identity {
        &self.caller
    }

    /// A map of at least this version.
    pub async fn map_at(&self, version: Version) -> Result<Arc<Map>, ClusterError> {
        let mut retry_policy = RetryPolicy::default();
        while self.map().version < version {
            let refreshed = self.refresh(version, None).await;
            if self.map().version < version {
                if retry_policy.is_exhausted(false) {
                    return Err(refreshed
                        .err()
                        .unwrap_or(ClusterError::unavailable("no daemon has the cluster's latest map")));
                }
                retry_policy.pause().await;
            }
        }
        Ok(self.map())
    }

    /// Finds a collection, looking at the cluster's own map before it says that there is none.
    pub async fn collection(&self, name: &str) -> Result<(Arc<Map>, Arc<Collection>), ClusterError> {
        let find = |map: Arc<Map>| map.collection_named(name).cloned().map(|collection| (map, collection));
        self.confirm_refusal(find, || format!("has no collection {name:?}")).await
    }

    /// Reads something from the map, and fails only by a map that is known to be current. `lack` says what an old one lacks.
    pub(crate) async fn confirm_refusal<T>(
        &self,
        read: impl Fn(Arc<Map>) -> Result<T, ClusterError>,
        lack: impl Fn() -> String,
    ) -> Result<T, ClusterError> {
        if let Ok(found) = read(self.map()) {
            return Ok(found);
        }
        let mut retry_policy = RetryPolicy::default();
        loop {
            let is_current = self.refresh(Version(0), None).await?;
            let outcome = read(self.map());
            if is_current || outcome.is_ok() {
                return outcome;
            }
            if retry_policy.is_exhausted(false) {
                let why = "no coordinator is leading the cluster, and the last map that could be had";
                return Err(ClusterError::unavailable(format!("{why} {}", lack())));
            }
            retry_policy.pause().await;
        }
    }

    /// Fetches the map, from `first` if it answers, and says whether it is known to be current.
    pub async fn refresh(&self, wanted: Version, first: Option<&str>) -> Result<bool, ClusterError> {
        if self.is_pushed {
            let mut map = self.map.subscribe();
            tokio::time::timeout(HEDGE, map.wait_for(|map| map.version >= wanted)).await.map(drop).ok();
            return Ok(true);
        }
        let mut asked: Vec<String> = Vec::new();
        let mut pending = FuturesUnordered::new();
        let mut outcome = Err(ClusterError::invalid("no address of a cluster was given"));
        loop {
            if let Some(source) = self.sources(first).into_iter().find(|source| !asked.contains(source)) {
                asked.push(source.clone());
                pending.push(self.fetch(source, wanted));
            }
            match tokio::time::timeout(HEDGE, pending.next()).await {
                Ok(None) => return outcome,
                Ok(Some(Ok(true))) => return Ok(true),
                // That the coordinator has lost its map says more than any other answer.
                Ok(Some(_)) if matches!(outcome, Err(ClusterError { kind: ClusterErrorKind::Damaged, .. })) => {}
                Ok(Some(Err(error))) if error.kind == ClusterErrorKind::Damaged => outcome = Err(error),
                Ok(Some(Ok(false))) => outcome = Ok(false),
                Ok(Some(Err(error))) => outcome = outcome.or(Err(error)),
                Err(_) => {}
            }
        }
    }

    /// Fetches the map if that is quick.
    pub(crate) async fn refresh_briefly(&self) {
        tokio::time::timeout(HEDGE, self.refresh(Version(0), None)).await.ok();
    }

    /// The address of any node that has just said that it is serving.
    pub(crate) async fn answering_node(&self) -> Result<String, ClusterError> {
        let mut retry_policy = RetryPolicy::default();
        loop {
            let mut nodes = Vec::from_iter(self.map().nodes().filter(|node| node.up).map(|node| node.address.clone()));
            let first = meander_runtime::random() as usize % nodes.len().max(1);
            nodes.rotate_left(first);
            for address in nodes {
                if self.fetch(address.clone(), Version(0)).await.unwrap_or(false) {
                    return Ok(address);
                }
            }
            if retry_policy.is_exhausted(false) {
                return Err(ClusterError::unavailable("no node of the cluster is serving"));
            }
            retry_policy.pause().await;
            self.refresh(Version(0), None).await?;
        }
    }

    fn sources(&self, first: Option<&str>) -> Vec<String> {
        let map = self.map();
        let nodes = map.nodes().filter(|node| node.up).map(|node| node.address.clone()).take(NODE_SOURCES);
        let known = self.seeds.iter().chain(&map.roster.coordinators).cloned().chain(nodes);
        first.map(String::from).into_iter().chain(self.source.lock().clone()).chain(known).collect()
    }

    async fn fetch(&self, source: String, wanted: Version) -> Result<bool, ClusterError> {
        let held = self.map();
        let request = GetMapRequest { cluster: held.cluster, have: held.version, wanted, timeline: held.timeline };
        let reply = self.peers.call_within(MAP_TIMEOUT, &source, &request).await?;
        // An address in an old map may have passed to another cluster. Only the caller's own addresses can say so.
        let foreign = reply.update.cluster != held.cluster;
        if reply.update.cluster == ClusterId(0)
            || (foreign && held.cluster != ClusterId(0) && !(reply.current && self.seeds.contains(&source)))
        {
            return Err(ClusterError::unavailable(format!("the daemon at {source} has yet to join the cluster")));
        }
        let current = reply.current && reply.update.version >= wanted;
        // A node keeps what its map says it has, so a map that was restricted for a caller must never become that.
        if !self.is_pushed {
            self.map.send_if_modified(|map| map.updated(reply.update).map(|newer| *map = Arc::new(newer)).is_some());
        }
        if current {
            *self.source.lock() = Some(source);
        }
        Ok(current)
    }

    /// Gets ready to try again after `node` answered with `error`, or gives the error back if that is of no use.
    /// It was asked as a primary in `table`, or else for what any node can do.
    pub async fn recover(
        &self,
        retry_policy: &mut RetryPolicy,
        routed: &Map,
        node: NodeId,
        table: Option<TableId>,
        error: ClusterError,
    ) -> Result<(), ClusterError> {
        if !error.is_retryable() {
            return Err(error);
        }
        // A failed refresh leaves the old map, with which the next try fails and says why.
        if let ClusterErrorKind::Stale(version) = error.kind {
            if self.map().version < version {
                self.refresh(version, routed.node(node).ok().map(|node| node.address.as_str())).await.ok();
            }
        } else {
            tokio::time::timeout(retry_policy.left().max(HEDGE), self.refresh(Version(0), None)).await.ok();
        }
        let map = self.map();
        let changed = map.version > routed.version;
        if retry_policy.is_exhausted(!changed && !map.is_up(node)) {
            return Err(ClusterError::unavailable(error));
        }
        if !changed {
            retry_policy.pause().await;
        }
        if let Some(table) = table.filter(|_| error.kind == ClusterErrorKind::Unavailable)
            && !self.await_failover(retry_policy, routed, table, node).await
        {
            return Err(error);
        }
        Ok(())
    }

    /// Waits until a node answers or others have taken over from it, and says whether either came in time. A call to a
    /// node that is paused or cut off takes seconds to fail, so it is not worth making again before then.
    async fn await_failover(&self, retry_policy: &mut RetryPolicy, routed: &Map, table: TableId, node: NodeId) -> bool {
        let Ok(address) = routed.node(node).map(|node| &node.address) else { return true };
        let probe = GetMapRequest { cluster: routed.cluster, have: routed.version, ..GetMapRequest::default() };
        let rerouted = async {
            while !is_rerouted(routed, &self.map(), table, node) {
                if retry_policy.is_exhausted(!self.map().is_up(node)) {
                    return false;
                }
                tokio::time::sleep(POLL).await;
                self.refresh(Version(0), None).await.ok();
            }
            true
        };
        // A refusal counts too: the call's own will be as prompt, and says more.
        tokio::select! {
            biased;
            rerouted = rerouted => rerouted,
            _ = self.peers.call(address, &probe) => true,
        }
    }
}

/// Whether what went to a node by the map `routed` may go to another process by `map`.
fn is_rerouted(routed: &Map, map: &Map, table: TableId, node: NodeId) -> bool {
    let led = |map: &Map| {
        map.table(table).map_or(0, |table| table.partitions().iter().filter(|own| own.primary() == node).count())
    };
    let joined = |map: &Map| map.node(node).ok().map(|node| node.joined);
    map.version > routed.version && (joined(map) != joined(routed) || led(map) != led(routed) || led(map) == 0)
}

/// Says in a node's error which partitions it keeps from being used.
pub(crate) fn unreachable(
    map: &Map,
    table: TableId,
    node: NodeId,
    partitions: &[PartitionId],
    error: ClusterError,
) -> ClusterError {
    let Some(first) = partitions.first() else { return error };
    let others = match partitions.len() {
        1 => String::new(),
        count => format!(" (and {} more)", count - 1),
    };
    let state = if map.is_up(node) { "" } else { ", which is down" };
    error.about(format!("{}{others} on node {}{state}", map.describe(table, *first), map.node_name(node)))
}
