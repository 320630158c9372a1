//! Running the hooks that the leader gives this node, and telling it how far each has got.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{NodeId, Version};
use meander_router::Router;
use meander_wire::internal::RunHooksRequest;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::delivery::{Delivery, Progress};

const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(2);

/// A hook's task ends when this is dropped.
struct Running {
    progress: watch::Receiver<Progress>,
    _task: JoinSet<()>,
}

/// Runs for ever. `leased` names this node's process for as long as it holds a lease, and no other can have its hooks.
pub async fn run_hooks(router: Router, leased: impl Fn() -> Option<(NodeId, Version)> + Send + Sync + 'static) {
    let (mut running, leased) = (BTreeMap::<u64, Running>::new(), Arc::new(leased));
    // After a hook has ended, the leader is told so once.
    let mut has_news = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let map = router.cluster().map();
        let Some(runner @ (node, joined)) = leased() else {
            running.clear();
            continue;
        };
        if !map.roster.has_hooks && running.is_empty() && !has_news {
            continue;
        }
        let hooks = running.iter().map(|(id, own)| own.progress.borrow().report(*id)).collect();
        let request = RunHooksRequest { cluster: map.cluster.0, node: node.0, joined: joined.0, hooks };
        let Ok(assigned) = router.cluster().try_leader(&request, TIMEOUT).await else { continue };
        has_news = !running.is_empty();
        running.retain(|id, _| assigned.hooks.iter().any(|hook| hook.id == *id));
        for hook in assigned.hooks {
            running.entry(hook.id).or_insert_with(|| {
                let (leased, mut task) = (leased.clone(), JoinSet::new());
                let (delivery, progress) =
                    Delivery::new(router.clone(), hook, Box::new(move || leased() == Some(runner)));
                task.spawn(meander_runtime::task(delivery.run()));
                Running { progress, _task: task }
            });
        }
    }
}
