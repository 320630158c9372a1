//! A filter over a block's columns. It picks exactly the rows that testing their records would.
//!
//! Numbers and times are compared with a literal in loops without branches. Any other condition is given each value by
//! itself, and each entry of a dictionary only once.

use std::cmp::Ordering;

use meander_columns::{Block, ByteList, Cells, Mask, Part, Values};
use meander_feature::encoding::{Cell, ValueKind};
use meander_feature::{Malformed, Value};

use super::{Comparison, Condition, Operand, Row};
use crate::Damage;
use crate::scalar::{Class, Scalar};

/// Up to here, a float holds every integer.
const EXACT: i64 = 1 << f64::MANTISSA_DIGITS;

impl Condition {
    /// Those of some rows for which it is `truth`, and not unknown.
    pub fn rows(&self, block: &Block, among: Mask, truth: bool) -> Result<Mask, Damage> {
        let by_truth = |rows: Mask| if truth { rows } else { among - rows };
        match self {
            _ if among.is_empty() => Ok(among),
            Self::Junction(decisive, parts) if *decisive == truth => {
                parts.iter().try_fold(Mask::EMPTY, |found, part| Ok(found | part.rows(block, among - found, truth)?))
            }
            Self::Junction(_, parts) => parts.iter().try_fold(among, |left, part| part.rows(block, left, truth)),
            Self::Not(inner) => inner.rows(block, among, !truth),
            Self::NotTrue(inner) => Ok(by_truth(among - inner.rows(block, among, true)?)),
            Self::IsNull(Operand::Property(field)) => Ok(by_truth(among - block.filled(Part::field(*field))?)),
            Self::Spatial(place) if truth => {
                let (near, in_doubt) = place.sift(block, &among)?;
                Ok(near - place.failing(block, &in_doubt)?)
            }
            Self::Compare(operand, _, Operand::Literal(_))
            | Self::In(operand, _)
            | Self::Like(operand, ..)
            | Self::IsNan(operand)
                if let Some(part) = operand.part() =>
            {
                block.cells(part, &among).try_fold(Mask::EMPTY, |found, cells| {
                    let cells = cells?;
                    Ok(found | cells.rows.select(&self.positions(&cells, truth)?))
                })
            }
            _ => self.rows_one_by_one(block, among, truth),
        }
    }

    /// For a condition on one property, or the id.
    fn positions(&self, cells: &Cells, truth: bool) -> Result<Mask, Damage> {
        let found = match self {
            Self::Compare(Operand::Property(_) | Operand::Id, accepts, Operand::Literal(literal)) => {
                compare(cells, *accepts, literal, truth)
            }
            Self::In(Operand::Property(_) | Operand::Id, list) => match &list[..] {
                [only] => compare(cells, Ordering::is_eq, only, truth),
                list => look_up(cells, list, truth),
            },
            Self::IsNan(Operand::Property(_)) if let Values::Floats(numbers) = &cells.values => {
                Some(Mask::of(numbers.iter().map(|number| number.is_nan() == truth)))
            }
            _ => None,
        };
        let passes = |value: Value<'_>| Ok::<_, Damage>(self.truth(&OneValue(value))? == Some(truth));
        let flags = match (found, &cells.values) {
            (Some(found), _) => return Ok(found),
            (None, Values::Strings(texts)) => texts.map(|text| passes(Cell::Bytes(cells.kind, text).value()?))?,
            _ => (0..cells.rows.len()).map(|at| passes(cells.value(at)?)).collect::<Result<_, _>>()?,
        };
        Ok(Mask::of(flags.iter().copied()))
    }

    fn rows_one_by_one(&self, block: &Block, among: Mask, truth: bool) -> Result<Mask, Damage> {
        let (mut columns, mut geometries, mut found) = (Vec::new(), ByteList::default(), Mask::EMPTY);
        for part in self.parts() {
            if part == Part::GEOMETRY {
                geometries = block.geometries()?.gather(&among)?;
            } else {
                block.cells(part, &among).try_for_each(|cells| cells.map(|cells| columns.push((part, cells))))?;
            }
        }
        for (at, row) in among.iter().enumerate() {
            let geometry = if geometries.is_empty() { &[] } else { geometries.get(at) };
            if self.truth(&DecodedRow { columns: &columns, row, geometry })? == Some(truth) {
                found.insert(row);
            }
        }
        Ok(found)
    }
}

