//! The coordinator daemon: one member of the Raft group that owns the map. Its leader grants the nodes' leases,
//! gathers their volumes, and carries out what the planner decides. No feature passes through it.

mod admin;
mod audit;
mod config;
mod consensus;
mod coordinator;
mod damaged_disk;
mod election;
mod jobs;
mod leader;
mod service;

use std::sync::Arc;

use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_router::{Cluster, Router};
use meander_rpc::{Listener, MapSource, Peers, Routes};

pub use crate::config::Config;
use crate::consensus::Group;
use coordinator::Coordinator;

/// Runs a coordinator until `stop`. `ready` is shown its ports once it listens.
pub async fn run(
    config: Config,
    ready: impl FnOnce(&Listener),
    stop: impl Future<Output = ()>,
) -> Result<(), ClusterError> {
    config.peers.iter().try_for_each(|address| meander_rpc::check_address(address))?;
    let opened = match consensus::Disk::open(&config.data) {
        Err(error) if error.kind != ClusterErrorKind::Damaged => return Err(error),
        opened => opened,
    };
    let (listener, mut stop) = (config.ports.bind().await?, std::pin::pin!(stop));
    let address = listener.address.clone();
    if !config.peers.is_empty() && !config.peers.contains(&address) {
        return Err(ClusterError::invalid(format!("--peers must list this coordinator too, as {address}")));
    }
    ready(&listener);
    let disk = match opened {
        Ok(disk) => Some(disk),
        Err(damage) => damaged_disk::start_over(&config, &listener, damage, &mut stop).await?,
    };
    let Some(disk) = disk else { return Ok(()) };
    let peers = Peers::new(config.ports.access.clone());
    let group = Arc::new(Group::start(disk, address.clone(), peers.clone()).await?);
    let coordinator = Arc::new(Coordinator::new(group.clone(), peers.clone()));

    let mut routes = Routes::default();
    routes.map = MapSource::Coordinator(group.catalog.clone());
    consensus::add_routes(&mut routes, &group);
    service::membership::add_routes(&mut routes, &coordinator);
    service::loading::add_routes(&mut routes, &coordinator);
    admin::add_routes(&mut routes, &coordinator);
    let (router, led) =
        (Router::new(Cluster::with_pushed_map(peers, vec![address], Default::default()).into()), coordinator.clone());
    meander_metrics::add_route(&mut routes, &router);
    let catalog = group.catalog.clone();
    routes.advise_unserved = Some(Box::new(move || name_nodes(&catalog.borrow().map)));
    routes.endpoints.ready_when(move || led.is_ready());
    let lead = async {
        group.form(&config.peers).await?;
        election::run(&coordinator).await
    };
    tokio::select! {
        outcome = listener.serve(routes, stop) => outcome,
        outcome = lead => outcome,
        () = group.warn_while_leaderless() => Ok(()),
    }
}

/// The Python client takes the addresses from after the last words.
fn name_nodes(map: &meander_catalog::Map) -> String {
    let addresses = Vec::from_iter(map.nodes().filter(|node| node.up).take(8).map(|node| &*node.address));
    let start = "this is a coordinator, which serves only administration";
    match addresses.is_empty() {
        true => format!("{start}, and no node is up: start one with `meander node`"),
        false => format!("{start}. Call a node: {}", addresses.join(",")),
    }
}
