//! A window or a get of one table, compiled so that a call only works out its constants and asks the router.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility, lit};
use datafusion::physical_expr::{PhysicalExpr, expressions};
use datafusion::sql::sqlparser::ast::Query;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use meander_router::{Batch, Features};
use parking_lot::Mutex;

use super::compiled::{CompiledRow, calls, is_time, parameter_batch};
use crate::context::Context;
use crate::error::{Result, cluster, internal};
use crate::plan::{Planner, ResultColumns, result_columns};
use crate::syntax::HIDDEN;
use crate::table::{self, Decoder, Pushdown, Table};

/// Functions that take about as long as it does to send what they are given, and so may run on a network thread.
const LIGHT: [&str; 17] = [
    "_boxes_meet",
    "_bytea",
    "_text",
    "_timestamp_text",
    "geometry",
    "now",
    "st_asbinary",
    "st_asewkb",
    "st_geomfromewkb",
    "st_geomfromtext",
    "st_geomfromwkb",
    "st_makeenvelope",
    "st_makepoint",
    "st_point",
    "st_setsrid",
    "st_x",
    "st_y",
];

pub struct CompiledScan {
    table: Table,
    /// The largest parts of its expressions that vary only with the parameters.
    constants: CompiledRow,
    /// What is read. Compiled expressions take the constants for further columns after these.
    read: Vec<table::Column>,
    conditions: Vec<Condition>,
    outputs: Vec<Arc<dyn PhysicalExpr>>,
    limit: Option<Expr>,
    /// Whether all but the conditions is light.
    is_light: bool,
    pub schema: SchemaRef,
    pub columns: ResultColumns,
    decoder: Mutex<Option<Decoder>>,
}

struct Condition {
    logical: Expr,
    compiled: Arc<dyn PhysicalExpr>,
    is_light: bool,
}

/// One call.
pub struct BoundScan {
    pub scan: Arc<CompiledScan>,
    pushdown: Pushdown,
    /// The conditions that the store does not test.
    residual: Vec<Arc<dyn PhysicalExpr>>,
    outputs: Vec<Arc<dyn PhysicalExpr>>,
    /// How many more rows it may give.
    left: usize,
    pub is_light: bool,
    decoder: Option<Decoder>,
}

fn is_light(expr: &Expr) -> bool {
    let is_heavy = |own: &Expr| match own {
        Expr::ScalarFunction(call) => !LIGHT.contains(&call.name()),
        Expr::BinaryExpr(own) => !(own.op.supports_propagation() || own.op.is_numerical_operators()),
        other => matches!(other, Expr::Like(_)),
    };
    expr.exists(|own| Ok(is_heavy(own))).is_ok_and(|has| !has)
}

/// Puts the constants into `constants`, and leaves columns without their table's name.
fn without_constants(expr: Expr, constants: &mut Vec<Expr>) -> Result<Expr> {
    let extract = |own: Expr| {
        let is_constant =
            !own.any_column_refs() && own.exists(|own| Ok(is_time(own) || matches!(own, Expr::Placeholder(_))))?;
        let name = match own {
            Expr::Column(own) => own.name,
            _ if is_constant => {
                constants.push(own);
                format!("{HIDDEN}{}", constants.len() - 1)
            }
            _ => return Ok(Transformed::no(own)),
        };
        Ok(Transformed::new(Expr::Column(Column::from_name(name)), true, TreeNodeRecursion::Jump))
    };
    Ok(expr.unalias_nested().data.transform_down(extract)?.data)
}

impl CompiledScan {
    /// `None` unless it is a SELECT of one table with nothing but WHERE and LIMIT.
    pub fn new(context: &Arc<Context>, query: Query, parameters: &[DataType]) -> Option<Self> {
        let planner = Planner::new(context);
        let whole = planner.analyse(planner.logical(query).ok()?).ok()?;
        let (plan, limit) = match &whole {
            LogicalPlan::Limit(own) if own.skip.is_none() => (&*own.input, own.fetch.as_deref().cloned()),
            other => (other, None),
        };
        let LogicalPlan::Projection(projection) = plan else { return None };
        let LogicalPlan::Filter(filter) = &*projection.input else { return None };
        let source = if let LogicalPlan::SubqueryAlias(own) = &*filter.input { &own.input } else { &filter.input };
        let LogicalPlan::TableScan(scan) = &**source else { return None };
        let table = source_as_provider(&scan.source).ok()?.downcast_ref::<Table>()?.clone();
        let all = || projection.expr.iter().chain([&filter.predicate]).chain(&limit);
        if all().any(|own| calls(own, Volatility::Stable) || calls(own, Volatility::Volatile)) {
            return None;
        }
        let schema = whole.schema().as_arrow();
        let (columns, parts) =
            (result_columns(schema, Some(&whole)), (projection.expr.clone(), filter.predicate.clone(), limit));
        Self::compile(&planner, table, parts, parameters, columns).ok()
    }

