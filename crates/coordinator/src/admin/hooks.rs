//! Adding, listing and dropping hooks.

use std::sync::Arc;

use meander_catalog::{ClusterError, Command, Hook, HookChange};
use meander_geometry::Rect;
use meander_router::{Cluster, Router, Watch, hook_key, new_hook_secret};
use meander_rpc::{ForCaller, HttpClient, Identity};
use meander_wire::v1;

use crate::leader::state::LeaderState;

/// A hook is kept in every coordinator's memory, and sent to its node twice a second.
const FILTER_BYTES: usize = 16 << 10;

pub async fn add(
    leader: Arc<LeaderState>,
    caller: Identity,
    request: v1::AddHookRequest,
) -> Result<v1::AddHookResponse, ClusterError> {
    let v1::AddHookRequest { name, url, watch, secret } = request;
    let (target, secret, watch) =
        (HttpClient::new(&url)?, secret.unwrap_or_else(new_hook_secret), watch.unwrap_or_default());
    hook_key(&secret)?;
    leader.catalog().map.settings().admit_hook(target.host(), target.port())?;
    if !matches!(watch.start.as_str(), "" | "now") || watch.until_now {
        return Err(ClusterError::invalid(
            "a hook starts now and does not end, so it takes neither a start nor until_now",
        ));
    }
    if watch.filter.as_ref().is_some_and(|filter| filter.len() > FILTER_BYTES) {
        return Err(ClusterError::invalid(format!("a hook's filter can have at most {FILTER_BYTES} bytes")));
    }
    leader.require_upgrade("a hook").await?;
    let router = Router::new(
        Cluster::connect(leader.peers.for_caller(&caller), vec![leader.group.address.clone()]).await?.into(),
    );
    let start = router.start_of(&Watch::from_request(watch.clone())?).await?;
    let v1::WatchRequest { bbox, filter, zones, .. } = watch;
    let hook = Hook {
        id: meander_runtime::random(),
        url,
        secret: secret.clone(),
        collection: start.collection,
        window: bbox.map(Rect::from),
        filter,
        zones,
        cursor: start.time,
        runner: None,
    };
    leader.announce(Command::Hooks(HookChange::Add(name, hook.into()))).await?;
    Ok(v1::AddHookResponse { secret })
}

pub async fn drop(
    leader: Arc<LeaderState>,
    caller: Identity,
    request: v1::DropHookRequest,
) -> Result<v1::DropHookResponse, ClusterError> {
    let id = leader.catalog_for(&caller).hook(&request.name)?.id;
    leader.propose(Command::Hooks(HookChange::Drop(request.name))).await?;
    leader.hooks.await_stop(id).await;
    Ok(v1::DropHookResponse {})
}

pub async fn list(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::ListHooksRequest,
) -> Result<v1::ListHooksResponse, ClusterError> {
    let catalog = leader.catalog_for(&caller);
    let describe = |(name, hook): (&String, &Arc<Hook>)| {
        let watch = v1::WatchRequest {
            collection: catalog.map.collection(hook.collection).map(|own| own.name.clone()).unwrap_or_default(),
            bbox: hook.window.map(Into::into),
            filter: hook.filter.clone(),
            zones: hook.zones.clone(),
            ..Default::default()
        };
        let status = Some(leader.hooks.status(&catalog.map, name, hook));
        v1::Hook { name: name.clone(), url: hook.url.clone(), watch: Some(watch), status }
    };
    Ok(v1::ListHooksResponse { hooks: catalog.hooks.iter().map(describe).collect() })
}
