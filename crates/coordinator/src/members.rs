//! The nodes' membership: joining, leases, noticing who is gone, and handing out the map.

use std::sync::Arc;
use std::time::{Duration, Instant};

use meander_catalog::{Command, Fault, LEASE, Version};
use meander_rpc::Routes;
use meander_wire::internal::{Changed, Done, GetMap, Heartbeat, Join, Leave, MapReply, Member, Propose, Renewed};

use crate::office::{Coordinator, Office};

/// How long a heartbeat is held for news.
const HOLD: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);
/// A leader that has not looked for this long was itself stalled, and may have heartbeats waiting.
const STALL: Duration = Duration::from_secs(1);
const STRANGERS: usize = 4096;

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    routes.unary(coordinator, get_map);
    coordinator.serve(routes, join);
    coordinator.serve(routes, heartbeat);
    coordinator.serve(routes, leave);
    coordinator.serve(routes, propose);
}

async fn get_map(coordinator: Arc<Coordinator>, request: GetMap) -> Result<MapReply, Fault> {
    let current = coordinator.office().await.is_ok();
    Ok(MapReply { update: coordinator.group.catalog.borrow().map.update_for(request.cluster, request.have), current })
}

async fn join(office: Arc<Office>, Join { applicant }: Join) -> Result<Member, Fault> {
    meander_rpc::check_address(&applicant.address)?;
    let before = office.catalog();
    if applicant.cluster.is_some_and(|cluster| cluster != before.map.cluster)
        && office.strangers.lock().len() < STRANGERS
    {
        office.strangers.lock().insert(applicant.address.clone());
    }
    // A node that waits asks many times a second, and its refusals need not go through the log.
    let (disk, command) = (applicant.disk, Command::Join(applicant));
    before.map.tried(command.clone())?;
    if !before.map.nodes().any(|node| node.disk == disk) {
        *office.grown.lock() = Some(Instant::now());
    }
    office.propose(command).await?;
    let catalog = office.catalog();
    let node = catalog
        .map
        .nodes()
        .find(|node| node.disk == disk)
        .ok_or_else(|| Fault::unavailable("the node was removed as it joined"))?;
    office.leases.lock().renew(node.id, Version(0), office.now());
    tracing::info!("node {} joined from {}", node.name, node.address);
    office.changed.notify_one();
    Ok(Member { cluster: catalog.map.cluster, node: node.id, joined: node.joined })
}

/// Whether the member's node is up.
fn recognise(office: &Office, member: Member) -> Result<bool, Fault> {
    let catalog = office.catalog();
    let node = catalog.map.node(member.node)?;
    if member.cluster != catalog.map.cluster || member.joined != node.joined || office.left.lock().contains(&member) {
        return Err(Fault::not_found("this process is not a member of the cluster"));
    }
    Ok(node.up)
}

async fn heartbeat(
    office: Arc<Office>,
    Heartbeat { member, have, applied, settled }: Heartbeat,
) -> Result<Renewed, Fault> {
    let up = recognise(&office, member)?;
    office.leases.lock().renew(member.node, applied, office.now());
    if !up {
        office.propose(Command::Presence { node: member.node, joined: member.joined, up: true }).await?;
        tracing::info!("node {} is back", office.catalog().map.node_name(member.node));
        office.changed.notify_one();
    }
    office.settle();
    let (mut catalog, mut known) = (office.group.catalog.clone(), office.settled.subscribe());
    tokio::select! {
        _ = catalog.wait_for(|catalog| catalog.map.version > have) => {}
        _ = known.wait_for(|known| *known > settled) => {}
        () = tokio::time::sleep(HOLD) => {}
    }
    let (settled, catalog) = (*known.borrow(), office.catalog());
    Ok(Renewed { update: (catalog.map.version > have).then(|| catalog.map.update_for(member.cluster, have)), settled })
}

async fn leave(office: Arc<Office>, Leave { member }: Leave) -> Result<Done, Fault> {
    recognise(&office, member)?;
    office.left.lock().insert(member);
    office.leases.lock().surrender(member.node, office.now());
    office.propose(Command::Presence { node: member.node, joined: member.joined, up: false }).await?;
    tracing::info!("node {} has stopped", office.catalog().map.node_name(member.node));
    Ok(Done {})
}

async fn propose(office: Arc<Office>, Propose { cluster, command }: Propose) -> Result<Changed, Fault> {
    if cluster != office.catalog().map.cluster {
        return Err(Fault::unavailable("the coordinator does not have this node's cluster"));
    }
    if !matches!(command, Command::Widen { .. } | Command::Evict { .. }) {
        return Err(Fault::invalid("a node may only widen a reach or evict a backup"));
    }
    Ok(Changed { version: office.propose(command).await? })
}

/// Keeps the settled version and the list of coordinators current, and marks nodes down when their leases run out.
pub async fn watch(office: &Office) {
    let settle = async {
        loop {
            office.settle();
            tokio::time::sleep(TICK).await;
        }
    };
    let presence = async {
        let mut deaf_until = Instant::now();
        loop {
            let slept = Instant::now();
            tokio::time::sleep(TICK).await;
            if slept.elapsed() > STALL {
                deaf_until = Instant::now() + 2 * STALL;
            }
            // Silence says nothing of a node while this coordinator could not have answered it.
            if update_presence(office, Instant::now() >= deaf_until).await.is_err() {
                deaf_until = Instant::now() + LEASE / 2;
            }
        }
    };
    tokio::join!(settle, presence);
}

async fn update_presence(office: &Office, listening: bool) -> Result<(), Fault> {
    let catalog = office.catalog();
    let mut coordinators: Vec<String> = office.group.seats().into_values().collect();
    coordinators.sort();
    if coordinators != catalog.map.roster.coordinators {
        office.propose(Command::Seat { coordinators }).await?;
    }
    let is_silent = |node| office.leases.lock().until(node) <= office.now();
    for node in catalog.map.nodes().filter(|node| listening && node.up && is_silent(node.id)) {
        office.group.confirm(office.term).await?;
        if is_silent(node.id) {
            office.propose(Command::Presence { node: node.id, joined: node.joined, up: false }).await?;
            tracing::warn!("node {} is down: its lease has run out", node.name);
            office.changed.notify_one();
        }
    }
    Ok(())
}
