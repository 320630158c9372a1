//! One fragment of a join, as a node runs it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, stream};
use meander_catalog::ClusterError;
use meander_feature::{RangeSet, Record, Records};
use meander_geometry::{Rect, wkb};
use meander_query::{JoinCondition, JoinTable, Probe, Selection, Spatial};
use meander_router::{Error, Features, Query, Router, Shortfall};
use meander_runtime::Instant;
use meander_wire::internal::{
    JoinFragmentRequest, JoinFragmentResponse, JoinOutput, JoinProgress, JoinSide, JoinTile, MOST_LEFT,
};

use crate::state::Node;

/// A fragment takes no more left features past this many bytes of them.
const LEFT_BYTES: usize = 4 << 20;
/// A fragment takes fewer left features where their number times that of the candidates would be above this. So a dense
/// spot becomes many fragments, which all nodes share.
const MOST_TESTS: u64 = 1 << 26;
/// With fewer, shipping the candidates would cost more than testing them.
const FEWEST_LEFT: u64 = 16;
/// A step ends after this long or this much output, and a fragment whose caller has left takes no further step.
const STEP_TIME: Duration = Duration::from_millis(50);
const STEP_BYTES: usize = 512 << 10;

/// Both sides are read through the router, so any node can run any fragment.
pub async fn pair(
    node: Arc<Node>,
    request: JoinFragmentRequest,
) -> Result<impl Stream<Item = Result<JoinFragmentResponse, ClusterError>>, ClusterError> {
    Ok(stream::unfold(Stage::Asked(Router::new(node.cluster.clone()), Box::new(request)), |stage| async move {
        let outcome = match stage {
            Stage::Asked(router, request) => Fragment::start(&router, &request).await,
            Stage::Running(fragment) => fragment.advance().await,
            Stage::Over => return None,
        };
        let (reply, stage) = outcome.unwrap_or_else(|error| (bare(JoinProgress::Failed(error.into())), Stage::Over));
        Some((Ok(reply), stage))
    }))
}

enum Stage {
    Asked(Router, Box<JoinFragmentRequest>),
    Running(Box<Fragment>),
    Over,
}

struct Fragment {
    right: Features,
    left_shortfall: Shortfall,
    work: Work,
}

/// What goes to a blocking thread for each step.
struct Work {
    table: JoinTable,
    probe: Probe,
    output: JoinOutput,
    tile: Option<JoinTile>,
    /// Right features that are yet to be tested.
    pending: Bytes,
    counts: Vec<u64>,
    pairs: Vec<u8>,
}

impl Fragment {
    async fn start(router: &Router, request: &JoinFragmentRequest) -> Result<(JoinFragmentResponse, Stage), Error> {
        router.cluster().map_at(request.version).await?;
        let mut most = request.most.clamp(1, MOST_LEFT);
        loop {
            let left = read(request, &request.left, request.left.selection.clone(), request.keys.clone()).limit(most);
            let mut left = router.query(&left.ordered(true)).await?;
            let table = prepare(&mut left, request).await?;
            let taken = table.ids().len() as u64;
            let spatial = narrow(table.candidates(), request.tile.as_ref(), request.condition);
            let selection = Selection { spatial, ..request.right.selection.clone() };
            let right = |selection| read(request, &request.right, selection, RangeSet::all());
            let candidates = router.count(&right(Selection { filter: None, ..selection.clone() })).await?.features;
            let fitting = (MOST_TESTS / candidates.max(1)).max(FEWEST_LEFT);
            if taken > fitting {
                most = fitting;
                continue;
            }
            let rest = left.remaining_keys();
            let cores = meander_runtime::cores();
            let news = JoinProgress::Taken { rest, most: fitting.min(2 * most), cores };
            let (probe, pending, pairs) = Default::default();
            let work = Work {
                counts: vec![0; table.ids().len()],
                table,
                probe,
                output: request.output,
                tile: request.tile.clone(),
                pending,
                pairs,
            };
            let fragment =
                Self { right: router.query(&right(selection)).await?, left_shortfall: left.shortfall().clone(), work };
            return Ok((bare(news), Stage::Running(Box::new(fragment))));
        }
    }

    /// Works until there is something to say.
    async fn advance(mut self: Box<Self>) -> Result<(JoinFragmentResponse, Stage), Error> {
        while self.work.pairs.len() < STEP_BYTES {
            if self.work.pending.is_empty() {
                let Some(batch) = self.right.next().await? else { return Ok((self.finish(), Stage::Over)) };
                self.work.pending = batch.records()?.clone();
            }
            self = blocking(move || self.work.step().map(|()| self)).await?;
        }
        let ids = std::mem::take(&mut self.work.pairs).into();
        Ok((JoinFragmentResponse { news: JoinProgress::Pairs, ids }, Stage::Running(self)))
    }

