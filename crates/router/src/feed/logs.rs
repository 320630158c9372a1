//! Merging the nodes' change logs by time.
//!
//! Each node says up to what time its answer is whole, and logs nothing at or before that time afterwards. The least of
//! those times is the cursor, and the changes up to it are passed on. A node that is idle is told the greatest time that
//! has been heard, so that no clock holds the cursor back.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use meander_catalog::{ClusterError, ClusterErrorKind, Collection, Map, NodeId, NodeRoute, Version};
use meander_feature::{Malformed, Position, RangeSet};
use meander_wire::Method;
use meander_wire::internal::{AwaitChangesRequest, LogSpanRequest, ReadChangesRequest, ReadChangesResponse, Time};
use tokio::time::{Instant, sleep_until};

use crate::cluster::unreachable;
use crate::{ChangeCursor, Cluster, RetryPolicy, Start, Watch};

/// How often the nodes are asked while none has said that it has news. That keeps the cursor moving.
const POLL: Duration = Duration::from_millis(400);
/// While news keeps coming they are asked no more often than this, so that a reader takes little from the writers.
const LEAST_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Logs {
    cluster: Arc<Cluster>,
    map: Arc<Map>,
    pub collection: Arc<Collection>,
    watch: Watch,
    /// All up to this time has been passed on.
    pub cursor: Position,
    end: Option<Position>,
    sources: Vec<Source>,
    /// The greatest time that a node has given, and the greatest at which there is known to be something to read.
    heard: Position,
    news: Position,
    asked: Instant,
    /// The nodes that have been asked to tell of news, and their answers.
    awaited: BTreeSet<NodeId>,
    alerts: FuturesUnordered<BoxFuture<'static, (NodeId, Position)>>,
    retry_policy: RetryPolicy,
}

/// One node's partitions, and what it has given that is later than the cursor.
struct Source {
    route: NodeRoute,
    through: Position,
    runs: VecDeque<(Position, Bytes)>,
}

pub(super) fn replaced(name: &str) -> ClusterError {
    ClusterError::conflict(format!(
        "{name:?} has been replaced or dropped, which ends its changes. Read it again, and watch from now"
    ))
}

impl Logs {
    pub async fn open(
        cluster: Arc<Cluster>,
        map: Arc<Map>,
        collection: Arc<Collection>,
        watch: &Watch,
    ) -> Result<Self, ClusterError> {
        let (cursor, heard, news) = Default::default();
        let (sources, awaited, alerts, retry_policy) = Default::default();
        let (watch, end, asked) = (watch.clone(), None, Instant::now());
        let mut logs = Self {
            cluster,
            map,
            collection,
            watch,
            cursor,
            end,
            sources,
            heard,
            news,
            asked,
            awaited,
            alerts,
            retry_policy,
        };
        let [oldest, now] = logs.span().await?;
        logs.cursor = match logs.watch.start {
            Start::Now => now,
            Start::Oldest => oldest,
            Start::After(cursor) if cursor.cluster == logs.map.cluster && cursor.time.version <= now.version => {
                cursor.time
            }
            Start::After(_) => return Err(ClusterError::invalid("the cursor is not one of this cluster")),
        };
        (logs.heard, logs.news, logs.end) = (now, now, logs.watch.until_now.then_some(now));
        // This brings every clock up to now, and refuses a cursor that is too old before anything has been given.
        logs.sources.clear();
        logs.fetch().await.map(|()| logs)
    }

    pub fn cursor_at(&self, time: Position) -> ChangeCursor {
        ChangeCursor { cluster: self.map.cluster, collection: self.collection.id, time }
    }

