//! Functions that change a table. Each must be all that its SELECT gives, and its arguments must make one row.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::{self, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Query, SelectItem, SetExpr, Statement,
};
use futures::TryStreamExt;

use crate::context::Context;
use crate::error::{Result, internal, invalid};
use crate::plan::Planner;
use crate::statement::Answer;
use crate::syntax;
use crate::table::Table;
use crate::types::text::to_text;

const ADD_GEOMETRY_COLUMN: &str = "addgeometrycolumn";
const SETVAL: &str = "setval";

fn call(query: &Query) -> Option<&Function> {
    match &query.body.as_select()?.projection[..] {
        [
            SelectItem::UnnamedExpr(Expr::Function(own)) | SelectItem::ExprWithAlias { expr: Expr::Function(own), .. },
        ] => [ADD_GEOMETRY_COLUMN, SETVAL].contains(&&*syntax::last_name(&own.name)).then_some(own),
        _ => None,
    }
}

pub fn is_procedure_call(statement: &Statement) -> bool {
    matches!(statement, Statement::Query(query) if call(query).is_some())
}

fn name(query: &Query) -> String {
    call(query).map(|own| syntax::last_name(&own.name)).unwrap_or_default()
}

/// A plan that gives the call's result, or with none a null of its type.
pub fn result(query: &Query, value: Option<logical_expr::Expr>) -> Result<LogicalPlan> {
    let name = name(query);
    let value = value
        .unwrap_or_else(|| if name == SETVAL { lit(datafusion::common::ScalarValue::Int64(None)) } else { lit("") });
    LogicalPlanBuilder::empty(true).project([value.alias(name)])?.build()
}

pub async fn run(context: &Arc<Context>, query: Query) -> Result<Answer> {
    let planner = Planner::new(context);
    let arguments = arguments(&planner, query.clone()).await?;
    let value = match arguments.into_iter().collect::<Option<Vec<_>>>() {
        None => None,
        Some(arguments) if name(&query) == SETVAL => Some(lit(setval(context, &arguments).await?)),
        Some(arguments) => Some(lit(add_geometry_column(context, &arguments).await?)),
    };
    Answer::of_plan(&planner, "SELECT", result(&query, value)?).await
}

async fn arguments(planner: &Planner, mut query: Query) -> Result<Vec<Option<String>>> {
    let (name, mut items) = (name(&query), Vec::new());
    if let Some(Function { args: FunctionArguments::List(list), .. }) = call(&query) {
        for argument in &list.args {
            let FunctionArg::Unnamed(FunctionArgExpr::Expr(own)) = argument else {
                return Err(invalid(format!("{name} takes no named arguments")));
            };
            items.push(SelectItem::UnnamedExpr(own.clone()));
        }
    }
    let SetExpr::Select(select) = &mut *query.body else { return Err(internal("a call is not in a SELECT")) };
    select.projection = items;
    let plan = LogicalPlanBuilder::from(planner.analyse(planner.logical(query)?)?).limit(0, Some(2))?.build()?;
    let mut rows: Vec<RecordBatch> = planner.execute(plan).await?.try_collect().await?;
    rows.retain(|own| own.num_rows() > 0);
    match &rows[..] {
        [row] if row.num_rows() == 1 => row.columns().iter().map(|own| to_text(own, 0)).collect(),
        _ => Err(invalid(format!("{name} must be called for exactly one row"))),
    }
}

/// It takes a catalog and a schema before the table, if it is given them, and a last flag that is of no account here.
async fn add_geometry_column(context: &Arc<Context>, arguments: &[String]) -> Result<String> {
    let arguments =
        arguments.strip_suffix(&["true".into()]).or(arguments.strip_suffix(&["false".into()])).unwrap_or(arguments);
    let refusal =
        || invalid("AddGeometryColumn takes a schema, a table, a column, an SRID, a type, and 2, 3 or 4 dimensions");
    let [before @ .., table, column, srid, kind, dimensions] = arguments else { return Err(refusal()) };
    if let Some(schema) = before.last().filter(|own| !["", "public"].contains(&own.as_str())) {
        return Err(syntax::no_schema(schema));
    }
    let (srid, kind) = (srid.parse::<i32>().map_err(|_| refusal())?.max(0), kind.to_uppercase());
    let shape = match &**dimensions {
        _ if !kind.chars().all(|own| own.is_ascii_alphabetic()) => return Err(refusal()),
        "2" => kind.clone(),
        "3" if kind.ends_with(['Z', 'M']) => kind.clone(),
        "3" => format!("{kind}Z"),
        "4" => format!("{}ZM", kind.trim_end_matches(['Z', 'M'])),
        _ => return Err(refusal()),
    };
    let text = format!(
        "ALTER TABLE {} ADD COLUMN {} geometry({shape}, {srid})",
        syntax::quoted(table),
        syntax::quoted(column)
    );
    let Statement::AlterTable(alter) = syntax::statement(&text)? else {
        return Err(internal("an ALTER was not read as one"));
    };
    super::alter::table(context, alter).await?;
    Ok(format!("public.{table}.{column} SRID:{srid} TYPE:{kind} DIMS:{dimensions} "))
}

async fn setval(context: &Arc<Context>, arguments: &[String]) -> Result<i64> {
    let refusal = || invalid("setval takes a sequence's name, a number and perhaps whether that has been used");
    let [sequence, value, is_used @ ..] = arguments else { return Err(refusal()) };
    let (value, (_, name), system) =
        (value.parse::<i64>().map_err(|_| refusal())?, syntax::qualified_name(sequence)?, context.system()?);
    let owner = system.attributes().find(|(_, own)| own.sequence.as_ref().is_some_and(|own| own.1 == name));
    let (table, column) =
        owner.ok_or_else(|| invalid(format!("no table has the sequence {name:?}: it does not exist")))?;
    let (collection, next) =
        (Table::named(context, &table.name)?.collection.id, value.saturating_add((is_used != ["false"]).into()));
    context.host.serials.skip_to(&context.host, collection, &column.name, next).await.map(|()| value)
}
