//! Collecting a join's build side, and indexing it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::{SortColumn, SortOptions, concat_batches, lexsort_to_indices};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::condition::evaluate;
use super::nearest_index::NearestIndex;
use super::overlap_index::OverlapIndex;
use super::{Search, SpatialJoinExec};
use crate::error::{Result, invalid};
use crate::geometry::Geom;
use crate::types::value;

/// What a row takes in an index, besides its prepared geometry.
const INDEX_BYTES: usize = 96;

pub struct BuildSide {
    pub rows: RecordBatch,
    pub index: Index,
    /// Whether each row has found a partner, if that matters.
    pub matched: Vec<AtomicBool>,
    _memory: MemoryReservation,
}

pub enum Index {
    Overlap(OverlapIndex),
    Nearest(NearestIndex),
}

/// One side's geometries, each with the distance to search within.
pub struct Keys {
    geometries: ArrayRef,
    distances: Option<Float64Array>,
}

impl Keys {
    pub fn new(geometries: ArrayRef, distances: Option<ArrayRef>) -> Self {
        Self { geometries, distances: distances.and_then(|own| own.as_primitive_opt().cloned()) }
    }

    pub fn rows(&self) -> usize {
        self.geometries.len()
    }

    /// `None` if either is null.
    #[inline]
    pub fn get(&self, row: usize) -> Option<(Geom<'_>, f64)> {
        let distance = self.distances.as_ref().map_or(Some(0.0), |own| own.is_valid(row).then(|| own.value(row)))?;
        self.geometries.is_valid(row).then(|| (Geom::read(value::bytes(&self.geometries, row)), distance))
    }

    pub fn has_distances(&self) -> bool {
        self.distances.is_some()
    }

    /// The one that they all have.
    pub fn srid(&self) -> Result<Option<i32>> {
        let mut all = (0..self.rows()).filter_map(|row| self.get(row));
        let Some((first, _)) = all.next() else { return Ok(None) };
        all.try_for_each(|(own, _)| first.check_srid(own.srid)).map(|()| Some(first.srid))
    }
}

impl BuildSide {
    pub async fn collect(join: &SpatialJoinExec, context: Arc<TaskContext>) -> Result<Self> {
        let memory = MemoryConsumer::new("the smaller side of a spatial join").register(context.memory_pool());
        let (mut input, mut batches) = (execute_stream(join.inputs[0].clone(), context)?, Vec::new());
        while let Some(batch) = input.try_next().await? {
            // Twice, since the batches are joined into one, and since geometries are prepared.
            memory.try_grow(2 * batch.get_array_memory_size() + INDEX_BYTES * batch.num_rows())?;
            batches.push(batch);
        }
        let rows = concat_batches(&input.schema(), &std::mem::take(&mut batches))?;
        let count =
            u32::try_from(rows.num_rows()).map_err(|_| invalid("both sides of a join have over 4 billion rows"))?;
        let column = |expr: &Arc<dyn PhysicalExpr>| evaluate(expr, rows.num_rows(), |at| Ok(rows.column(at).clone()));
        let (geometries, arguments) = (column(&join.condition.keys[0])?, &join.condition.arguments);
        let index = match &join.condition.search {
            Search::Overlap { test, is_distance_of_probe } => {
                let distances = arguments.first().filter(|_| !is_distance_of_probe).map(column).transpose()?;
                let index = OverlapIndex::new(Keys::new(geometries, distances), *test)?;
                if let Some(scan) = join.probe_scan().filter(|_| !is_distance_of_probe) {
                    *scan.boxes.lock() = index.boxes_for(&scan.spec.collection.crs);
                }
                Index::Overlap(index)
            }
            Search::Nearest { metric, order, .. } => {
                let by = |(expr, &(ascends, nulls_first)): (_, &(bool, bool))| {
                    Ok(SortColumn { values: column(expr)?, options: Some(SortOptions::new(!ascends, nulls_first)) })
                };
                let ranked = match &arguments.iter().zip(order).map(by).collect::<Result<Vec<_>>>()?[..] {
                    [] => (0..count).collect(),
                    columns => lexsort_to_indices(columns, None)?.values().to_vec(),
                };
                Index::Nearest(NearestIndex::new(Keys::new(geometries, None), *metric, ranked)?)
            }
        };
        let matched = (0..if join.gives_build_rows() { count } else { 0 }).map(|_| AtomicBool::new(false)).collect();
        Ok(Self { rows, index, matched, _memory: memory })
    }
}
