//! The loop that collects the nodes' reports, asks the planner, and proposes what it says.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use meander_balance::plan;
use meander_catalog::{Command, CopyId, Version};
use meander_runtime::Instant;
use meander_wire::internal::TaskId;
use tokio::task::JoinSet;

use super::move_executor::execute;
use crate::leader::cluster_stats::ClusterStats;
use crate::leader::failures::Job;
use crate::leader::state::LeaderState;
use crate::leader::task_batches::{LINGER, WithholdGuard};

const INTERVAL: Duration = Duration::from_millis(500);
/// While tasks end in quick succession, one set of reports serves for this long.
const STATS_LIFE: Duration = Duration::from_millis(200);
/// Nodes tend to be started together. Balancing for the first alone would move data that has to move again.
const GROWTH: Duration = Duration::from_secs(2);

pub async fn run(leader: &Arc<LeaderState>) {
    let mut executors: JoinSet<Option<WithholdGuard>> = JoinSet::new();
    let mut executing: BTreeSet<Version> = BTreeSet::new();
    let mut collected: Option<Instant> = None;
    loop {
        let mut batch = Vec::new();
        tokio::select! {
            Some(ended) = executors.join_next() => batch.extend(ended.ok().flatten()),
            () = leader.changed.notified() => collected = None,
            () = tokio::time::sleep(INTERVAL) => {}
        }
        let is_batch = !batch.is_empty();
        if is_batch {
            end_batch(leader, &mut executors, &mut batch).await;
        } else {
            while executors.try_join_next().is_some() {}
            refresh_stats(leader, &mut collected).await;
        }
        if leader.grown.lock().is_none_or(|at| at.elapsed() >= GROWTH) {
            let (catalog, stats) = (leader.catalog(), leader.stats.lock().clone());
            let task = |job| if let Job::Task(partition) = job { Some(partition) } else { None };
            let (overdue, avoid) =
                (leader.overdue(&catalog.map), leader.failures.lock().waiting().filter_map(task).collect());
            let planned = meander_runtime::blocking(move || plan(&catalog, &stats.volumes, &overdue, &avoid)).await;
            propose_all(leader, planned.map(|plan| plan.commands).unwrap_or_default()).await;
        }
        // One map tells the nodes of the commits, and of the tasks that begin next.
        drop(batch);

        // The first partition that carries a task names it.
        let mut running = BTreeSet::new();
        for (table, partition) in leader.catalog().map.partitions() {
            if let Some(task) = partition.task
                && running.insert(task.begun)
                && !executing.contains(&task.begun)
            {
                let id = TaskId { table, partition: partition.id, begun: task.begun };
                executors.spawn(meander_runtime::task(execute(leader.clone(), id)));
            }
        }
        executing = running;
        // A node reports under the latest map, so it could not while that was withheld.
        if is_batch {
            refresh_stats(leader, &mut collected).await;
        }
    }
}

/// Waits for the other tasks that paused with the one that has just committed.
async fn end_batch(
    leader: &LeaderState,
    executors: &mut JoinSet<Option<WithholdGuard>>,
    batch: &mut Vec<WithholdGuard>,
) {
    let is_any_paused = || leader.catalog().map.partitions().any(|(_, own)| own.task.is_some_and(|task| task.paused));
    let commits = async {
        while is_any_paused()
            && let Some(ended) = executors.join_next().await
        {
            batch.extend(ended.ok().flatten());
        }
    };
    tokio::time::timeout(LINGER, commits).await.ok();
    batch.extend(std::iter::from_fn(|| executors.try_join_next()).flatten().flatten());
    let query_rate = leader.stats.lock().volumes.workload.query_rate();
    leader.batches.ended(batch.len(), query_rate);
}

async fn refresh_stats(leader: &LeaderState, collected: &mut Option<Instant>) {
    if collected.is_none_or(|at| at.elapsed() >= STATS_LIFE) {
        let stats = leader.collect_stats(false).await;
        *collected = Some(Instant::now());
        propose_all(leader, health_commands(&stats)).await;
    }
}

/// A refused command was overtaken by events, and the next plan starts from what is true then.
async fn propose_all(leader: &LeaderState, commands: Vec<Command>) {
    for command in commands {
        if let Err(error) = leader.propose(command).await {
            tracing::debug!("a planned step was refused: {error}");
            if matches!(error.kind, meander_catalog::ClusterErrorKind::NotLeader(_)) {
                return;
            }
        }
    }
}

/// Notes full disks, and gives up each damaged copy of which there is a sound one. The planner then replaces it.
pub fn health_commands(stats: &ClusterStats) -> Vec<Command> {
    let (map, mut commands) = (&stats.catalog.map, Vec::new());
    for (node, report) in stats.answers() {
        if map.node(node).is_ok_and(|known| known.full != report.full) {
            commands.push(Command::Full { node, full: report.full });
        }
        for damaged @ (table, partition) in report.damaged.iter().copied() {
            let holders = map.partition(table, partition).map_or(&[][..], |partition| &partition.nodes);
            if holders.contains(&node)
                && stats.answers().any(|(other, report)| holders.contains(&other) && !report.damaged.contains(&damaged))
            {
                // It is kept until the other has been read whole, which may turn out to be damaged too.
                commands.push(match stats.catalog.is_upgraded() {
                    true => Command::Demote(CopyId { table, partition, node }),
                    false => Command::Retire { table, partition, node },
                });
            }
        }
    }
    commands
}
