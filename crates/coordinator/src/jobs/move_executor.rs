//! Takes one task through its steps. Moves, repairs, splits, merges and promotions all go this way.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use meander_balance::{Action, next_action, skew};
use meander_catalog::{Catalog, ClusterError, Command, TaskKind, TaskResult};
use meander_rpc::failpoint;
use meander_wire::internal::{FinishRequest, PrepareRequest, TaskId};

use crate::leader::failures::Job;
use crate::leader::state::LeaderState;
use crate::leader::task_batches::WithholdGuard;

/// The longest that a partition's writes are paused.
const PAUSE: Duration = Duration::from_secs(8);

/// Returns when the task has left the map. If it has committed in a batch, the nodes have yet to be told.
pub async fn execute(leader: Arc<LeaderState>, ticket: TaskId) -> Option<WithholdGuard> {
    let TaskId { table, partition, begun } = ticket;
    let mut catalog = leader.group.catalog.clone();
    let kind = match leader.catalog().map.tasked(table, partition, begun).map(|(task, _)| task.work) {
        Ok(TaskKind::Copy { .. }) if !table.is_directory() => "copy",
        Ok(TaskKind::Split { .. }) if !table.is_directory() => "split",
        _ => "task",
    };
    let is_over = |catalog: &Arc<Catalog>| catalog.map.tasked(table, partition, begun).is_err();
    let found = tokio::select! {
        found = run_steps(&leader, ticket, kind) => found,
        () = catalog.wait_for(is_over).map(drop) => Err(ClusterError::unavailable("it was called off")),
    };
    let withheld = found.as_ref().is_ok_and(|found| found.is_batched).then(|| leader.batches.withhold());
    let Err(error) = async { commit(&leader, ticket, found?.finding).await }.await else {
        leader.failures.lock().succeeded(Job::Task(partition));
        failpoint(format!("{kind}.committed")).await;
        return withheld;
    };
    drop(withheld);
    let failure =
        format!("a task on {} failed, and is undone: {error}", leader.catalog().map.describe(table, partition));
    tracing::warn!("{failure}");
    leader.failures.lock().failed(Job::Task(partition), failure);
    while !is_over(&leader.catalog()) && leader.propose(Command::Abort { table, begun }).await.is_err() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    None
}

/// A task that has only its commit left.
struct Finished {
    finding: TaskResult,
    is_batched: bool,
}

async fn run_steps(leader: &LeaderState, ticket: TaskId, kind: &str) -> Result<Finished, ClusterError> {
    let TaskId { table, partition, begun } = ticket;
    let (mut prepared, mut is_batched) = (false, false);
    failpoint(format!("{kind}.begun")).await;
    loop {
        let catalog = leader.catalog();
        let (task, partitions) = catalog.map.tasked(table, partition, begun)?;
        let primary = &catalog.map.node(partitions.first().map(|first| first.primary()).unwrap_or_default())?.address;
        match next_action(&task, prepared) {
            Action::Prepare => {
                leader.peers.call(primary, &PrepareRequest { ticket }).await?;
                prepared = true;
                failpoint(format!("{kind}.prepared")).await;
            }
            Action::Pause => {
                // A repair, a drain and an operator's move wait for nothing.
                is_batched = task.reason.is_optional() && leader.stats.lock().volumes.workload.is_queried();
                if is_batched {
                    leader.batches.join().await;
                }
                let withheld = is_batched.then(|| leader.batches.withhold());
                leader.propose(Command::Pause { table, partition, begun }).await?;
                drop(withheld);
                failpoint(format!("{kind}.paused")).await;
            }
            Action::Finish => {
                let finished = leader
                    .peers
                    .call_within(PAUSE, primary, &FinishRequest { ticket, version: catalog.map.version })
                    .await?;
                failpoint(format!("{kind}.finished")).await;
                return Ok(Finished { finding: finished.finding, is_batched });
            }
        }
    }
}

async fn commit(
    leader: &LeaderState,
    TaskId { table, partition, begun }: TaskId,
    finding: TaskResult,
) -> Result<(), ClusterError> {
    let _turn = leader.committing.lock().await;
    let time = meander_runtime::unix_time().as_millis() as u64;
    let command = |skew| Command::Commit { table, partition, begun, finding: finding.clone(), time, skew };
    let after = leader.catalog().map.tried(command(0.0))?;
    let stats = leader.stats.lock().clone();
    leader.propose(command(skew(&after, &stats.volumes, |own| own == table))).await.map(drop)
}
