//! Aggregates blocks of columns. Its figures are as exact as those that are worked out from records.

use std::borrow::Cow;

use meander_columns::{Block, Cells, Mask, Part, Values};
use meander_feature::encoding::ValueKind;
use meander_feature::{Malformed, Record, Value};

use super::float_sums::FloatSums;
use super::groups::Groups;
use super::totals::{State, Tally};
use super::{AggregateError, Aggregator, Totals};
use crate::index_key::{KeyClass, each_key};
use crate::{Damage, QueryError};

/// Past about this much memory, the arrays are emptied into the totals, whose size is limited.
const ARRAY_BYTES: usize = 32 << 20;
/// The same after this many rows, before a [`FloatSums`] could overflow.
const ARRAY_ROWS: usize = 1 << 22;

/// One thread's share of an aggregation.
pub struct Accumulator<'a> {
    aggregator: &'a Aggregator,
    totals: Totals,
    groups: Groups,
    /// By the group's number, as is everything in a [`Figures`].
    counts: Vec<u64>,
    /// A sum counts the rows as it goes, so where there is one, `counts` is left empty.
    counting_measure: Option<usize>,
    measures: Vec<Figures>,
    rows: usize,
}

/// One measure.
#[derive(Default)]
struct Figures {
    /// They have whatever is not in the sums.
    states: Vec<State>,
    /// The sum of the integers, and how many they are.
    integers: Vec<(i128, u64)>,
    floats: FloatSums,
    /// For a minimum or a maximum: the class of the best value, and its key's prefix. Few values need more of a look.
    best: Vec<Option<(KeyClass, i64)>>,
    /// The bytes of the values that have been put into `states`.
    bytes: usize,
}

impl<'a> Accumulator<'a> {
    pub fn new(aggregator: &'a Aggregator) -> Self {
        let measures = aggregator.measures.iter().map(|_| Figures::default()).collect();
        let counting_measure = aggregator.measures.iter().position(|(_, own)| !matches!(own, State::Extreme { .. }));
        let (totals, groups, counts) = Default::default();
        Self { aggregator, totals, groups, counts, counting_measure, measures, rows: 0 }
    }

    pub fn add_record(&mut self, record: &Record<'_>) -> Result<(), AggregateError> {
        self.aggregator.add(&mut self.totals, record)
    }

    /// The block must have the aggregator's parts.
    pub fn add_rows(&mut self, block: &Block, rows: &Mask) -> Result<(), AggregateError> {
        let groups = self.groups.of_rows(&self.aggregator.by, block, rows)?;
        let count = self.groups.list.len();
        if self.counting_measure.is_none() {
            self.counts.resize(count, 0);
            let counts = &mut self.counts[..];
            groups.iter().for_each(|group| counts[*group as usize] += 1);
        }
        self.rows += groups.len();
        let mut bytes = self.groups.bytes;
        for ((field, blank), figures) in self.aggregator.measures.iter().zip(&mut self.measures) {
            figures
                .add_rows(blank, count, block.cells(Part::field(*field), rows), rows, &groups)
                .map_err(Damage::from)?;
            bytes += figures.bytes + count * 2 * size_of::<State>();
        }
        if bytes > ARRAY_BYTES || self.rows > ARRAY_ROWS { Ok(self.flush()?) } else { Ok(()) }
    }

    /// Hands over the groups that are not in its arrays, so that threads need not each hold a whole result.
    pub fn take_totals(&mut self) -> Totals {
        std::mem::take(&mut self.totals)
    }

    pub fn finish(mut self) -> Result<Totals, QueryError> {
        self.flush().map(|()| self.totals)
    }

