//! Listing and cancelling the queries that nodes are serving.

use std::time::Duration;

use meander_wire::v1;

use crate::{Error, Router};

/// A query, a write or a watch that is under way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RunningQuery {
    /// Its request id, which is also in the logs.
    pub id: String,
    /// A token's name, or the flag that gave the token to the daemon.
    pub token: String,
    /// The nodes that its caller is connected to.
    pub nodes: Vec<String>,
    /// A gRPC method, `http` or `postgres/query`.
    pub route: String,
    /// The start of its SQL, its URL or its Flight command, or else its collections.
    pub text: String,
    pub elapsed: Duration,
}

impl RunningQuery {
    #[doc(hidden)]
    pub fn to_json(&self) -> serde_json::Value {
        let Self { id, token, nodes, route, text, elapsed } = self;
        serde_json::json!({
            "id": id, "token": token, "nodes": nodes, "route": route, "text": text, "seconds": elapsed.as_secs_f64(),
        })
    }
}

impl Router {
    /// The oldest first.
    pub async fn running_queries(&self) -> Result<Vec<RunningQuery>, Error> {
        let query = |v1::RunningQuery { id, token, nodes, route, text, seconds }| {
            let elapsed = Duration::try_from_secs_f64(seconds).unwrap_or_default();
            RunningQuery { id, token, nodes, route, text, elapsed }
        };
        Ok(self.cluster.call_leader(&v1::ListQueriesRequest {}).await?.queries.into_iter().map(query).collect())
    }

    pub async fn cancel_query(&self, id: &str) -> Result<(), Error> {
        self.cluster.call_leader(&v1::CancelQueryRequest { id: id.into() }).await?;
        Ok(())
    }
}
