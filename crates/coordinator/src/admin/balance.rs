//! Steering and watching the balancer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use meander_balance::preview;
use meander_catalog::{ClusterError, CollectionState, Command, PartitionId, Reason, TaskKind};
use meander_rpc::Identity;
use meander_wire::v1;

use crate::jobs::balancer::health_commands;
use crate::leader::cluster_stats::ClusterStats;
use crate::leader::state::LeaderState;

const WAIT: Duration = Duration::from_millis(100);

/// What keeps the cluster from being at rest, if anything does, and the planner's notes.
pub async fn outlook(
    leader: &LeaderState,
    stats: &Arc<ClusterStats>,
) -> Result<(Option<String>, Vec<String>), ClusterError> {
    let map = &stats.catalog.map;
    let overdue = leader.overdue(map);
    // Planning a large cluster takes long enough to hold up the heartbeats that share this thread.
    let (input, late) = (stats.clone(), overdue.clone());
    let plan = move || meander_balance::plan(&input.catalog, &input.volumes, &late, &BTreeSet::new());
    let plan = meander_runtime::blocking(plan).await.map_err(ClusterError::internal)?;
    let mut holders = map.partitions().flat_map(|(_, partition)| partition.nodes.iter().chain(&partition.stale));
    let waiting_for = if let Some(node) = stats.silent() {
        Some(format!("node {} to report its volumes", map.node_name(node)))
    } else if plan.due || !health_commands(stats).is_empty() {
        Some("moves, splits or repairs to end".into())
    } else if let Some(node) = holders.find(|node| !map.is_up(**node) && !overdue.contains(node)) {
        Some(format!("node {} to come back, or for its grace time to end", map.node_name(*node)))
    } else {
        let indexing = map.published().find(|collection| collection.stage == CollectionState::Indexing);
        indexing.map(|collection| format!("the id directory of {:?} to be made again", collection.name))
    };
    Ok((waiting_for, plan.notes))
}

pub async fn wait(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::AwaitBalanceRequest,
) -> Result<v1::AwaitBalanceResponse, ClusterError> {
    let stats = leader.collect_awaited_stats().await.for_caller(&caller);
    let (waiting_for, _) = outlook(&leader, &stats).await?;
    let (settled, tidy) = (waiting_for.is_none(), stats.answers().all(|(_, report)| report.tidy));
    if !settled || !tidy {
        tokio::time::sleep(WAIT).await;
    }
    Ok(v1::AwaitBalanceResponse { settled, waiting_for: waiting_for.unwrap_or_default(), tidy })
}

pub async fn settings(
    leader: Arc<LeaderState>,
    _: v1::ListSettingsRequest,
) -> Result<v1::ListSettingsResponse, ClusterError> {
    let settings =
        leader.catalog().map.settings().list().into_iter().map(|(key, value)| v1::Setting { key: key.into(), value });
    Ok(v1::ListSettingsResponse { settings: settings.collect() })
}

pub async fn set(
    leader: Arc<LeaderState>,
    v1::SetSettingRequest { key, value }: v1::SetSettingRequest,
) -> Result<v1::SetSettingResponse, ClusterError> {
    leader.announce(Command::Set { key, value }).await.map(|_| v1::SetSettingResponse {})
}

pub async fn run(leader: Arc<LeaderState>, _: v1::RunBalanceRequest) -> Result<v1::RunBalanceResponse, ClusterError> {
    let tables = leader.catalog().map.tables.keys().copied().collect();
    leader.announce(Command::Balancing { tables, running: true }).await.map(|_| v1::RunBalanceResponse {})
}

pub async fn plan(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::PlanBalanceRequest,
) -> Result<v1::PlanBalanceResponse, ClusterError> {
    let stats = leader.collect_stats(false).await.for_caller(&caller);
    let map = &stats.catalog.map;
    let name = |node| map.node_name(node).to_string();
    let mut steps = Vec::new();
    let (input, overdue) = (stats.clone(), leader.overdue(map));
    let previewed = meander_runtime::blocking(move || preview(&input.catalog, &input.volumes, &overdue));
    for step in previewed.await.map_err(ClusterError::internal)?.into_iter().filter(|step| !step.table.is_directory()) {
        let primary = map.partition(step.table, step.partition).ok().map(|partition| partition.primary());
        let (action, from, to) = match step.work {
            TaskKind::Copy { to, from: Some(from) } => ("move", Some(from), Some(to)),
            TaskKind::Copy { to, from: None } => ("copy", primary, Some(to)),
            TaskKind::Split { .. } => ("split", primary, None),
            TaskKind::Merge => ("merge", primary, None),
            TaskKind::Promote { to } => ("promote", primary, Some(to)),
        };
        steps.push(v1::Step {
            action: action.into(),
            collection: map.collection(step.table.collection())?.name.clone(),
            partition: step.partition.0,
            from: from.map(name),
            to: to.map(name),
            bytes: step.bytes,
            reason: step.reason.to_string(),
            skew: step.skew_after,
            ..Default::default()
        });
    }
    Ok(v1::PlanBalanceResponse { steps, notes: outlook(&leader, &stats).await?.1 })
}

pub async fn history(
    leader: Arc<LeaderState>,
    caller: Identity,
    request: v1::ListHistoryRequest,
) -> Result<v1::ListHistoryResponse, ClusterError> {
    let catalog = leader.catalog_for(&caller);
    let steps =
        catalog.move_log.history.iter().filter(|event| event.number > request.after).cloned().map(|event| v1::Step {
            action: event.action,
            collection: event.collection,
            partition: event.partition.0,
            from: event.from,
            to: event.to,
            bytes: event.bytes,
            reason: event.reason.to_string(),
            skew: event.skew,
            number: event.number,
            time_ms: event.time,
        });
    Ok(v1::ListHistoryResponse { steps: steps.collect() })
}

pub async fn move_partition(
    leader: Arc<LeaderState>,
    caller: Identity,
    request: v1::MovePartitionRequest,
) -> Result<v1::MovePartitionResponse, ClusterError> {
    let (catalog, id) = (leader.catalog_for(&caller), PartitionId(request.partition));
    let map = &catalog.map;
    let unknown =
        || ClusterError::not_found(format!("there is no partition {id}; `meander partitions COLLECTION` lists them"));
    let (table, partition) = map.partitions().find(|(_, partition)| partition.id == id).ok_or_else(unknown)?;
    let to = map.node_named(&request.to)?.id;
    let from = request.from.map_or(Ok(partition.primary()), |name| map.node_named(&name).map(|node| node.id))?;
    if from == to && partition.nodes.contains(&to) {
        return Ok(v1::MovePartitionResponse {});
    }
    let begun = leader
        .propose(Command::Begin {
            table,
            partition: id,
            work: TaskKind::Copy { to, from: Some(from) },
            reason: Reason::Manual,
        })
        .await?;
    leader.changed.notify_one();
    let mut catalog = leader.group.catalog.clone();
    let after = catalog
        .wait_for(|catalog| catalog.map.tasked(table, id, begun).is_err())
        .await
        .map_err(ClusterError::internal)?
        .clone();
    if !after.map.table(table)?.holding(&partition.range.start)?.nodes.contains(&to) {
        return Err(ClusterError::conflict(format!(
            "the move of partition {id} failed and was undone; the coordinator's log says why"
        )));
    }
    Ok(v1::MovePartitionResponse {})
}
