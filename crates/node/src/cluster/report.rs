//! Telling the coordinator this node's volumes and health.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use meander_catalog::{ClusterError, Map, NodeId, TableId};
use meander_store::View;
use meander_wire::internal::{IndexReport, ReportRequest, ReportResponse};

use crate::change_log::size_without_rows;
use crate::replication::anti_entropy::unaudited;
use crate::state::Node;

/// How long a report waits for the writes that are under way.
const COMMITS: Duration = Duration::from_millis(300);

fn failing_jobs(node: &Node) -> Vec<String> {
    let compaction = node.store.compaction_failure().map(|cause| format!("compact recent writes into files: {cause}"));
    let sweep = node.health.lock().sweep_failure.as_ref().map(|cause| format!("finish interrupted writes: {cause}"));
    let shape =
        node.is_unreconciled.load(Ordering::SeqCst).then(|| "follow the map: its disk has no room at all".into());
    [compaction, sweep, shape].into_iter().flatten().collect()
}

/// A damaged copy is left out, since it is to be replaced rather than written again.
fn index_reports(map: &Map, view: &View, table: TableId, node: NodeId) -> Vec<IndexReport> {
    let held = map.collection(table.collection()).ok().zip(map.table(table).ok()).filter(|_| !table.is_directory());
    let Some((collection, partitions)) = held else { return Vec::new() };
    let report = |field: u32| {
        let property = collection.fields[field as usize].name.clone();
        let mut report = IndexReport { table, property, features: 0, waiting: 0, bytes: 0 };
        for partition in
            partitions.partitions().iter().filter(|own| own.nodes.contains(&node) && !view.is_damaged(&own.range))
        {
            let state = view.index_state(&partition.range, collection.stored_position(field));
            report.features += state.features;
            report.waiting += state.waiting;
            report.bytes += if partition.primary() == node { state.bytes } else { 0 };
        }
        report
    };
    collection.indexes.positions(&collection.fields).into_iter().map(report).collect()
}

pub async fn report(node: Arc<Node>, request: ReportRequest) -> Result<ReportResponse, ClusterError> {
    node.map_at(request.version).await?;
    if request.is_awaited {
        node.store.hurry_compaction();
    }
    tokio::time::timeout(COMMITS, await_commits(&node)).await.ok();
    node.blocking(move |node| gather(node, request.leftovers)).await
}

/// A feature that moves has two copies until its write has committed, which may be after it was acknowledged.
async fn await_commits(node: &Node) {
    let (map, id) = (node.map(), node.id());
    let now = node.clock.visible(map.version);
    for (table, partitions) in map.tables.iter().filter(|(table, _)| !table.is_directory()) {
        let is_prepared = |view: View| {
            let led = partitions.partitions().iter().filter(|partition| partition.primary() == id);
            led.flat_map(|partition| view.marks_in(&partition.range)).any(|(_, mark)| mark.since <= now)
        };
        while is_prepared(node.store.pin(table.0)) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

fn gather(node: &Node, with_leftovers: bool) -> Result<ReportResponse, ClusterError> {
    let (id, known) = (node.id(), node.map());
    let (space, mut health) = (node.store.space(), node.health.lock());
    let (room, full) = (health.room(space), space.free < space.headroom || node.is_unreconciled.load(Ordering::SeqCst));
    let is_deciding = health.short_since.is_some() && room.excess == 0;
    drop(health);
    let tidy = node.store.is_tidy() && !is_deciding && unaudited(node, &known).is_empty();
    let quarantined = node.store.quarantined().iter().map(ToString::to_string).collect();
    let usage = std::mem::take(&mut *node.usage.lock());
    let mut reported = ReportResponse {
        sizes: Vec::new(),
        damaged: Vec::new(),
        full,
        release: meander_rpc::RELEASE.into(),
        tidy,
        usage,
        leftovers: Vec::new(),
        room: Some(room),
        indexes: Vec::new(),
        failing: failing_jobs(node),
        quarantined,
    };
    for table in known.tables.keys().copied() {
        let (map, view) = node.pin(table);
        reported.indexes.extend(index_reports(&map, &view, table, id));
        let partitions = map.tables.get(&table).into_iter().flat_map(|table| table.partitions());
        for partition in partitions.filter(|partition| partition.nodes.contains(&id)) {
            let digest = view.digest(&partition.range);
            if !view.holds(&partition.range)
                || view.is_damaged(&partition.range)
                || node.comparisons.is_behind(table, partition)
            {
                reported.damaged.push((table, partition.id));
            }
            if let Some(digest) = digest.filter(|_| partition.primary() == id) {
                reported.sizes.push((partition.id, size_without_rows(&map, &view, table, &partition.range, digest)));
                reported.tidy &= view.marks(&partition.range).is_empty();
            }
        }
    }
    if with_leftovers {
        let files = node.store.leftovers().map_err(|error| node.store_error(error))?;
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