    fn flush(&mut self) -> Result<(), QueryError> {
        let counts = match self.counting_measure {
            Some(measure) => self.measures[measure].floats.counts(),
            None => std::mem::take(&mut self.counts),
        };
        let mut measures: Vec<_> = self.measures.iter_mut().map(|own| std::mem::take(own).into_states()).collect();
        self.rows = 0;
        for (group, count) in std::mem::take(&mut self.groups).list.into_iter().zip(counts) {
            let states = measures.iter_mut().filter_map(Iterator::next).collect();
            if count > 0 {
                self.totals.add(group, Tally { count, states });
            }
        }
        self.totals.check()
    }
}

impl Figures {
    /// `groups` has the number of each row's group, and there are `count` groups so far.
    fn add_rows(
        &mut self,
        blank: &State,
        count: usize,
        columns: impl Iterator<Item = Result<Cells, Malformed>>,
        rows: &Mask,
        groups: &[u32],
    ) -> Result<(), Malformed> {
        self.states.resize_with(count, || blank.clone());
        self.integers.resize(count, (0, 0));
        self.floats.resize(count);
        self.best.resize(count, None);
        let mut without_floats = *rows;
        for cells in columns {
            let cells = cells?;
            let groups = groups_of(&cells.rows, rows, groups);
            match (blank, &cells.values) {
                (State::Extreme { greatest, .. }, _) => self.add_extremes(&cells, &groups, *greatest)?,
                (_, Values::Floats(values)) => {
                    without_floats = without_floats - cells.rows;
                    self.floats.add(values, &groups, |group, value| self.states[group].add(Value::Float(value)));
                }
                (_, Values::Integers(values)) if cells.kind == ValueKind::Integer => {
                    for (value, group) in values.iter().zip(&*groups) {
                        let (sum, count) = &mut self.integers[*group as usize];
                        (*sum, *count) = (*sum + i128::from(*value), *count + 1);
                    }
                }
                _ => {}
            }
        }
        if !without_floats.is_empty() && !matches!(blank, State::Extreme { .. }) {
            self.floats.pass_over(&groups_of(&without_floats, rows, groups));
        }
        Ok(())
    }

    fn add_extremes(&mut self, cells: &Cells, groups: &[u32], greatest: bool) -> Result<(), Malformed> {
        // Dates and times that are kept as text are not ordered as their keys are.
        let is_text = matches!(cells.values, Values::Strings(_));
        let keeps_order = !is_text || matches!(cells.kind, ValueKind::Text | ValueKind::Json);
        let mut contenders = Mask::EMPTY;
        each_key(
            cells,
            #[inline(always)]
            |at, class, key| {
                let (best, prefix) = (&mut self.best[groups[at] as usize], key.prefix());
                match *best {
                    _ if class == KeyClass::Null || class == KeyClass::Other && !is_text => {}
                    _ if !keeps_order => contenders.insert(at),
                    Some((own, best)) if own == class && if greatest { prefix < best } else { prefix > best } => {}
                    _ => {
                        *best = Some((class, prefix));
                        contenders.insert(at);
                    }
                }
            },
        );
        for at in contenders.iter() {
            let state = &mut self.states[groups[at] as usize];
            let before = state.weight();
            state.add(cells.value(at)?);
            self.bytes += state.weight().saturating_sub(before);
        }
        Ok(())
    }

    fn into_states(self) -> impl Iterator<Item = State> {
        self.states.into_iter().zip(self.integers).enumerate().map(move |(group, (mut state, (sum, integers)))| {
            if !matches!(state, State::Extreme { .. }) {
                let (terms, floats) = self.floats.finish(group);
                let sums =
                    State::Sum { integers: (integers > 0).then_some(sum), floats: (floats > 0).then(|| terms.into()) };
                state.merge_sum(sums, integers + floats);
            }
            state
        })
    }
}

/// The groups of some of the rows of `all`.
fn groups_of<'a>(some: &Mask, all: &Mask, groups: &'a [u32]) -> Cow<'a, [u32]> {
    if some == all { groups.into() } else { some.positions_in(all).iter().map(|at| groups[at]).collect() }
}
