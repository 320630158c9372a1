//! `DoAction`: updating, deleting, altering, indexing, hooks, tokens and running queries.

use arrow_flight::{Action, ActionType, Empty};
use futures::{Stream, stream};
use meander_catalog::ClusterError;
use meander_geometry::wkt;
use meander_router::{Alteration, HookInfo, Precondition, Router, RunningQuery, TokenInfo, Update, Writes, from_json};
use meander_rpc::{Inbound, check_role};
use meander_wire::{Packet, Payload, Role};
use serde_json::{Value, json};

use super::command::{AlterSpec, EditSpec, HookSpec, Named, NamedIndex, QueryId, Search, TokenSpec, parse, retention};
use super::methods::Flight;
use super::sql;
use crate::Services;

const ACTIONS: [(&str, &str); 17] = [
    ("update", "Changes some properties, or the geometry, of the features that a query finds"),
    ("delete", "Deletes the features that a query finds"),
    ("delete_if", "Deletes a feature if it has a version"),
    ("alter", "Renames a collection, renames or drops its fields, names its time, or changes its retention"),
    ("drop", "Deletes a collection"),
    ("add_index", "Indexes a property, and returns when the index is in use"),
    ("drop_index", "Deletes an index"),
    ("add_hook", "Has the cluster post a collection's changes or zone events to a URL"),
    ("list_hooks", "Lists the hooks, with their lag and last error"),
    ("drop_hook", "Deletes a hook"),
    ("add_token", "Adds a named token, and gives its secret"),
    ("list_tokens", "Lists the named tokens"),
    ("drop_token", "Deletes a named token"),
    ("list_queries", "Lists the running queries"),
    ("cancel_query", "Ends a running query"),
    ("CreatePreparedStatement", "Prepares a statement of Flight SQL"),
    ("ClosePreparedStatement", "Ends one"),
];

