//! The state of the cluster, and what an operator should know about it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;
use meander_balance::{holdings, skew};
use meander_catalog::{ClusterError, CollectionState, NodeId, Partition, TaskKind};
use meander_rpc::Identity;
use meander_wire::v1;

use super::balance::outlook;
use super::collections::describe;
use crate::leader::cluster_stats::ClusterStats;
use crate::leader::state::LeaderState;

/// The most notes of one kind about one daemon.
const SHOWN: usize = 5;

pub async fn status(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::StatusRequest,
) -> Result<v1::StatusResponse, ClusterError> {
    // Only for the wait, so that a new leader does not speak before it knows whether its map is old.
    leader.admit_use().await.ok();
    let (stats, (coordinators, quarantined)) = tokio::join!(leader.collect_stats(false), coordinators(&leader));
    let (doubt, mut failing) = (leader.doubt(), leader.failures.lock().persistent());
    let stats = stats.for_caller(&caller);
    // The words of these may name any collection.
    let is_shown = caller.collections().is_none();
    failing.retain(|_| is_shown);
    let mut urgent: Vec<String> = doubt.iter().map(ToString::to_string).collect();
    let refusals: BTreeMap<NodeId, String> =
        leader.waiting_nodes.lock().refused().filter(|_| is_shown).map(|(node, why)| (node, why.to_string())).collect();
    urgent.extend(refusals.values().cloned());
    urgent.extend(failing.iter().take(SHOWN).cloned());
    let (map, move_log) = (&stats.catalog.map, &stats.catalog.move_log);
    let (waiting_for, planner_notes) = outlook(&leader, &stats).await?;
    let moving = map.partitions().filter(|(table, partition)| {
        !table.is_directory()
            && partition.task.is_some_and(|task| matches!(task.work, TaskKind::Copy { from: Some(_), .. }))
    });
    let settings = map.settings();
    Ok(v1::StatusResponse {
        skew: skew(map, &stats.volumes, |table| !table.is_directory()),
        nodes: nodes(&stats, &refusals),
        collections: describe(&stats),
        moves: Some(v1::Moves { active: moving.count() as u64, done: move_log.moves, bytes: move_log.moved_bytes }),
        balancer: Some(v1::Balancer {
            enabled: settings.enabled,
            threshold: settings.threshold,
            target: settings.target(),
            settled: waiting_for.is_none(),
        }),
        coordinators,
        notes: [urgent, notes(&stats), quarantined, planner_notes].concat(),
        failing_jobs: failing.len() as u64,
        needs_recovery: doubt.is_some(),
        hooks: stats.catalog.hooks.iter().map(|(name, hook)| leader.hooks.status(map, name, hook)).collect(),
    })
}

fn nodes(stats: &ClusterStats, refusals: &BTreeMap<NodeId, String>) -> Vec<v1::NodeStatus> {
    let map = &stats.catalog.map;
    let holding: BTreeSet<_> =
        map.partitions().flat_map(|(_, partition)| partition.nodes.iter().chain(&partition.stale)).collect();
    let held = holdings(map, &stats.volumes, |table| !table.is_directory());
    let mut read_rates: BTreeMap<NodeId, u64> = BTreeMap::new();
    for (_, partition) in map.partitions() {
        *read_rates.entry(partition.primary()).or_default() += stats.volumes.workload.read_rate(partition.id);
    }
    let report = |node| stats.reports.get(&node)?.as_ref().ok();
    let status = |(node, held): (&meander_catalog::Node, meander_balance::Holding)| v1::NodeStatus {
        name: node.name.clone(),
        address: node.address.clone(),
        state: match (node.up, node.drained, holding.contains(&node.id)) {
            (false, _, _) => "down",
            (true, false, _) => "up",
            (true, true, true) => "draining",
            (true, true, false) => "drained",
        }
        .into(),
        bytes: held.size.volume,
        features: held.size.features,
        partitions: held.partitions,
        primaries: held.primaries,
        fair_bytes: held.fair.round() as u64,
        weight: node.weight,
        zone: node.zone.clone(),
        disk_full: node.full,
        read_bytes_per_second: read_rates.get(&node.id).copied().unwrap_or(0),
        release: report(node.id).map(|report| report.release.clone()),
        damaged_partitions: report(node.id).map_or(0, |report| report.damaged.len() as u64),
        failing_jobs: report(node.id).map_or(0, |report| report.failing.len() as u64),
        quarantined_folders: report(node.id).map_or(0, |report| report.quarantined.len() as u64),
        refusal: refusals.get(&node.id).cloned(),
    };
    map.nodes().zip(held.into_values()).map(status).collect()
}

