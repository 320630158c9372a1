//! A node's part in nearest searches, and in sampling for a join's tiles.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::ClusterError;
use meander_feature::{Id, KeyRange, Record};
use meander_geometry::{DistanceMeter, Rect, remember_last};
use meander_layout::is_sampled;
use meander_query::{FeatureError, Matcher, Projector, Rank, TopK, Verdict, limits};
use meander_store::if_cached;
use meander_wire::internal::{NearestRequest, NearestResponse, SampleRequest, SampleResponse};

use super::request::AdmittedRead;
use crate::state::Node;

/// A search for up to this many features, with no selection, is too short to be worth a change of thread.
const INLINE_ROOM: usize = 64;
/// Such a search that meets more features than this, as it can among ties, or that needs the disk, starts again on another thread.
const INLINE_VISITS: u64 = 2048;
/// The most features in a sample.
const SAMPLE: usize = 100_000;

pub async fn search(node: Arc<Node>, request: NearestRequest) -> Result<NearestResponse, ClusterError> {
    let reading = AdmittedRead::admit(node, request.scope.clone(), &request.selection).await?;
    if request.room <= INLINE_ROOM
        && request.selection == Default::default()
        && let Some(outcome) = if_cached(|| find(&reading, &request, |visits| visits > INLINE_VISITS))
        && let Some(searched) = outcome?
    {
        return Ok(searched);
    }
    let work = move |reading: &AdmittedRead, left: &AtomicBool| {
        find(reading, &request, |_| left.load(Ordering::Relaxed))?
            .ok_or_else(|| ClusterError::unavailable("the caller left"))
    };
    reading.run(work).await
}

/// `None` if `give_up`, which is told how many features have been met, says so.
fn find(
    reading: &AdmittedRead,
    request: &NearestRequest,
    give_up: impl Fn(u64) -> bool,
) -> Result<Option<NearestResponse>, ClusterError> {
    let finder = RefCell::new(Finder {
        request,
        projector: reading.projector(&request.projection)?,
        neighbours: TopK::new(request.room.clamp(1, limits::NEAREST)),
    });
    let matcher = reading.matcher(&request.selection)?;
    let meter = DistanceMeter::new(request.point, &reading.collection.crs).map_err(ClusterError::invalid)?;
    let lower_bound = remember_last(|rect: &Rect| {
        let given = request.after.as_ref().is_some_and(|after| meter.to_far_side(rect) < after.distance);
        if given || matcher.judge(rect) == Verdict::None { f64::INFINITY } else { meter.to_rect(rect).min(f64::MAX) }
    });
    let to_point = remember_last(|point: &[f64; 2]| meter.to_point(*point));
    let (mut visits, mut outcome) = (0, Ok(true));
    let rules_out = |point, id: &Id<'_>| finder.borrow().rules_out(to_point(&point), id);
    let searched = reading.view.nearest(&reading.ranges, lower_bound, rules_out, |entry| {
        let mut finder = finder.borrow_mut();
        visits += 1;
        outcome =
            if give_up(visits) { Ok(false) } else { finder.consider(&entry.record, &meter, &matcher).map(|()| true) };
        if outcome == Ok(true) { finder.cut_off().min(f64::MAX) } else { f64::NEG_INFINITY }
    });
    searched.map_err(|error| {
        let mut damaged = reading.node.store.damaged().into_iter().filter(|(table, _)| *table == reading.table.0);
        let met = damaged.find_map(|(_, own)| reading.ranges.iter().find_map(|range| range.intersection(&own)));
        reading.store_error(met.as_ref().or(reading.ranges.first()).unwrap_or(&KeyRange::ALL), error)
    })?;
    if !outcome.map_err(ClusterError::internal)? {
        return Ok(None);
    }
    let finder = finder.into_inner();
    let horizon = finder.neighbours.horizon().cloned();
    let (distances, records): (_, Vec<_>) =
        finder.neighbours.into_sorted().map(|(rank, record)| (rank.distance, record)).unzip();
    Ok(Some(NearestResponse {
        served: reading.served,
        distances,
        horizon,
        examined: visits,
        records: records.concat().into(),
    }))
}

struct Finder<'a> {
    request: &'a NearestRequest,
    projector: Projector,
    neighbours: TopK<Rank, Vec<u8>>,
}

impl Finder<'_> {
    fn cut_off(&self) -> f64 {
        self.neighbours
            .cut_off()
            .map(|rank| rank.distance)
            .into_iter()
            .chain(self.request.cut_off)
            .fold(f64::INFINITY, f64::min)
    }

    fn rules_out(&self, distance: f64, id: &Id<'_>) -> bool {
        distance > self.cut_off()
            || self.neighbours.cut_off().is_some_and(|last| distance == last.distance && *id > last.id)
    }

    fn consider(&mut self, record: &Record<'_>, meter: &DistanceMeter, matcher: &Matcher) -> Result<(), FeatureError> {
        if !matcher.test(record)? {
            return Ok(());
        }
        let distance = meter.to_geometry(record.geometry()).map_err(|cause| FeatureError::new(record, cause))?;
        let Some(distance) = distance.filter(|distance| *distance <= self.cut_off()) else { return Ok(()) };
        let rank = Rank { distance, id: record.id().into_owned() };
        if self.request.after.as_ref().is_none_or(|after| rank > *after) {
            let mut kept = Vec::new();
            self.projector.write(record, &mut kept)?;
            self.neighbours.offer(rank, kept);
        }
        Ok(())
    }
}

pub async fn sample(node: Arc<Node>, request: SampleRequest) -> Result<SampleResponse, ClusterError> {
    let SampleRequest { scope, selection, fraction } = request;
    let reading = AdmittedRead::admit(node, scope, &selection).await?;
    let work = move |reading: &AdmittedRead, left: &AtomicBool| {
        let (matcher, mut features, mut position) = (reading.matcher(&selection)?, Vec::new(), 0);
        for range in &reading.ranges {
            let visited = reading.view.visit(range, &matcher, |entry| {
                if features.len() == SAMPLE || left.load(Ordering::Relaxed) {
                    return ControlFlow::Break(());
                }
                position += 1;
                features.extend(
                    is_sampled(position, fraction).then(|| (entry.bounds.0, entry.record.bytes().len() as u32)),
                );
                ControlFlow::Continue(())
            });
            visited.map_err(|error| reading.store_error(range, error))?;
        }
        Ok(SampleResponse { served: reading.served, features })
    };
    reading.run(work).await
}
