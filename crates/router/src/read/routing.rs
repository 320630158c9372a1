//! The router. A read goes in rounds: route the keys still to be read, ask their nodes, cross off what was answered,
//! and route the rest again under a newer map. No key is read twice and none is passed over, however the map changes.

use std::sync::Arc;

use futures::future::join_all;
use meander_catalog::{
    ClusterError, ClusterErrorKind, Collection, Map, NodeId, NodeRoute, Partition, ReadContext, ReplicaChoice, TableId,
    Version,
};
use meander_feature::{KeyRange, Position, RangeSet, Reach};
use meander_query::{Matcher, QueryError, Selection, Verdict};
use meander_rpc::RequestId;
use meander_wire::internal::{CountRequest, ReadInfo, ReadScope};

use super::cursor::Rest;
use super::time::ReadTime;
use crate::cluster::unreachable;
use crate::{Cluster, Cursor, Error, Query, RetryPolicy, Shortfall};

pub(crate) struct ReadRouting {
    pub cluster: Arc<Cluster>,
    /// The map of the present round.
    pub map: Arc<Map>,
    pub collection: Arc<Collection>,
    /// The keys that the read is of, and those of them that have yet to be read.
    keys: RangeSet,
    pub remaining: RangeSet,
    pub time: ReadTime,
    pub shortfall: Shortfall,
    /// Every node is told the same one.
    pub request: RequestId,
    directory: bool,
    /// Part of the answer has been taken, so it cannot start again on a collection that replaced this one.
    started: bool,
    has_cursor: bool,
    confirmed: bool,
    /// The version of the map by which this round was routed, unless the nodes were asked to confirm it.
    unchecked_map: Option<Version>,
    /// How often the read has started again because a node could not serve its time.
    restarts: RetryPolicy,
    allow_partial: bool,
    allow_stale: bool,
    checks_times: bool,
    retry_policy: RetryPolicy,
    /// Present if followers may answer.
    choice: Option<ReplicaChoice>,
    /// Which node is asked when only the map needs confirming.
    confirming_node: usize,
}

/// Whether a partition with this reach may hold a match.
#[inline]
pub fn may_match(matcher: &Matcher, reach: &Reach) -> bool {
    matcher.boxes().is_none_or(|boxes| {
        boxes.iter().any(|own| reach.meets(own))
            && reach.boxes().iter().any(|rect| matcher.judge(rect) != Verdict::None)
    })
}

impl ReadRouting {
    pub async fn new(cluster: &Arc<Cluster>, query: &Query) -> Result<Self, ClusterError> {
        let (map, collection) = cluster.collection(&query.collection).await?;
        let mut routing = Self {
            cluster: cluster.clone(),
            confirming_node: map.version.0 as usize,
            map,
            collection,
            keys: RangeSet::all(),
            remaining: RangeSet::all(),
            time: query.time.map_or_else(ReadTime::default, ReadTime::given),
            has_cursor: query.cursor.is_some(),
            unchecked_map: None,
            restarts: RetryPolicy::default(),
            shortfall: Shortfall::default(),
            request: RequestId::current(),
            directory: query.directory,
            started: false,
            confirmed: false,
            allow_partial: query.allow_partial,
            allow_stale: query.allow_stale,
            checks_times: query.checks_times && query.cursor.is_none(),
            retry_policy: RetryPolicy::default(),
            choice: None,
        };
        if let Some(cursor) = &query.cursor {
            routing.resume(cursor, query).await?;
        }
        Ok(routing)
    }

    /// For a read that visits each key once, which any in-sync replica can answer. One that is part of a larger read
    /// cannot know that, and one that may be stale would be so more often.
    pub async fn of_any_replica(cluster: &Arc<Cluster>, query: &Query) -> Result<Self, ClusterError> {
        let mut routing = Self::new(cluster, query).await?;
        let (map, is_alone) = (&routing.map, !routing.time.is_final() && !query.allow_stale);
        if is_alone && routing.collection.replicas > 1 && map.followers_serve(routing.table()) {
            let own = cluster.peers.own_address().and_then(|own| map.nodes().find(|node| node.address == own));
            let (local, avoided) = (own.map(|node| node.id), cluster.suspects.current());
            routing.choice = Some(ReplicaChoice { boxes: None, local, avoided });
        }
        Ok(routing)
    }

    pub fn table(&self) -> TableId {
        if self.directory { self.collection.id.directory() } else { self.collection.id.features() }
    }

