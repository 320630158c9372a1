//! Counting.

use meander_wire::internal::Tally;

use crate::rounds::{Rounds, matters};
use crate::{Client, Error, Query, Shortfall};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    pub features: u64,
    pub shortfall: Shortfall,
}

impl Client {
    /// How many features the query would give.
    pub async fn count(&self, query: &Query) -> Result<Count, Error> {
        let mut rounds = Rounds::new(&self.cluster, query).await?;
        let matcher = rounds.matcher(&query.selection).await?;
        let ask = |address: String, scope| async move {
            let tallied =
                self.cluster.peers.call(&address, &Tally { scope, selection: query.selection.clone() }).await?;
            Ok((tallied.served, tallied.count))
        };
        let features: u64 = rounds.gather(|reach| matters(&matcher, reach), ask).await?.into_iter().sum();
        Ok(Count { features: features.min(query.limit.unwrap_or(u64::MAX)), shortfall: rounds.shortfall })
    }
}
