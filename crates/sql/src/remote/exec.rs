//! The operator that has the nodes run a fragment, and gathers their rows.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
    execute_stream,
};
use futures::TryStreamExt;
use meander_catalog::NodeId;
use meander_feature::KeyRange;
use meander_wire::internal::{RunFragmentRequest, RunFragmentResponse};
use tokio::sync::mpsc::Sender;

use super::codec;
use super::fragment::{Plan, build_sides, scan_of, spatial_joins, with_inputs};
use crate::error::{Result, cluster, internal, invalid};

/// With larger build sides, the fragment runs here.
const MOST_SENT_BYTES: usize = 128 << 20;

/// For each join that gives its build rows, which of them found a partner. `None` if a limit cut a join short.
type Matched = Option<Vec<Vec<u8>>>;

#[derive(Debug)]
pub struct RemoteExec {
    fragment: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RemoteExec {
    pub fn new(fragment: Plan) -> Self {
        let (equivalences, one) = (EquivalenceProperties::new(fragment.schema()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(equivalences, one, EmissionType::Both, Boundedness::Bounded).into();
        Self { fragment, properties, metrics: ExecutionPlanMetricsSet::new() }
    }
}

/// The scan's keys, by the node that is their primary now.
fn shares(fragment: &Plan) -> Result<BTreeMap<NodeId, Vec<KeyRange>>> {
    let scan = scan_of(fragment)?;
    let (map, mut shares) = (scan.host.map(), BTreeMap::<_, Vec<_>>::new());
    let table = map.table(scan.spec.collection.id.features()).map_err(cluster)?;
    for range in &scan.spec.keys {
        shares.entry(table.holding(&range.start).map_err(cluster)?.primary()).or_default().push(range.clone());
    }
    Ok(shares)
}

#[derive(Clone)]
struct Run {
    context: Arc<TaskContext>,
    out: Sender<Result<RecordBatch>>,
}

impl Run {
    async fn send(&self, batch: RecordBatch) -> Result<()> {
        self.out.send(Ok(batch)).await.map_err(|_| invalid("the statement has ended"))
    }

    async fn all(self, fragment: Plan, metrics: ExecutionPlanMetricsSet) -> Result<()> {
        let (memory, mut builds) = (
            MemoryConsumer::new("the smaller side of a join").register(self.context.memory_pool()),
            Vec::<Plan>::new(),
        );
        for build in build_sides(&fragment) {
            let keep = |batch: RecordBatch| {
                std::future::ready(
                    codec::compacted(&batch).and_then(|own| memory.try_grow(own.get_array_memory_size()).map(|()| own)),
                )
            };
            let batches = execute_stream(build.clone(), self.context.clone())?.and_then(keep).try_collect().await?;
            builds.push(MemorySourceConfig::try_new_exec(&[batches], build.schema(), None)?);
        }
        let (host, mut shares, mut runs) = (scan_of(&fragment)?.host.clone(), shares(&fragment)?, JoinSet::new());
        if memory.size() > MOST_SENT_BYTES {
            shares = [(host.id(), shares.into_values().flatten().collect())].into();
        }
        for (node, keys) in shares {
            let rows = MetricBuilder::new(&metrics).global_counter(format!("rows from {}", host.map().node_name(node)));
            runs.spawn(self.clone().on_node(with_inputs(&fragment, &builds, Some(keys))?, node, rows));
        }
        // A last run reads nothing, and gives the build rows whose fate only all the runs together can tell.
        let (last, mut is_complete) = (with_inputs(&fragment, &builds, Some(Vec::new()))?, true);
        while let Some(matched) = runs.join_next().await {
            let matched = matched.map_err(internal)??;
            is_complete &= matched.is_some();
            spatial_joins(&last).zip(matched.iter().flatten()).for_each(|(join, matched)| join.add_matched(matched));
        }
        if is_complete && spatial_joins(&last).next().is_some() {
            self.here(&last, &Count::new()).await
        } else {
            Ok(())
        }
    }

    async fn here(&self, fragment: &Plan, rows: &Count) -> Result<()> {
        let mut batches = execute_stream(fragment.clone(), self.context.clone())?;
        while let Some(batch) = batches.try_next().await? {
            rows.add(batch.num_rows());
            self.send(batch).await?;
        }
        Ok(())
    }

    /// A node that fails before it has given a row is stood in for.
    async fn on_node(self, fragment: Plan, node: NodeId, rows: Count) -> Result<Matched> {
        if node != scan_of(&fragment)?.host.id()
            && let Ok(plan) = codec::encode(&fragment)
        {
            match self.there(&fragment, plan, node, &rows).await {
                Err(_) if rows.value() == 0 => {}
                outcome => return outcome,
            }
        }
        spatial_joins(&fragment).for_each(|join| join.make_partial());
        self.here(&fragment, &rows).await?;
        Ok(spatial_joins(&fragment).map(|join| join.matched()).collect())
    }

    async fn there(&self, fragment: &Plan, plan: bytes::Bytes, node: NodeId, rows: &Count) -> Result<Matched> {
        let host = &scan_of(fragment)?.host;
        let address = host.map().node(node).map_err(cluster)?.address.clone();
        let request = RunFragmentRequest { release: meander_rpc::RELEASE.into(), plan };
        let mut replies =
            host.call(|router| async move { router.cluster().peers.open(&address, &request).await }).await?;
        loop {
            let reply;
            (reply, replies) = host.call(|_| async move { Ok((replies.next().await?, replies)) }).await?;
            let RunFragmentResponse { rows: encoded, is_complete, matched } =
                reply.ok_or_else(|| internal("a fragment's answer broke off"))?;
            if encoded.is_empty() {
                return Ok(is_complete.then(|| matched.into_iter().map(Vec::from).collect()));
            }
            let batch = codec::decode_rows(&encoded, &fragment.schema())?;
            rows.add(batch.num_rows());
            self.send(batch).await?;
        }
    }
}

impl DisplayAs for RemoteExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Ok(scan), Ok(shares)) = (scan_of(&self.fragment), shares(&self.fragment)) else {
            return write!(f, "RemoteExec");
        };
        let map = scan.host.map();
        let nodes = Vec::from_iter(shares.into_keys().map(|node| map.node_name(node))).join(", ");
        write!(
            f,
            "RemoteExec: what follows runs on {nodes}, for their own partitions of {}",
            scan.spec.collection.name
        )?;
        if build_sides(&self.fragment).is_empty() {
            Ok(())
        } else {
            write!(f, "; each join's first input is sent to them")
        }
    }
}

impl ExecutionPlan for RemoteExec {
    fn name(&self) -> &str {
        "RemoteExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.fragment]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.pop().ok_or_else(|| internal("a fragment is missing"))?)))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut builder = RecordBatchReceiverStreamBuilder::new(self.schema(), 4);
        builder.spawn(Run { context, out: builder.tx() }.all(self.fragment.clone(), self.metrics.clone()));
        Ok(builder.build())
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
