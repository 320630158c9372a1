//! Serving `ORDER BY … LIMIT k` from the store's own order and nearest search.
//!
//! The store's order is not quite SQL's: it has nulls last, breaks ties by id, and measures on a sphere. So it is only asked
//! for k good rows. The worst of those, by SQL's own measure, is a bound on the answer, and becomes a condition of the scan.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{SortOptions, filter_record_batch, sort_limit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::{unnormalize_col, unnormalize_cols};
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, SortExpr, TableScan, lit};
use futures::{StreamExt, TryStreamExt, stream};
use meander_geometry::Rect;

use super::Planner;
use super::nearest_join::{NearestJoin, through};
use super::subqueries::{find_in, from_rows, replace};
use crate::error::Result;
use crate::functions::call;
use crate::spatial_test::{Metric, SpatialTest};
use crate::table::{Pushdown, Table};

/// The most rows that are fetched in search of k that pass the conditions which the store cannot test.
const MOST_ROWS: usize = 32_768;
/// A join with the nearest asks the store for each outer row if there are at most so many, and the inner ones are so many
/// times as many. Otherwise it reads all the inner rows.
const FEW_OUTER_ROWS: usize = 1000;
const INNER_ROWS_FOR_EACH: u64 = 2000;
const SEARCHES_AT_ONCE: usize = 8;

pub async fn narrow(planner: &Planner, mut plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut candidates = Vec::new();
    find_in(&plan, |own| {
        let is_candidate =
            matches!(own, LogicalPlan::Sort(sort) if sort.fetch.is_some()) || matches!(own, LogicalPlan::Extension(_));
        candidates.extend(is_candidate.then(|| own.clone()));
        None::<()>
    })?;
    for old in candidates {
        // One that was inside an earlier one may have been worked out with it.
        let new = match &old {
            _ if find_in(&plan, |own| (*own == old).then_some(()))?.is_none() => None,
            LogicalPlan::Sort(sort) => {
                match sort.expr.first().and_then(|first| Source::of(&sort.input, &first.expr).zip(Some(first))) {
                    Some((source, first)) => {
                        let bound = source
                            .bound(SortExpr { expr: source.key.clone(), ..*first }, sort.fetch.unwrap_or_default())
                            .await?;
                        bound.map(|bound| with_condition(&old, bound)).transpose()?
                    }
                    None => None,
                }
            }
            LogicalPlan::Extension(own) if let Some(join) = own.node.as_any().downcast_ref() => {
                narrow_join(planner, join).await?
            }
            _ => None,
        };
        if let Some(new) = new {
            plan = replace(plan, &old, &new)?;
        }
    }
    Ok(plan)
}