    pub async fn matcher(&mut self, selection: &Selection) -> Result<Matcher, Error> {
        let matcher = self.bind(|collection| Matcher::new(selection, &collection.crs, &collection.fields)).await?;
        if !matcher.time_comparisons().is_empty() && std::mem::take(&mut self.checks_times) {
            let query = Query::new(&self.collection.name).allow_stale(self.allow_stale);
            super::time_check::check(&self.cluster, query, selection, matcher.time_comparisons()).await?;
        }
        if let Some(choice) = &mut self.choice {
            choice.boxes = matcher.boxes().map(<[_]>::to_vec);
        }
        Ok(matcher)
    }

    /// Checks part of a query against the collection. It is refused only by the cluster's own map, not by an old copy.
    pub async fn bind<T>(&mut self, bind: impl Fn(&Collection) -> Result<T, QueryError>) -> Result<T, Error> {
        if let Ok(bound) = bind(&self.collection) {
            return Ok(bound);
        }
        self.cluster.refresh(Version(0), None).await.ok();
        self.follow()?;
        Ok(bind(&self.collection)?)
    }

    /// Goes on from where an earlier read of the same query stopped.
    async fn resume(&mut self, cursor: &Cursor, query: &Query) -> Result<(), ClusterError> {
        if cursor.query != query.fingerprint() {
            return Err(ClusterError::invalid("the cursor belongs to another query: every page must ask the same"));
        }
        if self.collection.id != cursor.collection {
            self.cluster.refresh(Version(0), None).await.ok();
            self.follow()?;
        }
        if self.collection.id != cursor.collection {
            return Err(ClusterError::conflict(format!("{:?} was replaced while it was being read", query.collection)));
        }
        if let Rest::Keys(keys) = &cursor.rest {
            (self.keys, self.remaining) = (keys.clone(), keys.clone());
        }
        self.started = true;
        if cursor.time.is_some() {
            self.read_at(cursor.time).await?;
        }
        Ok(())
    }

    /// Takes up the latest map.
    pub fn follow(&mut self) -> Result<(), ClusterError> {
        self.map = self.cluster.map();
        let name = &self.collection.name;
        self.collection = match self.map.admit_names(self.collection.altered, self.collection.id) {
            Ok(collection) => collection.clone(),
            Err(_) if !self.started => {
                self.time = if self.time.is_final() { ReadTime::given(None) } else { ReadTime::default() };
                self.map.collection_named(name)?.clone()
            }
            Err(_) => return Err(self.interrupted()),
        };
        Ok(())
    }

    /// The caller has been told the collection's fields, so the read cannot start again on other ones.
    pub fn hold_fields(&mut self) {
        self.started = true;
    }

    fn interrupted(&self) -> ClusterError {
        crate::error::interrupted(&self.map, &self.collection, "read")
    }

    /// Who to ask in this round; nobody when the read is over. Until the map is confirmed, there is always someone.
    pub fn routes(&mut self, may_match: impl Fn(&Reach) -> bool) -> Result<Vec<NodeRoute>, ClusterError> {
        let mut routes = self.rest(may_match)?;
        self.unchecked_map = self.confirmed.then_some(self.map.version);
        if routes.is_empty() && !self.confirmed {
            let up: Vec<NodeId> = self.map.nodes().filter(|node| node.up).map(|node| node.id).collect();
            self.confirming_node += 1;
            let any = || self.map.nodes().next().map(|node| node.id);
            let node = self.confirming_node.checked_rem(up.len()).map(|at| up[at]).or_else(any).unwrap_or_default();
            routes.push(NodeRoute { node, ranges: Vec::new(), partitions: Vec::new() });
        }
        Ok(routes)
    }

    /// Routes the keys that are left, in the partitions that may have a match.
    pub fn rest(&self, may_match: impl Fn(&Reach) -> bool) -> Result<Vec<NodeRoute>, ClusterError> {
        let matters = |own: &Partition| !self.has_reach_of_its_time(own) || may_match(&own.reach);
        self.map.route(self.table(), &self.remaining, matters, self.choice.as_ref())
    }

    /// A reach from after the read's time may have shrunk, and leave out where features were then.
    pub fn has_reach_of_its_time(&self, partition: &Partition) -> bool {
        self.time.current().is_none_or(|time| partition.widened.0 <= time.version)
    }

