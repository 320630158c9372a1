//! What is known of each group so far. It is what nodes send, so its names are on the wire.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use meander_feature::Value;
use meander_geometry::add_exactly;
use serde::{Deserialize, Serialize};

use super::{Group, order};
use crate::{QueryError, limits};

/// An aggregation's result over some of the features.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub(super) groups: BTreeMap<Group, Tally>,
    /// About how much memory the groups take.
    pub(super) bytes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Tally {
    pub count: u64,
    pub states: Vec<State>,
}

impl Totals {
    pub fn merge(&mut self, other: Self) -> Result<(), QueryError> {
        other.groups.into_iter().for_each(|(group, tally)| self.add(group, tally));
        self.check()
    }

    pub(super) fn add(&mut self, group: Group, tally: Tally) {
        if let Some(own) = self.groups.get_mut(&group) {
            self.bytes -= weight(&group, &own.states).min(self.bytes);
            own.count += tally.count;
            own.states.iter_mut().zip(tally.states).for_each(|(own, state)| own.merge(state));
            self.bytes += weight(&group, &own.states);
        } else {
            self.bytes += weight(&group, &tally.states);
            self.groups.insert(group, tally);
        }
    }

    pub(super) fn check(&self) -> Result<(), QueryError> {
        QueryError::check_limit("groups in an aggregation", self.groups.len(), limits::GROUPS)?;
        QueryError::check_limit("bytes in an aggregation's groups", self.bytes, limits::GROUP_BYTES)
    }
}

pub(super) fn weight(group: &Group, states: &[State]) -> usize {
    let text = match group {
        Group::Value(value) => length(value),
        Group::Cell { .. } => 0,
    };
    size_of::<(Group, Tally)>() + text + states.iter().map(State::weight).sum::<usize>()
}

/// The bytes of a value whose kind does not bound them.
fn length(value: &Value<'_>) -> usize {
    match value {
        Value::Text(text) | Value::Json(text) => text.len(),
        Value::Bytes(bytes) => bytes.len(),
        _ => 0,
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum State {
    /// `floats` are terms whose exact sum is the sum of the floats seen.
    Sum {
        integers: Option<i128>,
        floats: Option<Vec<f64>>,
    },
    Extreme {
        greatest: bool,
        value: Value<'static>,
    },
    /// A sum, and how many numbers are in it.
    Mean(Box<State>, u64),
}

impl State {
    pub const NO_SUM: Self = Self::Sum { integers: None, floats: None };

    pub fn add(&mut self, new: Value<'_>) {
        match (self, new) {
            (Self::Sum { integers, .. }, Value::Integer(number)) => *integers.get_or_insert(0) += i128::from(number),
            (Self::Sum { floats, .. }, Value::Float(number)) => add_exactly(floats.get_or_insert_default(), number),
            (Self::Mean(sum, count), number @ (Value::Integer(_) | Value::Float(_))) => {
                sum.add(number);
                *count += 1;
            }
            (Self::Sum { .. } | Self::Mean(..), _) | (_, Value::Null) => {}
            (Self::Extreme { greatest, value }, new) => {
                let better = if *greatest { Ordering::Greater } else { Ordering::Less };
                if matches!(value, Value::Null) || order(&new, value) == better {
                    *value = new.into_owned();
                }
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        match other {
            Self::Extreme { value, .. } => self.add(value),
            Self::Mean(more, numbers) => self.merge_sum(*more, numbers),
            Self::Sum { integers: more, floats } => {
                if let (Self::Sum { integers, .. }, Some(more)) = (&mut *self, more) {
                    *integers.get_or_insert(0) += more;
                }
                // The zero marks the sum as one of floats even if they cancelled.
                let terms = floats.into_iter().flat_map(|terms| terms.into_iter().chain([0.0]));
                terms.for_each(|term| self.add(Value::Float(term)));
            }
        }
    }

    /// Takes in the sum of so many numbers.
    pub fn merge_sum(&mut self, more: Self, numbers: u64) {
        if let Self::Mean(sum, count) = self {
            sum.merge(more);
            *count += numbers;
        } else {
            self.merge(more);
        }
    }

    pub fn finish(self) -> Value<'static> {
        match self {
            Self::Extreme { value, .. } => value,
            Self::Mean(sum, count) => match sum.finish() {
                Value::Integer(sum) => Value::Float(sum as f64 / count as f64),
                Value::Float(sum) => Value::Float(sum / count as f64),
                _ => Value::Null,
            },
            Self::Sum { integers: None, floats: None } => Value::Null,
            Self::Sum { integers: Some(sum), floats: None } => {
                i64::try_from(sum).map_or(Value::Float(sum as f64), Value::Integer)
            }
            Self::Sum { integers, floats: Some(mut terms) } => {
                let integers = integers.unwrap_or(0);
                add_exactly(&mut terms, integers as f64);
                add_exactly(&mut terms, (integers - integers as f64 as i128) as f64);
                Value::Float(round(terms))
            }
        }
    }

    pub fn weight(&self) -> usize {
        size_of::<Self>() + if let Self::Extreme { value, .. } = self { length(value) } else { 0 }
    }
}

/// The float nearest to the exact sum of `terms`, as Python's `fsum` finds it.
fn round(mut terms: Vec<f64>) -> f64 {
    let (mut sum, mut lost) = (terms.pop().unwrap_or(0.0), 0.0);
    while lost == 0.0
        && let Some(term) = terms.pop()
    {
        let before = sum;
        sum += term;
        lost = term - (sum - before);
    }
    // If what was lost is exactly half a unit, the terms below it break the tie.
    let nudged = sum + 2.0 * lost;
    if terms.last().is_some_and(|term| (*term < 0.0) == (lost < 0.0)) && nudged - sum == 2.0 * lost {
        nudged
    } else {
        sum
    }
}
