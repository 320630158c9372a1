//! A query's features, streamed from all of its nodes at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use meander_catalog::{ClusterError, Collection, NodeId, NodeRoute};
use meander_feature::{Field, Key, KeyRange};
use meander_geometry::Crs;
use meander_query::{Matcher, Projector};
use meander_rpc::Inbound;
use meander_runtime::Instant;
use meander_wire::internal::{ScanRequest, ScanResponse};

use super::cursor::Rest;
use super::nearest::NearestSearch;
use super::routing::{ReadRouting, may_match};
use super::search::{Pass, Search};
use super::sorted::SortedSearch;
use crate::{Batch, Contribution, Cursor, Error, Query, Router, Shortfall};

/// The answer to a query. Nodes send only as fast as it is read, and stop when it is dropped.
pub struct Features {
    routing: ReadRouting,
    query: Query,
    /// For an order other than the keys', which needs no streams.
    search: Option<Search>,
    matcher: Matcher,
    limit: Option<u64>,
    streams: FuturesUnordered<BoxFuture<'static, (Open, Result<ScanResponse, ClusterError>)>>,
    /// Whether keys may be left once the open streams have ended.
    more: bool,
    contributions: BTreeMap<NodeId, Contribution>,
}

struct Open {
    route: NodeRoute,
    replies: Inbound<ScanResponse>,
    asked: Instant,
}

impl Open {
    async fn read(mut self) -> (Self, Result<ScanResponse, ClusterError>) {
        let reply = self
            .replies
            .next()
            .await
            .and_then(|reply| reply.ok_or_else(|| ClusterError::unavailable("the answer broke off")));
        if reply.as_ref().is_ok_and(|reply| reply.next.is_none()) {
            // Reading on to the end spares the connection a reset.
            self.replies.next().await.ok();
        }
        (self, reply)
    }
}

impl Router {
    /// Starts a query. It fails here, before any feature is given, if a partition that it needs cannot be reached.
    pub async fn query(&self, query: &Query) -> Result<Features, Error> {
        let search = match (query.nearest, &query.order[..]) {
            (None, []) => None,
            (None, _) => Some(Search::Sorted(SortedSearch::new(query))),
            (Some(nearest), []) => Some(Search::Nearest(NearestSearch::new(nearest, query)?)),
            (Some(_), _) => {
                return Err(ClusterError::invalid("a query is ordered by distance or by properties, not both").into());
            }
        };
        let mut routing = ReadRouting::new(&self.cluster, query).await?;
        routing.bind(|collection| Projector::new(&query.projection, &collection.fields)).await?;
        let mut features = Features {
            matcher: routing.matcher(&query.selection).await?,
            routing,
            query: query.clone(),
            search,
            limit: query.limit,
            streams: FuturesUnordered::new(),
            more: true,
            contributions: BTreeMap::new(),
        };
        match features.search() {
            Some((search, mut pass)) => search.fill(&mut pass).await?,
            None => features.open().await?,
        }
        features.routing.hold_fields();
        Ok(features)
    }
}

impl Features {
    /// The next features, or nothing when all have been given.
    pub async fn next(&mut self) -> Result<Option<Batch>, Error> {
        if let Some((search, pass)) = self.search() {
            return search.next(pass).await;
        }
        loop {
            let Some((open, reply)) = self.streams.next().await else {
                if !self.more || self.limit == Some(0) {
                    return Ok(None);
                }
                self.open().await?;
                continue;
            };
            let scanned = match reply {
                Ok(scanned) => scanned,
                // What is left of it is asked for again once the others have ended.
                Err(error) => {
                    self.more = true;
                    self.routing.failed(&open.route, error).await?;
                    continue;
                }
            };
            let done = KeyRange { start: Key::MIN, end: scanned.next };
            self.routing.answered(&open.route, &done, scanned.served).await?;
            self.limit = self.limit.map(|limit| limit.saturating_sub(scanned.features));
            let contribution = self.contributions.entry(open.route.node).or_default();
            contribution.features += scanned.features;
            contribution.bytes += scanned.volume.unwrap_or(scanned.records.len()) as u64;
            contribution.add_effort(scanned.examined, &scanned.indexes, &self.routing.collection);
            if done.end.is_none() || self.limit == Some(0) {
                contribution.partitions += open.route.partitions.len() as u64;
                contribution.time += open.asked.elapsed();
            } else {
                self.streams.push(open.read().boxed());
            }
            if scanned.features > 0 {
                let collection = self.routing.collection.clone();
                return Ok(Some(Batch::of_segments(collection, scanned.records, scanned.features, scanned.volume)));
            }
        }
    }

