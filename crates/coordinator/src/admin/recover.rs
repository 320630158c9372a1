//! Taking the map back from the nodes, after the only coordinator's disk was lost.
//!
//! A node keeps each map before it acts on it, so the newest map on any node accounts for every write and every
//! dropped copy. Only a node that does not answer could have a newer one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_catalog::{ClusterId, Command, Fault, Map, Version};
use meander_wire::internal::GetMap;
use meander_wire::v1;

use crate::office::Office;

pub async fn recover(office: Arc<Office>, request: v1::RecoverRequest) -> Result<v1::RecoverResponse, Fault> {
    let mut pending: BTreeSet<String> = office.strangers.lock().iter().cloned().chain(request.nodes).collect();
    let (mut newest, mut asked, mut answered) = (Map::default(), BTreeSet::new(), BTreeSet::new());
    while !pending.is_empty() {
        let whole = GetMap::default();
        let calls: Vec<_> =
            pending.iter().map(|address| office.peers.call_within(Duration::from_secs(10), address, &whole)).collect();
        for (address, reply) in pending.iter().zip(join_all(calls).await) {
            let Some(map) = reply.ok().and_then(|reply| Map::default().updated(reply.update)) else { continue };
            if ![ClusterId(0), map.cluster].contains(&newest.cluster) {
                return Err(Fault::conflict(format!(
                    "the node at {address} is of another cluster than the rest: stop it first"
                )));
            }
            answered.insert(address.clone());
            if map.version > newest.version {
                newest = map;
            }
        }
        asked.append(&mut pending);
        pending.extend(newest.nodes().map(|node| node.address.clone()).filter(|address| !asked.contains(address)));
    }
    if newest.version == Version(0) {
        return Err(Fault::conflict(
            "no node with a map has asked to join this coordinator: start the nodes, or give their addresses",
        ));
    }
    let names = |wanted: bool| {
        newest.nodes().filter(|node| answered.contains(&node.address) == wanted).map(|node| node.name.clone()).collect()
    };
    let collections = newest.published().map(|collection| collection.name.clone()).collect();
    let response = v1::RecoverResponse { collections, nodes: names(true), missing_nodes: names(false) };
    let (nodes, command): (Vec<_>, _) =
        (newest.nodes().map(|node| node.id).collect(), Command::Recover(Box::new(newest)));
    office.catalog().map.tried(command.clone())?;
    if request.dry_run {
        return Ok(response);
    }
    if !response.missing_nodes.is_empty() && !request.allow_missing {
        return Err(Fault::conflict(format!(
            "no answer from {}, which may know of later moves: start them, or accept that with --allow-missing",
            response.missing_nodes.join(", ")
        )));
    }
    // The lost coordinator may have granted any of them a lease.
    nodes.into_iter().for_each(|node| office.leases.lock().renew(node, Version(0), office.now()));
    office.announce(command).await?;
    Ok(response)
}
