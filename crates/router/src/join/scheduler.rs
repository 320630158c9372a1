//! Schedules a join's fragments on the nodes, and takes each one's result whole or runs it again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use meander_catalog::{ClusterError, Collection, Map, NodeId, Partition};
use meander_feature::{KeyRange, RangeSet};
use meander_geometry::Rect;
use meander_query::{JoinCondition, Selection, Spatial};
use meander_rpc::Inbound;
use meander_wire::internal::{
    CountRequest, JoinFragmentRequest, JoinFragmentResponse, JoinOutput, JoinProgress, JoinSide, JoinTile, MOST_LEFT,
};

use super::spec::{Join, JoinCount};
use super::tiled;
use crate::read::routing::ReadRouting;
use crate::{Cluster, Error, Query, RetryPolicy, Router};

/// A fragment's pairs are held back until it ends, so that it can be run again, unless they take more than this.
const HELD_BYTES: usize = 4 << 20;
/// The most boxes by which a fragment's left features are chosen.
const BOXES: usize = 32;
/// Features of this mean size take longer to send and prepare than a fragment takes to test.
const HEAVY_BYTES: u64 = 64 << 10;

pub(super) struct Scheduler {
    cluster: Arc<Cluster>,
    map: Arc<Map>,
    workers: BTreeMap<NodeId, Worker>,
    running: FuturesUnordered<BoxFuture<'static, (Run, Result<JoinFragmentResponse, ClusterError>)>>,
    ready: VecDeque<Part>,
    retry_policy: RetryPolicy,
    /// The fragments take the caller's right side as their left.
    pub is_swapped: bool,
    pub total: JoinCount,
}

/// Some of the answer.
pub(super) struct Part {
    pub ids: Bytes,
    pub counts: Vec<u64>,
}

#[derive(Default)]
struct Worker {
    /// The fragments whose left features it holds.
    queue: VecDeque<JoinFragmentRequest>,
    running: usize,
    /// How many fragments it is given at once: none while it is failing.
    slots: usize,
}

struct Run {
    node: NodeId,
    fragment: JoinFragmentRequest,
    replies: Option<Inbound<JoinFragmentResponse>>,
    held: Vec<Bytes>,
    /// Some of its pairs have gone to the caller.
    released: bool,
}

impl Run {
    async fn read(
        mut self,
        cluster: Arc<Cluster>,
        map: Arc<Map>,
    ) -> (Self, Result<JoinFragmentResponse, ClusterError>) {
        let reply = async {
            let replies = match &mut self.replies {
                Some(replies) => replies,
                none => none.insert(cluster.peers.open(&map.node(self.node)?.address, &self.fragment).await?),
            };
            let reply = replies.next().await?.ok_or_else(|| ClusterError::unavailable("the answer broke off"))?;
            if matches!(reply.news, JoinProgress::Done { .. }) {
                // Reading on to the end spares the connection a reset.
                replies.next().await.ok();
            }
            Ok(reply)
        };
        let reply = reply.await;
        (self, reply)
    }
}