    fn finish(self) -> JoinFragmentResponse {
        let Work { table, output, mut counts, pairs: mut ids, .. } = self.work;
        let pairs = counts.iter().sum();
        if output == JoinOutput::CountByLeft {
            table.ids().iter().for_each(|id| Record::encode(&mut ids, id, &[], &[]));
        } else {
            counts.clear();
        }
        let (left, right) = (self.left_shortfall, self.right.shortfall());
        let missing_partitions = [&left.missing_partitions[..], &right.missing_partitions].concat();
        JoinFragmentResponse {
            news: JoinProgress::Done { pairs, counts, missing_partitions, stale: left.stale || right.stale },
            ids: ids.into(),
        }
    }
}

impl Work {
    fn step(&mut self) -> Result<(), ClusterError> {
        let started = Instant::now();
        let (mut records, mut effort) = (Records(&self.pending), 0);
        while self.pairs.len() < STEP_BYTES
            && let Some(right) = records.next()
        {
            let right = right.map_err(ClusterError::internal)?;
            let partners = self.table.probe(&right, &mut self.probe).map_err(ClusterError::internal)?;
            let tile = self.tile.as_ref().filter(|_| !partners.is_empty());
            let tile = tile.map(|tile| wkb::bounds(right.geometry()).map(|bounds| (tile, bounds)));
            let tile = tile.transpose().map_err(ClusterError::internal)?;
            for &left in partners {
                if tile.is_some_and(|(tile, bounds)| !reports(tile, &self.table.boxes()[left], &bounds)) {
                    continue;
                }
                self.counts[left] += 1;
                if self.output == JoinOutput::Pairs {
                    Record::encode(&mut self.pairs, &self.table.ids()[left], &[], &[]);
                    Record::encode(&mut self.pairs, &right.id(), &[], &[]);
                }
            }
            // Reading the clock costs as much as testing a point.
            effort += right.bytes().len() + partners.len();
            if effort > 4096 {
                effort = 0;
                if started.elapsed() > STEP_TIME {
                    break;
                }
            }
        }
        self.pending = self.pending.slice_ref(records.0);
        Ok(())
    }
}

/// A query for some keys of one side, which fails if that collection has been replaced.
fn read(request: &JoinFragmentRequest, side: &JoinSide, selection: Selection, keys: RangeSet) -> Query {
    let query = Query::new(&side.name).selection(selection);
    query
        .allow_partial(request.allow_partial)
        .allow_stale(request.allow_stale)
        .keys(side.collection, keys)
        .at(request.time)
}

async fn prepare(left: &mut Features, request: &JoinFragmentRequest) -> Result<JoinTable, Error> {
    let (mut batches, mut bytes) = (Vec::new(), 0);
    while bytes < LEFT_BYTES
        && let Some(batch) = left.next().await?
    {
        bytes += batch.records()?.len();
        batches.push(batch.records()?.clone());
    }
    let (condition, crs) = (request.condition.check()?, left.crs().clone());
    blocking(move || {
        let records: Result<Vec<_>, _> = batches.iter().flat_map(|records| Records(records)).collect();
        JoinTable::new(condition, &crs, records.map_err(ClusterError::internal)?).map_err(ClusterError::internal)
    })
    .await
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ClusterError> + Send + 'static,
) -> Result<T, Error> {
    Ok(meander_runtime::blocking(work).await.map_err(ClusterError::internal)??)
}

fn bare(news: JoinProgress) -> JoinFragmentResponse {
    JoinFragmentResponse { news, ids: Bytes::new() }
}

/// Leaves out right features that do not meet the tile, where a pair's boxes must meet.
fn narrow(candidates: Option<Spatial>, tile: Option<&JoinTile>, condition: JoinCondition) -> Option<Spatial> {
    match (candidates, tile, condition) {
        (Some(Spatial::Boxes(boxes)), Some(tile), JoinCondition::Predicate(_)) => {
            let parts = boxes.iter().flat_map(|rect| tile.region.boxes().iter().map(|own| own.intersection(rect)));
            Some(Spatial::Boxes(parts.filter(|part| !part.is_empty()).collect()))
        }
        (candidates, ..) => candidates,
    }
}

/// Whether this is the tile that reports a pair with these boxes. Of boxes that are apart, the left one's point that
/// is nearest to the right one's corner decides.
#[inline]
fn reports(tile: &JoinTile, left: &Rect, right: &Rect) -> bool {
    let (x, y) = (right.west.max(left.west).min(left.east), right.south.max(left.south).min(left.north));
    tile.layout.tile_at(x, y) == tile.number
}
