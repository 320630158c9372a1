//! Turning LATERAL and correlated subqueries into joins, whatever the correlation is. DataFusion manages only equalities.
//!
//! The subquery is worked out once for its *domain*, the distinct values that it takes from the outer rows. The domain is
//! joined in at the subquery's leaves, where the correlation becomes a join's condition, and is carried up through each
//! operator. A hash of its values is the key by which the results find their outer rows (Neumann and Kemper's method).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType};
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprFunctionExt, FetchType, Filter, Join, Limit, LogicalPlan, LogicalPlanBuilder,
    Operator, SkipType, lit, when,
};

use super::casts::map_expressions;
use super::subqueries::{find_expression, find_in, from_rows, replace};
use super::{Planner, nearest_join};
use crate::context::Context;
use crate::error::{Result, unsupported};
use crate::functions::{call, hash};

pub async fn rewrite(planner: &Planner, plan: LogicalPlan) -> Result<LogicalPlan> {
    if find_in(&plan, outer_rows)?.is_none() {
        return Ok(plan);
    }
    let mut plan = plan.transform_down_with_subqueries(filter_outer_rows_first)?.data;
    // The outer rows are read twice, so they must be the same both times.
    while let Some(outer) =
        find_in(&plan, |own| outer_rows(own).filter(|outer| may_vary(outer) && outer.all_out_ref_exprs().is_empty()))?
    {
        plan = replace(plan, &outer, &from_rows(planner, outer.schema(), &planner.collect((*outer).clone()).await?)?)?;
    }
    let context = &planner.context;
    let joined = plan.transform_up_with_subqueries(|plan| match plan {
        _ if outer_rows(&plan).is_none() => Ok(Transformed::no(plan)),
        LogicalPlan::Join(join) => lateral(context, join).map(Transformed::yes),
        _ => values(context, plan).map(Transformed::yes),
    });
    Ok(joined?.data)
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(own) => is_lateral(&own.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

/// The input for each of whose rows this operator runs a subquery that is to be rewritten.
fn outer_rows(plan: &LogicalPlan) -> Option<Arc<LogicalPlan>> {
    match plan {
        LogicalPlan::Join(join) => is_lateral(&join.right).then(|| join.left.clone()),
        _ => correlated_value(plan).and(plan.inputs().first().map(|own| Arc::new((*own).clone()))),
    }
}

fn correlated_value(plan: &LogicalPlan) -> Option<Expr> {
    let is_filter = matches!(plan, LogicalPlan::Filter(_));
    let takes_values =
        is_filter || matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Aggregate(_));
    find_expression(plan, |expr| match expr {
        Expr::ScalarSubquery(own) if takes_values && !own.outer_ref_columns.is_empty() => {
            Some(expr.clone()).filter(|_| !is_by_equality(&own.subquery))
        }
        Expr::Exists(_) if takes_values && !is_filter => Some(expr.clone()),
        _ => None,
    })
}

/// Whether it is one aggregate of rows that equal the outer one in some columns.
fn is_by_equality(subquery: &LogicalPlan) -> bool {
    let LogicalPlan::Projection(projection) = subquery else { return false };
    let LogicalPlan::Aggregate(aggregate) = &*projection.input else { return false };
    let LogicalPlan::Filter(filter) = &*aggregate.input else { return false };
    let is_plain = |own: &Expr| match own {
        Expr::BinaryExpr(own) if own.op == Operator::Eq && own.left.contains_outer() != own.right.contains_outer() => {
            [&own.left, &own.right]
                .iter()
                .all(|side| matches!(***side, Expr::Column(_) | Expr::OuterReferenceColumn(..)))
        }
        other => !other.contains_outer(),
    };
    let elsewhere = projection.expr.iter().chain(&aggregate.aggr_expr).any(Expr::contains_outer)
        || !filter.input.all_out_ref_exprs().is_empty();
    aggregate.group_expr.is_empty() && !elsewhere && split_conjunction(&filter.predicate).into_iter().all(is_plain)
}

fn may_vary(plan: &LogicalPlan) -> bool {
    let varies = |own: &LogicalPlan| match own {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => Some(()),
        _ => find_expression(own, |expr| {
            (expr.is_volatile_node() || matches!(expr, Expr::AggregateFunction(_))).then_some(())
        }),
    };
    // A limit inside one of its own subqueries is as good as fixed.
    plan.exists(|own| Ok(varies(own).is_some() && own.all_out_ref_exprs().is_empty())).unwrap_or(true)
}

/// Moves the conditions on the outer rows alone to before the subquery, so that its domain is no larger than it need be.
fn filter_outer_rows_first(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = &plan else { return Ok(Transformed::no(plan)) };
    let lateral =
        if let LogicalPlan::Join(join) = &**input { Some(join).filter(|own| is_lateral(&own.right)) } else { None };
    let outer = lateral.map_or(input, |join| &join.left);
    let is_early = |own: &Expr| {
        let has_subquery =
            own.exists(|own| Ok(matches!(own, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_))));
        has_subquery.is_ok_and(|has| !has)
            && !own.is_volatile()
            && own.column_refs().into_iter().all(|own| outer.schema().has_column(own))
    };
    let (early, late): (Vec<_>, Vec<_>) = split_conjunction(predicate).into_iter().cloned().partition(is_early);
    let Some(early) = conjunction(early).filter(|_| lateral.is_some() || correlated_value(&plan).is_some()) else {
        return Ok(Transformed::no(plan));
    };
    let mut input = LogicalPlan::Filter(Filter::try_new(early, outer.clone())?);
    if let Some(join) = lateral {
        input = LogicalPlan::Join(Join { left: input.into(), ..join.clone() });
    }
    Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(conjunction(late).unwrap_or(lit(true)), input.into())?)))
}

