//! A query's features, streamed from all of its nodes at once.

use std::collections::{BTreeMap, VecDeque};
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
use meander_wire::internal::{ReadInfo, ScanRequest, ScanResponse};

use super::cursor::Rest;
use super::nearest::NearestSearch;
use super::routing::{ReadRouting, may_match};
use super::search::{Pass, Search};
use super::sorted::SortedSearch;
use crate::{Batch, Contribution, Cursor, Error, Query, Router, Shortfall};

/// A query with a limit that its first node meets within this many bytes need not ask the others for their times.
const HELD_BYTES: usize = 2 << 20;
/// What a reply counts for even if it is empty, since it took as much work.
const LEAST_REPLY_BYTES: usize = 64 << 10;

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
    /// Replies that came before the read had its time.
    held: VecDeque<ScanResponse>,
    asked: Instant,
}

impl Open {
    async fn read(mut self) -> (Self, Result<ScanResponse, ClusterError>) {
        let reply = match self.held.pop_front() {
            Some(held) => Ok(held),
            None => self.receive().await,
        };
        (self, reply)
    }

    /// Takes the first reply, and holds on to more until `wanted` features have come, if that takes few bytes.
    async fn hold(mut self, wanted: u64) -> (Self, Result<ReadInfo, ClusterError>) {
        let (mut features, mut bytes) = (0, 0);
        loop {
            let reply = match self.receive().await {
                Ok(reply) => reply,
                Err(error) => return (self, Err(error)),
            };
            (features, bytes) = (features + reply.features, bytes + reply.records.len().max(LEAST_REPLY_BYTES));
            let (served, is_last) = (reply.served, reply.next.is_none());
            self.held.push_back(reply);
            if is_last || features >= wanted || bytes >= HELD_BYTES {
                return (self, Ok(served));
            }
        }
    }

    async fn receive(&mut self) -> Result<ScanResponse, ClusterError> {
        let reply = self
            .replies
            .next()
            .await
            .and_then(|reply| reply.ok_or_else(|| ClusterError::unavailable("the answer broke off")));
        if reply.as_ref().is_ok_and(|reply| reply.next.is_none()) {
            // Reading on to the end spares the connection a reset.
            self.replies.next().await.ok();
        }
        reply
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
        let mut routing = match search {
            Some(_) => ReadRouting::new(&self.cluster, query).await?,
            None => ReadRouting::of_any_replica(&self.cluster, query).await?,
        };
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
            None => features.start().await?,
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
                let opened = self.open().await?;
                self.listen(opened);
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
        let ReadRouting { collection, remaining, .. } = &self.routing;
        let rest = match &self.search {
            Some(search) => search.rest()?,
            None => {
                let routes = self.routing.rest(|reach| may_match(&self.matcher, reach)).ok()?;
                let start = routes.into_iter().flat_map(|route| route.ranges).map(|range| range.start).min()?;
                Rest::Keys(remaining.within(&KeyRange { start, end: None }).collect())
            }
        };
        Some(Cursor { collection: collection.id, query: self.query.fingerprint(), rest, time: None })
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

    /// Opens the first round's streams, at a time that holds for all of the query.
    async fn start(&mut self) -> Result<(), Error> {
        loop {
            let collection = self.routing.collection.id;
            match self.try_start().await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => self.routing.recover_time(error).await?,
            }
            if self.routing.collection.id != collection {
                self.matcher = self.routing.matcher(&self.query.selection).await?;
            }
        }
    }

    async fn try_start(&mut self) -> Result<bool, Error> {
        let opened = self.open().await?;
        if self.routing.time.is_final() {
            self.listen(opened);
            return Ok(true);
        }
        let wanted = self.limit.filter(|_| self.more).unwrap_or(0);
        let (opened, outcomes): (Vec<_>, Vec<_>) =
            join_all(opened.into_iter().map(|open| open.hold(wanted))).await.into_iter().unzip();
        if let Some((open, Err(error))) = opened.iter().zip(&outcomes).find(|(_, outcome)| outcome.is_err()) {
            return Ok(self.routing.failed(&open.route, error.clone()).await.map(|()| false)?);
        }
        for (open, served) in opened.iter().zip(outcomes.into_iter().flatten()) {
            self.routing.hear(&open.route, served);
        }
        let features: u64 = opened.iter().flat_map(|open| &open.held).map(|reply| reply.features).sum();
        if self.more && self.limit.is_none_or(|limit| features < limit) {
            self.routing.hear_rest(&self.query.selection).await?;
        } else if self.routing.time.restart_at().is_some() {
            opened.iter().for_each(|open| self.routing.remaining.remove_all(open.route.ranges.iter().cloned()));
        }
        let stands = self.routing.agree().await?;
        self.listen(if stands { opened } else { Vec::new() });
        Ok(stands)
    }

    fn listen(&mut self, opened: Vec<Open>) {
        self.streams.extend(opened.into_iter().map(|open| open.read().boxed()));
    }

    /// Opens a round's streams: all of them or, if one is refused, none.
    async fn open(&mut self) -> Result<Vec<Open>, Error> {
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
            let mut opened = Vec::new();
            for (route, outcome) in routes.into_iter().zip(outcomes) {
                match outcome {
                    Ok(replies) => opened.push(Open { route, replies, held: VecDeque::new(), asked }),
                    Err(error) => {
                        drop(opened);
                        let collection = self.routing.collection.id;
                        self.routing.failed(&route, error).await?;
                        if self.routing.collection.id != collection {
                            self.matcher = self.routing.matcher(&self.query.selection).await?;
                        }
                        continue 'round;
                    }
                }
            }
            return Ok(opened);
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
