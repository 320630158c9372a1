//! Counts, sums, averages, minimums and maximums, by group.
//!
//! Partial results merge to the same answer in any order, so it does not depend on where partitions lie. For that,
//! sums are kept exactly and rounded once, at the end.

mod accumulator;
mod float_sums;
mod groups;
mod totals;

use std::cmp::Ordering;

use meander_columns::{Part, Parts};
use meander_feature::{Field, FieldType, Record, Value};
use meander_geometry::{Rect, wkb};
use serde::{Deserialize, Serialize};

pub use self::accumulator::Accumulator;
pub use self::totals::Totals;
use self::totals::{State, Tally, weight};
use crate::error::find_field;
use crate::scalar::Scalar;
use crate::{FeatureError, QueryError, limits};

/// What to work out. Each group's features are always counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Aggregation {
    /// With none, all features are one group.
    pub grouping: Option<Grouping>,
    pub measures: Vec<Measure>,
}

impl Aggregation {
    /// The result as a table has the group, the count and the measures.
    #[doc(hidden)]
    pub fn column_names(&self) -> Vec<String> {
        let group = match &self.grouping {
            None => Vec::new(),
            Some(Grouping::Property(name)) if name == "count" => vec!["by_count".into()],
            Some(Grouping::Property(name)) => vec![name.clone()],
            Some(Grouping::Grid(_)) => ["west", "south", "east", "north"].map(String::from).to_vec(),
        };
        let measures = self.measures.iter().map(|measure| format!("{}_{}", measure.function(), measure.property()));
        group.into_iter().chain(["count".into()]).chain(measures).collect()
    }

    /// One row of that table.
    #[doc(hidden)]
    pub fn columns_of(&self, row: Row) -> Vec<Value<'static>> {
        let group = match (&self.grouping, row.group) {
            (None, _) => Vec::new(),
            (Some(Grouping::Property(_)), Group::Value(value)) => vec![value],
            _ => row.cell.map_or([const { Value::Null }; 4], |cell| cell.to_array().map(Value::Float)).into(),
        };
        group.into_iter().chain([Value::Integer(row.count as i64)]).chain(row.values).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Grouping {
    Property(String),
    /// Square cells of this size, counted from the origin. A feature is in the cell of its box's centre.
    Grid(f64),
}

/// A figure worked out from one property. Nulls and NaNs are left out; with nothing else, the figure is null.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Measure {
    Sum(String),
    Min(String),
    Max(String),
    Avg(String),
}

impl Measure {
    pub fn function(&self) -> &'static str {
        match self {
            Self::Sum(_) => "sum",
            Self::Min(_) => "min",
            Self::Max(_) => "max",
            Self::Avg(_) => "avg",
        }
    }

    pub fn property(&self) -> &str {
        let (Self::Sum(name) | Self::Min(name) | Self::Max(name) | Self::Avg(name)) = self;
        name
    }
}

/// What the features of one group have in common.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Group {
    /// Null where there is no grouping, and for features that lack the property or, in a grid, a geometry.
    Value(Value<'static>),
    Cell {
        column: i64,
        row: i64,
    },
}

impl Group {
    const NULL: Self = Self::Value(Value::Null);

    /// The column and the row of the cell that holds a box's centre.
    #[inline]
    fn cell_of(bounds: &Rect, size: f64) -> Option<(i64, i64)> {
        let ((x, y), cell) = (bounds.centre(), |at: f64| (at / size).floor() as i64);
        (!bounds.is_empty()).then(|| (cell(x), cell(y)))
    }
}

impl Ord for Group {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Value(a), Self::Value(b)) => order(a, b),
            (Self::Cell { column, row }, Self::Cell { column: x, row: y }) => (row, column).cmp(&(y, x)),
            (Self::Cell { .. }, Self::Value(_)) => Ordering::Less,
            (Self::Value(_), Self::Cell { .. }) => Ordering::Greater,
        }
    }
}

