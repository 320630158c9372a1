//! Points from a table's coordinate columns, or from a pair of coordinates in one cell.
//!
//! What a cell means can depend on the rest of its column. So a prescan reads with the [`Conventions`] that the header
//! and the flags give, lets [`Points::settled`] correct them, and reads again if they changed.

use meander_feature::Value;

use super::angle::{self, Coordinate};
use super::is_missing;
use crate::error::{Error, Result, quoted};
use crate::read::column_names::{self, Located};
use crate::read::options::{AxisOrder, Decimal, ReadOptions};

#[derive(Clone, Default, PartialEq)]
pub struct Conventions {
    /// Set if the other mark groups thousands.
    pub decimal: Option<Decimal>,
    /// The names of the columns of x and y.
    names: [String; 2],
    /// Whether the header counts x to the west, and y to the south.
    reversed: [bool; 2],
    /// Whether a cell may hold a pair.
    takes_pairs: bool,
    order: Option<AxisOrder>,
}

impl Conventions {
    pub fn new(located: Located, names: &[String], options: &ReadOptions) -> Self {
        match located {
            Located::Xy { x, y, degrees } => {
                let in_degrees = options.crs.as_ref().map_or(degrees, |crs| crs.lon_lat);
                Self {
                    decimal: options.decimal.filter(|_| !in_degrees),
                    names: [x, y].map(|column| names[column].clone()),
                    reversed: [0, 1].map(|axis| degrees && column_names::is_reversed(names, [x, y], axis)),
                    ..Self::default()
                }
            }
            Located::Geometry(column) => {
                let projected = options.crs.as_ref().filter(|crs| !crs.lon_lat).map(|_| AxisOrder::Xy);
                let order = options.axis_order.or(column_names::axis_order(&names[column])).or(projected);
                Self { takes_pairs: true, order, ..Self::default() }
            }
            Located::Nowhere => Self::default(),
        }
    }

    pub fn is_reversed(&self) -> bool {
        self.reversed != [false; 2]
    }
}

#[derive(Default)]
pub struct Points {
    conventions: Conventions,
    scratch: String,
    /// Whether a reversed column has had a number above zero, and one below.
    signs: [[bool; 2]; 2],
    /// Of the pairs whose order is open: how many could be degrees, how many could not, and in how many the first and
    /// the second number can only be a longitude.
    in_degrees: u64,
    projected: u64,
    longitudes: [u64; 2],
}

impl Points {
    pub fn new(conventions: Conventions) -> Self {
        Self { conventions, ..Self::default() }
    }

    /// `None` if both coordinates are missing.
    #[inline]
    pub fn of_cells(&mut self, cells: [&Value<'_>; 2]) -> Result<Option<[f64; 2]>> {
        let [x, y] = cells.map(|cell| match cell {
            Value::Float(value) => Some(Coordinate { value: *value, axis: None }),
            Value::Integer(value) => Some(Coordinate { value: *value as f64, axis: None }),
            Value::Text(text) => angle::coordinate(text.trim(), self.conventions.decimal, &mut self.scratch),
            _ => None,
        });
        match (x, y) {
            (Some(x), Some(y)) if !(x.value.is_nan() && y.value.is_nan()) => {
                Ok(Some([self.signed(x, 0)?, self.signed(y, 1)?]))
            }
            _ => self.without_numbers(cells, usize::from(x.is_some())),
        }
    }

    #[cold]
    fn without_numbers(&self, cells: [&Value<'_>; 2], axis: usize) -> Result<Option<[f64; 2]>> {
        let is_absent = |cell: &Value<'_>| match cell {
            Value::Text(text) => is_missing(text.trim()),
            Value::Float(number) => number.is_nan(),
            other => *other == Value::Null,
        };
        let shown = match cells[axis] {
            _ if cells.into_iter().all(is_absent) => return Ok(None),
            Value::Text(text) => quoted(text.trim()),
            other => other.field_type().to_string(),
        };
        let cause = format!("{} is {shown}, which is not a number", self.conventions.names[axis]);
        Err(Error::new(cause).advise("Write coordinates as numbers or as 45°30'15\"N, or leave both empty."))
    }

    #[inline]
    fn signed(&mut self, Coordinate { value, axis: stated }: Coordinate, axis: usize) -> Result<f64> {
        match stated {
            None if self.conventions.reversed[axis] => {
                self.signs[axis][usize::from(value < 0.0)] |= value != 0.0;
                Ok(0.0 - value)
            }
            Some(other) if other != axis => {
                let [x, y] = &self.conventions.names;
                let cause = format!("{} holds a {}", [x, y][axis], ["longitude", "latitude"][other]);
                Err(Error::new(cause).advise(format!("The columns may be swapped: try --x {y} --y {x}.")))
            }
            _ => Ok(value),
        }
    }

    /// `None` if the text is no pair.
    pub fn of_pair(&mut self, text: &str) -> Option<Result<[f64; 2]>> {
        let [first, second] = angle::pair(text, &mut self.scratch).filter(|_| self.conventions.takes_pairs)?;
        let values = [first.value, second.value];
        Some(match (first.axis, second.axis, self.conventions.order) {
            (Some(0), Some(1), _) | (None, _, Some(AxisOrder::Xy)) => Ok(values),
            (Some(1), Some(0), _) | (None, _, Some(AxisOrder::Yx)) => Ok([second.value, first.value]),
            (Some(_), ..) => return None,
            (None, _, None) => {
                if values.iter().any(|value| value.abs() > 360.0) {
                    self.projected += 1;
                } else {
                    self.in_degrees += 1;
                    (0..2).for_each(|at| self.longitudes[at] += u64::from(values[at].abs() > 90.0));
                }
                let cause = format!("nothing says whether the latitude comes first in {}", quoted(text));
                Err(Error::new(cause).advise("Give --axis-order lat-lon or --axis-order lon-lat."))
            }
        })
    }

    /// The conventions in the light of what has been read, and what the user should know of them.
    pub fn settled(&self) -> (Conventions, Vec<String>) {
        let (mut settled, mut notices) = (self.conventions.clone(), Vec::new());
        for axis in (0..2).filter(|axis| self.conventions.reversed[*axis]) {
            let (name, side) = (quoted(&settled.names[axis]), ["west", "south"][axis]);
            // Minus signs all the way down repeat what the header says.
            settled.reversed[axis] = self.signs[axis][0];
            match self.signs[axis] {
                [true, _] => notices.push(format!("column {name} counts degrees {side}, so its signs are reversed.")),
                [false, true] => notices.push(format!("the minus signs in column {name} are taken to mean {side}.")),
                [false, false] => {}
            }
        }
        settled.order = settled.order.or(match self.longitudes.map(|count| count > 0) {
            _ if self.projected > self.in_degrees => Some(AxisOrder::Xy),
            [true, false] => Some(AxisOrder::Xy),
            [false, true] => Some(AxisOrder::Yx),
            _ => None,
        });
        (settled, notices)
    }
}
