//! Expressions of a statement's parameters, compiled once. They read a batch with a column for each parameter.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Volatility, cast};
use datafusion::physical_expr::PhysicalExpr;

use super::parameters::position;
use crate::error::{Result, internal};
use crate::plan::Planner;

pub struct CompiledRow {
    /// The parameters, and then the time if that is read.
    input: SchemaRef,
    reads_time: bool,
    values: Vec<Arc<dyn PhysicalExpr>>,
    pub schema: SchemaRef,
    /// Whether it has worked out something that holds for only one statement, such as `current_date`.
    pub is_for_one_statement: bool,
}

/// One row of parameters.
pub fn parameter_batch(values: &[Option<String>]) -> Vec<ArrayRef> {
    values.iter().map(|own| Arc::new(StringArray::from_iter([own.as_deref()])) as ArrayRef).collect()
}

pub fn is_time(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(own) if own.name() == "now")
}

/// Whether it calls a function of this volatility, other than `now`.
pub fn calls(expr: &Expr, volatility: Volatility) -> bool {
    let is_one = |own: &Expr| matches!(own, Expr::ScalarFunction(call) if call.func.signature().volatility == volatility && !is_time(own));
    expr.exists(|own| Ok(is_one(own))).unwrap_or(true)
}

impl CompiledRow {
    /// The expressions have been analysed, and read no column.
    pub fn new(planner: &Planner, values: Vec<Expr>, parameters: &[DataType]) -> Result<Self> {
        let is_for_one_statement = values.iter().any(|own| calls(own, Volatility::Stable));
        let (column, mut reads_time) = (|at: usize| Expr::Column(Column::from_name(at.to_string())), false);
        let mut read = |expr: Expr| {
            Ok(match &expr {
                Expr::Placeholder(own) => Transformed::yes(column(position(&own.id).unwrap_or(usize::MAX))),
                _ if is_time(&expr) => {
                    reads_time = true;
                    Transformed::yes(cast(column(parameters.len()), expr.get_type(&DFSchema::empty())?))
                }
                _ => Transformed::no(expr),
            })
        };
        let values = values.into_iter().map(|own| Ok(own.transform_up(&mut read)?.data)).collect::<Result<Vec<_>>>()?;
        let types = parameters.iter().cloned().chain(reads_time.then_some(DataType::Utf8));
        let fields = types.enumerate().map(|(at, own)| Field::new(at.to_string(), own, true));
        let input = Arc::new(Schema::new(Vec::from_iter(fields)));
        let columns = Arc::new(DFSchema::try_from(input.clone())?);
        let compile = |own| planner.context.state.create_physical_expr(planner.simplify(own, &columns)?, &columns);
        let values = values.into_iter().map(compile).collect::<Result<Vec<_>>>()?;
        let fields =
            values.iter().enumerate().map(|(at, own)| Ok(Field::new(at.to_string(), own.data_type(&input)?, true)));
        let schema = Schema::new(fields.collect::<Result<Vec<_>>>()?).into();
        Ok(Self { input, reads_time, values, schema, is_for_one_statement })
    }

    /// That of a SELECT with no FROM.
    pub fn of_plan(planner: &Planner, plan: &LogicalPlan, parameters: &[DataType]) -> Result<Self> {
        Self::new(planner, flattened(plan)?, parameters)
    }

    pub fn evaluate(&self, mut parameters: Vec<ArrayRef>) -> Result<RecordBatch> {
        let rows = parameters.first().map_or(1, |own| own.len());
        if self.reads_time {
            let now = chrono::DateTime::from_timestamp_micros(meander_runtime::unix_time().as_micros() as i64)
                .unwrap_or_default();
            parameters.push(Arc::new(StringArray::new_repeated(now.to_rfc3339(), rows)));
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let input = RecordBatch::try_new_with_options(self.input.clone(), parameters, &options)?;
        let values = self.values.iter().map(|own| own.evaluate(&input)?.into_array(rows)).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), values, &options)?)
    }
}

fn flattened(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    let projection = match plan {
        LogicalPlan::EmptyRelation(own) if own.produce_one_row => return Ok(Vec::new()),
        LogicalPlan::Projection(own) => own,
        _ => return Err(internal("the plan is more than one row of values")),
    };
    let (inner, schema) = (flattened(&projection.input)?, projection.input.schema());
    let inline = |expr: Expr| {
        Ok(match expr {
            Expr::Column(own) => Transformed::yes(inner[schema.index_of_column(&own)?].clone()),
            Expr::Alias(own) => Transformed::yes(*own.expr),
            other => Transformed::no(other),
        })
    };
    projection.expr.iter().map(|own| Ok(own.clone().transform_up(inline)?.data)).collect()
}