impl Scheduler {
    pub async fn new(router: &Router, join: &Join, output: JoinOutput) -> Result<Self, Error> {
        let mut condition = join.condition.check()?;
        let (mut left, mut right) = futures::try_join!(confirm(router, join, 0), confirm(router, join, 1))?;
        // Both sides are read at one time, so that a collection that is joined with itself is the same on both.
        let time = left.time.greatest().max(right.time.greatest());
        for side in [&mut left, &mut right] {
            side.read_at(time).await?;
        }
        check_crs(&left.collection, &right.collection)?;
        let is_swapped = output != JoinOutput::CountByLeft && join.tiles.is_none() && is_better_swapped(&left, &right)?;
        let mut filters = join.filters.clone();
        if is_swapped {
            (left, right, condition) = (right, left, condition.converse());
            filters.reverse();
        }
        let (map, crs) = (router.cluster.map(), &left.collection.crs);

        // Left features that are not near the right side's reach are not even read, unless each needs its 0.
        let reach = right.map.table(right.collection.id.features())?.partitions().iter();
        let reach = reach.flat_map(|partition| partition.reach.boxes()).copied();
        let has_reaches = |side: &ReadRouting| {
            side.map
                .table(side.table())
                .is_ok_and(|own| own.partitions().iter().all(|own| side.has_reach_of_its_time(own)))
        };
        let near = condition.partners(reach, crs.lon_lat).filter(|_| output != JoinOutput::CountByLeft);
        let near = near.filter(|_| has_reaches(&left) && has_reaches(&right));
        let side = |routing: &ReadRouting, at: usize, spatial| JoinSide {
            name: routing.collection.name.clone(),
            collection: routing.collection.id,
            selection: Selection { spatial, filter: filters[at].clone(), ..Selection::default() },
        };
        let mut workers: BTreeMap<NodeId, Worker> = BTreeMap::new();
        let mut assign = |node: NodeId, keys: KeyRange, boxes: Option<Vec<Rect>>, tile: Option<JoinTile>| {
            if boxes.as_ref().is_none_or(|boxes| !boxes.is_empty()) {
                workers.entry(node).or_default().queue.push_back(JoinFragmentRequest {
                    version: map.version,
                    left: side(&left, 0, boxes.map(Spatial::Boxes)),
                    right: side(&right, 1, None),
                    keys: RangeSet::from(vec![keys]),
                    most: MOST_LEFT,
                    condition,
                    output,
                    allow_partial: join.allow_partial,
                    allow_stale: join.allow_stale,
                    tile,
                    time,
                });
            }
        };
        if let Some((tiling, near)) = join.tiles.zip(near.as_deref()) {
            for (node, tile) in tiled::cut(router, join, tiling, &left).await? {
                // With a distance, the point that decides a pair's tile may be far from the right feature.
                let is_distance = matches!(condition, JoinCondition::Distance(_));
                let boxes =
                    tile.region.boxes().iter().filter(|own| is_distance || near.iter().any(|rect| rect.meets(own)));
                assign(node, KeyRange::ALL, Some(boxes.copied().collect()), Some(tile));
            }
        } else {
            for partition in left.map.table(left.collection.id.features())?.partitions() {
                let boxes = near.as_deref().map(|near| boxes_for(partition, near));
                assign(partition.primary(), partition.range.clone(), boxes, None);
            }
        }
        let mut total = JoinCount::default();
        total.shortfall.stale = left.shortfall.stale || right.shortfall.stale;
        let (running, ready, retry_policy) = Default::default();
        let mut scheduler =
            Self { cluster: router.cluster.clone(), map, workers, running, ready, retry_policy, is_swapped, total };
        scheduler.add_workers();
        Ok(scheduler)
    }

    /// Gives work to every node that is up, or to all if none seems to be.
    fn add_workers(&mut self) {
        self.map = self.cluster.map();
        let any_up = self.map.nodes().any(|node| node.up);
        for node in self.map.nodes().filter(|node| node.up || !any_up) {
            self.workers.entry(node.id).or_default().slots = 1;
        }
    }

    pub async fn next(&mut self) -> Result<Option<Part>, Error> {
        loop {
            self.schedule();
            if let Some(part) = self.ready.pop_front() {
                return Ok(Some(part));
            }
            let Some((run, reply)) = self.running.next().await else {
                let is_done = self.workers.values().all(|worker| worker.queue.is_empty());
                return if is_done {
                    Ok(None)
                } else {
                    Err(ClusterError::unavailable("no node can run the join").into())
                };
            };
            match reply {
                Ok(reply) => self.heard(run, reply)?,
                Err(error) => self.lost(run, error).await?,
            }
        }
    }

    /// Fills every free slot: from the node's own queue, and only then from the far end of the longest.
    fn schedule(&mut self) {
        for stealing in [false, true] {
            let free: Vec<NodeId> =
                self.workers.iter().filter(|(_, own)| own.running < own.slots).map(|(node, _)| *node).collect();
            for node in free {
                while let Some(fragment) = self.take(node, stealing) {
                    self.workers.entry(node).or_default().running += 1;
                    self.listen(Run { node, fragment, replies: None, held: Vec::new(), released: false });
                }
            }
        }
    }

    fn take(&mut self, node: NodeId, stealing: bool) -> Option<JoinFragmentRequest> {
        let own = self.workers.get_mut(&node).filter(|own| own.running < own.slots)?;
        match stealing {
            false => own.queue.pop_front(),
            true => self.workers.values_mut().max_by_key(|other| other.queue.len())?.queue.pop_back(),
        }
    }

    fn listen(&mut self, run: Run) {
        self.running.push(run.read(self.cluster.clone(), self.map.clone()).boxed());
    }

