//! Ending a rolling upgrade. A coordinator of the first release cannot read the newer commands, so none is logged until
//! every coordinator has said that it can. Writes take commit times once every node has been upgraded too.

use std::time::Duration;

use futures::future::join_all;
use meander_catalog::{Command, PROTOCOL, TimelineId};

use crate::consensus::Group;
use crate::leader::state::LeaderState;

const INTERVAL: Duration = Duration::from_millis(250);

/// Says whether the catalog is upgraded.
pub async fn attempt(group: &Group) -> bool {
    if group.catalog.borrow().is_upgraded() {
        return true;
    }
    let others = group.voters().into_iter().filter(|(_, address)| *address != group.address);
    let speaks = async |(id, address): (u64, String)| {
        group.identify(&address).await.is_ok_and(|own| own.id == id && own.protocol >= PROTOCOL)
    };
    let command = Command::Upgrade { protocol: PROTOCOL, timeline: TimelineId(meander_runtime::random().max(1)) };
    !join_all(others.map(speaks)).await.contains(&false) && group.propose(command).await.is_ok()
}

pub async fn run(leader: &LeaderState) {
    while !(attempt(&leader.group).await && leader.end_upgrade().await.is_ok()) {
        tokio::time::sleep(INTERVAL).await;
    }
}
