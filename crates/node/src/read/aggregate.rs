//! A node's part in counts and aggregations.

use std::ops::ControlFlow;
use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_feature::KeyRange;
use meander_query::{Accumulator, AggregateError, Aggregator, Totals};
use meander_store::Stored;
use meander_wire::internal::{AggregateRequest, AggregateResponse, CountRequest, CountResponse};
use parking_lot::Mutex;

use super::parallel::{self, WorkQueue};
use super::request::{AdmittedRead, has_filter};
use super::view_at;
use crate::state::Node;

pub async fn count(
    node: Arc<Node>,
    CountRequest { scope, selection, only_times, only_written }: CountRequest,
) -> Result<CountResponse, ClusterError> {
    if only_times {
        return Ok(CountResponse {
            served: view_at::times(&node, &scope, &selection).await?,
            count: 0,
            written: Vec::new(),
        });
    }
    let reading = AdmittedRead::admit(node.clone(), scope, &selection).await?;
    if only_written {
        let written = reading.ranges.iter().map(|range| reading.view.position_of(range)).collect();
        return Ok(CountResponse { served: reading.served, count: 0, written });
    }
    let (served, ranges, matcher) = (reading.served, reading.ranges.clone(), reading.prepare(&selection).await?);
    let work = move |queue: &WorkQueue<KeyRange>| {
        let count = |range| reading.view.count(&range, &matcher).map_err(|error| reading.store_error(&range, error));
        std::iter::from_fn(|| queue.next()).map(count).sum::<Result<u64, _>>()
    };
    // Without a filter, only the pages on the edge are read.
    let threads = if has_filter(&selection) { usize::MAX } else { 1 };
    let count = parallel::run(&node, ranges, threads, work).await?.into_iter().sum();
    Ok(CountResponse { served, count, written: Vec::new() })
}

pub async fn aggregate(node: Arc<Node>, request: AggregateRequest) -> Result<AggregateResponse, ClusterError> {
    let reading = AdmittedRead::admit(node.clone(), request.scope, &request.selection).await?;
    let aggregator =
        Aggregator::new(&request.aggregation, &reading.collection.stored_fields()).map_err(ClusterError::invalid)?;
    let (served, ranges, matcher) =
        (reading.served, reading.ranges.clone(), reading.prepare(&request.selection).await?);
    let totals = Arc::new(Mutex::new(Totals::default()));
    let shared = totals.clone();
    let work = move |queue: &WorkQueue<KeyRange>| {
        let (mut accumulator, parts, mut outcome) = (Accumulator::new(&aggregator), aggregator.parts(), Ok(()));
        let merge = |part| shared.lock().merge(part).map_err(ClusterError::invalid);
        while let Some(range) = queue.next() {
            let visited = reading.view.visit_stored(&range, &matcher, &parts, |stored| {
                outcome = match stored {
                    Stored::Block(block, rows) => accumulator.add_rows(block, rows),
                    Stored::Record(record) => accumulator.add_record(record),
                };
                if outcome.is_err() || queue.is_cancelled() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            visited.map_err(|error| reading.store_error(&range, error))?;
            match &outcome {
                Ok(()) => merge(accumulator.take_totals())?,
                Err(AggregateError::Query(error)) => return Err(ClusterError::invalid(error)),
                Err(error) => return Err(ClusterError::internal(error)),
            }
        }
        merge(accumulator.finish().map_err(ClusterError::invalid)?)
    };
    parallel::run(&node, ranges, usize::MAX, work).await?;
    Ok(AggregateResponse { served, totals: std::mem::take(&mut totals.lock()) })
}
