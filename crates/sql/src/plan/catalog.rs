//! The tables, functions and types that a query's names stand for.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit, SchemaRef, TimeUnit};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::{DFSchema, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF, cast,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::Planner;
use crate::error::{Result, invalid};
use crate::table::Table;
use crate::types::TIME_ZONE;
use crate::types::column_type::Types;

impl ContextProvider for Planner {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(match (name.schema(), self.tables.get(name.table())) {
            (Some(schema), _) if schema != "public" => {
                return Err(invalid(format!("there is no schema {schema:?}: every table is in public")));
            }
            (_, Some(table)) => table.clone(),
            _ => Arc::new(Table::named(&self.context, name.table())?),
        }))
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let state = &self.context.state;
        let function = state.table_functions().get(&name.to_lowercase());
        let function = function.ok_or_else(|| invalid(format!("there is no function {name} that gives a table")))?;
        let context = SimplifyContext::builder().with_config_options(state.config_options().clone());
        let simplifier = ExprSimplifier::new(
            context.with_query_execution_start_time(state.execution_props().query_execution_start_time).build(),
        );
        let constant = |own: Expr| {
            // A series of times takes them in nanoseconds, and one of dates is one of times in PostgreSQL.
            let own = match own.get_type(&DFSchema::empty())? {
                DataType::Timestamp(_, zone) => cast(own, DataType::Timestamp(TimeUnit::Nanosecond, zone)),
                DataType::Date32 => cast(own, DataType::Timestamp(TimeUnit::Nanosecond, Some(TIME_ZONE.into()))),
                DataType::Utf8 => cast(own, DataType::Interval(IntervalUnit::MonthDayNano)),
                _ => own,
            };
            simplifier.simplify(simplifier.coerce(own, &DFSchema::empty())?)
        };
        let arguments = arguments.into_iter().map(constant).collect::<Result<Vec<_>>>()?;
        Ok(provider_as_source(function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, state))?))
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.context.state.expr_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.context.state.scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.context.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.context.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.context.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.context.state.scalar_functions().keys().filter(|name| !name.starts_with('_')).cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.context.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.context.state.window_functions().keys().cloned().collect()
    }
}