/// Also gives notes on what they have set aside.
async fn coordinators(leader: &LeaderState) -> (Vec<v1::CoordinatorStatus>, Vec<String>) {
    let group = &leader.group;
    let status = |(id, address): (u64, String)| async move {
        let (state, quarantined) = match address == group.address {
            true => ("leader", group.identity().quarantined),
            false => match group.identify(&address).await {
                Ok(identity) if identity.id == id => ("follower", identity.quarantined),
                _ => ("unreachable", Vec::new()),
            },
        };
        let notes: Vec<String> = set_aside(&format!("coordinator {address}"), &quarantined).collect();
        (v1::CoordinatorStatus { address, state: state.into() }, notes)
    };
    let (mut coordinators, notes): (Vec<_>, Vec<_>) =
        join_all(group.voters().into_iter().map(status)).await.into_iter().unzip();
    coordinators.sort_by(|a, b| a.address.cmp(&b.address));
    (coordinators, notes.concat())
}

fn set_aside(daemon: &str, folders: &[String]) -> impl Iterator<Item = String> {
    let note = move |folder| format!("{daemon} has set files aside, to be deleted once nothing is missing: {folder}");
    folders.iter().take(SHOWN).map(note)
}

fn notes(stats: &ClusterStats) -> Vec<String> {
    let (map, mut notes, mut single) = (&stats.catalog.map, Vec::new(), Vec::new());
    if !stats.catalog.is_upgraded() {
        notes.push(
            "until every coordinator is upgraded and answers, an older copy of a directory may go unnoticed".into(),
        );
    }
    for collection in map.published() {
        let (name, wanted) = (&collection.name, collection.replicas as usize);
        let [features, directory] = collection.id.tables();
        let count = |table, copies| map.count_with_copies(table, copies);
        if let lost @ 1.. = count(features, 0..1) {
            notes.push(format!(
                "{lost} partitions of {name:?} have no copy on a node that is up: queries that need them fail"
            ));
        }
        let is_stranded = |partition: &&Arc<Partition>| !map.is_up(partition.primary()) && !partition.stale.is_empty();
        if let Some(stranded) = map.tables.get(&features).and_then(|table| table.partitions().iter().find(is_stranded))
        {
            let holder = map.node_name(stranded.primary());
            notes.push(format!(
                "other nodes have older copies of {name:?}: if {holder} is lost for good, `meander nodes forget {holder}` goes back to them"
            ));
        }
        if count(directory, 0..1) > 0 {
            notes.push(format!(
                "part of the id directory of {name:?} has no copy on a node that is up: writes to those ids fail"
            ));
        }
        if let short @ 1.. = count(features, 1..wanted) {
            let left = if count(features, 1..2) > 0 { ", and some have only one copy" } else { "" };
            notes.push(format!("{short} partitions of {name:?} are short of their {wanted} replicas{left}"));
        }
        if collection.stage == CollectionState::Indexing {
            notes.push(format!("the id directory of {name:?} is being made again: writes wait for that"));
        }
        if wanted == 1 {
            single.push(format!("{name:?}"));
        }
    }
    if !single.is_empty() {
        notes.push(format!(
            "only one copy of {}: a lost disk loses data (`meander replicas COLLECTION 2` adds one)",
            single.join(", ")
        ));
    }
    for (node, report) in &stats.reports {
        let name = map.node_name(*node);
        match report {
            Err(error) => notes.push(format!("node {name} does not answer, so its volumes may be old: {error}")),
            Ok(report) => {
                notes.extend(
                    report
                        .full
                        .then(|| format!("the disk of node {name} is full: it takes no new features or partitions")),
                );
                notes.extend(
                    report
                        .damaged
                        .iter()
                        .take(SHOWN)
                        .map(|(table, id)| format!("{} is damaged on node {name}", map.describe(*table, *id))),
                );
                notes.extend(report.failing.iter().map(|job| format!("node {name} keeps failing to {job}")));
                notes.extend(set_aside(&format!("node {name}"), &report.quarantined));
            }
        }
    }
    notes
}
