//! Numbers the groups that a block's rows fall into, so that figures can be kept in arrays.
//!
//! Values that are equal but spelt differently, such as 1 and 1.0, get different numbers. They come together in the
//! [`Totals`](super::Totals).

use foldhash::HashMap;
use meander_columns::encodings::{Boxes, Time};
use meander_columns::{Block, Cells, Mask, Part, Values};
use meander_feature::encoding::{Cell, ValueKind};
use meander_feature::{Malformed, Value};
use meander_geometry::wkb;

use super::{By, Group, weight};
use crate::Damage;

/// Integers below this are looked up in an array, without hashing.
const SMALL: usize = 1 << 16;
/// The number of the group of nulls.
const NULL: u32 = 0;

pub struct Groups {
    pub list: Vec<Group>,
    /// About how much memory they take.
    pub bytes: usize,
    /// Its length is a power of two, or zero.
    small: Vec<u32>,
    numbers: HashMap<(ValueKind, i64), u32>,
    times: HashMap<(ValueKind, Time), u32>,
    /// The kind, and then the value.
    strings: HashMap<Vec<u8>, u32>,
    cells: HashMap<(i64, i64), u32>,
}

impl Default for Groups {
    fn default() -> Self {
        let (small, numbers, times, strings, cells) = Default::default();
        Self { list: vec![Group::NULL], bytes: 0, small, numbers, times, strings, cells }
    }
}

impl Groups {
    /// The number of each row's group.
    pub fn of_rows(&mut self, by: &By, block: &Block, rows: &Mask) -> Result<Vec<u32>, Damage> {
        let mut numbers = Vec::new();
        match *by {
            By::Nothing => {}
            By::Field(field) => {
                for cells in block.cells(Part::field(field), rows) {
                    let cells = cells?;
                    let own = self.of_cells(&cells)?;
                    if cells.rows == *rows {
                        return Ok(own);
                    }
                    numbers.resize(rows.len(), NULL);
                    cells.rows.positions_in(rows).iter().zip(own).for_each(|(at, number)| numbers[at] = number);
                }
            }
            By::Grid(size) => {
                let geometries = block.geometries()?;
                numbers.resize(rows.len(), NULL);
                let exact: Vec<_> = match geometries.boxes(rows) {
                    points @ Boxes::Points(_) => points.iter().collect(),
                    Boxes::Rounded(_) => geometries.gather(rows)?.iter().map(wkb::bounds).collect::<Result<_, _>>()?,
                };
                for (number, bounds) in numbers.iter_mut().zip(exact) {
                    let Some((column, row)) = Group::cell_of(&bounds, size) else { continue };
                    *number = self.cells.get(&(column, row)).copied().unwrap_or_else(|| {
                        let new = self.add(Group::Cell { column, row });
                        *self.cells.entry((column, row)).or_insert(new)
                    });
                }
            }
        }
        numbers.resize(rows.len(), NULL);
        Ok(numbers)
    }

    fn of_cells(&mut self, cells: &Cells) -> Result<Vec<u32>, Malformed> {
        if let (Values::Integers(values), ValueKind::Integer) = (&cells.values, cells.kind) {
            return Ok(self.of_integers(values));
        }
        let (kind, mut numbers) = (cells.kind, vec![NULL; cells.rows.len()]);
        match &cells.values {
            Values::Nulls => {}
            Values::Integers(flags) => {
                for (number, flag) in numbers.iter_mut().zip(flags) {
                    *number = self.of_number(kind, *flag, Value::Boolean(*flag != 0));
                }
            }
            Values::Floats(values) => {
                for (number, value) in numbers.iter_mut().zip(values).filter(|(_, value)| !value.is_nan()) {
                    *number = self.of_number(kind, value.to_bits() as i64, Value::Float(*value));
                }
            }
            Values::Times(times) => {
                for (at, time) in times.iter().enumerate() {
                    numbers[at] = match self.times.get(&(kind, *time)) {
                        Some(known) => *known,
                        None => {
                            let new = self.add(Group::Value(cells.value(at)?.into_owned()));
                            *self.times.entry((kind, *time)).or_insert(new)
                        }
                    };
                }
            }
            Values::Strings(texts) => {
                let mut key = vec![kind as u8];
                return texts.map(|text| {
                    key.truncate(1);
                    key.extend_from_slice(text);
                    if let Some(known) = self.strings.get(&key) {
                        return Ok(*known);
                    }
                    let new = self.add(Group::Value(Cell::Bytes(kind, text).value()?.into_owned()));
                    Ok(*self.strings.entry(key.clone()).or_insert(new))
                });
            }
        }
        Ok(numbers)
    }

    fn of_integers(&mut self, values: &[i64]) -> Vec<u32> {
        let (small, bits) = (&self.small[..], values.iter().fold(0, |bits, value| bits | *value as u64));
        let mut numbers: Vec<u32> = match small.len().checked_sub(1).filter(|mask| bits <= *mask as u64) {
            // The mask changes no value, and spares the loop its test of bounds.
            Some(mask) => values.iter().map(|value| small[*value as usize & mask]).collect(),
            None => values.iter().map(|value| small.get(*value as usize).copied().unwrap_or(NULL)).collect(),
        };
        if numbers.contains(&NULL) {
            for (number, value) in numbers.iter_mut().zip(values).filter(|(number, _)| **number == NULL) {
                *number = self.of_integer(*value);
            }
        }
        numbers
    }

    fn of_integer(&mut self, value: i64) -> u32 {
        let number = self.of_number(ValueKind::Integer, value, Value::Integer(value));
        if let Some(at) = usize::try_from(value).ok().filter(|at| *at < SMALL) {
            self.small.resize(self.small.len().max(at + 1).next_power_of_two(), NULL);
            self.small[at] = number;
        }
        number
    }

    #[inline]
    fn of_number(&mut self, kind: ValueKind, bits: i64, value: Value<'static>) -> u32 {
        self.numbers.get(&(kind, bits)).copied().unwrap_or_else(|| {
            let new = self.add(Group::Value(value));
            *self.numbers.entry((kind, bits)).or_insert(new)
        })
    }

    fn add(&mut self, group: Group) -> u32 {
        self.bytes += 2 * weight(&group, &[]);
        self.list.push(group);
        self.list.len() as u32 - 1
    }
}
