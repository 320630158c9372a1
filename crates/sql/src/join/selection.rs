//! Putting a spatial join in the place of each nested loop whose condition an index can serve.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::JoinSide;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr, conjunction_opt, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::NestedLoopJoinExec;

use super::{Condition, Search, SpatialJoinExec};
use crate::error::Result;
use crate::spatial_test::{Metric, SpatialTest};

/// It runs after DataFusion has put the smaller side first.
#[derive(Debug)]
pub struct SpatialJoinSelection;

impl PhysicalOptimizerRule for SpatialJoinSelection {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let select = |plan: Arc<dyn ExecutionPlan>| {
            let spatial = plan.downcast_ref().map(spatial_join).transpose()?.flatten();
            Ok(spatial.map_or(Transformed::no(plan), |join| Transformed::yes(Arc::new(join) as _)))
        };
        Ok(plan.transform_up(select)?.data)
    }

    fn name(&self) -> &str {
        "spatial_join_selection"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn spatial_join(join: &NestedLoopJoinExec) -> Result<Option<SpatialJoinExec>> {
    let Some(filter) = join.filter() else { return Ok(None) };
    let (width, schema) = (join.left().schema().fields().len(), super::exec::both_sides(join.left(), join.right()));
    let renumber = |expr: Arc<dyn PhysicalExpr>| {
        let Some(column) = expr.downcast_ref::<Column>() else { return Ok(Transformed::no(expr)) };
        let place = &filter.column_indices()[column.index()];
        Ok(Transformed::yes(Arc::new(Column::new(
            column.name(),
            place.index + if place.side == JoinSide::Left { 0 } else { width },
        )) as _))
    };
    let whole = filter.expression().clone().transform_up(renumber)?.data;
    let mut conjuncts = Vec::from_iter(split_conjunction(&whole).into_iter().cloned());
    let candidates = conjuncts.iter().enumerate().filter_map(|(at, own)| Some((at, condition(own, &schema, width)?)));
    let Some((at, (is_exact, condition))) = candidates.min_by_key(|(_, (is_exact, _))| !is_exact) else {
        return Ok(None);
    };
    if is_exact {
        conjuncts.remove(at);
    }
    let (condition, projection) =
        (Condition { residual: conjunction_opt(conjuncts), ..condition }, join.projection().as_deref().map(Vec::from));
    SpatialJoinExec::new([join.left().clone(), join.right().clone()], condition, *join.join_type(), projection)
        .map(Some)
}

/// The search that serves one conjunct, and whether it is exact.
fn condition(expr: &Arc<dyn PhysicalExpr>, schema: &Schema, width: usize) -> Option<(bool, Condition)> {
    let (call, limit) = match expr.downcast_ref::<BinaryExpr>() {
        Some(own) if matches!(own.op(), Operator::Lt | Operator::LtEq) => (own.left(), Some(own.right())),
        Some(own) if matches!(own.op(), Operator::Gt | Operator::GtEq) => (own.right(), Some(own.left())),
        _ => (expr, None),
    };
    let call = call.downcast_ref::<ScalarFunctionExpr>()?;
    let [a, b, rest @ ..] = call.args() else { return None };
    let is_of = |expr: &Arc<dyn PhysicalExpr>, probe: bool| {
        collect_columns(expr).iter().all(|own| (own.index() >= width) == probe)
    };
    let (test, keys) = match SpatialTest::of(call.name(), &a.data_type(schema).ok()?)? {
        test if is_of(a, false) && is_of(b, true) => (test, [a.clone(), b.clone()]),
        test if is_of(a, true) && is_of(b, false) => (test.swapped(), [b.clone(), a.clone()]),
        _ => return None,
    };
    let distance = match (test, limit) {
        (SpatialTest::Distance(_), Some(limit)) => Some(limit),
        (SpatialTest::Within(_), None) => rest.first(),
        (SpatialTest::Predicate(_) | SpatialTest::BoxesMeet(_), None) => None,
        _ => return None,
    };
    let is_distance_of_probe = distance.is_some_and(|own| !is_of(own, false));
    if distance.is_some_and(|own| is_distance_of_probe && !is_of(own, true)) {
        return None;
    }
    let (search, arguments) = (Search::Overlap { test, is_distance_of_probe }, Vec::from_iter(distance.cloned()));
    Some((
        matches!(test, SpatialTest::Predicate(_) | SpatialTest::Within(Metric::Plane)),
        Condition { search, keys, arguments, residual: None },
    ))
}
