//! A result's columns as PostgreSQL describes them. One that comes straight from a table has the type that it has there.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use crate::syntax::shown_name;
use crate::system::{Attribute, table_oid};
use crate::table::Table;
use crate::types::postgres::{NO_MODIFIER, PgType};

#[derive(Clone, Debug, PartialEq)]
pub struct ResultColumn {
    pub name: String,
    pub pg_type: PgType,
    pub modifier: i32,
    /// The oid of the table that it comes from and its number there, or zeros.
    pub table: u32,
    pub number: i16,
}

pub type ResultColumns = Arc<[ResultColumn]>;

impl ResultColumn {
    pub(crate) fn of_table(table: &Table, position: usize) -> Option<Self> {
        let Attribute { name, pg_type, modifier, number, .. } =
            Attribute::of(&table.collection, position, table.columns.get(position)?);
        Some(Self { name, pg_type, modifier, table: table_oid(&table.collection), number })
    }
}

/// With the plan that gives them, if there is one.
pub fn result_columns(schema: &Schema, plan: Option<&LogicalPlan>) -> ResultColumns {
    let columns = schema.fields().iter().enumerate().map(|(at, field)| {
        let (name, pg_type) = (shown_name(field.name()).into(), PgType::of_arrow(field.data_type()));
        match plan.and_then(|plan| origin(plan, at)) {
            Some(own) => ResultColumn { name, ..own },
            None => ResultColumn { name, pg_type, modifier: NO_MODIFIER, table: 0, number: 0 },
        }
    });
    columns.collect()
}

fn origin(plan: &LogicalPlan, at: usize) -> Option<ResultColumn> {
    let through = |input: &LogicalPlan, mut expr: &Expr| {
        while let Expr::Alias(own) = expr {
            expr = &own.expr;
        }
        origin(input, input.schema().maybe_index_of_column(expr.try_as_col()?)?)
    };
    match plan {
        LogicalPlan::TableScan(scan) => {
            let at = scan.projection.as_ref().map_or(Some(&at), |own| own.get(at))?;
            ResultColumn::of_table(source_as_provider(&scan.source).ok()?.downcast_ref()?, *at)
        }
        LogicalPlan::Projection(own) => through(&own.input, own.expr.get(at)?),
        LogicalPlan::Aggregate(own) => through(&own.input, own.group_expr.get(at)?),
        LogicalPlan::Distinct(Distinct::On(own)) => through(&own.input, own.select_expr.get(at)?),
        LogicalPlan::Join(_) | LogicalPlan::Window(_) => {
            let column = Expr::Column(plan.schema().columns().into_iter().nth(at)?);
            plan.inputs().into_iter().find_map(|input| through(input, &column))
        }
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(_) => origin(plan.inputs().first()?, at),
        _ => None,
    }
}
