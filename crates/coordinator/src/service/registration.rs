//! Letting nodes in. A directory is not taken on trust: it may be of another cluster, a second copy of one that is in
//! use, or older than what the node has acknowledged.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, Command, LEASE, Node, PROTOCOL, Version};
use meander_runtime::Instant;
use meander_wire::internal::{JoinClusterRequest, JoinClusterResponse, Member, SalvageRequest, SalvageResponse};

use crate::leader::map_check::WAITING;
use crate::leader::state::LeaderState;

/// A process that renews its lease this long after another asked for its place is alive.
const ALIVE: Duration = Duration::from_secs(2);

pub async fn join(
    leader: Arc<LeaderState>,
    JoinClusterRequest { mut joining, directory, joined, protocol }: JoinClusterRequest,
) -> Result<JoinClusterResponse, ClusterError> {
    meander_rpc::check_address(&joining.address)?;
    let before = leader.catalog();
    if protocol < PROTOCOL && before.map.roster.has_commit_times {
        return Err(ClusterError::conflict(
            "the whole cluster has been upgraded, and takes no node of this earlier release: upgrade the node",
        ));
    }
    match joining.cluster {
        None => {}
        Some(cluster) if cluster == before.map.cluster => {
            leader.check_map(&joining.address, directory.timeline, directory.version)?;
        }
        // It had joined a coordinator that has since recovered the cluster, and has nothing to lose.
        Some(_)
            if directory.is_empty && directory.version < before.map.version && !before.map.collections.is_empty() =>
        {
            joining.cluster = None
        }
        Some(_) => {
            let was_ours = directory.coordinators.contains(&leader.group.address);
            leader.map_check.lock().add_holder(&joining.address, was_ours);
            leader.doubt().filter(|_| was_ours).map_or(Ok(()), |doubt| Err(ClusterError::deferred(doubt)))?;
        }
    }
    // A node that waits asks many times a second, and its refusals need not go through the log.
    let (disk, address, command) = (joining.disk, joining.address.clone(), Command::Join(joining));
    before.map.tried(command.clone())?;
    match before.map.nodes().find(|node| node.disk == disk) {
        Some(member) => {
            await_turn(&leader, member, &address, joined).await?;
            if !leader.expected(member).admits(directory.watermark) {
                rewind(&leader, member, "its directory is an older copy, which lacks acknowledged writes").await?;
            }
        }
        None => *leader.grown.lock() = Some(Instant::now()),
    }
    leader.propose(command).await?;
    let catalog = leader.catalog();
    let node = catalog
        .map
        .nodes()
        .find(|node| node.disk == disk)
        .ok_or_else(|| ClusterError::unavailable("the node was removed as it joined"))?;
    leader.leases.lock().renew(node.id, Version(0), leader.now());
    leader.waiting_nodes.lock().refused.remove(&node.id);
    tracing::info!("node {} joined from {}", node.name, node.address);
    leader.changed.notify_one();
    let member = Member { cluster: catalog.map.cluster, node: node.id, joined: node.joined };
    Ok(JoinClusterResponse { member, generation: leader.expected(node).watermark.generation })
}

pub async fn salvage(leader: Arc<LeaderState>, request: SalvageRequest) -> Result<SalvageResponse, ClusterError> {
    leader.admit_use().await.map_err(ClusterError::deferred)?;
    let catalog = leader.catalog();
    let member = catalog.map.node_named(request.name.as_ref().unwrap_or(&request.address)).map_err(|_| {
        ClusterError::not_found(
            "no node has this name or address: give the one that it had with --name, or empty the directory",
        )
    })?;
    await_turn(&leader, member, &request.address, None).await?;
    if !leader.expected(member).is_open {
        rewind(&leader, member, &request.damage).await?;
    }
    Ok(SalvageResponse { cluster: catalog.map.cluster.0, node: member.id.0, disk: member.disk.0 })
}

/// Refuses a process for as long as the node's earlier one may be running, and for good once that has shown that it is.
async fn await_turn(
    leader: &LeaderState,
    member: &Node,
    address: &str,
    joined: Option<Version>,
) -> Result<(), ClusterError> {
    // Two processes cannot listen at one address. But one that has been displaced knows that another does.
    let is_displaced = joined.is_some_and(|joined| joined < member.joined);
    if !member.up || (member.address == address && !is_displaced) || is_closed_here(&member.address).await {
        return Ok(());
    }
    let mut waiting_nodes = leader.waiting_nodes.lock();
    waiting_nodes.queued.retain(|_, (_, last)| last.elapsed() < WAITING);
    let (first, last) = waiting_nodes.queued.entry(address.into()).or_insert((leader.now(), Instant::now()));
    *last = Instant::now();
    let is_alive = leader.leases.lock().until(member.id) > *first + LEASE + ALIVE;
    if is_alive {
        waiting_nodes.queued.remove(address);
    }
    let Node { name, address, .. } = member;
    if is_alive {
        return Err(ClusterError::conflict(format!(
            "node {name} is running at {address}, on another copy of this directory: to move it, stop that process first; \
             to add a node, start it on an empty directory"
        )));
    }
    Err(ClusterError::deferred(format!(
        "waiting for the lease of the earlier process of node {name}, at {address}, to run out"
    )))
}

/// Whether the address is on this machine, and nothing listens there. From another machine a refusal proves nothing.
async fn is_closed_here(address: &str) -> bool {
    if !address.parse::<SocketAddr>().is_ok_and(|own| own.ip().is_loopback()) {
        return false;
    }
    let connected = tokio::time::timeout(Duration::from_millis(100), meander_runtime::net::connect(address)).await;
    matches!(connected, Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused)
}

/// Has other copies take over from all of a node's, or else refuses it and tells the operator.
async fn rewind(leader: &LeaderState, member: &Node, cause: &str) -> Result<(), ClusterError> {
    let (name, command) = (&member.name, Command::Rewind { node: member.id, lose: false });
    if let Err(error) = leader.catalog().map.tried(command.clone()) {
        let refusal = ClusterError::deferred(format!(
            "node {name} is not let in: {cause}, and {error}. Put the good files back and restart it, or see what \
                 `meander nodes promote {name}` would lose"
        ));
        if leader.waiting_nodes.lock().refused.insert(member.id, (Instant::now(), refusal.clone())).is_none() {
            tracing::error!("{refusal}");
        }
        if member.up {
            leader.propose(Command::Presence { node: member.id, joined: member.joined, up: false }).await?;
        }
        return Err(refusal);
    }
    leader.propose(command).await.map_err(ClusterError::deferred)?;
    tracing::warn!("the copies on node {name} are made again from the others: {cause}");
    Ok(())
}
