//! `LATERAL (… ORDER BY a.geom <-> b.geom LIMIT k)` as a join of each row with its nearest.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, DFSchemaRef, JoinType};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Extension, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, UserDefinedLogicalNode,
    UserDefinedLogicalNodeCore, build_join_schema, lit, when,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use super::decorrelate::columns;
use crate::context::Context;
use crate::error::{Result, internal};
use crate::join::{Condition, Search, SpatialJoinExec};
use crate::spatial_test::{Metric, SpatialTest};

/// Its columns are the inner side's, and then the outer side's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NearestJoin {
    pub inner: LogicalPlan,
    pub outer: LogicalPlan,
    /// The inner geometry, and the outer.
    pub keys: [Expr; 2],
    pub filter: Option<Expr>,
    /// What breaks ties between inner rows, each with whether it ascends and has nulls first.
    order: Vec<(Expr, (bool, bool))>,
    pub metric: Metric,
    pub count: usize,
    join_type: JoinType,
    schema: DFSchemaRef,
}

/// An expression of a plan's columns, as one of its input's. `None` unless the plan only renames or computes columns.
pub fn through(expr: &Expr, plan: &LogicalPlan) -> Option<Expr> {
    let sources = match plan {
        LogicalPlan::Projection(own) => own.expr.iter().map(|own| own.clone().unalias_nested().data).collect(),
        LogicalPlan::SubqueryAlias(own) => columns(own.input.schema()),
        _ => return None,
    };
    substituted(expr, plan.schema(), &sources).ok().filter(|own| !own.is_volatile())
}

fn substituted(expr: &Expr, schema: &DFSchema, sources: &[Expr]) -> Result<Expr> {
    let source = |expr| {
        Ok(if let Expr::Column(own) = &expr {
            Transformed::yes(sources[schema.index_of_column(own)?].clone())
        } else {
            Transformed::no(expr)
        })
    };
    Ok(expr.clone().transform_up(source)?.data)
}

/// A subquery, taken apart down to its first operator that knows nothing of the outer row.
#[derive(Default)]
struct Parts {
    outputs: Vec<Expr>,
    order: Vec<datafusion::logical_expr::SortExpr>,
    conditions: Vec<Expr>,
    count: Option<usize>,
}

impl Parts {
    fn of(mut plan: &LogicalPlan) -> Option<(Self, &LogicalPlan)> {
        let mut parts = Self { outputs: columns(plan.schema()), ..Self::default() };
        loop {
            plan = match plan {
                LogicalPlan::Subquery(own) => &own.subquery,
                _ if !parts.order.is_empty() && plan.all_out_ref_exprs().is_empty() => return Some((parts, plan)),
                LogicalPlan::Limit(own) if parts.count.is_none() => {
                    let (SkipType::Literal(0), FetchType::Literal(count)) =
                        (own.get_skip_type().ok()?, own.get_fetch_type().ok()?)
                    else {
                        return None;
                    };
                    parts.count = Some(count?);
                    &own.input
                }
                LogicalPlan::Sort(own) if parts.count.is_some() && parts.order.is_empty() => {
                    parts.order = own.expr.clone();
                    &own.input
                }
                LogicalPlan::Filter(own) if !parts.order.is_empty() => {
                    parts.conditions.extend(split_conjunction(&own.predicate).into_iter().cloned());
                    &own.input
                }
                _ => {
                    for expr in parts.expressions() {
                        *expr = through(expr, plan)?;
                    }
                    *plan.inputs().first()?
                }
            };
        }
    }

    fn expressions(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.outputs.iter_mut().chain(self.order.iter_mut().map(|own| &mut own.expr)).chain(&mut self.conditions)
    }
}