    fn heard(
        &mut self,
        mut run: Run,
        JoinFragmentResponse { news, ids }: JoinFragmentResponse,
    ) -> Result<(), ClusterError> {
        let worker = self.workers.entry(run.node).or_default();
        let part = |ids| Part { ids, counts: Vec::new() };
        match news {
            JoinProgress::Failed(error) => return Err(error),
            JoinProgress::Taken { rest, most, cores } => {
                // One more than its cores, since a fragment also waits for its reads.
                worker.slots = cores + 1;
                if let Some(first) = rest.ranges().first() {
                    run.fragment.keys.remove(&KeyRange { start: first.start.clone(), end: None });
                    worker.queue.push_front(JoinFragmentRequest { keys: rest, most, ..run.fragment.clone() });
                }
            }
            JoinProgress::Pairs => {
                run.held.push(ids);
                run.released |= run.held.iter().map(Bytes::len).sum::<usize>() > HELD_BYTES;
                if run.released {
                    self.ready.extend(run.held.drain(..).map(part));
                }
            }
            JoinProgress::Done { pairs, counts, missing_partitions, stale } => {
                worker.running -= 1;
                self.retry_policy.reset();
                self.ready.extend(run.held.into_iter().map(part));
                self.ready.extend((!ids.is_empty()).then_some(Part { ids, counts }));
                self.total.pairs += pairs;
                self.total.shortfall.stale |= stale;
                self.total.shortfall.miss(missing_partitions);
                return Ok(());
            }
        }
        self.listen(run);
        Ok(())
    }

    /// The node that ran a fragment has stopped answering. Others take over or, if there are none, it is waited for.
    async fn lost(&mut self, run: Run, error: ClusterError) -> Result<(), ClusterError> {
        let error = error.about(format!("node {}, which ran part of the join", self.map.node_name(run.node)));
        if run.released || !error.is_retryable() {
            return Err(error);
        }
        let worker = self.workers.entry(run.node).or_default();
        (worker.running, worker.slots) = (worker.running - 1, 0);
        worker.queue.push_front(run.fragment);
        if self.workers.values().all(|worker| worker.slots == 0) {
            self.cluster.recover(&mut self.retry_policy, &self.map, run.node, None, error).await?;
            self.add_workers();
        }
        Ok(())
    }
}

/// One side's collection, with a map and a time that its nodes have shown to hide no acknowledged write.
async fn confirm(router: &Router, join: &Join, side: usize) -> Result<ReadRouting, Error> {
    let query = Query::new(&join.collections[side]).allow_stale(join.allow_stale);
    let mut routing = ReadRouting::new(&router.cluster, &query).await?;
    let ask = |address: String, scope| async move {
        let tallied = router
            .cluster
            .peers
            .call(&address, &CountRequest { only_times: true, ..CountRequest::new(scope, Selection::default()) })
            .await?;
        Ok((tallied.served, ()))
    };
    routing.hear_rest(&Selection::default()).await?;
    routing.gather(|_, _| false, &Default::default(), ask).await?;
    routing.matcher(&Selection { filter: join.filters[side].clone(), ..Selection::default() }).await?;
    Ok(routing)
}

/// A left feature is prepared once, and a right one is sent to every fragment that it comes near, and prepared there.
fn is_better_swapped(left: &ReadRouting, right: &ReadRouting) -> Result<bool, ClusterError> {
    let heaviest = |side: &ReadRouting| {
        let sizes = side.map.table(side.table())?.partitions().iter().map(|partition| partition.size);
        Ok::<_, ClusterError>(sizes.map(|size| size.volume / size.features.max(1)).max().unwrap_or(0))
    };
    Ok(heaviest(right)? >= HEAVY_BYTES.max(16 * heaviest(left)?))
}

pub(crate) fn check_crs(left: &Collection, right: &Collection) -> Result<(), ClusterError> {
    let (a, b) = (&left.crs, &right.crs);
    let unnamed = [a, b].contains(&&meander_geometry::Crs::planar());
    if a.lon_lat == b.lon_lat && (a.lon_lat || unnamed || a.name == b.name) {
        return Ok(());
    }
    Err(ClusterError::invalid(format!(
        "{:?} is in {a} and {:?} is in {b}, so their coordinates cannot be compared: load both in one CRS",
        left.name, right.name
    )))
}

/// A few boxes that hold all of `near` that the partition reaches.
fn boxes_for(partition: &Partition, near: &[Rect]) -> Vec<Rect> {
    let bounds = partition.reach.bounds();
    let met: Vec<Rect> =
        near.iter().filter(|rect| bounds.meets(rect) && partition.reach.meets(rect)).copied().collect();
    met.chunks(met.len().div_ceil(BOXES).max(1)).map(|group| Rect::around(group.iter().copied())).collect()
}
