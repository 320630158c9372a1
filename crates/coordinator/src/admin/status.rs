//! The state of the cluster, and what an operator should know about it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_balance::{holdings, skew};
use meander_catalog::{Fault, NodeId, Stage, Work};
use meander_wire::v1;

use super::balance::outlook;
use super::collections::describe;
use crate::consensus::Identify;
use crate::office::Office;
use crate::survey::Survey;

pub async fn status(office: Arc<Office>, _: v1::StatusRequest) -> Result<v1::StatusResponse, Fault> {
    let (survey, coordinators) = tokio::join!(office.take_survey(false), coordinators(&office));
    let (map, ledger) = (&survey.catalog.map, &survey.catalog.ledger);
    let (waiting_for, planner_notes) = outlook(&office, &survey);
    let moving = map.partitions().filter(|(table, partition)| {
        !table.is_directory()
            && partition.task.is_some_and(|task| matches!(task.work, Work::Copy { from: Some(_), .. }))
    });
    let settings = map.settings();
    Ok(v1::StatusResponse {
        skew: skew(map, &survey.volumes, |table| !table.is_directory()),
        nodes: nodes(&survey),
        collections: describe(&survey),
        moves: Some(v1::Moves { active: moving.count() as u64, done: ledger.moves, bytes: ledger.moved_bytes }),
        balancer: Some(v1::Balancer {
            enabled: settings.enabled,
            threshold: settings.threshold,
            target: settings.target(),
            settled: waiting_for.is_none(),
        }),
        coordinators,
        notes: notes(&survey).into_iter().chain(planner_notes).collect(),
    })
}

fn nodes(survey: &Survey) -> Vec<v1::NodeStatus> {
    let map = &survey.catalog.map;
    let holding: BTreeSet<_> =
        map.partitions().flat_map(|(_, partition)| partition.nodes.iter().chain(&partition.stale)).collect();
    let held = holdings(map, &survey.volumes, |table| !table.is_directory());
    let mut read_rates: BTreeMap<NodeId, u64> = BTreeMap::new();
    for (_, partition) in map.partitions() {
        *read_rates.entry(partition.primary()).or_default() += survey.volumes.workload.read_rate(partition.id);
    }
    let report = |node| survey.reports.get(&node)?.as_ref().ok();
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
    };
    map.nodes().zip(held.into_values()).map(status).collect()
}

async fn coordinators(office: &Office) -> Vec<v1::CoordinatorStatus> {
    let status = |(id, address): (u64, String)| async move {
        let state = match address == office.group.address {
            true => "leader",
            false => match office.peers.call_within(Duration::from_millis(500), &address, &Identify {}).await {
                Ok(identity) if identity.id == id => "follower",
                _ => "unreachable",
            },
        };
        v1::CoordinatorStatus { address, state: state.into() }
    };
    let mut coordinators = join_all(office.group.seats().into_iter().map(status)).await;
    coordinators.sort_by(|a, b| a.address.cmp(&b.address));
    coordinators
}

fn notes(survey: &Survey) -> Vec<String> {
    let (map, mut notes, mut single) = (&survey.catalog.map, Vec::new(), Vec::new());
    for collection in map.published() {
        let (name, wanted) = (&collection.name, collection.replicas as usize);
        let [features, directory] = collection.id.tables();
        let count = |table, copies| map.count_with_copies(table, copies);
        if let lost @ 1.. = count(features, 0..1) {
            notes.push(format!(
                "{lost} partitions of {name:?} have no copy on a node that is up: queries that need them fail"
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
        if collection.stage == Stage::Indexing {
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
    for (node, report) in &survey.reports {
        let name = map.node_name(*node);
        match report {
            Err(fault) => notes.push(format!("node {name} does not answer, so its volumes may be old: {fault}")),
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
                        .take(5)
                        .map(|(table, id)| format!("{} is damaged on node {name}", map.describe(*table, *id))),
                );
            }
        }
    }
    notes
}