/// Adds a condition to the plan's only scan.
fn with_condition(plan: &LogicalPlan, condition: Expr) -> Result<LogicalPlan> {
    let add = |own| match own {
        LogicalPlan::TableScan(mut scan) => {
            scan.filters.push(condition.clone());
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.clone().transform_up(add)?.data)
}

/// The table whose rows a plan gives one for one.
struct Source {
    table: Table,
    pushdown: Pushdown,
    /// An expression of the plan's columns, in the table's.
    key: Expr,
}

impl Source {
    fn of(plan: &LogicalPlan, key: &Expr) -> Option<Self> {
        let LogicalPlan::TableScan(TableScan { source, filters, fetch: None, .. }) = plan else {
            return Self::of(plan.inputs().first()?, &through(key, plan)?);
        };
        let provider: Arc<dyn std::any::Any + Send + Sync> = source_as_provider(source).ok()?;
        let table = provider.downcast_ref::<Table>()?.clone();
        let pushdown = Pushdown::of(&table, &unnormalize_cols(filters.iter().cloned()));
        table.is_large(&pushdown).ok()?.then(|| Self {
            table,
            pushdown,
            key: unnormalize_col(key.clone().unalias_nested().data),
        })
    }

    fn evaluate(&self, expr: &Expr, rows: &RecordBatch) -> Result<ArrayRef> {
        let expr = self.table.context.state.create_physical_expr(expr.clone(), &DFSchema::try_from(rows.schema())?)?;
        expr.evaluate(rows)?.into_array(rows.num_rows())
    }

    /// A condition that the first `count` rows in this order meet, if the store can help to find one.
    async fn bound(&self, order: SortExpr, count: usize) -> Result<Option<Expr>> {
        let origin = match self.table.spatial_call(&order.expr) {
            Some((SpatialTest::Distance(_), constant, _)) if order.asc && !order.nulls_first => {
                Some(constant.bounds()?.centre())
            }
            _ => None,
        };
        let origin =
            origin.filter(|&(x, y)| !self.table.collection.crs.lon_lat || Rect::WORLD.contains(&Rect::point(x, y)));
        let sort_key = self.table.sort_key(&order.expr, !order.asc);
        if count == 0 || origin.is_none() && sort_key.is_none() {
            return Ok(None);
        }
        self.table.context.fix_time().await?;
        let (residual, mut wanted) = (conjunction(self.pushdown.residual.clone()).unwrap_or(lit(true)), count);
        while wanted <= MOST_ROWS {
            let query = match origin {
                Some(origin) => self.table.query(&self.pushdown).nearest(origin.into(), wanted as u64),
                None => self.table.query(&self.pushdown).order_by(sort_key.clone()).limit(wanted as u64),
            };
            let fetched = self.table.read(query, &[&order.expr, &residual]).await?;
            let passing = filter_record_batch(&fetched, self.evaluate(&residual, &fetched)?.as_boolean())?;
            if passing.num_rows() >= count {
                let options = SortOptions { descending: !order.asc, nulls_first: false };
                let worst = ScalarValue::try_from_array(
                    &sort_limit(&self.evaluate(&order.expr, &passing)?, Some(options), Some(count))?,
                    count - 1,
                )?;
                let bound = if order.asc {
                    order.expr.clone().lt_eq(lit(worst.clone()))
                } else {
                    order.expr.clone().gt_eq(lit(worst.clone()))
                };
                return Ok(
                    (!worst.is_null()).then(|| if order.nulls_first { bound.or(order.expr.is_null()) } else { bound })
                );
            }
            wanted = if fetched.num_rows() < wanted { usize::MAX } else { wanted * 8 };
        }
        Ok(None)
    }
}

async fn narrow_join(planner: &Planner, join: &NearestJoin) -> Result<Option<LogicalPlan>> {
    let Some(source) = Source::of(&join.inner, &join.keys[0]).filter(|_| join.filter.is_none()) else {
        return Ok(None);
    };
    let most = FEW_OUTER_ROWS.min((source.table.count(&source.pushdown).await? / INNER_ROWS_FOR_EACH) as usize);
    let batches =
        planner.collect(LogicalPlanBuilder::from(join.outer.clone()).limit(0, Some(most + 1))?.build()?).await?;
    if batches.iter().map(RecordBatch::num_rows).sum::<usize>() > most {
        return Ok(None);
    }
    let outer_key = planner.context.state.create_physical_expr(join.keys[1].clone(), join.outer.schema())?;
    let mut distances = Vec::new();
    for batch in &batches {
        let origins = outer_key.evaluate(batch)?.into_array(batch.num_rows())?;
        for row in 0..batch.num_rows() {
            let name = if join.metric == Metric::Plane || *origins.data_type() == crate::types::GEOGRAPHY {
                "_distance"
            } else {
                "st_distancesphere"
            };
            let name = if join.metric == Metric::Spheroid {
                ["st_distancespheroid", "st_distance"][usize::from(name == "_distance")]
            } else {
                name
            };
            distances.push(call(
                name,
                vec![source.key.clone(), lit(ScalarValue::try_from_array(&origins, row)?.compacted())],
            )?);
        }
    }
    let searches =
        Vec::from_iter(distances.into_iter().map(|distance| source.bound(distance.sort(true, false), join.count)));
    let bounds: Vec<_> = stream::iter(searches).buffered(SEARCHES_AT_ONCE).try_collect().await?;
    let Some(bounds) = bounds.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
    let (mut narrowed, boxes) = (join.clone(), disjunction(bounds).unwrap_or(lit(false)));
    (narrowed.inner, narrowed.outer) =
        (with_condition(&join.inner, boxes)?, from_rows(planner, join.outer.schema(), &batches)?);
    Ok(Some(narrowed.into_plan()))
}
