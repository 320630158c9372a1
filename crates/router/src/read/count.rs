//! Counting.

use meander_query::Projection;
use meander_wire::internal::CountRequest;

use super::routing::{ReadRouting, may_match};
use crate::{Error, Query, Router, Shortfall};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    pub features: u64,
    pub shortfall: Shortfall,
}

impl Router {
    /// How many features the query would give.
    pub async fn count(&self, query: &Query) -> Result<Count, Error> {
        if query.nearest.is_some() {
            return self.count_nearest(query).await;
        }
        let mut routing = ReadRouting::of_any_replica(&self.cluster, query).await?;
        let ask = |address: String, scope| async move {
            let tallied = self.cluster.peers.call(&address, &CountRequest::new(scope, query.selection.clone())).await?;
            Ok((tallied.served, tallied.count))
        };
        let features: u64 = routing.gather(may_match, &query.selection, ask).await?.into_iter().sum();
        Ok(Count { features: features.min(query.limit.unwrap_or(u64::MAX)), shortfall: routing.shortfall })
    }

    /// Only a search knows which matches have a distance.
    async fn count_nearest(&self, query: &Query) -> Result<Count, Error> {
        let (mut found, mut features) = (self.query(&query.clone().projection(Projection::ids())).await?, 0);
        while let Some(batch) = found.next().await? {
            features += batch.features;
        }
        Ok(Count { features, shortfall: found.shortfall().clone() })
    }
}