pub async fn list(
    _: Router,
    _: Flight<Empty>,
) -> Result<impl Stream<Item = Result<Flight<ActionType>, ClusterError>>, ClusterError> {
    Ok(stream::iter(
        ACTIONS.map(|(name, what)| Ok(Flight(ActionType { r#type: name.into(), description: what.into() }))),
    ))
}

pub async fn act(
    services: Services,
    requests: Inbound<Flight<Action>>,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let (role, Flight(action)) = (requests.role, requests.only().await?);
    let results = match action.r#type.as_str() {
        "CreatePreparedStatement" => Some(sql::prepare(&services, action.body).await?),
        "ClosePreparedStatement" => None,
        "list_queries" => {
            let queries = services.router.running_queries().await?;
            Some(Value::from_iter(queries.iter().map(RunningQuery::to_json)).to_string().into())
        }
        "cancel_query" => {
            services.router.cancel_query(&parse::<QueryId>(&action.body)?.id).await?;
            Some("{}".into())
        }
        _ => Some(change(services.router, role, action).await?.to_string().into()),
    };
    Ok(stream::iter(results.map(|body| Flight::<_>(arrow_flight::Result { body }).to_packet())))
}

async fn change(router: Router, role: Role, action: Action) -> Result<Value, ClusterError> {
    check_role(role, Role::Write)?;
    Ok(match action.r#type.as_str() {
        name @ ("add_hook" | "list_hooks" | "drop_hook") => {
            check_role(role, Role::Admin)?;
            hook(&router, name, parse(&action.body)?).await?
        }
        name @ ("add_token" | "list_tokens" | "drop_token") => {
            check_role(role, Role::Admin)?;
            token(&router, name, parse(&action.body)?).await?
        }
        "update" => update(&router, parse(&action.body)?).await?,
        "delete" => json!({"deleted": delete(&router, &parse(&action.body)?).await?}),
        "delete_if" => json!({"deleted": delete_if(&router, parse(&action.body)?).await?}),
        "alter" => alter(&router, parse(&action.body)?).await.map(|()| json!({}))?,
        "drop" => router.drop_collection(&parse::<Named>(&action.body)?.collection).await.map(|()| json!({}))?,
        "add_index" => {
            let NamedIndex { collection, property } = parse(&action.body)?;
            router.start_index(&collection, &property, false).await?;
            json!({"bytes": router.await_index(&collection, &property, |_| {}).await?.bytes})
        }
        "drop_index" => {
            let NamedIndex { collection, property } = parse(&action.body)?;
            router.drop_index(&collection, &property).await.map(|()| json!({}))?
        }
        other => {
            let known = ACTIONS.map(|(name, _)| name).join(", ");
            return Err(ClusterError::invalid(format!("there is no action {other:?}; there are {known}")));
        }
    })
}

async fn hook(router: &Router, action: &str, HookSpec { name, url, watch }: HookSpec) -> Result<Value, ClusterError> {
    Ok(match action {
        "add_hook" => json!({"secret": router.add_hook(&name, &watch.watch()?, &url).await?}),
        "drop_hook" => router.drop_hook(&name).await.map(|()| json!({}))?,
        _ => router.hooks().await?.iter().map(HookInfo::to_json).collect(),
    })
}

async fn token(router: &Router, action: &str, spec: TokenSpec) -> Result<Value, ClusterError> {
    let TokenSpec { name, role, collections } = spec;
    Ok(match action {
        "add_token" => json!({"secret": router.add_token(&name, role.parse()?, collections).await?}),
        "drop_token" => router.drop_token(&name).await.map(|()| json!({}))?,
        _ => router.tokens().await?.iter().map(TokenInfo::to_json).collect(),
    })
}

async fn update(router: &Router, spec: EditSpec) -> Result<Value, ClusterError> {
    let EditSpec { query: search, set, add, geometry, if_version, idempotency_key } = spec;
    let mut update = set.iter().fold(Update::default(), |update, (name, value)| update.set(name, from_json(value)));
    update = add.iter().fold(update, |update, (name, amount)| update.add(name, from_json(amount)));
    if let Some(text) = geometry {
        update = update.geometry(wkt::parse(&text).map_err(ClusterError::invalid)?.bytes);
    }
    update = idempotency_key
        .into_iter()
        .fold(if_version.into_iter().fold(update, Update::if_version), Update::idempotency_key);
    let query = search.query()?;
    let edited = match search.ids() {
        Some(ids) => router.update(&search.collection, &ids, &update).await?,
        None => router.update_where(&query, &update).await?,
    };
    let versions: serde_json::Map<_, _> =
        edited.versions.into_iter().map(|(id, version)| (id.to_string(), version.into())).collect();
    Ok(json!({"updated": edited.updated, "versions": versions}))
}

fn deletes(search: &Search) -> Option<Writes> {
    let mut writes = Writes::default();
    search.ids()?.into_iter().for_each(|id| writes.delete(id));
    Some(writes)
}

async fn delete(router: &Router, search: &Search) -> Result<u64, ClusterError> {
    let query = search.query()?;
    Ok(match deletes(search) {
        Some(writes) => router.write(&search.collection, &writes).await?.deleted,
        None => router.delete(&query).await?,
    })
}

async fn delete_if(router: &Router, EditSpec { query: search, if_version, .. }: EditSpec) -> Result<u64, ClusterError> {
    search.query()?;
    let (writes, version) =
        deletes(&search).zip(if_version).ok_or_else(|| ClusterError::invalid("give an id and if_version"))?;
    Ok(router.write_if(&search.collection, &writes, Precondition::Version(version)).await?.deleted)
}

async fn alter(router: &Router, spec: AlterSpec) -> Result<(), ClusterError> {
    let AlterSpec { collection, rename, rename_fields, drop_fields, time, keep_changes, expire_after } = spec;
    let alteration =
        rename.iter().fold(Alteration::default().retention(retention(keep_changes, expire_after)?), Alteration::rename);
    let alteration = rename_fields.into_iter().fold(alteration, |all, (old, new)| all.rename_field(old, new));
    let alteration = drop_fields.into_iter().fold(alteration, Alteration::drop_field);
    if time.is_none() || !alteration.is_empty() {
        router.alter(&collection, alteration).await?;
    }
    if let Some((property, name)) = time.map(|time| (time, rename.unwrap_or(collection))) {
        router.start_index(&name, &property, true).await?;
        router.await_index(&name, &property, |_| {}).await?;
    }
    Ok(())
}
