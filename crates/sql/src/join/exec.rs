//! The spatial join as an operator of a plan.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::Schema;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, JoinType, Statistics};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, apply_expression_roots};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::{ColumnIndex, build_join_schema};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{EmbeddedProjection, ProjectionExec, try_embed_projection};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    Partitioning, PlanProperties, SendableRecordBatchStream, StatisticsArgs,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::build::BuildSide;
use super::probe::Prober;
use super::{Condition, Search};
use crate::error::{Result, internal};
use crate::table::ScanExec;

type Building = Shared<BoxFuture<'static, std::result::Result<Arc<BuildSide>, Arc<DataFusionError>>>>;

/// As DataFusion's joins do, it calls the build side the left one.
#[derive(Clone, Debug)]
pub struct SpatialJoinExec {
    pub(super) inputs: [Arc<dyn ExecutionPlan>; 2],
    pub condition: Condition,
    pub join_type: JoinType,
    pub projection: Option<Vec<usize>>,
    pub(super) columns: Vec<ColumnIndex>,
    properties: Arc<PlanProperties>,
    pub(super) run: Arc<Run>,
    metrics: ExecutionPlanMetricsSet,
}

/// What the streams of one run share.
#[derive(Debug, Default)]
pub(super) struct Run {
    build_side: OnceLock<Building>,
    /// How many streams have yet to see all of their input.
    pub open: AtomicUsize,
    /// Whether it sees only part of the probe side, and so leaves the build side's own rows to another run.
    pub is_partial: AtomicBool,
    /// The build rows that such runs found partners for.
    pub matched_elsewhere: Mutex<Vec<u8>>,
}

pub(super) fn both_sides(left: &Arc<dyn ExecutionPlan>, right: &Arc<dyn ExecutionPlan>) -> Schema {
    Schema::new([left.schema().fields().to_vec(), right.schema().fields().to_vec()].concat())
}

impl SpatialJoinExec {
    pub fn new(
        inputs: [Arc<dyn ExecutionPlan>; 2],
        condition: Condition,
        join_type: JoinType,
        projection: Option<Vec<usize>>,
    ) -> Result<Self> {
        let (mut schema, mut columns) = build_join_schema(&inputs[0].schema(), &inputs[1].schema(), &join_type);
        if let Some(projection) = &projection {
            (schema, columns) =
                (schema.project(projection)?, projection.iter().map(|at| columns[*at].clone()).collect());
        }
        let streams = inputs[1].output_partitioning().partition_count();
        let (equivalences, partitioning) =
            (EquivalenceProperties::new(schema.into()), Partitioning::UnknownPartitioning(streams));
        let properties =
            PlanProperties::new(equivalences, partitioning, EmissionType::Both, Boundedness::Bounded).into();
        let (run, metrics) = (Run { open: streams.into(), ..Run::default() }.into(), ExecutionPlanMetricsSet::new());
        Ok(Self { inputs, condition, join_type, projection, columns, properties, run, metrics })
    }

    pub fn both_sides(inputs: &[Arc<dyn ExecutionPlan>; 2]) -> Schema {
        both_sides(&inputs[0], &inputs[1])
    }

    /// Whether it gives build rows by whether they found a partner, which is known only at the end.
    pub fn gives_build_rows(&self) -> bool {
        matches!(
            self.join_type,
            JoinType::Left | JoinType::Full | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark
        )
    }

    pub fn make_partial(&self) {
        self.run.is_partial.store(true, Ordering::Relaxed);
    }

    /// After a partial run, a byte for each build row, if that matters. `None` if it did not see all of its input.
    pub fn matched(&self) -> Option<Vec<u8>> {
        let build_side =
            self.run.build_side.get()?.peek()?.as_ref().ok().filter(|_| self.run.open.load(Ordering::Acquire) == 0)?;
        Some(build_side.matched.iter().map(|own| own.load(Ordering::Relaxed).into()).collect())
    }

