//! Counts, sums, averages, minimums and maximums by group. Each node totals its own partitions.

use meander_catalog::{ClusterError, Collection};
use meander_query::{Aggregation, Aggregator, Row, Totals};
use meander_wire::internal::AggregateRequest;

use super::routing::{ReadRouting, may_match};
use crate::{Error, Query, Router, Shortfall};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Aggregated {
    /// In the order of their groups, with null last.
    pub rows: Vec<Row>,
    pub shortfall: Shortfall,
}

impl Router {
    /// Aggregates the features that the query selects.
    pub async fn aggregate(&self, query: &Query, aggregation: &Aggregation) -> Result<Aggregated, Error> {
        if query.limit.is_some() || query.nearest.is_some_and(|nearest| nearest.k.is_some()) {
            return Err(
                ClusterError::invalid("an aggregation takes every match, so its query can have no limit or k").into()
            );
        }
        let mut routing = ReadRouting::of_any_replica(&self.cluster, query).await?;
        let bind = |collection: &Collection| Aggregator::new(aggregation, &collection.fields);
        routing.bind(bind).await?;
        let ask = |address: String, scope| async move {
            let request =
                AggregateRequest { scope, selection: query.selection.clone(), aggregation: aggregation.clone() };
            let summarised = self.cluster.peers.call(&address, &request).await?;
            Ok((summarised.served, summarised.totals))
        };
        let mut totals = Totals::default();
        for part in routing.gather(may_match, &query.selection, ask).await? {
            totals.merge(part)?;
        }
        Ok(Aggregated { rows: routing.bind(bind).await?.finish(totals), shortfall: routing.shortfall })
    }
}
