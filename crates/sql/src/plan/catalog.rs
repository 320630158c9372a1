//! The tables, functions and types that a query's names stand for.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit, SchemaRef, TimeUnit};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::{DFSchema, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF, cast,
};

use super::Planner;
use crate::error::{Result, invalid};
use crate::table::Table;
use crate::types::TIME_ZONE;
use crate::types::column_type::Types;
use crate::{functions, syntax, system};

impl ContextProvider for Planner {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let (schema, name) = (name.schema(), name.table());
        let is_public = schema.is_none_or(|own| own == "public");
        let is_collection = || is_public && self.context.host.map().collection_named(name).is_ok();
        Ok(provider_as_source(match (schema, self.tables.get(name)) {
            (Some(schema), _) if system::schema_oid(schema).is_none() => return Err(syntax::no_schema(schema)),
            (_, Some(table)) => table.clone(),
            _ if !is_public || system::is_system_table(schema, name) && !is_collection() => {
                self.context.system()?.table(schema, name)?
            }
            _ => Arc::new(Table::named(&self.context, name)?),
        }))
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let state = &self.context.state;
        let function = state.table_functions().get(&name.to_lowercase());
        let function = function.ok_or_else(|| invalid(format!("there is no function {name} that gives a table")))?;
        let constant = |own: Expr| {
            // A series of times takes them in nanoseconds, and one of dates is one of times in PostgreSQL.
            let own = match own.get_type(&DFSchema::empty())? {
                DataType::Timestamp(_, zone) => cast(own, DataType::Timestamp(TimeUnit::Nanosecond, zone)),
                DataType::Date32 => cast(own, DataType::Timestamp(TimeUnit::Nanosecond, Some(TIME_ZONE.into()))),
                DataType::Utf8 => cast(own, DataType::Interval(IntervalUnit::MonthDayNano)),
                _ => own,
            };
            self.simplify(own, &DFSchema::empty().into())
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
        functions::of_system(name, || self.context.system().ok())
            .or_else(|| self.context.state.scalar_functions().get(name).cloned())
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
