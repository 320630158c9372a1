//! Finding a plan's fragments, and making a run of one for some keys.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use meander_feature::KeyRange;

use super::exec::RemoteExec;
use crate::error::{Result, internal};
use crate::join::SpatialJoinExec;
use crate::table::{ScanExec, ScanSpec};

pub type Plan = Arc<dyn ExecutionPlan>;

/// The operators from a fragment's top down to its scan. A join's probe side is its last input.
pub fn chain(top: &Plan) -> impl Iterator<Item = &Plan> {
    std::iter::successors(Some(top), |own| own.children().last().copied())
}

pub fn scan_of(fragment: &Plan) -> Result<&ScanExec> {
    chain(fragment).last().and_then(|own| own.downcast_ref()).ok_or_else(|| internal("a fragment has no scan"))
}

pub fn spatial_joins(fragment: &Plan) -> impl Iterator<Item = &SpatialJoinExec> {
    chain(fragment).filter_map(|own| own.downcast_ref::<SpatialJoinExec>()).filter(|own| own.gives_build_rows())
}

/// Whether it passes on what it makes of each row as the row comes.
fn is_streaming(plan: &Plan) -> bool {
    let is_broadcast = |own: &HashJoinExec| {
        let gives_probe_rows =
            matches!(own.join_type, JoinType::Inner | JoinType::Right | JoinType::RightSemi | JoinType::RightAnti);
        own.mode == PartitionMode::CollectLeft && gives_probe_rows && !own.null_aware
    };
    plan.is::<FilterExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<SpatialJoinExec>()
        || plan.downcast_ref().is_some_and(is_broadcast)
}

fn is_fragment(top: &Plan) -> bool {
    let is_partial = top.downcast_ref::<AggregateExec>().is_some_and(|own| *own.mode() == AggregateMode::Partial);
    let is_top_k =
        top.downcast_ref::<SortExec>().is_some_and(|own| own.fetch().is_some() && own.preserve_partitioning());
    let below = chain(top).skip(usize::from(is_partial || is_top_k)).find(|own| !is_streaming(own));
    let is_large = below.and_then(|own| own.downcast_ref::<ScanExec>()).is_some_and(|own| own.spec.keys.len() > 1);
    // With nothing but columns to work out, it is quicker to send them as they are stored.
    is_large && !is_small_join(top) && chain(top).any(|own| !(own.is::<ProjectionExec>() || own.is::<ScanExec>()))
}

/// Whether both sides are small and of about one size. Then it is quicker to index one of them once than on every node.
fn is_small_join(top: &Plan) -> bool {
    const SMALL_ROWS: usize = 50_000;
    let rows = |plan: &Plan| scan_of(plan).ok()?.rows;
    let is_like = |probed: usize| build_sides(top).iter().filter_map(rows).any(|built| built >= probed / 2);
    rows(top).is_some_and(|probed| probed <= SMALL_ROWS && is_like(probed))
}

pub fn distribute(plan: Plan) -> Result<Plan> {
    if !is_fragment(&plan) {
        let children = plan.children().into_iter().cloned().map(distribute).collect::<Result<_>>()?;
        return replace_children_if_necessary(plan, children);
    }
    let builds = build_sides(&plan).into_iter().map(distribute).collect::<Result<Vec<_>>>()?;
    let remote: Plan = Arc::new(RemoteExec::new(with_inputs(&plan, &builds, None)?));
    Ok(match plan.downcast_ref::<SortExec>() {
        Some(sort) => Arc::new(SortExec::new(sort.expr().clone(), remote).with_fetch(sort.fetch())),
        None => remote,
    })
}

/// From the top down.
pub fn build_sides(fragment: &Plan) -> Vec<Plan> {
    chain(fragment)
        .filter_map(|own| if let [build, _] = own.children()[..] { Some(build.clone()) } else { None })
        .collect()
}

/// A copy that has not run, with other build sides, and perhaps for only some of the keys.
pub fn with_inputs(fragment: &Plan, builds: &[Plan], keys: Option<Vec<KeyRange>>) -> Result<Plan> {
    let children = match (&fragment.children()[..], builds) {
        ([], _) => {
            let ScanExec { host, spec, .. } = scan_of(fragment)?;
            return Ok(Arc::new(ScanExec::new(
                host.clone(),
                ScanSpec { keys: keys.unwrap_or_else(|| spec.keys.clone()), ..spec.clone() },
                None,
            )?));
        }
        ([input], _) => vec![with_inputs(input, builds, keys)?],
        ([_, probe], [build, rest @ ..]) => vec![build.clone(), with_inputs(probe, rest, keys)?],
        _ => return Err(internal("a fragment's join has no build side")),
    };
    replace_children_if_necessary(fragment.clone(), children)?.reset_state()
}