/// The outer columns and then the subquery's, or `None` if it does not ask for the nearest.
pub fn plan(
    context: &Context,
    outer: &LogicalPlan,
    subquery: &LogicalPlan,
    join_type: JoinType,
) -> Result<Option<LogicalPlan>> {
    let Some((mut parts, inner)) = Parts::of(subquery) else { return Ok(None) };
    let Some((Expr::ScalarFunction(distance), true)) =
        parts.order.first().map(|own| (own.expr.clone(), own.asc && !own.nulls_first))
    else {
        return Ok(None);
    };
    let [a, b] = &distance.args[..] else { return Ok(None) };
    let (inner_key, outer_key) = if a.contains_outer() { (b, a) } else { (a, b) };
    let Some(SpatialTest::Distance(metric)) = SpatialTest::of(distance.name(), &a.get_type(inner.schema())?) else {
        return Ok(None);
    };
    // A spatial condition finds the few rows to choose among. Without it, a search that finds too few would try them all.
    let is_spatial = |own: &Expr| {
        Result::Ok(
            matches!(own, Expr::ScalarFunction(call) if call.name().starts_with("st_dw") || SpatialTest::of(call.name(), &crate::types::GEOMETRY).is_some()),
        )
    };
    let has_subquery =
        |own: &Expr| Result::Ok(matches!(own, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_)));
    let is_beyond = |own: &Expr| {
        Result::Ok(matches!(own, Expr::OuterReferenceColumn(_, column) if !outer.schema().has_column(column)))
    };
    if inner_key.contains_outer()
        || outer_key.any_column_refs()
        || parts.order[1..].iter().any(|own| own.expr.contains_outer())
        || parts.conditions.iter().any(|own| own.contains_outer() && own.exists(is_spatial).unwrap_or(true))
        || parts.expressions().any(|own| own.exists(|own| Ok(has_subquery(own)? || is_beyond(own)?)).unwrap_or(true))
    {
        return Ok(None);
    }

    // The two sides may have tables of one name.
    let (correlated, own): (Vec<_>, Vec<_>) = parts.conditions.into_iter().partition(Expr::contains_outer);
    let (names, marker) = (
        Vec::from_iter(inner.schema().fields().iter().map(|own| context.new_name(own.name()))),
        context.new_name("found"),
    );
    let renamed = columns(inner.schema())
        .into_iter()
        .zip(&names)
        .map(|(own, name)| own.alias(name))
        .chain([lit(true).alias(&marker)]);
    let filtered =
        conjunction(own).into_iter().try_fold(LogicalPlanBuilder::from(inner.clone()), LogicalPlanBuilder::filter)?;
    let sources = Vec::from_iter(names.iter().map(|name| Expr::Column(Column::from_name(name))));
    let bound = |expr: &Expr| {
        let plain = |own| {
            Ok(if let Expr::OuterReferenceColumn(_, column) = own {
                Transformed::yes(Expr::Column(column))
            } else {
                Transformed::no(own)
            })
        };
        Result::Ok(substituted(expr, inner.schema(), &sources)?.transform_up(plain)?.data)
    };
    let (inner_plan, join_type) =
        (filtered.project(renamed)?.build()?, if join_type == JoinType::Left { JoinType::Right } else { join_type });
    let join = NearestJoin {
        schema: build_join_schema(inner_plan.schema(), outer.schema(), &join_type)?.into(),
        inner: inner_plan,
        outer: outer.clone(),
        keys: [bound(inner_key)?, bound(outer_key)?],
        filter: conjunction(correlated).as_ref().map(bound).transpose()?,
        order: parts.order[1..]
            .iter()
            .map(|own| Ok((bound(&own.expr)?, (own.asc, own.nulls_first))))
            .collect::<Result<_>>()?,
        count: parts.count.unwrap_or_default(),
        metric,
        join_type,
    };
    let mut outputs = columns(outer.schema());
    for (output, column) in parts.outputs.iter().zip(subquery.schema().columns()) {
        let is_null_anyway = join_type == JoinType::Inner || matches!(output, Expr::Column(_));
        let output = if is_null_anyway {
            bound(output)?
        } else {
            when(Expr::Column(Column::from_name(&marker)), bound(output)?).end()?
        };
        outputs.push(output.alias_qualified(column.relation, column.name));
    }
    LogicalPlanBuilder::from(join.into_plan()).project(outputs)?.build().map(Some)
}

impl NearestJoin {
    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

impl PartialOrd for NearestJoin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for NearestJoin {
    fn name(&self) -> &str {
        "NearestJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.inner, &self.outer]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.keys.iter().chain(&self.filter).chain(self.order.iter().map(|(own, _)| own)).cloned().collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NearestJoin: {}", self.count)
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let [inner, outer] = <[LogicalPlan; 2]>::try_from(inputs).map_err(|_| internal("a join has two inputs"))?;
        let schema = build_join_schema(inner.schema(), outer.schema(), &self.join_type)?.into();
        let mut join = Self { inner, outer, schema, ..self.clone() };
        let places = join.keys.iter_mut().chain(&mut join.filter).chain(join.order.iter_mut().map(|(own, _)| own));
        places.zip(exprs).for_each(|(place, expr)| *place = expr);
        Ok(join)
    }

    fn necessary_children_exprs(&self, wanted: &[usize]) -> Option<Vec<Vec<usize>>> {
        let width = self.inner.schema().fields().len();
        Some(vec![
            wanted.iter().copied().filter(|at| *at < width).collect(),
            wanted.iter().filter_map(|at| at.checked_sub(width)).collect(),
        ])
    }
}

pub struct NearestJoinPlanner;

#[async_trait]
impl ExtensionPlanner for NearestJoinPlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        context: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (Some(join), [inner, outer]) = (node.as_any().downcast_ref::<NearestJoin>(), inputs) else {
            return Ok(None);
        };
        let physical = |expr: &Expr| planner.create_physical_expr(expr, &join.schema, session, context);
        let condition = Condition {
            search: Search::Nearest {
                metric: join.metric,
                count: join.count,
                order: join.order.iter().map(|(_, way)| *way).collect(),
            },
            keys: [physical(&join.keys[0])?, physical(&join.keys[1])?],
            arguments: join.order.iter().map(|(own, _)| physical(own)).collect::<Result<_>>()?,
            residual: join.filter.as_ref().map(physical).transpose()?,
        };
        Ok(Some(Arc::new(SpatialJoinExec::new([inner.clone(), outer.clone()], condition, join.join_type, None)?)))
    }
}
