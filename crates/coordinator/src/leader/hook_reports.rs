//! What the nodes have last said of the hooks that they run.

use std::collections::HashMap;
use std::time::Duration;

use meander_catalog::{Catalog, Hook, Map, NodeId};
use meander_runtime::Instant;
use meander_wire::internal::{HookProgress, Time};
use meander_wire::v1;
use tokio::sync::watch;

/// A report says nothing of the present once it is this old.
const LIFE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct HookReports(watch::Sender<HashMap<u64, Report>>);

struct Report {
    node: NodeId,
    at: Instant,
    progress: HookProgress,
}

impl HookReports {
    /// Takes all that a node has to say, in place of what it said before.
    pub fn record(&self, catalog: &Catalog, node: NodeId, reported: &[HookProgress]) {
        self.0.send_modify(|reports| {
            let exists = |id: &u64| catalog.hooks.values().any(|hook| hook.id == *id);
            reports.retain(|id, own| own.node != node && (own.at.elapsed() < LIFE || exists(id)));
            let report = |own: &HookProgress| (own.id, Report { node, at: Instant::now(), progress: own.clone() });
            reports.extend(reported.iter().map(report));
        });
    }

    /// Waits a little for the node that ran a hook to say that it no longer does.
    pub async fn await_stop(&self, id: u64) {
        let mut reports = self.0.subscribe();
        tokio::time::timeout(LIFE, reports.wait_for(|reports| !reports.contains_key(&id))).await.map(drop).ok();
    }

    pub fn status(&self, map: &Map, name: &str, hook: &Hook) -> v1::HookStatus {
        let reports = self.0.borrow();
        let report = reports.get(&hook.id);
        let cursor = report.map_or(hook.cursor, |own| Time::read(own.progress.cursor).max(hook.cursor));
        let behind = meander_runtime::unix_time().saturating_sub(Duration::from_micros(cursor.micros)).as_secs_f64();
        v1::HookStatus {
            name: name.into(),
            node: hook.runner.filter(|_| hook.is_run(map)).map(|(node, _)| map.node_name(node).into()),
            lag_seconds: report.filter(|own| own.at.elapsed() < LIFE).map_or(behind, |own| own.progress.lag_seconds),
            failures: report.map_or(0, |own| own.progress.failures),
            last_error: report.and_then(|own| own.progress.last_error.clone()),
        }
    }
}
