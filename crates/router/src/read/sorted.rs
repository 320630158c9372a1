//! In the order of some properties. Every node that may have a match is asked for its first features.

use bytes::Bytes;
use meander_catalog::ClusterError;
use meander_feature::Record;
use meander_query::{Sorter, TopK};
use meander_runtime::Instant;
use meander_wire::internal::{SortRequest, SortResponse};

use super::cursor::Rest;
use super::routing::may_match;
use super::search::{Pass, Progress};
use crate::{Error, Query};

pub(crate) struct SortedSearch {
    pub progress: Progress<Bytes>,
}

impl SortedSearch {
    pub fn new(query: &Query) -> Self {
        let after = match query.cursor.as_ref().map(|cursor| &cursor.rest) {
            Some(Rest::Sorted(after)) => after.clone().map(Bytes::from),
            _ => None,
        };
        Self { progress: Progress::new(after, 0, query.limit.unwrap_or(u64::MAX)) }
    }

    pub fn rest(&self) -> Option<Rest> {
        (!self.progress.is_over()).then(|| Rest::Sorted(self.progress.after.as_deref().map(Vec::from)))
    }

    pub async fn fill(&mut self, Pass { routing, query, contributions, .. }: &mut Pass<'_>) -> Result<(), Error> {
        let Some(room) = self.progress.room() else { return Ok(()) };
        routing.bind(|collection| Sorter::new(&query.order, &collection.fields)).await?;
        routing.rewind();
        let (cluster, asked) = (routing.cluster.clone(), Instant::now());
        let ask = |address: String, scope: meander_wire::internal::ReadScope| {
            let (selection, projection, order) =
                (query.selection.clone(), query.projection.clone(), query.order.clone());
            let (after, partitions) = (self.progress.after.as_deref().map(Vec::from), scope.ranges.len());
            let (peers, request) = (&cluster.peers, SortRequest { scope, selection, projection, order, room, after });
            async move {
                let sorted = peers.call(&address, &request).await?;
                Ok((sorted.served, (address, partitions, asked.elapsed(), sorted)))
            }
        };
        let mut best = TopK::new(room);
        for (address, partitions, time, sorted) in routing.gather(may_match, &query.selection, ask).await? {
            if let Some(node) = routing.map.nodes().find(|node| node.address == address) {
                let contribution = contributions.entry(node.id).or_default();
                contribution.partitions += partitions as u64;
                contribution.features += sorted.rank_lengths.len() as u64;
                contribution.bytes += sorted.ranked.len() as u64;
                contribution.time += time;
                contribution.add_effort(sorted.examined, &sorted.indexes, &routing.collection);
            }
            merge(sorted, &mut best)?;
        }
        self.progress.end_pass(best);
        Ok(())
    }
}

fn merge(
    SortResponse { horizon, rank_lengths, mut ranked, .. }: SortResponse,
    best: &mut TopK<Bytes, Bytes>,
) -> Result<(), ClusterError> {
    for rank_length in rank_lengths.into_iter().map(|length| length as usize) {
        let length = Record::read(ranked.get(rank_length..).unwrap_or_default())?.bytes().len();
        best.offer(ranked.split_to(rank_length), ranked.split_to(length));
    }
    horizon.into_iter().for_each(|horizon| best.narrow(horizon.into()));
    Ok(())
}
