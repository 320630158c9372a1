//! The rows that a statement is going to write. The last few stay in memory, and the rest go to temporary files.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::BatchCoalescer;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use crate::context::Context;
use crate::error::Result;

/// The rows that are written together, with one round of fsyncs.
const STEP_ROWS: usize = 8192;

type Steps = BoxStream<'static, Result<RecordBatch>>;

pub struct Spool {
    runtime: Arc<RuntimeEnv>,
    last: Option<BatchCoalescer>,
    spilled: Vec<Steps>,
}

impl Spool {
    pub fn new(context: &Context) -> Self {
        Self { runtime: context.state.runtime_env().clone(), last: None, spilled: Vec::new() }
    }

    /// Reads all of the rows, and gives them again in steps.
    pub async fn all(context: &Context, rows: impl Stream<Item = Result<RecordBatch>>) -> Result<Steps> {
        let push = |mut spool: Self, batch| std::future::ready(spool.push(batch).map(|()| spool));
        rows.try_fold(Self::new(context), push).await?.steps()
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let last = self.last.get_or_insert_with(|| BatchCoalescer::new(batch.schema(), STEP_ROWS));
        last.push_batch(batch)?;
        while let Some(step) = last.next_completed_batch() {
            let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
            let manager = SpillManager::new(self.runtime.clone(), metrics, step.schema());
            let file = manager.spill_record_batch_and_finish(&[step], "the rows of a write")?;
            let read = stream::iter(file).map(move |file| manager.read_spill_as_stream_unbuffered(file, None));
            self.spilled.push(read.try_flatten().boxed());
        }
        Ok(())
    }

    pub fn steps(self) -> Result<Steps> {
        let last =
            self.last.map(|mut last| last.finish_buffered_batch().map(|()| last.next_completed_batch())).transpose()?;
        Ok(stream::iter(self.spilled).flatten().chain(stream::iter(last.flatten().map(Ok))).boxed())
    }
}
