//! What each kind of statement does. Any other kind is refused here, so none that names a file reaches DataFusion.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{SendableRecordBatchStream, execute_stream};
use datafusion::sql::sqlparser::ast::{Expr, Query, SetExpr, Statement, Value, With, visit_expressions_mut};
use futures::{TryStreamExt, stream};
use tokio::time::Instant;

use crate::context::Context;
use crate::engine::{Description, Event, Sender};
use crate::error::{Result, invalid, unsupported};
use crate::plan::{self, Planner, ResultColumns};
use crate::{syntax, write};

pub struct Answer {
    pub command: &'static str,
    pub rows: Option<SendableRecordBatchStream>,
    /// Absent if the rows' types say all that is known of them.
    pub described: Option<ResultColumns>,
    pub written: Option<u64>,
}

impl Answer {
    pub fn done(command: &'static str) -> Self {
        Self { command, rows: None, described: None, written: None }
    }

    pub async fn of_plan(planner: &Planner, command: &'static str, plan: LogicalPlan) -> Result<Self> {
        let plan = planner.analyse(plan)?;
        let described = Some(plan::result_columns(plan.schema().as_arrow(), Some(&plan)));
        Ok(Self { rows: Some(planner.execute(plan).await?), described, ..Self::done(command) })
    }
}

pub async fn run(context: &Arc<Context>, statement: Statement, is_last: bool, out: &Sender<Event>) -> Result<()> {
    let answer = match normalised(statement)? {
        (with, statement) if write::is_write(&statement) => write::run(context, with, statement).await?,
        (_, Statement::Query(query)) => {
            let planner = Planner::new(context);
            Answer::of_plan(&planner, "SELECT", planner.logical(*query)?).await?
        }
        (_, Statement::Explain { analyze, statement, options, .. }) => {
            let is_on = |value: &Option<Expr>| {
                value.as_ref().is_none_or(|own| !["false", "off", "0"].contains(&&*own.to_string().to_lowercase()))
            };
            let runs =
                analyze || options.iter().flatten().any(|own| syntax::name(&own.name) == "analyze" && is_on(&own.arg));
            let (_, Statement::Query(query)) = normalised(*statement)? else {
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
        (_, Statement::UNLISTEN { .. }) => Answer::done("UNLISTEN"),
        (_, Statement::Copy { .. }) => {
            return Err(invalid(
                "SQL reads and writes no files: use `meander load`, `meander sql --format csv`, or \\copy in psql",
            ));
        }
        (_, other) => {
            let text = other.to_string();
            return Err(unsupported(format!("`{} …`", Vec::from_iter(text.split(' ').take(2)).join(" "))));
        }
    };
    send(answer, is_last, out).await
}

pub async fn send(
    Answer { command, rows, described, written }: Answer,
    is_last: bool,
    out: &Sender<Event>,
) -> Result<()> {
    let columns = rows.as_ref().map_or_else(|| Schema::empty().into(), |rows| shown(&rows.schema()));
    let described = described.unwrap_or_else(|| plan::result_columns(&columns, None));
    out.send(Event::Header { columns, described, is_last }).await?;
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
    let is_query = !write::is_write(&normalised(statement.clone())?.1);
    match result(context, statement) {
        Err(_) if has_parameters => Ok(None),
        result => Ok(Some(Description { columns: shown(&result?.0), is_query })),
    }
}

pub fn result_columns(context: &Arc<Context>, statement: Statement) -> Result<ResultColumns> {
    result(context, statement).map(|(schema, plan)| plan::result_columns(&schema, plan.as_ref()))
}

/// The columns that it would give, and the plan of those if there is one.
fn result(context: &Arc<Context>, statement: Statement) -> Result<(SchemaRef, Option<LogicalPlan>)> {
    let planner = Planner::new(context);
    let plan = match normalised(statement)?.1 {
        Statement::Explain { .. } => return Ok((explanation(), None)),
        own if write::is_write(&own) => write::describe(context, &own)?,
        Statement::Query(query) => Some(planner.logical(*query)?),
        _ => None,
    };
    let plan = plan.map(|own| planner.analyse(own)).transpose()?;
    Ok((plan.as_ref().map_or(Schema::empty().into(), |own| own.schema().inner().clone()), plan))
}

/// The parser takes `WITH … INSERT` for a query, and SHOW is one here.
pub fn normalised(statement: Statement) -> Result<(Option<With>, Statement)> {
    Ok(match statement {
        Statement::Query(query) => match *query.body {
            SetExpr::Insert(inner) | SetExpr::Update(inner) | SetExpr::Delete(inner) => (query.with, inner),
            _ => (None, Statement::Query(query)),
        },
        Statement::ShowVariable { variable } => {
            let name = match &*Vec::from_iter(variable.iter().map(syntax::name)).join(".") {
                "transaction.isolation.level" => "transaction_isolation".into(),
                "time.zone" | "timezone" => "TimeZone".into(),
                other => other.to_owned(),
            };
            let text = match &*name {
                "all" => {
                    "SELECT name, setting, short_desc AS description FROM pg_catalog.pg_settings ORDER BY name".into()
                }
                _ => format!("SELECT current_setting('{}') AS {}", name.replace('\'', "''"), syntax::quoted(&name)),
            };
            (None, syntax::statement(&text)?)
        }
        other => (None, other),
    })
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