    fn compile(
        planner: &Planner,
        table: Table,
        (outputs, condition, limit): (Vec<Expr>, Expr, Option<Expr>),
        parameters: &[DataType],
        columns: ResultColumns,
    ) -> Result<Self> {
        let mut constants = Vec::new();
        let outputs =
            outputs.into_iter().map(|own| without_constants(own, &mut constants)).collect::<Result<Vec<_>>>()?;
        let condition = without_constants(condition, &mut constants)?;
        let limit = limit.map(|own| without_constants(own, &mut constants)).transpose()?;
        let is_light_but_for_conditions = outputs.iter().chain(&constants).all(is_light);
        let constants = CompiledRow::new(planner, constants, parameters)?;

        let used = Vec::from_iter(outputs.iter().chain([&condition]).flat_map(Expr::column_refs));
        let read =
            Vec::from_iter(table.columns.iter().filter(|own| used.iter().any(|used| used.name == own.name)).cloned());
        let of_constants = constants
            .schema
            .fields()
            .iter()
            .map(|own| Field::new(format!("{HIDDEN}{}", own.name()), own.data_type().clone(), true));
        let of_table = read.iter().map(|own| table.schema().field_with_name(&own.name).cloned());
        let fields = of_table.chain(of_constants.map(Ok)).collect::<std::result::Result<Vec<_>, _>>()?;
        let input = Arc::new(DFSchema::try_from(Schema::new(fields))?);
        let compile = |own: Expr| planner.context.state.create_physical_expr(own, &input);
        let outputs =
            outputs.into_iter().map(|own| compile(planner.simplify(own, &input)?)).collect::<Result<Vec<_>>>()?;
        let conditions = split_conjunction_owned(planner.simplify(condition, &input)?).into_iter().map(|logical| {
            Ok(Condition { compiled: compile(logical.clone())?, is_light: is_light(&logical), logical })
        });
        let fields = outputs
            .iter()
            .zip(&*columns)
            .map(|(own, column)| Ok(Field::new(&column.name, own.data_type(input.as_arrow())?, true)));
        Ok(Self {
            schema: Schema::new(fields.collect::<Result<Vec<_>>>()?).into(),
            conditions: conditions.collect::<Result<_>>()?,
            limit: limit.map(|own| planner.simplify(own, &input)).transpose()?,
            is_light: is_light_but_for_conditions,
            decoder: Mutex::default(),
            table,
            constants,
            read,
            outputs,
            columns,
        })
    }

    /// Whether [`CompiledScan::bind`] may run on a network thread.
    pub fn is_light(&self) -> bool {
        self.is_light
    }