    pub fn crs(&self) -> &Crs {
        &self.routing.collection.crs
    }

    /// The collection's fields, as far as they are known so far.
    pub fn fields(&self) -> &[Field] {
        &self.routing.collection.fields
    }

    #[doc(hidden)]
    pub fn collection(&self) -> &Arc<Collection> {
        &self.routing.collection
    }

    /// Final once [`Features::next`] has given nothing.
    pub fn shortfall(&self) -> &Shortfall {
        &self.routing.shortfall
    }

    /// Where the features that have yet to be given start, unless there are known to be none.
    pub fn cursor(&self) -> Option<Cursor> {
        let ReadRouting { map, collection, remaining, .. } = &self.routing;
        let rest = match &self.search {
            Some(search) => search.rest()?,
            None => {
                let routes =
                    map.route(collection.id.features(), remaining, |reach| may_match(&self.matcher, reach)).ok()?;
                let start = routes.into_iter().flat_map(|route| route.ranges).map(|range| range.start).min()?;
                Rest::Keys(remaining.within(&KeyRange { start, end: None }).collect())
            }
        };
        Some(Cursor { collection: collection.id, query: self.query.fingerprint(), rest })
    }

    /// The keys that an ordered query has yet to give.
    #[doc(hidden)]
    pub fn remaining_keys(&self) -> meander_feature::RangeSet {
        match self.cursor().map(|cursor| cursor.rest) {
            Some(Rest::Keys(keys)) => keys,
            _ => Default::default(),
        }
    }

    /// What each node that was asked has given so far.
    pub fn contributions(&self) -> Vec<Contribution> {
        let named = |(node, given): (&NodeId, &Contribution)| Contribution {
            node: self.routing.map.node_name(*node).into(),
            ..given.clone()
        };
        self.contributions.iter().map(named).collect()
    }

    fn search(&mut self) -> Option<(&mut Search, Pass<'_>)> {
        let Self { search, routing, query, matcher, contributions, .. } = self;
        Some((search.as_mut()?, Pass { routing, query, matcher, contributions }))
    }

    /// Opens a round's streams: all of them or, if one is refused, none.
    async fn open(&mut self) -> Result<(), Error> {
        'round: loop {
            let routes = self.routes()?;
            let asked = Instant::now();
            let (routing, query, limit) = (&self.routing, &self.query, self.limit);
            let nodes = routes.len() as u32;
            let calls = routes.iter().map(|route| async move {
                let (selection, projection) = (query.selection.clone(), query.projection.clone());
                let scan =
                    ScanRequest { scope: routing.scope(route), selection, projection, limit, nodes, blocks: true };
                routing.cluster.peers.open(&routing.map.node(route.node)?.address, &scan).await
            });
            let outcomes = routing.request.scope(join_all(calls.collect::<Vec<_>>())).await;
            for (route, outcome) in routes.into_iter().zip(outcomes) {
                match outcome {
                    Ok(replies) => self.streams.push(Open { route, replies, asked }.read().boxed()),
                    Err(error) => {
                        self.streams.clear();
                        let collection = self.routing.collection.id;
                        self.routing.failed(&route, error).await?;
                        if self.routing.collection.id != collection {
                            self.matcher = self.routing.matcher(&self.query.selection).await?;
                        }
                        continue 'round;
                    }
                }
            }
            return Ok(());
        }
    }

    /// With a limit, nodes are asked one at a time so that none sends too much; in order, one range at a time.
    fn routes(&mut self) -> Result<Vec<NodeRoute>, ClusterError> {
        let mut routes = self.routing.routes(|reach| may_match(&self.matcher, reach))?;
        self.more = false;
        if self.query.ordered || self.limit.is_some() {
            routes.sort_by(|a, b| {
                a.ranges.first().map(|range| &range.start).cmp(&b.ranges.first().map(|range| &range.start))
            });
            self.more = routes.len() > 1;
            let limit =
                routes.get(1).filter(|_| self.query.ordered).and_then(|next| Some(next.ranges.first()?.start.clone()));
            routes.truncate(1);
            if let (Some(route), Some(limit)) = (routes.first_mut(), limit) {
                route.ranges.retain(|range| range.start < limit);
                route.partitions.truncate(route.ranges.len());
            }
        }
        Ok(routes)
    }
}
