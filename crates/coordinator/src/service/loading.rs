//! Hidden collections and their leases, and new fields.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{AppendChange, ClusterError, CollectionState, Command};
use meander_rpc::{Identity, Routes};
use meander_runtime::{Instant, unix_micros};
use meander_wire::internal::{
    AbandonLoadRequest, AddFieldsRequest, Changed, Done, LOAD_LEASE, OpenLoadRequest, OpenLoadResponse, PublishRequest,
    RenewLoadRequest,
};

use super::append;
use crate::audit;
use crate::coordinator::Coordinator;
use crate::leader::state::LeaderState;

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    coordinator.serve(routes, open);
    coordinator.serve(routes, renew);
    coordinator.serve(routes, abandon);
    coordinator.serve_for(routes, publish_logged);
    coordinator.serve(routes, add_fields);
}

async fn open(
    leader: Arc<LeaderState>,
    OpenLoadRequest { draft, append_to }: OpenLoadRequest,
) -> Result<OpenLoadResponse, ClusterError> {
    leader.admit_use().await?;
    leader.admit_draft(&draft).await?;
    let append = |collection| Command::Append { collection, change: AppendChange::Open };
    let version = leader.propose(append_to.map_or(Command::Open(draft), append)).await?;
    let opened = leader
        .catalog()
        .map
        .collections
        .values()
        .find(|collection| collection.stamp == version && collection.stage == CollectionState::Loading)
        .map(|collection| collection.id);
    Ok(OpenLoadResponse {
        collection: opened.ok_or_else(|| ClusterError::unavailable("the load was dropped as it began"))?,
        version,
    })
}

async fn renew(
    leader: Arc<LeaderState>,
    RenewLoadRequest { collection }: RenewLoadRequest,
) -> Result<Done, ClusterError> {
    if !leader.catalog().map.collections.contains_key(&collection) {
        return Err(ClusterError::conflict("the load took too long to report to the coordinator, and was dropped"));
    }
    leader.loads.lock().insert(collection, Instant::now());
    Ok(Done {})
}

async fn abandon(
    leader: Arc<LeaderState>,
    AbandonLoadRequest { collection }: AbandonLoadRequest,
) -> Result<Done, ClusterError> {
    leader.propose(Command::Drop { collection, hidden: true }).await.map(|_| Done {})
}

async fn publish_logged(
    leader: Arc<LeaderState>,
    caller: Identity,
    request: PublishRequest,
) -> Result<Changed, ClusterError> {
    let name = leader.catalog().map.collection(request.collection).map(|own| own.name.clone()).unwrap_or_default();
    audit::logged(&caller, if request.replace { "LoadReplacing" } else { "Load" }, name, publish(leader, request)).await
}

async fn publish(
    leader: Arc<LeaderState>,
    PublishRequest { collection, replace, if_unwritten, append_to, fields, text_ids, features, directory }: PublishRequest,
) -> Result<Changed, ClusterError> {
    if let Some(target) = append_to {
        // It goes on if the caller leaves, since writes may be paused.
        let appended = meander_runtime::spawn(append::commit(leader, target, collection, [features, directory]));
        return Ok(Changed { version: appended.await.map_err(ClusterError::internal)?? });
    }
    Ok(Changed {
        version: leader
            .announce(Command::Publish {
                collection,
                replace,
                if_unwritten,
                fields,
                text_ids,
                features,
                directory,
                micros: unix_micros(),
            })
            .await?,
    })
}

async fn add_fields(
    leader: Arc<LeaderState>,
    AddFieldsRequest { collection, fields, text_ids, id_column, times, altered }: AddFieldsRequest,
) -> Result<Changed, ClusterError> {
    if let Some(altered) = altered {
        leader.catalog().map.admit_names(altered, collection)?;
    }
    Ok(Changed { version: leader.propose(Command::Fields { collection, fields, text_ids, id_column, times }).await? })
}

/// Drops the hidden collections whose loaders have gone quiet.
pub async fn expire(leader: &LeaderState) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let catalog = leader.catalog();
        leader.loads.lock().retain(|id, _| catalog.map.collections.contains_key(id));
        for hidden in catalog.map.collections.values().filter(|collection| collection.stage == CollectionState::Loading)
        {
            let renewed = *leader.loads.lock().entry(hidden.id).or_insert_with(Instant::now);
            if renewed.elapsed() > LOAD_LEASE
                && leader.propose(Command::Drop { collection: hidden.id, hidden: true }).await.is_ok()
            {
                tracing::warn!("dropped an unfinished load of {:?}", hidden.name);
            }
        }
    }
}
