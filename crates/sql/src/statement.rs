//! What each kind of statement does. Any other kind is refused here, so none that names a file reaches DataFusion.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{SendableRecordBatchStream, execute_stream};
use datafusion::sql::sqlparser::ast::{Expr, Query, SetExpr, Statement, Value, With, visit_expressions_mut};
use futures::{TryStreamExt, stream};
use meander_wire::Role;
use tokio::time::Instant;

use crate::context::Context;
use crate::engine::{Description, Event, Sender};
use crate::error::{Result, cluster, invalid, unsupported};
use crate::plan::Planner;
use crate::{syntax, write};

pub struct Answer {
    pub command: &'static str,
    pub rows: Option<SendableRecordBatchStream>,
    pub written: Option<u64>,
}

impl Answer {
    pub fn done(command: &'static str) -> Self {
        Self { command, rows: None, written: None }
    }
}

pub async fn run(
    context: &Arc<Context>,
    statement: Statement,
    role: Role,
    is_last: bool,
    out: &Sender<Event>,
) -> Result<()> {
    let Answer { command, rows, written } = match split_with(statement) {
        (_, Statement::Query(query)) => {
            Answer { rows: Some(Planner::new(context).stream(*query).await?), ..Answer::done("SELECT") }
        }
        (_, Statement::Explain { analyze, statement, options, .. }) => {
            let is_on = |value: &Option<Expr>| {
                value.as_ref().is_none_or(|own| !["false", "off", "0"].contains(&&*own.to_string().to_lowercase()))
            };
            let runs =
                analyze || options.iter().flatten().any(|own| syntax::name(&own.name) == "analyze" && is_on(&own.arg));
            let (_, Statement::Query(query)) = split_with(*statement) else {
                return Err(unsupported("EXPLAIN of a statement that writes"));
            };
            Answer { rows: Some(explain(context, *query, runs).await?), ..Answer::done("EXPLAIN") }
        }
        (_, Statement::StartTransaction { .. } | Statement::Commit { .. } | Statement::Rollback { .. }) => {
            return Err(invalid("Meander has no transactions: each statement takes effect as it runs"));
        }
        // Scripts for PostGIS have these, and there is nothing for them to do.
        (_, Statement::Analyze(_)) => Answer::done("ANALYZE"),
        (_, Statement::Vacuum(_)) => Answer::done("VACUUM"),
        (_, Statement::CreateExtension(own)) if syntax::name(&own.name) == "postgis" => {
            Answer::done("CREATE EXTENSION")
        }
        (with, statement) if write::is_write(&statement) => {
            meander_rpc::check_role(role, Role::Write).map_err(cluster)?;
            write::run(context, with, statement).await?
        }
        (_, Statement::Copy { .. }) => {
            return Err(invalid("SQL reads and writes no files: use `meander load`, or `meander sql --format csv`"));
        }
        (_, other) => {
            let text = other.to_string();
            return Err(unsupported(format!("`{} …`", Vec::from_iter(text.split(' ').take(2)).join(" "))));
        }
    };
    let columns = rows.as_ref().map_or_else(|| Schema::empty().into(), |rows| shown(&rows.schema()));
    out.send(Event::Header { columns, is_last }).await?;
    let mut given = None;
    if let Some(mut rows) = rows {
        let count = given.insert(0);
        while let Some(batch) = rows.try_next().await? {
            *count += batch.num_rows() as u64;
            out.send(Event::Rows(batch)).await?;
        }
    }
    out.send(Event::Outcome { command, rows: written.or(given) }).await
}

/// Parameters that have no value count as nulls, with which not every statement can be planned.
pub fn describe(context: &Arc<Context>, mut statement: Statement) -> Result<Option<Description>> {
    let mut has_parameters = false;
    _ = visit_expressions_mut(&mut statement, |expr| {
        if matches!(expr, Expr::Value(own) if matches!(own.value, Value::Placeholder(_))) {
            (*expr, has_parameters) = (syntax::null(), true);
        }
        ControlFlow::<()>::Continue(())
    });
    let (planner, (_, statement)) = (Planner::new(context), split_with(statement));
    let is_query = !write::is_write(&statement);
    let plan = match statement {
        Statement::Query(query) => planner.logical(*query).map(Some),
        Statement::Explain { .. } => return Ok(Some(Description { columns: explanation(), is_query })),
        other => write::describe(context, &other),
    };
    match plan.and_then(|plan| plan.map(|own| planner.analyse(own)).transpose()) {
        Err(_) if has_parameters => Ok(None),
        plan => Ok(Some(Description {
            columns: plan?.map_or(Schema::empty().into(), |own| shown(own.schema().as_arrow())),
            is_query,
        })),
    }
}

/// The parser takes `WITH … INSERT` for a query.
fn split_with(statement: Statement) -> (Option<With>, Statement) {
    match statement {
        Statement::Query(query) => match *query.body {
            SetExpr::Insert(inner) | SetExpr::Update(inner) | SetExpr::Delete(inner) => (query.with, inner),
            _ => (None, Statement::Query(query)),
        },
        other => (None, other),
    }
}

fn shown(schema: &Schema) -> SchemaRef {
    let fields =
        schema.fields().iter().map(|own| Field::new(syntax::shown_name(own.name()), own.data_type().clone(), true));
    Schema::new(Vec::from_iter(fields)).into()
}

fn explanation() -> SchemaRef {
    Schema::new(vec![Field::new("QUERY PLAN", DataType::Utf8, true)]).into()
}

async fn explain(context: &Arc<Context>, query: Query, runs: bool) -> Result<SendableRecordBatchStream> {
    /// A line may hold a whole geometry.
    const LONGEST_LINE: usize = 400;
    let (planner, began) = (Planner::new(context), Instant::now());
    let plan = planner.physical(planner.analyse(planner.logical(query)?)?).await?;
    let text = if runs {
        let planning = began.elapsed();
        let rows = execute_stream(plan.clone(), context.state.task_ctx())?
            .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
            .await?;
        let (plan, running) =
            (DisplayableExecutionPlan::with_metrics(&*plan).indent(false).to_string(), began.elapsed() - planning);
        format!("{plan}Planning took {planning:.1?}, and {rows} rows took {running:.1?}")
    } else {
        DisplayableExecutionPlan::new(&*plan).indent(false).to_string()
    };
    let lines = text
        .lines()
        .map(|line| String::from_iter(line.chars().filter(|own| *own != syntax::HIDDEN).take(LONGEST_LINE)));
    let batch = RecordBatch::try_new(explanation(), vec![Arc::new(StringArray::from(Vec::from_iter(lines)))])?;
    Ok(Box::pin(RecordBatchStreamAdapter::new(explanation(), stream::iter([Ok(batch)]))))
}
