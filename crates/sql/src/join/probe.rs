//! One stream of a spatial join: probe rows in, joined rows out.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use datafusion::arrow::compute::take;
use datafusion::common::{JoinSide, JoinType};
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use futures::TryStreamExt;
use meander_geometry::PreparedGeometry;

use super::build::{BuildSide, Index, Keys};
use super::condition::evaluate;
use super::nearest_index::NearestIndex;
use super::{Search, SpatialJoinExec};
use crate::error::Result;

/// A step ends after the probe row that takes it to so many pairs.
const STEP_PAIRS: usize = 8192;

pub struct Prober {
    join: SpatialJoinExec,
    build: Arc<BuildSide>,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    current: Option<Probed>,
    /// The build rows that it has yet to give, if it is the last stream to end.
    rest: Range<usize>,
    scratch: PreparedGeometry,
}

struct Probed {
    rows: RecordBatch,
    keys: Keys,
    next: usize,
}

/// In the order of their probe rows.
#[derive(Default)]
struct Pairs {
    build: Vec<u32>,
    probe: Vec<u32>,
}

impl Prober {
    pub fn new(join: SpatialJoinExec, build: Arc<BuildSide>, input: SendableRecordBatchStream) -> Self {
        Self { join, build, input: Some(input), current: None, rest: 0..0, scratch: PreparedGeometry::default() }
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let batch = match (self.current.take(), &mut self.input) {
                (Some(mut probed), _) => {
                    let batch = self.step(&mut probed)?;
                    self.current = Some(probed).filter(|own| own.next < own.rows.num_rows());
                    batch
                }
                (None, Some(input)) => {
                    match input.try_next().await? {
                        Some(rows) => self.current = Some(Probed { keys: self.keys(&rows)?, rows, next: 0 }),
                        None => self.end_input(),
                    }
                    continue;
                }
                (None, None) if self.rest.is_empty() => return Ok(None),
                (None, None) => self.build_rows()?,
            };
            // A step can be long, and this is where the statement can be cancelled.
            tokio::task::yield_now().await;
            if batch.num_rows() > 0 {
                return Ok(Some(batch));
            }
        }
    }

    fn keys(&self, rows: &RecordBatch) -> Result<Keys> {
        let (condition, width) = (&self.join.condition, self.build.rows.num_columns());
        let column = |expr| evaluate(expr, rows.num_rows(), |at| Ok(rows.column(at - width).clone()));
        let distance = condition
            .arguments
            .first()
            .filter(|_| matches!(condition.search, Search::Overlap { is_distance_of_probe: true, .. }));
        Ok(Keys::new(column(&condition.keys[1])?, distance.map(column).transpose()?))
    }

    fn end_input(&mut self) {
        self.input = None;
        if self.join.run.open.fetch_sub(1, Ordering::AcqRel) == 1 && !self.join.run.is_partial.load(Ordering::Relaxed) {
            self.rest = 0..self.build.matched.len();
        }
    }

    fn step(&mut self, probed: &mut Probed) -> Result<RecordBatch> {
        let start = probed.next;
        let pairs = match (&self.build.index, &self.join.condition.search) {
            (Index::Nearest(index), Search::Nearest { count, .. }) => self.nearest(index, probed, *count)?,
            (Index::Overlap(index), _) => {
                let mut pairs = Pairs::default();
                while probed.next < probed.rows.num_rows() && pairs.build.len() < STEP_PAIRS {
                    index.partners(&probed.keys, probed.next, &mut self.scratch, &mut pairs.build)?;
                    pairs.probe.resize(pairs.build.len(), probed.next as u32);
                    probed.next += 1;
                }
                self.passing(pairs, &probed.rows)?
            }
            _ => return Err(crate::error::internal("a join's index does not fit its search")),
        };
        for matched in pairs.build.iter().filter_map(|row| self.build.matched.get(*row as usize)) {
            // Reading first keeps the cores from taking the cache line from each other.
            if !matched.load(Ordering::Relaxed) {
                matched.store(true, Ordering::Relaxed);
            }
        }
        self.probe_rows(pairs, &probed.rows, start as u32..probed.next as u32)
    }

    /// Where too few pass the residual, it looks again among four times as many.
    fn nearest(&self, index: &NearestIndex, probed: &mut Probed, count: usize) -> Result<Pairs> {
        let start = probed.next;
        probed.next = probed.rows.num_rows().min(start + STEP_PAIRS.div_ceil(count.max(1)));
        let (mut pending, mut found) = (Vec::from_iter(start as u32..probed.next as u32), Vec::new());
        let mut wanted = count.saturating_add(self.join.condition.residual.is_some().into());
        while !pending.is_empty() {
            for rows in std::mem::take(&mut pending).chunks((4 * STEP_PAIRS).div_ceil(wanted.max(1))) {
                let mut pairs = Pairs::default();
                for row in rows {
                    index.nearest(&probed.keys, *row as usize, wanted, &mut pairs.build)?;
                    pairs.probe.resize(pairs.build.len(), *row);
                }
                let (pairs, mut from) = (self.passing(pairs, &probed.rows)?, 0);
                for row in rows {
                    let passed = pairs.probe[from..].iter().take_while(|own| *own == row).count();
                    match passed >= count || wanted >= self.build.rows.num_rows() {
                        true => found.extend(pairs.build[from..][..passed.min(count)].iter().map(|own| (*own, *row))),
                        false => pending.push(*row),
                    }
                    from += passed;
                }
            }
            wanted = wanted.saturating_mul(4);
        }
        found.sort_by_key(|(_, probe)| *probe);
        let (build, probe) = found.into_iter().unzip();
        Ok(Pairs { build, probe })
    }

    fn passing(&self, pairs: Pairs, probe: &RecordBatch) -> Result<Pairs> {
        let Some(residual) = self.join.condition.residual.as_ref().filter(|_| !pairs.build.is_empty()) else {
            return Ok(pairs);
        };
        let [build_rows, probe_rows] = [pairs.build, pairs.probe].map(UInt32Array::from);
        let column = |at: usize| match at.checked_sub(self.build.rows.num_columns()) {
            None => Ok(take(self.build.rows.column(at), &build_rows, None)?),
            Some(at) => Ok(take(probe.column(at), &probe_rows, None)?),
        };
        let verdicts = evaluate(residual, build_rows.len(), column)?;
        let verdicts =
            verdicts.as_boolean_opt().into_iter().flatten().enumerate().filter(|(_, own)| *own == Some(true));
        let (build, probe) = verdicts.map(|(at, _)| (build_rows.value(at), probe_rows.value(at))).unzip();
        Ok(Pairs { build, probe })
    }

    /// What the join gives for some probe rows, whose pairs these are.
    fn probe_rows(
        &self,
        Pairs { build, mut probe }: Pairs,
        rows: &RecordBatch,
        all: Range<u32>,
    ) -> Result<RecordBatch> {
        let mut has_partner = vec![false; all.len()];
        probe.iter().for_each(|row| has_partner[(row - all.start) as usize] = true);
        let those =
            |wanted: bool| all.clone().zip(&has_partner).filter(move |(_, own)| **own == wanted).map(|(row, _)| row);
        let (build, probe) = match self.join.join_type {
            JoinType::Inner | JoinType::Left => (build.into(), probe),
            JoinType::Right | JoinType::Full => {
                probe.extend(those(false));
                (build.into_iter().map(Some).chain(those(false).map(|_| None)).collect(), probe)
            }
            JoinType::RightSemi => (UInt32Array::new_null(0), those(true).collect()),
            JoinType::RightAnti => (UInt32Array::new_null(0), those(false).collect()),
            JoinType::RightMark => (UInt32Array::new_null(0), all.collect()),
            JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => {
                return Ok(RecordBatch::new_empty(self.join.schema()));
            }
        };
        self.output(probe.len(), &build, Some((rows, &probe.into())), has_partner)
    }

    /// What it gives for the next of the build rows, once all partners have been found.
    fn build_rows(&mut self) -> Result<RecordBatch> {
        let (elsewhere, join_type) = (self.join.run.matched_elsewhere.lock(), self.join.join_type);
        let is_matched = |row: usize| self.build.matched[row].load(Ordering::Relaxed) || elsewhere.get(row) == Some(&1);
        let all = self.rest.by_ref().take(STEP_PAIRS).map(|row| (row as u32, is_matched(row)));
        let (rows, marks): (Vec<_>, Vec<_>) =
            all.filter(|(_, own)| join_type == JoinType::LeftMark || *own == (join_type == JoinType::LeftSemi)).unzip();
        self.output(rows.len(), &rows.into(), None, marks)
    }

    fn output(
        &self,
        count: usize,
        build: &UInt32Array,
        probe: Option<(&RecordBatch, &UInt32Array)>,
        marks: Vec<bool>,
    ) -> Result<RecordBatch> {
        let (schema, mut columns) = (self.join.schema(), Vec::<ArrayRef>::new());
        for (column, field) in self.join.columns.iter().zip(schema.fields()) {
            columns.push(match (column.side, probe) {
                (JoinSide::Left, _) if self.build.rows.num_rows() > 0 => {
                    take(self.build.rows.column(column.index), build, None)?
                }
                (JoinSide::Right, Some((rows, chosen))) => take(rows.column(column.index), chosen, None)?,
                (JoinSide::None, _) => Arc::new(BooleanArray::from(marks.clone())),
                _ => new_null_array(field.data_type(), count),
            });
        }
        Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(count)))?)
    }
}