/// `None` if there is no loop for these types.
fn compare(cells: &Cells, accepts: Comparison, literal: &Scalar<'_>, truth: bool) -> Option<Mask> {
    let wanted = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(|order| accepts(order) == truth);
    Some(match (&cells.values, cells.kind, literal) {
        (Values::Integers(flags), ValueKind::Boolean, &Scalar::Boolean(flag)) => {
            between(flags.iter().map(|own| *own != 0), flag, flag, wanted)
        }
        (Values::Integers(numbers), ValueKind::Integer, &Scalar::Integer(number)) => {
            between(numbers.iter().copied(), number, number, wanted)
        }
        (Values::Integers(numbers), ValueKind::Integer, &Scalar::Float(number)) if number.abs() < EXACT as f64 => {
            between(numbers.iter().copied(), number.ceil() as i64, number.floor() as i64, wanted)
        }
        (Values::Floats(numbers), _, &Scalar::Float(number)) => {
            between(numbers.iter().copied(), number, number, wanted)
        }
        (Values::Floats(numbers), _, &Scalar::Integer(number)) if (-EXACT..EXACT).contains(&number) => {
            between(numbers.iter().copied(), number as f64, number as f64, wanted)
        }
        (Values::Times(times), kind, _) if literal.class() == class_of_times(kind) => {
            let count = |(seconds, nanos): (i64, u32)| i128::from(seconds) << 32 | i128::from(nanos);
            let literal = count(literal.seconds()?);
            between(times.iter().map(|time| count((time.seconds, time.nanos))), literal, literal, wanted)
        }
        _ => return None,
    })
}

/// Values from `low` to `high` are equal to the literal. NaN is neither less, equal nor greater.
#[inline(always)]
fn between<T: PartialOrd + Copy>(values: impl Iterator<Item = T>, low: T, high: T, wanted: [bool; 3]) -> Mask {
    match wanted {
        [true, false, false] => Mask::of(values.map(|value| value < low)),
        [true, true, false] => Mask::of(values.map(|value| value <= high)),
        [false, false, true] => Mask::of(values.map(|value| value > high)),
        [false, true, true] => Mask::of(values.map(|value| value >= low)),
        [less, equal, greater] => Mask::of(
            values.map(|own| less & (own < low) | equal & (own >= low) & (own <= high) | greater & (own > high)),
        ),
    }
}

/// The same for a sorted list.
fn look_up(cells: &Cells, list: &[Scalar<'_>], truth: bool) -> Option<Mask> {
    let passes = |value: Scalar<'_>| list.binary_search_by(|item| item.order(&value)).is_ok() == truth;
    Some(match (&cells.values, cells.kind, list.first()?.class()) {
        (Values::Integers(numbers), ValueKind::Integer, Class::Number) => {
            Mask::of(numbers.iter().map(|number| passes(Scalar::Integer(*number))))
        }
        (Values::Floats(numbers), _, Class::Number) => {
            Mask::of(numbers.iter().map(|number| !number.is_nan() && passes(Scalar::Float(*number))))
        }
        (Values::Times(times), kind, class) if class == class_of_times(kind) => Mask::of(times.iter().map(|time| {
            list.binary_search_by_key(&Some((time.seconds, time.nanos)), Scalar::seconds).is_ok() == truth
        })),
        _ => return None,
    })
}

fn class_of_times(kind: ValueKind) -> Class {
    if kind == ValueKind::Time { Class::Time } else { Class::Instant }
}

/// A row of which a condition reads only this.
struct OneValue<'a>(Value<'a>);

impl<'a> Row<'a> for OneValue<'a> {
    #[inline]
    fn value(&self, _: Part) -> Result<Option<Value<'a>>, Malformed> {
        Ok(Some(self.0.clone()).filter(|value| !matches!(value, Value::Null)))
    }

    fn geometry(&self) -> &'a [u8] {
        &[]
    }
}

struct DecodedRow<'a> {
    columns: &'a [(Part, Cells)],
    row: usize,
    geometry: &'a [u8],
}

impl<'a> Row<'a> for DecodedRow<'a> {
    fn value(&self, part: Part) -> Result<Option<Value<'a>>, Malformed> {
        let found = self.columns.iter().find(|(own, cells)| *own == part && cells.rows.contains(self.row));
        let value = found.map(|(_, cells)| cells.value(cells.rows.rank(self.row))).transpose()?;
        Ok(value.filter(|value| !matches!(value, Value::Null)))
    }

    fn geometry(&self) -> &'a [u8] {
        self.geometry
    }
}
