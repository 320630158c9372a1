//! Telling the coordinator this node's volumes and health.

use std::sync::Arc;

use meander_catalog::{Fault, TableId};
use meander_wire::internal::{Report, Reported};

use crate::chores::unaudited;
use crate::node::Node;

pub async fn report(node: Arc<Node>, request: Report) -> Result<Reported, Fault> {
    node.map_at(request.version).await?;
    node.blocking(move |node| gather(node, request.leftovers)).await
}

fn gather(node: &Node, with_leftovers: bool) -> Result<Reported, Fault> {
    let (id, known) = (node.id(), node.map());
    let (full, tidy) = (node.store.is_full(), node.store.is_tidy() && unaudited(node, &known).is_empty());
    let usage = std::mem::take(&mut *node.usage.lock());
    let mut reported = Reported {
        sizes: Vec::new(),
        damaged: Vec::new(),
        full,
        release: meander_rpc::RELEASE.into(),
        tidy,
        usage,
        leftovers: Vec::new(),
    };
    let damaged = node.store.damaged();
    for table in known.tables.keys().copied() {
        let (map, view) = node.pin(table);
        let partitions = map.tables.get(&table).into_iter().flat_map(|table| table.partitions());
        for partition in partitions.filter(|partition| partition.nodes.contains(&id)) {
            let digest = view.digest(&partition.range);
            if !view.holds(&partition.range)
                || damaged.iter().any(|(own, range)| TableId(*own) == table && range.meets(&partition.range))
            {
                reported.damaged.push((table, partition.id));
            }
            if let Some(digest) = digest.filter(|_| partition.primary() == id) {
                reported.sizes.push((partition.id, digest.into()));
                reported.tidy &= view.marks(&partition.range).is_empty();
            }
        }
    }
    if with_leftovers {
        let files = node.store.leftovers().map_err(|error| node.fault(error))?;
        reported.leftovers.extend(files.iter().map(|file| file.display().to_string()));
        let _shape = node.shape.read();
        let map = node.map();
        for table in node.store.tables().into_iter().map(TableId) {
            let is_wanted = |range| match map.tables.get(&table) {
                Some(partitions) => partitions.meeting(range).iter().all(|partition| partition.is_kept_by(id)),
                None => map.collections.contains_key(&table.collection()),
            };
            let view = node.store.pin(table.0);
            let strays = view.replicas().filter(|(range, _)| !is_wanted(range));
            reported
                .leftovers
                .extend(strays.map(|(_, digest)| {
                    format!("a copy of {} features that the map does not give it", digest.features)
                }));
        }
    }
    Ok(reported)
}