    /// `None` if these values make it a scan that is better planned, and spread over the nodes.
    pub fn bind(self: &Arc<Self>, values: &[Option<String>]) -> Result<Option<BoundScan>> {
        let row = self.constants.evaluate(parameter_batch(values))?;
        let constants =
            row.columns().iter().map(|own| ScalarValue::try_from_array(own, 0)).collect::<Result<Vec<_>>>()?;
        let logical = |expr: &Expr| {
            let constant =
                |own: &Expr| constants.get(own.try_as_col()?.name.strip_prefix(HIDDEN)?.parse::<usize>().ok()?);
            let put = |own: Expr| {
                Ok(constant(&own).cloned().map_or(Transformed::no(own), |value| Transformed::yes(lit(value))))
            };
            Ok(expr.clone().transform_up(put)?.data)
        };
        let compiled = |expr: &Arc<dyn PhysicalExpr>| {
            let put = |own: Arc<dyn PhysicalExpr>| {
                let at =
                    own.downcast_ref::<expressions::Column>().and_then(|own| own.index().checked_sub(self.read.len()));
                Ok(at.map_or(Transformed::no(own), |at| Transformed::yes(expressions::lit(constants[at].clone()))))
            };
            Ok(expr.clone().transform_up(put)?.data)
        };
        let conditions = self.conditions.iter().map(|own| logical(&own.logical)).collect::<Result<Vec<_>>>()?;
        let pushdown = Pushdown::of(&self.table, &conditions);
        let residual = self.conditions.iter().zip(&conditions).filter(|(_, own)| pushdown.residual.contains(own));
        let residual = Vec::from_iter(residual.map(|(own, _)| own));
        let left = match self.limit.as_ref().map(logical).transpose()? {
            None => usize::MAX,
            Some(Expr::Literal(ScalarValue::Int64(Some(most @ 0..)), _)) => most as usize,
            Some(_) => return Ok(None),
        };
        let is_light = self.is_light && residual.iter().all(|own| own.is_light);
        let is_narrow = pushdown.ids.is_some() || pushdown.selection.spatial.is_some();
        if !(is_narrow || residual.is_empty()) || !is_light && self.table.is_large(&pushdown)? {
            return Ok(None);
        }
        Ok(Some(BoundScan {
            residual: residual.iter().map(|own| compiled(&own.compiled)).collect::<Result<_>>()?,
            outputs: self.outputs.iter().map(compiled).collect::<Result<_>>()?,
            decoder: self.decoder.lock().take(),
            scan: self.clone(),
            pushdown,
            left,
            is_light,
        }))
    }
}

impl BoundScan {
    pub fn rows(self) -> BoxStream<'static, Result<RecordBatch>> {
        let next = |(mut scan, mut features): (Self, Option<Features>)| async move {
            let batch = scan.fetch(&mut features).await?;
            let Some(batch) = batch else {
                *scan.scan.decoder.lock() = scan.decoder.take();
                return Ok(None);
            };
            Ok(Some((scan.evaluate(&batch)?, (scan, features))))
        };
        stream::try_unfold((self, None), next)
            .try_filter(|own: &RecordBatch| std::future::ready(own.num_rows() > 0))
            .boxed()
    }

    fn decoder(&mut self) -> Result<&mut Decoder> {
        let own = self.decoder.take().map_or_else(|| Decoder::new(&self.scan.table.collection, &self.scan.read), Ok)?;
        Ok(self.decoder.insert(own))
    }

    async fn fetch(&mut self, features: &mut Option<Features>) -> Result<Option<Batch>> {
        let (scan, projection) =
            (self.scan.clone(), features.is_none().then(|| self.decoder().map(|own| own.projection.clone())));
        let (host, name) = (&scan.table.context.host, &scan.table.collection.name);
        if let Some(ids) = self.pushdown.ids.as_mut().map(std::mem::take) {
            let (name, is_done) = (name.clone(), ids.is_empty());
            return if is_done {
                Ok(None)
            } else {
                host.call(|router| async move { Ok(Some(router.get(&name, &ids).await?)) }).await
            };
        }
        if self.left == 0 {
            return Ok(None);
        }
        if let Some(projection) = projection.transpose()? {
            let limit = (self.residual.is_empty() && self.left < usize::MAX).then_some(self.left as u64);
            let query = scan.table.query(&self.pushdown).projection(projection).limit(limit);
            *features = Some(host.call(|router| async move { Ok(router.query(&query).await?) }).await?);
        }
        let mut own = features.take().ok_or_else(|| internal("a scan has no stream"))?;
        let (batch, own) = host.call(|_| async move { Ok((own.next().await, own)) }).await?;
        *features = Some(own);
        batch.map_err(cluster)
    }

    fn evaluate(&mut self, batch: &Batch) -> Result<RecordBatch> {
        let mut rows = self.decoder()?.decode(batch)?;
        for condition in &self.residual {
            let kept = condition.evaluate(&rows)?.into_array(rows.num_rows())?;
            rows = filter_record_batch(
                &rows,
                kept.as_boolean_opt().ok_or_else(|| internal("a condition is not boolean"))?,
            )?;
        }
        if rows.num_rows() > self.left {
            rows = rows.slice(0, self.left);
        }
        self.left -= rows.num_rows();
        let columns = self.outputs.iter().map(|own| own.evaluate(&rows)?.into_array(rows.num_rows()));
        Ok(RecordBatch::try_new(self.scan.schema.clone(), columns.collect::<Result<_>>()?)?)
    }
}
