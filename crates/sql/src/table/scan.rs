//! Reading a collection through the router, in as many streams as there are cores.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
    StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use meander_catalog::{Collection, Version};
use meander_feature::{Id, KeyRange, Position, RangeSet};
use meander_geometry::Rect;
use meander_query::{Selection, Spatial};
use meander_router::{Batch, Query, Router};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Column, Decoder, Source};
use crate::error::{Result, internal};
use crate::host::Host;

/// Rows with no columns come in batches of this many.
const COUNTED_ROWS: u64 = 1 << 16;

/// All that a node needs to know to run a scan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanSpec {
    pub collection: Arc<Collection>,
    /// Positions among the table's columns, which are followed by the hidden ones.
    pub columns: Vec<usize>,
    pub selection: Selection,
    pub ids: Option<Vec<Id<'static>>>,
    pub limit: Option<usize>,
    /// See [`Query::at`]. It is in a tuple, since MessagePack cannot tell `Some(None)` from `None`.
    pub time: Option<(Option<Position>,)>,
    /// They are dealt to the streams in turn.
    pub keys: Vec<KeyRange>,
}

#[derive(Debug)]
pub struct ScanExec {
    pub host: Arc<Host>,
    pub spec: ScanSpec,
    columns: Vec<Column>,
    /// About how many it gives.
    pub rows: Option<usize>,
    /// What a join above it has found that its partners must meet.
    pub boxes: Mutex<Option<Vec<Rect>>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub fn new(host: Arc<Host>, spec: ScanSpec, rows: Option<usize>) -> Result<Self> {
        let all = [super::columns(&spec.collection)?, super::hidden_columns().into()].concat();
        let columns = spec.columns.iter().map(|at| all.get(*at).cloned()).collect::<Option<Vec<_>>>();
        let columns = columns.ok_or_else(|| internal("a scan names a column that its table lacks"))?;
        let streams = Partitioning::UnknownPartitioning(spec.keys.len().clamp(1, meander_runtime::cores()));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(super::schema(&columns)),
            streams,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = properties.with_scheduling_type(SchedulingType::Cooperative).into();
        Ok(Self {
            host,
            spec,
            columns,
            rows,
            boxes: Mutex::default(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// Whether [`ScanExec::boxes`] can narrow it by this column.
    pub fn takes_boxes(&self, column: usize) -> bool {
        self.columns[column].source == Source::Geometry
            && self.spec.limit.is_none()
            && self.spec.selection.spatial.is_none()
    }

    fn query(&self, keys: RangeSet) -> Query {
        let ScanSpec { collection, selection, limit, time, .. } = &self.spec;
        let spatial = selection.spatial.clone().or_else(|| self.boxes.lock().clone().map(Spatial::Boxes));
        let query = Query::new(&collection.name).selection(Selection { spatial, ..selection.clone() });
        time.iter()
            .fold(query.limit(limit.map(|own| own as u64)).keys(collection.id, keys), |query, (time,)| query.at(*time))
    }

    /// The network's threads fetch a little ahead, and this one decodes.
    fn rows(&self, query: Query) -> Result<stream::BoxStream<'static, Result<RecordBatch>>> {
        let (host, ScanSpec { collection, ids, time, .. }) = (self.host.clone(), self.spec.clone());
        let mut decoder = Decoder::new(&collection, &self.columns)?;
        let (query, (out, mut batches)) = (query.projection(decoder.projection.clone()), mpsc::channel::<Batch>(4));
        let fetch = move |router: Router| async move {
            if let Some(ids) = ids {
                out.send(router.get(&collection.name, &ids).await?).await.ok();
                return Ok(());
            }
            let read_at = time.and_then(|(time,)| time).unwrap_or_default();
            router.cluster().map_at(collection.stamp.max(Version(read_at.version))).await?;
            let mut features = router.query(&query).await?;
            while let Some(batch) = features.next().await?
                && out.send(batch).await.is_ok()
            {}
            Ok(())
        };
        let failure = stream::once(async move { host.call(fetch).await }).try_filter_map(async |()| Ok(None));
        let decoded =
            stream::poll_fn(move |context| batches.poll_recv(context)).map(move |batch| decoder.decode(&batch));
        Ok(stream::select(failure, decoded).boxed())
    }

    /// With no columns, the nodes count.
    fn count(&self, query: Query) -> stream::BoxStream<'static, Result<RecordBatch>> {
        let (host, schema) = (self.host.clone(), self.schema());
        let batches = async move {
            let count = host.call(|router| async move { Ok(router.count(&query).await?.features) }).await?;
            let sizes =
                (0..count).step_by(COUNTED_ROWS as usize).map(move |start| (count - start).min(COUNTED_ROWS) as usize);
            let batch = move |rows| {
                Ok(RecordBatch::try_new_with_options(
                    schema.clone(),
                    Vec::new(),
                    &RecordBatchOptions::new().with_row_count(Some(rows)),
                )?)
            };
            Result::Ok(stream::iter(sizes.map(batch)))
        };
        stream::once(batches).try_flatten().boxed()
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ScanSpec { collection, selection, ids, limit, .. } = &self.spec;
        write!(f, "ScanExec: {}, in the nodes' stores: ", collection.name)?;
        match &self.columns[..] {
            [] => write!(f, "count")?,
            columns => write!(f, "columns=[{}]", Vec::from_iter(columns.iter().map(|own| &*own.name)).join(", "))?,
        }
        match &selection.spatial {
            Some(Spatial::Geometry { predicate, .. }) => write!(f, ", spatial index={predicate}")?,
            Some(Spatial::Boxes(boxes)) => {
                write!(f, ", spatial index={} box{}", boxes.len(), if boxes.len() == 1 { "" } else { "es" })?
            }
            _ => {}
        }
        ids.iter().try_for_each(|ids| write!(f, ", ids={}", ids.len()))?;
        selection.filter.iter().try_for_each(|filter| write!(f, ", filter={filter}"))?;
        limit.iter().try_for_each(|limit| write!(f, ", limit={limit}"))
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let own = self.spec.keys.iter().skip(partition).step_by(self.properties.partitioning.partition_count());
        let keys = RangeSet::from_iter(own.cloned());
        let rows = match keys {
            _ if keys.is_empty() || self.spec.limit == Some(0) => stream::empty().boxed(),
            _ if self.columns.is_empty() && self.spec.ids.is_none() => self.count(self.query(keys)),
            _ => self.rows(self.query(keys))?,
        };
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            rows.inspect_ok(move |batch| metrics.record_output(batch.num_rows())),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Statistics::new_unknown(&self.schema())
            .with_num_rows(self.rows.map_or(Precision::Absent, Precision::Inexact))
            .into())
    }
}