    pub fn scope(&self, route: &NodeRoute) -> ReadScope {
        let Self { confirmed, allow_stale, .. } = *self;
        let (cluster, version, any_replica) = (self.map.cluster, self.map.version, self.choice.is_some());
        let seen = ReadContext { cluster, version, confirmed, allow_stale, any_replica };
        ReadScope { seen, table: self.table(), ranges: route.ranges.clone(), time: self.time.asked() }
    }

    /// Takes note of the times of an answer.
    pub fn hear(&mut self, route: &NodeRoute, served: ReadInfo) {
        if let Some(times) = served.times {
            self.time.hear(times, &route.ranges, self.unchecked_map.map(|version| version.0));
        }
    }

    /// Asks for the times of all that is left to read, for a read that is to pass answers on before it has asked all.
    pub async fn hear_rest(&mut self, selection: &Selection) -> Result<(), Error> {
        if self.time.is_final() || !self.map.roster.has_commit_times {
            return Ok(());
        }
        let (cluster, rest) = (self.cluster.clone(), self.remaining.clone());
        let ask = |address: String, scope| {
            let (peers, request) =
                (&cluster.peers, CountRequest { only_times: true, ..CountRequest::new(scope, selection.clone()) });
            async move { Ok((peers.call(&address, &request).await?.served, ())) }
        };
        self.rounds(may_match, selection, ask).await?;
        if self.time.restart_at().is_none() {
            self.remaining = rest.ranges().iter().flat_map(|range| self.keys.within(range)).collect();
        }
        Ok(())
    }

    /// Says whether the answers so far stand, and may be passed on. If not, the read starts again at a later time.
    pub async fn agree(&mut self) -> Result<bool, ClusterError> {
        let Some(time) = self.time.restart_at() else {
            self.time.finalise();
            return Ok(true);
        };
        let mut heard = self.keys.clone();
        heard.remove_all(self.remaining.ranges().iter().cloned());
        self.time.restart(heard.ranges().iter().cloned());
        self.cluster.map_at(Version(time.version)).await?;
        self.start_again().map(|()| false)
    }

    /// Goes on at a time that the caller has chosen, under a map that has every reach up to then.
    pub async fn read_at(&mut self, time: Option<Position>) -> Result<(), ClusterError> {
        self.cluster.map_at(Version(time.unwrap_or_default().version)).await?;
        self.time = ReadTime::given(time);
        self.follow()
    }

    /// Reads all its keys again, for another pass.
    pub fn rewind(&mut self) {
        self.remaining = self.keys.clone();
    }

    fn start_again(&mut self) -> Result<(), ClusterError> {
        self.rewind();
        self.started = self.has_cursor;
        self.follow()
    }

    /// Starts again with no time after a node could not serve the one that was asked. Any other error is given back.
    pub async fn recover_time(&mut self, error: Error) -> Result<(), Error> {
        let error = ClusterError::from(error);
        if error.kind != ClusterErrorKind::Outdated || self.time.is_final() || self.restarts.is_exhausted(false) {
            return Err(error.into());
        }
        self.restarts.pause().await;
        self.time = ReadTime::default();
        Ok(self.start_again()?)
    }

    /// Crosses off the keys of `route` that lie in `done`, and makes sure that the answer's fields are known.
    pub async fn answered(&mut self, route: &NodeRoute, done: &KeyRange, served: ReadInfo) -> Result<(), ClusterError> {
        self.remaining.remove_all(route.ranges.iter().filter_map(|range| range.intersection(done)));
        self.hear(route, served);
        self.retry_policy.reset();
        (self.started, self.confirmed) = (true, true);
        self.shortfall.stale |= served.stale;
        // A node that may be stale can have the fields from before some were dropped.
        if served.fields < self.collection.altered {
            return Err(self.interrupted());
        }
        if served.fields > self.collection.stamp {
            self.cluster.map_at(served.fields).await?;
            self.follow()?;
        }
        Ok(())
    }

