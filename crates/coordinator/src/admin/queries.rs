//! Listing and cancelling running queries. A client that routes its own has a call on each node, under one request id.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_catalog::ClusterError;
use meander_rpc::{Identity, RequestId};
use meander_wire::internal::{ListCallsRequest, RunningCall};
use meander_wire::v1;

use crate::leader::state::LeaderState;

const ANSWER: Duration = Duration::from_secs(3);

pub async fn list(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::ListQueriesRequest,
) -> Result<v1::ListQueriesResponse, ClusterError> {
    let (mut queries, asking) = (ask_nodes(&leader, &caller, None).await, RequestId::current().to_string());
    queries.retain(|query| query.id != asking);
    Ok(v1::ListQueriesResponse { queries })
}

pub async fn cancel(
    leader: Arc<LeaderState>,
    caller: Identity,
    v1::CancelQueryRequest { id }: v1::CancelQueryRequest,
) -> Result<v1::CancelQueryResponse, ClusterError> {
    match ask_nodes(&leader, &caller, Some(id.clone())).await.is_empty() {
        true => Err(ClusterError::not_found(format!("no query {id:?} is running; `meander queries` lists them"))),
        false => Ok(v1::CancelQueryResponse {}),
    }
}

async fn ask_nodes(leader: &LeaderState, caller: &Identity, cancel: Option<String>) -> Vec<v1::RunningQuery> {
    let request = &ListCallsRequest { token: (!caller.is_operator()).then(|| caller.name().into()), cancel };
    let catalog = leader.catalog();
    let answers = join_all(catalog.map.nodes().filter(|node| node.up).map(|node| async move {
        let calls = leader.peers.call_within(ANSWER, &node.address, request).await.unwrap_or_default().calls;
        calls.into_iter().map(move |call| (&node.name, call))
    }));
    let mut calls = Vec::from_iter(answers.await.into_iter().flatten());
    calls.sort_by(|(_, a), (_, b)| b.seconds.total_cmp(&a.seconds));
    let mut queries: Vec<v1::RunningQuery> = Vec::new();
    for (node, RunningCall { request: id, token, route, text, seconds }) in calls {
        match queries.iter_mut().find(|own| own.id == id && own.token == token) {
            Some(query) if query.nodes.contains(node) => {}
            Some(query) => query.nodes.push(node.clone()),
            None => queries.push(v1::RunningQuery { id, token, nodes: vec![node.clone()], route, text, seconds }),
        }
    }
    queries
}
