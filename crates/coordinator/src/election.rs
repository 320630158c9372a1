//! Runs the leader's jobs for as long as this coordinator leads, and drops them when it no longer does.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, ClusterId, Command};
use meander_runtime::Instant;

use crate::coordinator::Coordinator;
use crate::jobs::{balancer, failure_detector, reindex, upgrade, watermarks};
use crate::leader::state::LeaderState;
use crate::service::loading;

pub async fn run(coordinator: &Coordinator) -> Result<(), ClusterError> {
    let mut term = None;
    loop {
        let leading = async {
            match term {
                Some(term) => lead(coordinator, term).await,
                None => std::future::pending().await,
            }
        };
        let next = tokio::select! {
            next = coordinator.group.leadership_after(term) => next?,
            () = leading => term,
        };
        if coordinator.leader.lock().take().is_some() {
            tracing::info!("no longer leading");
        }
        term = next;
    }
}

async fn lead(coordinator: &Coordinator, term: u64) {
    let began = Instant::now();
    while coordinator
        .group
        .propose(Command::Lead { cluster: ClusterId(meander_runtime::random().max(1)) })
        .await
        .is_err()
    {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    upgrade::attempt(&coordinator.group).await;
    let leader = Arc::new(LeaderState::new(coordinator.group.clone(), coordinator.peers.clone(), term, began));
    *coordinator.leader.lock() = Some(leader.clone());
    tracing::info!("leading the cluster");
    tokio::join!(
        failure_detector::run(&leader),
        loading::expire(&leader),
        balancer::run(&leader),
        reindex::run(&leader),
        watermarks::run(&leader),
        upgrade::run(&leader)
    );
}
