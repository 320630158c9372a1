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
use meander_rpc::{Access, Listener, Peers, Routes};

use crate::consensus::Group;
use crate::office::Coordinator;

/// How a coordinator is started.
#[derive(Clone)]
pub struct Config {
    pub data: PathBuf,
    pub listen: String,
    pub advertise: Option<String>,
    /// Every coordinator's address, this one's included; none for a group of one.
    pub peers: Vec<String>,
    pub access: Access,
}

/// Runs a coordinator until `stop`. `ready` is told its address once it listens.
pub async fn run(config: Config, ready: impl FnOnce(&str), stop: impl Future<Output = ()>) -> Result<(), Fault> {
    config.peers.iter().try_for_each(|address| meander_rpc::check_address(address))?;
    let disk = consensus::Disk::open(&config.data)?;
    let listener = Listener::bind(&config.listen).await?;
    let address = listener.advertised(config.advertise.as_deref())?;
    if !config.peers.is_empty() && !config.peers.contains(&address) {
        return Err(Fault::invalid(format!("--peers must list this coordinator too, as {address}")));
    }
    let peers = Peers::new(config.access.clone());
    let group = Arc::new(Group::start(disk, address.clone(), peers.clone()).await?);
    let coordinator = Arc::new(Coordinator::new(group.clone(), peers));

    let mut routes = Routes::default();
    consensus::add_routes(&mut routes, &group);
    members::add_routes(&mut routes, &coordinator);
    loading::add_routes(&mut routes, &coordinator);
    admin::add_routes(&mut routes, &coordinator);
    ready(&address);
    let lead = async {
        group.form(&config.peers).await?;
        coordinator.lead_when_elected().await
    };
    tokio::select! {
        outcome = listener.serve(routes, config.access) => outcome,
        outcome = lead => outcome,
        () = stop => Ok(()),
    }
}