pub fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

fn named(plan: &LogicalPlan, name: &str) -> Result<Expr> {
    Ok(Expr::Column(plan.schema().qualified_field_with_unqualified_name(name)?.into()))
}

fn lateral(context: &Context, join: Join) -> Result<LogicalPlan> {
    let Join { left, right, filter, join_type, schema, on, .. } = join;
    if !matches!(join_type, JoinType::Inner | JoinType::Left) || !on.is_empty() {
        return Err(unsupported("LATERAL in a join that is not an inner or a left one with ON"));
    }
    let filter = filter.filter(|own| *own != lit(true));
    let nearest = if join_type == JoinType::Left && filter.is_some() {
        None
    } else {
        nearest_join::plan(context, &left, &right, join_type)?
    };
    let joined = match nearest {
        Some(joined) => filter.into_iter().try_fold(LogicalPlanBuilder::from(joined), LogicalPlanBuilder::filter)?,
        None => {
            let domain = Domain::new(context, &left, &right)?;
            let right = domain.push(&right)?;
            let same = domain.outer_key().eq(named(&right, &domain.key)?);
            LogicalPlanBuilder::from(left).join_on(right, join_type, [same].into_iter().chain(filter))?
        }
    };
    joined.project(columns(&schema))?.build()
}

/// Joins the value of each such subquery to the operator's input, as a column.
fn values(context: &Context, mut plan: LogicalPlan) -> Result<LogicalPlan> {
    let schema = plan.schema().clone();
    while let Some((expr, outer)) = correlated_value(&plan).zip(outer_rows(&plan)) {
        let (name, one) = (context.new_name("value"), |own: &Arc<LogicalPlan>| LogicalPlanBuilder::from(own.clone()));
        let subquery = match &expr {
            Expr::Exists(own) => {
                let counted = one(&own.subquery.subquery).aggregate(Vec::<Expr>::new(), [count_all().alias(&name)])?;
                let count = named(counted.plan(), &name)?;
                counted.project([if own.negated { count.eq(lit(0_i64)) } else { count.gt(lit(0_i64)) }.alias(&name)])?
            }
            Expr::ScalarSubquery(own) if let [value] = &columns(own.subquery.schema())[..] => {
                match own.subquery.max_rows() {
                    Some(..=1) => one(&own.subquery).project([value.clone().alias(&name)])?,
                    _ => {
                        let [first, count] = ["first", "count"].map(|own| context.new_name(own));
                        let figures = [first_value(value.clone(), Vec::new()).alias(&first), count_all().alias(&count)];
                        let counted = one(&own.subquery).aggregate(Vec::<Expr>::new(), figures)?;
                        let only = when(
                            call("_at_most_one", vec![named(counted.plan(), &count)?])?,
                            named(counted.plan(), &first)?,
                        )
                        .end()?;
                        counted.project([only.alias(&name)])?
                    }
                }
            }
            _ => return Err(unsupported("a subquery with several columns")),
        };
        let join = Join::try_new(
            outer,
            subquery.build()?.into(),
            Vec::new(),
            None,
            JoinType::Left,
            datafusion::common::JoinConstraint::On,
            datafusion::common::NullEquality::NullEqualsNothing,
            false,
        )?;
        let input = lateral(context, join)?;
        let value = named(&input, &name)?;
        plan = map_expressions(plan, &mut |own| {
            Ok(if own == expr { Transformed::yes(value.clone()) } else { Transformed::no(own) })
        })?
        .data;
        plan = plan.with_new_exprs(plan.expressions(), vec![input])?;
    }
    LogicalPlanBuilder::from(plan).project(columns(&schema))?.build()
}

