//! From a query to a plan that runs. DataFusion does most of it, and the passes here come between its own.

mod casts;
mod catalog;
mod decorrelate;
mod nearest_join;
mod origins;
mod subqueries;
mod top_k;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, DataFusionError, SchemaError};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Query, Statement};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};

pub use self::origins::{ResultColumn, ResultColumns, result_columns};
pub use self::subqueries::{find_expression, find_in};
use crate::context::Context;
use crate::error::{Result, unsupported};
use crate::{remote, syntax};

pub struct Planner {
    pub context: Arc<Context>,
    /// Tables that are not collections, by names that no collection has.
    tables: HashMap<String, Arc<dyn TableProvider>>,
}

impl Planner {
    pub fn new(context: &Arc<Context>) -> Self {
        Self { context: context.clone(), tables: HashMap::new() }
    }

    pub fn with_table(mut self, name: &str, table: Arc<dyn TableProvider>) -> Self {
        self.tables.insert(name.into(), table);
        self
    }

    pub fn logical(&self, mut query: Query) -> Result<LogicalPlan> {
        syntax::rewrite(&mut query)?;
        let plan = |query: &Query| SqlToRel::new(self).sql_statement_to_plan(Statement::Query(query.clone().into()));
        let plan = plan(&query).or_else(|error| {
            let is_duplicate = matches!(error.find_root(), DataFusionError::SchemaError(own, _) if matches!(**own, SchemaError::DuplicateUnqualifiedField { .. } | SchemaError::AmbiguousReference { .. } | SchemaError::DuplicateQualifiedField { .. }));
            let renamed = is_duplicate.then(|| syntax::name_casts(&mut query)).and_then(|()| plan(&query).ok());
            renamed.ok_or(error)
        })?;
        plan.apply_with_subqueries(|own| match own {
            LogicalPlan::Dml(_) | LogicalPlan::Ddl(_) | LogicalPlan::Copy(_) | LogicalPlan::Statement(_) => {
                Err(unsupported("a write inside a query"))
            }
            _ => Ok(TreeNodeRecursion::Continue),
        })?;
        Ok(plan)
    }

    /// One that reads no column.
    pub fn expression(&self, mut expr: ast::Expr) -> Result<Expr> {
        syntax::rewrite(&mut expr)?;
        SqlToRel::new(self).sql_to_expr(expr, &DFSchema::empty(), &mut PlannerContext::new())
    }

    /// Gives everything its type. DataFusion's analyser would also refuse the subqueries that [`decorrelate`] rewrites.
    pub fn analyse(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let state = &self.context.state;
        casts::rewrite(
            state.analyzer().rules.iter().try_fold(plan, |plan, rule| rule.analyze(plan, state.config_options()))?,
        )
    }

    /// Takes a plan that has been analysed. It may read, to work out subqueries and how far a limit reaches.
    pub fn physical(&self, plan: LogicalPlan) -> BoxFuture<'_, Result<Arc<dyn ExecutionPlan>>> {
        async move {
            self.prepare_for(&plan).await?;
            let plan = subqueries::expand_in(self, subqueries::inline(self, plan).await?)?;
            let plan = decorrelate::rewrite(self, plan).await?;
            let state = &self.context.state;
            let plan = top_k::narrow(self, state.optimizer().optimize(plan, state, |_, _| {})?).await?;
            let planner =
                DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(nearest_join::NearestJoinPlanner)]);
            remote::distribute(planner.create_physical_plan(&plan, state).await?)
        }
        .boxed()
    }

    async fn prepare_for(&self, plan: &LogicalPlan) -> Result<()> {
        let (mut scans, mut repeats) = (0, false);
        plan.apply_with_subqueries(|own| {
            scans += usize::from(matches!(own, LogicalPlan::TableScan(_)));
            repeats |= matches!(own, LogicalPlan::Subquery(_) | LogicalPlan::RecursiveQuery(_));
            Ok(TreeNodeRecursion::Continue)
        })?;
        self.context.has_join.fetch_or(scans > 1, Ordering::Relaxed);
        if scans > 1 || repeats { self.context.fix_time().await } else { Ok(()) }
    }

    /// Takes a plan that has been analysed.
    pub async fn execute(&self, plan: LogicalPlan) -> Result<SendableRecordBatchStream> {
        execute_stream(self.physical(plan).await?, self.context.state.task_ctx())
    }

    /// Works out what can be of an expression that has been analysed.
    pub fn simplify(&self, expr: Expr, columns: &DFSchemaRef) -> Result<Expr> {
        let state = &self.context.state;
        let context = SimplifyContext::builder()
            .with_schema(columns.clone())
            .with_config_options(state.config_options().clone())
            .with_query_execution_start_time(state.execution_props().query_execution_start_time);
        let simplifier = ExprSimplifier::new(context.build());
        simplifier.simplify(simplifier.coerce(expr, columns)?)
    }

    /// The rows count against the memory limit until the statement ends.
    async fn collect(&self, plan: LogicalPlan) -> Result<Vec<RecordBatch>> {
        let keep = |batch: RecordBatch| {
            std::future::ready(self.context.memory.try_grow(batch.get_array_memory_size()).map(|()| batch))
        };
        self.execute(plan).await?.and_then(keep).try_collect().await
    }
}
