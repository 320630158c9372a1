//! Giving each hook to one node, and keeping its cursor. A hook passes to another node only once its own has lost its lease.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{Catalog, ClusterError, Command, Hook, HookChange, NodeId, Version};
use meander_feature::Position;
use meander_wire::internal::{AssignedHook, HookProgress, RunHooksRequest, RunHooksResponse, Time};

use crate::leader::state::LeaderState;

/// A cursor that has moved with nothing delivered is logged only once it is this old, or a quarter of the retention.
const IDLE_CURSOR: Duration = Duration::from_secs(60);

pub async fn run_hooks(leader: Arc<LeaderState>, request: RunHooksRequest) -> Result<RunHooksResponse, ClusterError> {
    let (catalog, runner) = (leader.catalog(), (NodeId(request.node), Version(request.joined)));
    if request.cluster != catalog.map.cluster.0
        || !catalog.map.node(runner.0).is_ok_and(|own| own.up && own.joined == runner.1)
    {
        return Ok(RunHooksResponse::default());
    }
    leader.hooks.record(&catalog, runner.0, &request.hooks);
    // One at a time, so that the nodes share them out.
    let claim = catalog.hooks.values().find(|hook| !hook.is_run(&catalog.map)).map(|hook| hook.id);
    let cursors = Vec::from_iter(request.hooks.iter().filter_map(|own| Some((own.id, cursor_to_log(&catalog, own)?))));
    if claim.is_some() || !cursors.is_empty() {
        leader.propose(Command::Hooks(HookChange::Run { runner, claim, cursors })).await?;
    }
    let catalog = leader.catalog();
    let own = catalog.hooks.iter().filter(|(_, hook)| hook.runner == Some(runner));
    Ok(RunHooksResponse { hooks: own.map(|(name, hook)| assigned(name, hook)).collect() })
}

fn cursor_to_log(catalog: &Catalog, progress: &HookProgress) -> Option<Position> {
    let (hook, cursor) = (catalog.hooks.values().find(|hook| hook.id == progress.id)?, Time::read(progress.cursor));
    let kept = catalog.map.collection(hook.collection).ok()?.retention.keep_changes?;
    let is_old = Duration::from_micros(cursor.micros.abs_diff(hook.cursor.micros)) > IDLE_CURSOR.min(kept / 4);
    (cursor > hook.cursor && (is_old || Time::read(progress.delivered) > hook.cursor)).then_some(cursor)
}

fn assigned(name: &str, hook: &Hook) -> AssignedHook {
    let Hook { id, url, secret, collection, window, filter, zones, cursor, .. } = hook.clone();
    let window = window.map(|own| own.to_array().into()).unwrap_or_default();
    AssignedHook {
        id,
        name: name.into(),
        url,
        secret,
        collection: collection.0,
        window,
        filter,
        zones,
        cursor: Time::of(cursor),
    }
}