struct Domain<'a> {
    context: &'a Context,
    outer: Arc<LogicalPlan>,
    /// Each outer column that is used, and its name in the domain.
    values: Vec<(Column, String)>,
    key: String,
}

impl<'a> Domain<'a> {
    fn new(context: &'a Context, outer: &Arc<LogicalPlan>, subquery: &LogicalPlan) -> Result<Self> {
        let mut used = Vec::new();
        find_in(subquery, |plan| {
            find_expression(plan, |expr| {
                if let Expr::OuterReferenceColumn(_, column) = expr {
                    used.extend(
                        Some(column.clone()).filter(|own| outer.schema().has_column(own) && !used.contains(own)),
                    );
                }
                None::<()>
            })
        })?;
        Ok(Self::of(context, outer, used))
    }

    fn of(context: &'a Context, outer: &Arc<LogicalPlan>, used: Vec<Column>) -> Self {
        let values = used.into_iter().map(|own| (own.clone(), context.new_name(&own.name))).collect();
        Self { context, outer: outer.clone(), values, key: context.new_name("key") }
    }

    fn outer_key(&self) -> Expr {
        hash().call(self.values.iter().map(|(own, _)| Expr::Column(own.clone())).chain([lit(0_i64)]).collect())
    }

    fn plan(&self) -> Result<LogicalPlanBuilder> {
        let values = self.values.iter().map(|(own, name)| Expr::Column(own.clone()).alias(name));
        LogicalPlanBuilder::from(self.outer.clone())
            .project(values.chain([self.outer_key().alias(&self.key)]))?
            .distinct()
    }

    /// The domain's columns in a plan that has them.
    fn columns_in(&self, plan: &LogicalPlan) -> Result<Vec<Expr>> {
        self.values.iter().map(|(_, name)| name).chain([&self.key]).map(|name| named(plan, name)).collect()
    }

    fn name_of(&self, expr: &Expr) -> Option<&String> {
        let Expr::OuterReferenceColumn(_, column) = expr else { return None };
        self.values.iter().find(|(own, _)| own == column).map(|(_, name)| name)
    }

    fn is_used_in(&self, plan: &LogicalPlan) -> Result<bool> {
        Ok(find_in(plan, |own| find_expression(own, |expr| self.name_of(expr).map(drop)))?.is_some())
    }

    /// The operator's expressions, reading the domain's columns in `input` and no longer the outer row.
    fn bound(&self, plan: &LogicalPlan, input: &LogicalPlan) -> Result<LogicalPlan> {
        let mut bind = |expr| {
            Ok(self
                .name_of(&expr)
                .map(|name| named(input, name))
                .transpose()?
                .map_or(Transformed::no(expr), Transformed::yes))
        };
        Ok(map_expressions(plan.clone(), &mut bind)?.data)
    }

