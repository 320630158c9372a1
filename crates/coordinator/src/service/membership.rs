//! The nodes' membership: renewing their leases, and handing out the map.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{Ancestry, ClusterError, Command};
use meander_rpc::{Identity, Routes};
use meander_wire::internal::{
    Changed, Done, GetMapRequest, GetMapResponse, HeartbeatRequest, HeartbeatResponse, LeaveRequest, Member,
    ProposeRequest,
};

use super::{hooks, registration};
use crate::audit;
use crate::coordinator::Coordinator;
use crate::leader::state::LeaderState;

/// How long a heartbeat is held for news.
const HOLD: Duration = Duration::from_millis(500);

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    routes.unary(&(coordinator.clone(), Identity::default()), get_map);
    coordinator.serve(routes, registration::join);
    coordinator.serve(routes, registration::salvage);
    coordinator.serve(routes, heartbeat);
    coordinator.serve(routes, leave);
    coordinator.serve_for(routes, propose);
    coordinator.serve(routes, hooks::run_hooks);
}

async fn get_map(
    (coordinator, caller): (Arc<Coordinator>, Identity),
    request: GetMapRequest,
) -> Result<GetMapResponse, ClusterError> {
    let current = match async { coordinator.leader().await?.admit_use().await }.await {
        Err(doubt) if !doubt.is_retryable() => return Err(doubt),
        outcome => outcome.is_ok(),
    };
    Ok(GetMapResponse { update: caller.map_update(&request, &coordinator.group.catalog.borrow().map), current })
}

fn not_a_member() -> ClusterError {
    ClusterError::not_found("this process is not a member of the cluster")
}

/// Whether the member's node is up.
fn recognise(leader: &LeaderState, member: Member) -> Result<bool, ClusterError> {
    let catalog = leader.catalog();
    let node = catalog.map.node(member.node)?;
    if member.cluster != catalog.map.cluster || member.joined != node.joined || leader.left.lock().contains(&member) {
        return Err(not_a_member());
    }
    Ok(node.up)
}

async fn heartbeat(
    leader: Arc<LeaderState>,
    HeartbeatRequest { member, have, applied, settled, timeline, watermark, .. }: HeartbeatRequest,
) -> Result<HeartbeatResponse, ClusterError> {
    let up = recognise(&leader, member)?;
    let address = leader.catalog().map.node(member.node)?.address.clone();
    leader.check_map(&address, timeline, have)?;
    leader.watermarks.record(member, watermark);
    leader.leases.lock().renew(member.node, applied, leader.now());
    if !up {
        leader.propose(Command::Presence { node: member.node, joined: member.joined, up: true }).await?;
        tracing::info!("node {} is back", leader.catalog().map.node_name(member.node));
        leader.changed.notify_one();
    }
    leader.settle();
    let (mut catalog, mut known) = (leader.group.catalog.clone(), leader.settled.subscribe());
    tokio::select! {
        _ = catalog.wait_for(|catalog| catalog.map.version > have) => {}
        _ = known.wait_for(|known| *known > settled) => {}
        () = tokio::time::sleep(HOLD) => {}
    }
    leader.batches.released().await;
    let (settled, catalog) = (*known.borrow(), leader.catalog());
    // The map may have been recovered meanwhile. A node that is not in it would drop every partition on seeing it.
    recognise(&leader, member)?;
    let abandoned = catalog.descent(timeline, have) == Ancestry::Abandoned;
    Ok(HeartbeatResponse {
        update: (catalog.map.version > have).then(|| catalog.map.update_for(member.cluster, have)),
        settled,
        abandoned,
    })
}

async fn leave(
    leader: Arc<LeaderState>,
    LeaveRequest { member, watermark }: LeaveRequest,
) -> Result<Done, ClusterError> {
    recognise(&leader, member)?;
    leader.left.lock().insert(member);
    leader.watermarks.record(member, watermark);
    leader.log_watermarks().await;
    leader.leases.lock().surrender(member.node, leader.now());
    leader.propose(Command::Presence { node: member.node, joined: member.joined, up: false }).await?;
    tracing::info!("node {} has stopped", leader.catalog().map.node_name(member.node));
    Ok(Done {})
}

async fn propose(
    leader: Arc<LeaderState>,
    caller: Identity,
    ProposeRequest { cluster, command }: ProposeRequest,
) -> Result<Changed, ClusterError> {
    if cluster != leader.catalog().map.cluster {
        return Err(ClusterError::unavailable("the coordinator does not have this node's cluster"));
    }
    match command {
        Command::Widen { .. } | Command::Evict { .. } => {}
        Command::KeepVersions { .. } => leader.require_upgrade("a version or an edit").await?,
        Command::Declare { .. } => leader.require_upgrade("a table made by SQL").await?,
        _ => return Err(ClusterError::invalid("a node may not propose this command")),
    }
    leader.admit_use().await.map_err(ClusterError::unavailable)?;
    let version = match &command {
        // The caller's next statement may go to any node.
        Command::Declare { declaration, .. } if declaration.only_takes_serials() => leader.announce(command).await?,
        Command::Declare { collection, .. } => {
            let name = leader.catalog().map.collection(*collection)?.name.clone();
            audit::logged(&caller, "DeclareTable", name, leader.announce(command)).await?
        }
        _ => leader.propose(command).await?,
    };
    Ok(Changed { version })
}