    /// Gets ready to ask again for what is left of `route`, or leaves it out where that is allowed, or fails.
    pub async fn failed(&mut self, route: &NodeRoute, error: ClusterError) -> Result<(), ClusterError> {
        if self.avoid(route, &error) {
            self.cluster.suspects.add(route.node);
            self.cluster.refresh_briefly().await;
            return self.follow();
        }
        let (routed, table) = (self.map.clone(), self.table());
        let kind = error.kind.clone();
        let skippable = self.allow_partial && !route.ranges.is_empty();
        let outcome =
            match self.cluster.recover(&mut self.retry_policy, &routed, route.node, Some(table), error.clone()).await {
                Ok(()) if skippable && kind == ClusterErrorKind::Unavailable && self.is_lost(route) => Err(error),
                outcome => outcome,
            };
        match outcome {
            Ok(()) => {
                self.confirmed |=
                    matches!(kind, ClusterErrorKind::Stale(by) if self.cluster.map().version >= by && !self.allow_stale)
            }
            Err(error) if skippable && error.is_retryable() => {
                self.shortfall.miss(route.partitions.iter().map(|id| id.0));
                self.remaining.remove_all(route.ranges.iter().cloned());
                self.keys.remove_all(route.ranges.iter().cloned());
            }
            Err(error) if error.is_retryable() => {
                return Err(unreachable(&routed, table, route.node, &route.partitions, error));
            }
            Err(error) => return Err(error),
        }
        self.follow()
    }

    /// Leaves a node that has failed out of this read, if another replica can answer for any of its route.
    fn avoid(&mut self, route: &NodeRoute, error: &ClusterError) -> bool {
        let is_local = matches!(error.kind, ClusterErrorKind::Unavailable | ClusterErrorKind::Outdated);
        let (map, table) = (&self.map, self.map.table(self.table()));
        let Some((choice, table)) = self.choice.as_mut().zip(table.ok()).filter(|_| is_local) else { return false };
        let mut partitions = route.ranges.iter().flat_map(|range| table.meeting(range));
        let has_other = partitions.any(|own| choice.usable(map, own).any(|node| node != route.node));
        // Once none is left, all get another try: the first to fail may be well again.
        if has_other {
            choice.avoided.push(route.node)
        } else {
            choice.avoided.clear()
        }
        has_other
    }

    /// Whether the latest map still gives all of the route to its node, and knows that node to be down.
    fn is_lost(&self, route: &NodeRoute) -> bool {
        let map = self.cluster.map();
        let Ok(table) = map.table(self.table()) else { return false };
        !map.is_up(route.node)
            && route.ranges.iter().flat_map(|range| table.meeting(range)).all(|held| held.primary() == route.node)
    }

    /// Asks every node concerned for an answer that is taken whole or asked for again, and gives them all.
    pub async fn gather<R, F>(
        &mut self,
        may_match: impl Fn(&Matcher, &Reach) -> bool,
        selection: &Selection,
        ask: impl Fn(String, ReadScope) -> F,
    ) -> Result<Vec<R>, Error>
    where
        F: Future<Output = Result<(ReadInfo, R), ClusterError>>,
    {
        loop {
            match self.rounds(&may_match, selection, &ask).await {
                Ok(answers) if self.agree().await? => return Ok(answers),
                Ok(_) => {}
                Err(error) => self.recover_time(error).await?,
            }
        }
    }

    async fn rounds<R, F>(
        &mut self,
        may_match: impl Fn(&Matcher, &Reach) -> bool,
        selection: &Selection,
        ask: impl Fn(String, ReadScope) -> F,
    ) -> Result<Vec<R>, Error>
    where
        F: Future<Output = Result<(ReadInfo, R), ClusterError>>,
    {
        let mut answers = Vec::new();
        loop {
            // The last round may have found the collection replaced by one in another CRS.
            let matcher = self.matcher(selection).await?;
            let routes = self.routes(|reach| may_match(&matcher, reach))?;
            let mut calls = Vec::new();
            for route in &routes {
                calls.push(ask(self.map.node(route.node)?.address.clone(), self.scope(route)));
            }
            let outcomes = self.request.scope(join_all(calls)).await;
            let mut failure = None;
            // Before anything is taken, a stale map may still turn out to name a collection that has been replaced.
            let is_stale = |outcome: &Result<_, ClusterError>| {
                matches!(outcome, Err(ClusterError { kind: ClusterErrorKind::Stale(_), .. }))
            };
            let start_again = !self.started && outcomes.iter().any(is_stale);
            for (route, outcome) in routes.iter().zip(outcomes) {
                match outcome {
                    Ok(_) if start_again => {}
                    Ok((served, answer)) => {
                        self.answered(route, &KeyRange::ALL, served).await?;
                        answers.push(answer);
                    }
                    Err(error) => failure = failure.or(Some((route, error))),
                }
            }
            match failure {
                Some((route, error)) => self.failed(route, error).await?,
                None => return Ok(answers),
            }
        }
    }
}
