//! What a crash leaves for a primary to put right: unfinished writes, and backups that differ by an unacknowledged one.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_catalog::{Map, PartitionId, TableId};

use crate::commit::submit;
use crate::directory;
use crate::node::Node;
use crate::stage::Request;

const INTERVAL: Duration = Duration::from_millis(250);

/// What fails here is tried again in the next turn.
pub async fn run(node: Arc<Node>) {
    let sweep = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            if let Err(fault) = directory::sweep(&node).await {
                tracing::debug!("an unfinished write has to wait: {fault}");
            }
        }
    };
    let audit = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let due = unaudited(&node, &node.map());
            join_all(due.into_iter().map(|(table, id)| submit(&node, Request::Audit(table, id)))).await;
        }
    };
    tokio::join!(sweep, audit);
}

/// Partitions whose backups are all up and have not been compared with this primary in the present epoch.
pub fn unaudited(node: &Node, map: &Map) -> Vec<(TableId, PartitionId)> {
    let id = node.id();
    let led: Vec<_> =
        map.partitions().filter(|(_, partition)| partition.primary() == id && partition.nodes.len() > 1).collect();
    let ids: HashSet<PartitionId> = led.iter().map(|(_, partition)| partition.id).collect();
    let mut audited = node.audited.lock();
    audited.retain(|id, _| ids.contains(id));
    let due = led.into_iter().filter(|(_, partition)| {
        audited.get(&partition.id) != Some(&partition.epoch) && partition.nodes.iter().all(|node| map.is_up(*node))
    });
    due.map(|(table, partition)| (table, partition.id)).collect()
}
