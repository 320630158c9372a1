//! Working out parts of a query ahead of the rest. A subquery with one value becomes a constant, which an index can use.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ExprSchema, ScalarValue, TableReference};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, exists, lit, when};

use super::Planner;
use super::casts::map_expressions;
use crate::error::{Result, invalid};

/// The first thing that `find` gives for any part of a plan, subqueries included, from the top.
pub fn find_in<T>(plan: &LogicalPlan, mut find: impl FnMut(&LogicalPlan) -> Option<T>) -> Result<Option<T>> {
    let mut found = None;
    plan.apply_with_subqueries(|own| {
        found = find(own);
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(found)
}

/// The same in the expressions of one part.
pub fn find_expression<T>(plan: &LogicalPlan, mut find: impl FnMut(&Expr) -> Option<T>) -> Option<T> {
    let mut found = None;
    let mut look = |expr: &Expr| {
        found = find(expr);
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    plan.apply_expressions(|expr| expr.apply(&mut look)).ok()?;
    found
}

pub fn replace(plan: LogicalPlan, old: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    let swap = |own| {
        Ok(if own == *old {
            Transformed::new(new.clone(), true, TreeNodeRecursion::Jump)
        } else {
            Transformed::no(own)
        })
    };
    Ok(plan.transform_down_with_subqueries(swap)?.data)
}

pub async fn inline(planner: &Planner, mut plan: LogicalPlan) -> Result<LogicalPlan> {
    let uncorrelated = |expr: &Expr| match expr {
        Expr::ScalarSubquery(own) if own.outer_ref_columns.is_empty() => Some(own.clone()),
        _ => None,
    };
    while let Some(subquery) = find_in(&plan, |own| find_expression(own, uncorrelated))? {
        let [field] = &subquery.subquery.schema().fields()[..] else {
            return Err(invalid("a subquery must give only one column"));
        };
        let rows =
            planner.collect(LogicalPlanBuilder::from(subquery.subquery.clone()).limit(0, Some(2))?.build()?).await?;
        let value = match Vec::from_iter(rows.iter().filter(|batch| batch.num_rows() > 0))[..] {
            [] => ScalarValue::try_new_null(field.data_type())?,
            [batch] if batch.num_rows() == 1 => ScalarValue::try_from_array(batch.column(0), 0)?.compacted(),
            _ => return Err(invalid("more than one row returned by a subquery used as an expression")),
        };
        let mut put = |expr| {
            Ok(if matches!(&expr, Expr::ScalarSubquery(own) if *own == subquery) {
                Transformed::yes(lit(value.clone()))
            } else {
                Transformed::no(expr)
            })
        };
        plan = plan.transform_down_with_subqueries(|own| map_expressions(own, &mut put))?.data;
    }
    Ok(plan)
}

/// Respells `x IN (SELECT …)` with EXISTS outside of filters, which are all that DataFusion plans it in.
pub fn expand_in(planner: &Planner, plan: LogicalPlan) -> Result<LogicalPlan> {
    let expanded = plan.transform_up_with_subqueries(|plan| {
        if matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
            return Ok(Transformed::no(plan));
        }
        let inputs = plan.inputs().into_iter().map(|own| own.schema().clone()).collect::<Vec<_>>();
        map_expressions(plan, &mut |expr| match (expr, &inputs[..]) {
            (Expr::InSubquery(own), [outer]) => membership(planner, own, outer).map(Transformed::yes),
            (other, _) => Ok(Transformed::no(other)),
        })
    });
    Ok(expanded?.data)
}

fn membership(planner: &Planner, test: InSubquery, outer: &DFSchema) -> Result<Expr> {
    let InSubquery { expr, subquery, negated } = test;
    let name = planner.context.new_name("member");
    let columns = subquery.subquery.schema().columns().into_iter().map(|own| Expr::Column(own).alias(&name));
    let (set, member) =
        (LogicalPlanBuilder::from(subquery.subquery).project(columns)?, Expr::Column(Column::from_name(name)));
    let has = |condition| Result::Ok(exists(set.clone().filter(condition)?.build()?.into()));
    let value = expr.clone().transform_up(|own| match own {
        Expr::Column(own) => {
            Ok(Transformed::yes(Expr::OuterReferenceColumn(outer.field_from_column(&own)?.clone(), own)))
        }
        other => Ok(Transformed::no(other)),
    })?;
    let is_unknown = has(member.clone().is_null())?.or(expr.is_null().and(has(lit(true))?));
    when(has(member.eq(value.data))?, lit(!negated))
        .when(is_unknown, lit(ScalarValue::Boolean(None)))
        .otherwise(lit(negated))
}

/// A plan with these columns, that gives rows which have been worked out already.
pub fn from_rows(planner: &Planner, columns: &DFSchema, rows: &[RecordBatch]) -> Result<LogicalPlan> {
    let name = |at: usize| format!("c{at}");
    let fields =
        columns.fields().iter().enumerate().map(|(at, own)| Field::new(name(at), own.data_type().clone(), true));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let renamed = rows.iter().map(|batch| {
        RecordBatch::try_new_with_options(
            schema.clone(),
            batch.columns().into(),
            &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
        )
    });
    let table = MemTable::try_new(schema.clone(), vec![renamed.collect::<std::result::Result<_, _>>()?])?;
    let scan = LogicalPlanBuilder::scan(
        TableReference::bare(planner.context.new_name("rows")),
        provider_as_source(Arc::new(table)),
        None,
    )?;
    let named = columns.iter().enumerate().map(|(at, (table, own))| {
        Expr::Column(Column::from_name(name(at))).alias_qualified(table.cloned(), own.name())
    });
    scan.project(named)?.build()
}