    /// Moves the cursor on, and gives the runs of changes that it has passed, in order. Nothing at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<(Position, Bytes)>>, ClusterError> {
        loop {
            if self.end.is_some_and(|end| self.cursor >= end) {
                return Ok(None);
            }
            let whole = self.sources.iter().map(|source| source.through).chain(self.end).min().unwrap_or_default();
            if whole > self.cursor {
                let mut runs = Vec::new();
                for source in &mut self.sources {
                    runs.extend(source.runs.drain(..source.runs.partition_point(|(time, _)| *time <= whole)));
                }
                runs.sort_by_key(|(time, _)| *time);
                self.cursor = whole;
                return Ok(Some(runs));
            }
            if self.news <= self.cursor {
                self.await_news().await?;
            }
            self.fetch().await?;
        }
    }

    /// The time at which the kept changes start, and one after every write that has been acknowledged.
    async fn span(&mut self) -> Result<[Position; 2], ClusterError> {
        loop {
            self.follow()?;
            let (version, collection) = (self.map.version.0, self.collection.id.0);
            let request = |source: &Source| {
                let partitions = source.route.partitions.iter().map(|id| id.0).collect();
                Some(LogSpanRequest { version, collection, partitions })
            };
            if let (spans, true) = self.ask(request).await? {
                let latest =
                    |time: fn(&_) -> _| spans.iter().map(|(_, span)| Time::read(time(span))).max().unwrap_or_default();
                return Ok([latest(|span| span.start), latest(|span| span.now)]);
            }
        }
    }

    /// Asks each node that has given nothing beyond the cursor for more.
    async fn fetch(&mut self) -> Result<(), ClusterError> {
        loop {
            self.follow()?;
            let (version, collection, at_least) = (self.map.version, self.collection.id, self.heard);
            let (selection, id) = (self.watch.selection.clone(), self.watch.id.clone());
            let request = |source: &Source| {
                let (partitions, after) = (source.route.partitions.clone(), source.through);
                let (selection, id) = (selection.clone(), id.clone());
                let request = ReadChangesRequest { version, collection, partitions, after, at_least, selection, id };
                source.runs.is_empty().then_some(request)
            };
            self.asked = Instant::now();
            let ((answers, is_whole), mut fields) = (self.ask(request).await?, Version(0));
            for (at, answer) in answers {
                fields = fields.max(answer.fields);
                self.take(at, answer)?;
            }
            if fields > self.collection.stamp {
                self.cluster.map_at(fields).await?;
                // What was fetched is forgotten if that map routes it otherwise.
                self.follow()?;
            }
            if is_whole {
                return Ok(());
            }
        }
    }

    fn take(&mut self, at: usize, answer: ReadChangesResponse) -> Result<(), Malformed> {
        let (ReadChangesResponse { through, now, runs, mut changes, .. }, source) = (answer, &mut self.sources[at]);
        for (version, micros, length) in runs {
            let run = (length <= changes.len()).then(|| changes.split_to(length)).ok_or(Malformed)?;
            source.runs.push_back((Position { version, micros }, run));
        }
        let last = if through < now { Some(now) } else { source.runs.back().map(|(time, _)| *time) };
        (source.through, self.heard) = (source.through.max(through), self.heard.max(now));
        self.news = self.news.max(last.unwrap_or_default());
        Ok(())
    }

    /// Gives the answers that came, each with its source's position, and says whether that is all of them.
    async fn ask<M: Method + Sync>(
        &mut self,
        request: impl Fn(&Source) -> Option<M>,
    ) -> Result<(Vec<(usize, M::Reply)>, bool), ClusterError> {
        let (mut calls, peers) = (Vec::new(), &self.cluster.peers);
        for (at, source) in self.sources.iter().enumerate() {
            let address = &self.map.node(source.route.node)?.address;
            calls.extend(request(source).map(|request| async move { (at, peers.call(address, &request).await) }));
        }
        let (mut answers, mut failure) = (Vec::new(), None);
        for (at, outcome) in join_all(calls).await {
            match outcome {
                Ok(answer) => answers.push((at, answer)),
                Err(error) if error.is_retryable() => failure = Some((at, error)),
                Err(error) => return Err(error),
            }
        }
        let Some((at, error)) = failure else {
            self.retry_policy.reset();
            return Ok((answers, true));
        };
        let (NodeRoute { node, partitions, .. }, table) = (&self.sources[at].route, self.collection.id.directory());
        let is_stale = matches!(error.kind, ClusterErrorKind::Stale(_));
        let recovered = self.cluster.recover(&mut self.retry_policy, &self.map, *node, Some(table), error).await;
        recovered.map_err(|error| unreachable(&self.map, table, *node, partitions, error))?;
        if is_stale && self.cluster.map().version > self.map.version {
            self.retry_policy.reset();
        }
        Ok((answers, false))
    }

    /// Takes up the latest map. If partitions have moved or fields have been altered, it starts again from the cursor.
    fn follow(&mut self) -> Result<(), ClusterError> {
        let map = self.cluster.map();
        if map.version == self.map.version && !self.sources.is_empty() {
            return Ok(());
        }
        let collection = map.collection(self.collection.id).map_err(|_| replaced(&self.collection.name))?.clone();
        let routes = map.route(collection.id.directory(), &RangeSet::all(), |_| true, None)?;
        if collection.altered != self.collection.altered || !routes.iter().eq(self.sources.iter().map(|own| &own.route))
        {
            let source = |route| Source { route, through: self.cursor, runs: VecDeque::new() };
            (self.sources, self.news) = (routes.into_iter().map(source).collect(), self.heard);
        }
        (self.map, self.collection) = (map, collection);
        Ok(())
    }

    /// Waits until a node has logged something, or it is time to ask anyway.
    async fn await_news(&mut self) -> Result<(), ClusterError> {
        let due = self.asked + POLL;
        for Source { route: NodeRoute { node, .. }, through, .. } in &self.sources {
            if self.awaited.insert(*node) {
                let request = AwaitChangesRequest { collection: self.collection.id.0, after: Time::of(*through) };
                let (peers, address, node) = (self.cluster.peers.clone(), self.map.node(*node)?.address.clone(), *node);
                let call = async move {
                    (node, Time::read(peers.call(&address, &request).await.ok().and_then(|own| own.latest)))
                };
                self.alerts.push(call.boxed());
            }
        }
        while let Ok(Some((node, latest))) = tokio::time::timeout_at(due, self.alerts.next()).await {
            self.awaited.remove(&node);
            // One that the node has given already is no news, but the node must be asked again to tell of the next.
            if latest != Position::default() {
                (self.heard, self.news) = (self.heard.max(latest), self.news.max(latest));
                sleep_until(self.asked + LEAST_INTERVAL).await;
                return Ok(());
            }
        }
        sleep_until(due).await;
        Ok(())
    }
}
