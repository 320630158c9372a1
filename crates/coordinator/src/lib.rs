//! The coordinator daemon: one member of the Raft group that owns the map. Its leader grants the nodes' leases,
//! gathers their volumes, and carries out what the planner decides. No feature passes through it.

mod admin;
mod balancer;
mod consensus;
mod executor;
mod indexer;
mod loading;
mod members;
mod office;
mod survey;

use std::path::PathBuf;
use std::sync::Arc;

use meander_catalog::Fault;
use meander_client::Client;
use meander_client::internal::Cluster;
use meander_rpc::{Listener, Peers, Ports, Routes};

use crate::consensus::Group;
use crate::office::Coordinator;

/// How a coordinator is started.
#[derive(Clone)]
pub struct Config {
    pub data: PathBuf,
    pub ports: Ports,
    /// Every coordinator's address, this one's included; none for a group of one.
    pub peers: Vec<String>,
}

/// Runs a coordinator until `stop`. `ready` is shown its ports once it listens.
pub async fn run(config: Config, ready: impl FnOnce(&Listener), stop: impl Future<Output = ()>) -> Result<(), Fault> {
    config.peers.iter().try_for_each(|address| meander_rpc::check_address(address))?;
    let disk = consensus::Disk::open(&config.data)?;
    let listener = config.ports.bind().await?;
    let address = listener.address.clone();
    if !config.peers.is_empty() && !config.peers.contains(&address) {
        return Err(Fault::invalid(format!("--peers must list this coordinator too, as {address}")));
    }
    let peers = Peers::new(config.ports.access.clone());
    let group = Arc::new(Group::start(disk, address.clone(), peers.clone()).await?);
    let coordinator = Arc::new(Coordinator::new(group.clone(), peers.clone()));

    let mut routes = Routes::default();
    consensus::add_routes(&mut routes, &group);
    members::add_routes(&mut routes, &coordinator);
    loading::add_routes(&mut routes, &coordinator);
    admin::add_routes(&mut routes, &coordinator);
    let (client, led) = (Client::over(Cluster::fed(peers, vec![address], Default::default()).into()), group.clone());
    meander_gateway::add_metrics(&mut routes, &client);
    routes.pages.ready_when(move || led.has_leader());
    ready(&listener);
    let lead = async {
        group.form(&config.peers).await?;
        coordinator.lead_when_elected().await
    };
    tokio::select! {
        outcome = listener.serve(routes, stop) => outcome,
        outcome = lead => outcome,
    }
}