    pub fn add_matched(&self, matched: &[u8]) {
        let mut all = self.run.matched_elsewhere.lock();
        let length = all.len().max(matched.len());
        all.resize(length, 0);
        all.iter_mut().zip(matched).for_each(|(all, own)| *all |= own);
    }

    /// The scan whose geometry is the probe side's key, if rows of it that have no partner are of no use.
    pub(super) fn probe_scan(&self) -> Option<&ScanExec> {
        let keeps_probe_rows =
            matches!(self.join_type, JoinType::Right | JoinType::Full | JoinType::RightAnti | JoinType::RightMark);
        let key = self.condition.keys[1].downcast_ref::<Column>().filter(|_| !keeps_probe_rows)?;
        let (mut plan, mut column) = (&self.inputs[1], key.index() - self.inputs[0].schema().fields().len());
        while plan.fetch().is_none() {
            if let Some(scan) = plan.downcast_ref::<ScanExec>() {
                return scan.takes_boxes(column).then_some(scan);
            }
            (plan, column) = match (plan.downcast_ref::<FilterExec>(), plan.downcast_ref::<ProjectionExec>()) {
                (Some(filter), _) => (filter.input(), filter.projection().as_ref().map_or(column, |own| own[column])),
                (_, projection) => {
                    (projection?.input(), projection?.expr()[column].expr.downcast_ref::<Column>()?.index())
                }
            };
        }
        None
    }
}

impl EmbeddedProjection for SpatialJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        let of_all = |at: usize| self.projection.as_ref().map_or(at, |own| own[at]);
        let projection = projection.map(|own| own.into_iter().map(of_all).collect()).or(self.projection.clone());
        Self::new(self.inputs.clone(), self.condition.clone(), self.join_type, projection)
    }
}

impl DisplayAs for SpatialJoinExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Condition { search, keys: [build, probe], arguments, residual } = &self.condition;
        write!(f, "SpatialJoinExec: join_type={}, ", self.join_type)?;
        match search {
            Search::Overlap { test, .. } => write!(
                f,
                "on={test:?}({build}, {probe}{})",
                String::from_iter(arguments.iter().map(|own| format!(", {own}")))
            )?,
            Search::Nearest { count, .. } => write!(f, "on=the {count} of {build} nearest to {probe}")?,
        }
        residual.iter().try_for_each(|own| write!(f, ", filter={own}"))
    }
}

impl ExecutionPlan for SpatialJoinExec {
    fn name(&self) -> &str {
        "SpatialJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition, Distribution::UnspecifiedDistribution])
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.condition.expressions(), visit)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let inputs = inputs.try_into().map_err(|_| internal("a join has two inputs"))?;
        Ok(Arc::new(Self::new(inputs, self.condition.clone(), self.join_type, self.projection.clone())?))
    }

    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        try_embed_projection(projection, self)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let building = self.run.build_side.get_or_init(|| {
            // It must not hold the run that holds it.
            let (join, context) = (Self { run: Arc::default(), ..self.clone() }, context.clone());
            async move { BuildSide::collect(&join, context).await.map(Arc::new).map_err(Arc::new) }.boxed().shared()
        });
        let (join, building) = (self.clone(), building.clone());
        let batches = async move {
            let build_side = building.await.map_err(DataFusionError::Shared)?;
            let input = join.inputs[1].execute(partition, context)?;
            let next = |mut prober: Prober| async move { Ok(prober.next().await?.map(|batch| (batch, prober))) };
            Result::Ok(stream::try_unfold(Prober::new(join, build_side, input), next))
        };
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let batches =
            stream::once(batches).try_flatten().inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None), ChildStats::At(None)]
    }

    /// Each row of the larger side is taken to have one partner.
    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let sides =
            if matches!(self.join_type, JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark) { 1 } else { 2 };
        let rows = inputs.iter().take(sides).filter_map(|own| own.num_rows.get_value()).max();
        Ok(Statistics::new_unknown(&self.schema())
            .with_num_rows(rows.map_or(Precision::Absent, |rows| Precision::Inexact(*rows)))
            .into())
    }
}