    /// The plan's rows for every value of the domain, with the domain's columns after its own.
    fn push(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let input = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::Subquery(own), _) => return self.push(&own.subquery),
            _ if !self.is_used_in(plan)? => return self.plan()?.cross_join(plan.clone())?.build(),
            (LogicalPlan::Join(join), _) => return self.push_join(plan, join),
            (LogicalPlan::Limit(limit), _) => return self.push_limit(limit),
            (_, [input]) => self.push(input)?,
            _ => return Err(unsupported("a UNION or VALUES that refers to an outer query")),
        };
        let (carried, builder) = (self.columns_in(&input)?, LogicalPlanBuilder::from(input.clone()));
        match self.bound(plan, &input)? {
            LogicalPlan::Filter(own) => builder.filter(own.predicate)?.build(),
            LogicalPlan::Projection(own) => builder.project(own.expr.into_iter().chain(carried))?.build(),
            LogicalPlan::SubqueryAlias(own) => builder.alias(own.alias)?.build(),
            LogicalPlan::Distinct(Distinct::All(_)) => builder.distinct()?.build(),
            LogicalPlan::Sort(_) => Ok(input),
            LogicalPlan::Aggregate(own) => self.push_aggregate(own, input),
            LogicalPlan::Unnest(own) => builder.unnest_columns_with_options(own.exec_columns, own.options)?.build(),
            _ => Err(unsupported("a window function or DISTINCT ON in a subquery that refers to an outer query")),
        }
    }

    /// With no GROUP BY there is a row even for a value of the domain that has none, and its counts are 0.
    fn push_aggregate(&self, aggregate: Aggregate, input: LogicalPlan) -> Result<LogicalPlan> {
        let Aggregate { group_expr, aggr_expr, schema, .. } = aggregate;
        let is_count = |own: &Expr| matches!(own.clone().unalias_nested().data, Expr::AggregateFunction(own) if own.func.name() == "count");
        let counts = Vec::from_iter(group_expr.iter().map(|_| false).chain(aggr_expr.iter().map(is_count)));
        let (key, join_type) =
            (self.context.new_name("key"), if group_expr.is_empty() { JoinType::Left } else { JoinType::Inner });
        let groups = group_expr.into_iter().chain([named(&input, &self.key)?.alias(&key)]).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(input.into(), groups, aggr_expr)?);
        let domain = self.plan()?;
        let (same, carried) =
            (named(domain.plan(), &self.key)?.eq(named(&grouped, &key)?), self.columns_in(domain.plan())?);
        let figure = |(column, is_count): (Column, bool)| match Expr::Column(column.clone()) {
            own if is_count => Ok(when(own.clone().is_null(), lit(0_i64))
                .otherwise(own)?
                .alias_qualified(column.relation, column.name)),
            own => Ok(own),
        };
        let figures = schema.columns().into_iter().zip(counts).map(figure).collect::<Result<Vec<_>>>()?;
        domain.join_on(grouped, join_type, [same])?.project(figures.into_iter().chain(carried))?.build()
    }

    fn push_limit(&self, limit: &Limit) -> Result<LogicalPlan> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Err(unsupported("a LIMIT that is not a number, in a subquery that refers to an outer query"));
        };
        if let LogicalPlan::Projection(own) = &*limit.input {
            let limited = LogicalPlan::Limit(Limit { input: own.input.clone(), ..limit.clone() });
            return self.push(&limit.input.with_new_exprs(own.expr.clone(), vec![limited])?);
        }
        let input = self.push(&limit.input)?;
        let order = if let LogicalPlan::Sort(own) = self.bound(&limit.input, &input)? { own.expr } else { Vec::new() };
        let (kept, name) = (columns(input.schema()), self.context.new_name("number"));
        let number = row_number().partition_by(vec![named(&input, &self.key)?]).order_by(order).build()?.alias(&name);
        let numbered = LogicalPlanBuilder::from(input).window([number])?;
        let (number, last) =
            (named(numbered.plan(), &name)?, fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64));
        numbered.filter(number.clone().gt(lit(skip as u64)).and(number.lt_eq(lit(last))))?.project(kept)?.build()
    }

    fn push_join(&self, plan: &LogicalPlan, join: &Join) -> Result<LogicalPlan> {
        if !matches!(join.join_type, JoinType::Inner | JoinType::Left) {
            return Err(unsupported("a right or full join in a subquery that refers to an outer query"));
        }
        let left = self.push(&join.left)?;
        let (mut right, mut conditions) =
            ((*join.right).clone(), Vec::from_iter(join.on.iter().map(|(a, b)| a.clone().eq(b.clone()))));
        if self.is_used_in(&right)? {
            let second = Self::of(self.context, &self.outer, self.values.iter().map(|(own, _)| own.clone()).collect());
            right = second.push(&right)?;
            conditions.push(named(&left, &self.key)?.eq(named(&right, &second.key)?));
        }
        if let LogicalPlan::Join(bound) = self.bound(plan, &left)? {
            conditions.extend(bound.filter);
        }
        conditions.push(lit(true));
        let kept = [columns(&join.schema), self.columns_in(&left)?].concat();
        LogicalPlanBuilder::from(left).join_on(right, join.join_type, conditions)?.project(kept)?.build()
    }
}
