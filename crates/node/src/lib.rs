//! The node daemon: it owns one directory, serves the partitions that the map gives it, and answers for the whole
//! cluster through the gateway. It decides nothing about placement.

mod append;
mod change_log;
mod cluster;
mod config;
mod disk;
mod error;
mod id_directory;
mod read;
mod recovery;
mod replication;
mod routes;
mod state;
mod tasks;
mod upload;
mod verify;

use meander_catalog::{ClusterError, ClusterErrorKind, JoiningNode};
use meander_router::Router;
use meander_rpc::Listener;

pub use crate::config::Config;
use state::{Lease, Node};

/// Runs a node until `stop`, or until the cluster refuses it. `ready` is shown its ports once it listens.
pub async fn run(
    config: Config,
    ready: impl FnOnce(&Listener),
    stop: impl Future<Output = ()>,
) -> Result<(), ClusterError> {
    config.join.iter().try_for_each(|address| meander_rpc::check_address(address))?;
    let opened = match disk::open::open(&config) {
        Err(error) if error.kind != ClusterErrorKind::Damaged => return Err(error),
        opened => opened,
    };
    let (listener, mut stop) = (config.ports.bind().await?, std::pin::pin!(stop));
    ready(&listener);
    let opened = match opened {
        Ok(opened) => Some(opened),
        Err(damage) => disk::open::salvage(&config, &listener, damage, &mut stop).await?,
    };
    let Some(opened) = opened else { return Ok(()) };
    let (name, weight, zone, identity) = (config.name.clone(), config.weight, config.zone.clone(), opened.identity);
    let joining =
        JoiningNode { name, weight, zone, address: listener.address.clone(), disk: identity.disk, cluster: None };

    let (node, jobs) = Node::new(opened, &config);
    let membership = cluster::lease_renewal::start(&node, &config, identity, joining)?;
    let stop = async {
        stop.await;
        node.directory.await_commits().await;
    };
    let lease = node.lease.subscribe();
    let leased = move || Some(*lease.borrow()).filter(Lease::is_held).map(|lease| (lease.node, lease.joined));
    tokio::select! {
        outcome = cluster::reconcile::follow(node.clone()) => outcome,
        () = replication::group_commit::run(node.clone(), jobs) => Ok(()),
        () = recovery::run(node.clone()) => Ok(()),
        () = change_log::trim::run(&node) => Ok(()),
        () = id_directory::expiry::run(&node) => Ok(()),
        () = meander_gateway::run_hooks(Router::new(node.cluster.clone()), leased) => Ok(()),
        outcome = membership.until(listener.serve(routes::routes(&node, &config, &listener), stop)) => outcome,
    }
}
