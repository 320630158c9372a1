//! What makes a pair in a spatial join.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::spatial_test::{Metric, SpatialTest};

/// Its expressions read the build side's columns followed by the probe side's.
#[derive(Clone, Debug)]
pub struct Condition {
    pub search: Search,
    /// The geometry of the build side, and of the probe side.
    pub keys: [Arc<dyn PhysicalExpr>; 2],
    /// The distance, if the search has one, or else what breaks ties among the nearest.
    pub arguments: Vec<Arc<dyn PhysicalExpr>>,
    /// What else must hold.
    pub residual: Option<Arc<dyn PhysicalExpr>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Search {
    /// The pairs that may pass "build `test` probe". A predicate and a planar `Within` are tested exactly, and any other is
    /// left to the residual.
    Overlap { test: SpatialTest, is_distance_of_probe: bool },
    /// For each probe row, the nearest that pass the residual. `order` says of each tie-breaker whether it ascends and has
    /// nulls first.
    Nearest { metric: Metric, count: usize, order: Vec<(bool, bool)> },
}

impl Condition {
    pub fn expressions(&self) -> impl Iterator<Item = &Arc<dyn PhysicalExpr>> {
        self.keys.iter().chain(&self.arguments).chain(&self.residual)
    }
}

/// Works out an expression for so many rows, and asks `column` for only those that it reads.
pub fn evaluate(
    expr: &Arc<dyn PhysicalExpr>,
    rows: usize,
    column: impl Fn(usize) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let used = Vec::from_iter(collect_columns(expr).iter().map(|own| own.index()));
    let mut columns = vec![new_null_array(&DataType::Null, rows); used.iter().max().map_or(0, |last| last + 1)];
    for at in used {
        columns[at] = column(at)?;
    }
    let schema = Schema::new(Vec::from_iter(columns.iter().map(|own| Field::new("", own.data_type().clone(), true))));
    let batch = RecordBatch::try_new_with_options(
        schema.into(),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?;
    expr.evaluate(&batch)?.into_array(rows)
}