impl PartialOrd for Group {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Group {}

/// As filters compare them, with null last.
fn order(a: &Value<'_>, b: &Value<'_>) -> Ordering {
    match (Scalar::new(a.borrowed()), Scalar::new(b.borrowed())) {
        (Some(a), Some(b)) => a.order(&b),
        (a, b) => a.is_none().cmp(&b.is_none()),
    }
}

/// One group's answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub group: Group,
    /// The box of the group, if that is a cell.
    pub cell: Option<Rect>,
    pub count: u64,
    /// One for each measure. A sum of integers is an integer while it fits.
    pub values: Vec<Value<'static>>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum AggregateError {
    #[error(transparent)]
    Feature(#[from] FeatureError),
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    Block(#[from] crate::Damage),
}

/// An aggregation, bound to a collection's fields.
#[derive(Debug)]
pub struct Aggregator {
    by: By,
    /// Each measure's field, and its state before any value.
    measures: Vec<(u32, State)>,
}

#[derive(Debug)]
enum By {
    Nothing,
    Field(u32),
    Grid(f64),
}

impl Aggregator {
    pub fn new(aggregation: &Aggregation, fields: &[Field]) -> Result<Self, QueryError> {
        use FieldType::{Float, Integer, Json, LargeInteger, Null};
        QueryError::check_limit("measures in an aggregation", aggregation.measures.len(), limits::MEASURES)?;
        let by = match &aggregation.grouping {
            None => By::Nothing,
            Some(Grouping::Property(name)) => By::Field(find_field(fields, name)?),
            Some(Grouping::Grid(size)) if size.is_finite() && *size > 0.0 => By::Grid(*size),
            Some(Grouping::Grid(size)) => return Err(QueryError::CellSize(*size)),
        };
        let bind = |measure: &Measure| {
            let field = find_field(fields, measure.property())?;
            let numbers = matches!(fields[field as usize].field_type, Null | Integer | LargeInteger | Float | Json);
            match measure {
                Measure::Sum(name) | Measure::Avg(name) if !numbers => Err(QueryError::NotSummable(name.clone())),
                Measure::Sum(_) => Ok((field, State::NO_SUM)),
                Measure::Avg(_) => Ok((field, State::Mean(Box::new(State::NO_SUM), 0))),
                Measure::Min(_) => Ok((field, State::Extreme { greatest: false, value: Value::Null })),
                Measure::Max(_) => Ok((field, State::Extreme { greatest: true, value: Value::Null })),
            }
        };
        Ok(Self { by, measures: aggregation.measures.iter().map(bind).collect::<Result<_, _>>()? })
    }

    /// The parts of a block that it reads.
    pub fn parts(&self) -> Parts {
        let by = match self.by {
            By::Nothing => None,
            By::Field(field) => Some(Part::field(field)),
            By::Grid(_) => Some(Part::GEOMETRY),
        };
        self.measures.iter().map(|(field, _)| Part::field(*field)).chain(by).collect()
    }

    pub fn add(&self, totals: &mut Totals, record: &Record<'_>) -> Result<(), AggregateError> {
        let value = |field| {
            let value = record.property(field).map_err(|cause| FeatureError::new(record, cause))?;
            Ok::<_, FeatureError>(value.filter(|value| !matches!(value, Value::Float(number) if number.is_nan())))
        };
        let group = match self.by {
            By::Nothing => Group::NULL,
            By::Field(field) => value(field)?.map_or(Group::NULL, |value| Group::Value(value.into_owned())),
            By::Grid(size) => {
                let bounds = wkb::bounds(record.geometry()).map_err(|cause| FeatureError::new(record, cause))?;
                Group::cell_of(&bounds, size).map_or(Group::NULL, |(column, row)| Group::Cell { column, row })
            }
        };
        let tally = totals.groups.entry(group).or_insert_with_key(|group| {
            totals.bytes += weight(group, &[]);
            self.blank()
        });
        totals.bytes -= if tally.count == 0 { 0 } else { tally.states.iter().map(State::weight).sum() };
        tally.count += 1;
        for ((field, _), state) in self.measures.iter().zip(&mut tally.states) {
            value(*field)?.into_iter().for_each(|value| state.add(value));
            totals.bytes += state.weight();
        }
        Ok(totals.check()?)
    }

    /// The groups in order, with null last. With no grouping there is one row, even for no features.
    pub fn finish(&self, mut totals: Totals) -> Vec<Row> {
        if matches!(self.by, By::Nothing) {
            totals.groups.entry(Group::NULL).or_insert_with(|| self.blank());
        }
        let row = |(group, Tally { count, states })| {
            let values = states.into_iter().map(State::finish).collect();
            Row { cell: self.cell(&group), group, count, values }
        };
        totals.groups.into_iter().map(row).collect()
    }

    fn cell(&self, group: &Group) -> Option<Rect> {
        let (By::Grid(size), &Group::Cell { column, row }) = (&self.by, group) else { return None };
        let (column, row) = (column as f64, row as f64);
        Some(Rect::new(column * size, row * size, (column + 1.0) * size, (row + 1.0) * size))
    }

    fn blank(&self) -> Tally {
        Tally { count: 0, states: self.measures.iter().map(|(_, state)| state.clone()).collect() }
    }
}
