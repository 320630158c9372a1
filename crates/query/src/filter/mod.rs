//! Filters in CQL2 text: the basic class, the advanced comparisons, `CASEI`, and the spatial and temporal functions.
//!
//! Logic has three values, as in SQL: a comparison with a null or missing property is unknown, and a feature matches
//! only where the whole filter is true. The parser is written here because the `cql2` crate brings a hundred others,
//! and neither it nor `sqlparser` places a type error in the text.

mod case;
mod columns;
mod escape;
mod functions;
pub mod json_member;
pub mod lexer;
mod like;
mod lookup;
pub mod parser;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::sync::{Arc, OnceLock};

use meander_columns::{Part, Parts};
use meander_feature::{Field, Id, Malformed, Record, Value};
use meander_geometry::{Crs, Rect};

pub use self::escape::{quote_name, quote_text};
use self::like::Pattern;
pub use self::lookup::{FieldLookup, Lookup};
use crate::error::find_field;
use crate::place::Place;
use crate::scalar::{Class, Scalar};
use crate::{Damage, QueryError, Verdict};

/// A parsed filter, bound to a collection's fields.
#[derive(Debug)]
pub struct Filter {
    pub condition: Condition,
    pub time_comparisons: Vec<TimeComparison>,
    /// What it reads of a block.
    pub parts: Parts,
    /// Its tests of the geometry.
    pub places: Vec<Arc<Place>>,
    /// Every match's box meets one of these, if they demand that.
    pub boxes: Option<Vec<Rect>>,
    lookup: OnceLock<Lookup>,
}

/// What the names and the geometries in a filter refer to.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub fields: &'a [Field],
    pub crs: &'a Crs,
    /// Its geometries are in degrees, whatever the CRS.
    pub in_degrees: bool,
}

/// A property that is compared with a date or a time, of which only its values can tell whether it holds any.
#[derive(Clone, Debug, PartialEq)]
pub struct TimeComparison {
    pub name: String,
    /// With a time of day, and not a date or a timestamp.
    pub is_time_of_day: bool,
}

#[derive(Clone, Debug)]
pub enum Condition {
    /// `OR` if the flag is true and `AND` if it is false: any part with that value decides.
    Junction(bool, Vec<Condition>),
    Not(Box<Condition>),
    Compare(Operand, Comparison, Operand),
    /// The list is sorted, and of one class.
    In(Operand, Arc<[Scalar<'static>]>),
    /// The flag says that the operand's case is to be folded.
    Like(Operand, bool, Pattern),
    IsNull(Operand),
    /// Unknown for null. It is not in CQL2, which has no other way to find these.
    IsNan(Operand),
    /// Unknown for a feature that has no geometry.
    Spatial(Arc<Place>),
    /// True where the other is false or unknown.
    NotTrue(Box<Condition>),
}

/// Says which orders satisfy a comparison.
pub type Comparison = fn(Ordering) -> bool;

#[derive(Clone, Debug)]
pub enum Operand {
    Property(u32),
    /// A path into a property that holds JSON.
    Member(u32, String),
    Id,
    /// Only to be tested for null.
    Geometry,
    Literal(Scalar<'static>),
    Folded(Box<Operand>),
}

/// One feature, as a filter reads it.
pub trait Row<'a> {
    /// A property, unless that is null, or the id.
    fn value(&self, part: Part) -> Result<Option<Value<'a>>, Malformed>;

    fn geometry(&self) -> &'a [u8];
}

impl<'a> Row<'a> for Record<'a> {
    #[inline]
    fn value(&self, part: Part) -> Result<Option<Value<'a>>, Malformed> {
        match (part.as_field(), self.id()) {
            (Some(field), _) => self.property(field),
            (None, Id::Integer(number)) => Ok(Some(Value::Integer(number))),
            (None, Id::Text(text)) => Ok(Some(Value::Text(text))),
        }
    }

    fn geometry(&self) -> &'a [u8] {
        Record::geometry(self)
    }
}

impl Filter {
    pub fn new(condition: Condition, time_comparisons: Vec<TimeComparison>) -> Self {
        let (mut parts, mut places) = (Vec::new(), Vec::new());
        condition.each_leaf(&mut |leaf| {
            parts.extend(leaf.parts());
            places.extend(if let Condition::Spatial(place) = leaf { Some(place.clone()) } else { None });
        });
        let (parts, boxes) = (parts.into_iter().collect(), condition.boxes());
        Self { condition, time_comparisons, parts, places, boxes, lookup: OnceLock::new() }
    }

    pub fn parse(text: &str, scope: Scope<'_>) -> Result<Self, QueryError> {
        parser::parse(text, scope)
    }

    /// What passes `filter` and has this value, which is read as the field's type.
    pub fn and_equal(filter: Option<Self>, name: &str, value: &str, fields: &[Field]) -> Result<Self, QueryError> {
        let position = find_field(fields, name)?;
        let classes = match Class::of(fields[position as usize].field_type) {
            Some(class) => vec![class],
            None => vec![Class::Text, Class::Number, Class::Boolean],
        };
        let readings = classes.into_iter().filter_map(|class| Scalar::parse(value, class));
        let any: Vec<_> = readings.map(|value| Condition::In(Operand::Property(position), [value].into())).collect();
        if any.is_empty() {
            return Err(QueryError::Unfit { name: name.into(), field_type: fields[position as usize].field_type });
        }
        let (mut all, time_comparisons) = match filter {
            Some(Self { condition: Condition::Junction(false, parts), time_comparisons, .. }) => {
                (parts, time_comparisons)
            }
            Some(Self { condition, time_comparisons, .. }) => (vec![condition], time_comparisons),
            None => Default::default(),
        };
        all.push(Condition::Junction(true, any));
        QueryError::check_limit("conditions in the filter", all.len(), crate::limits::FILTER_CONDITIONS)?;
        Ok(Self::new(Condition::Junction(false, all), time_comparisons))
    }

    pub fn test(&self, record: &Record<'_>) -> Result<bool, Damage> {
        Ok(self.condition.truth(record)? == Some(true))
    }

    pub fn lookup(&self) -> &Lookup {
        self.lookup.get_or_init(|| self.condition.lookup(true))
    }

    /// What its tests of the geometry say of the features within a box.
    #[inline]
    pub fn judge(&self, rect: &Rect) -> Verdict {
        if self.places.is_empty() {
            return Verdict::Some;
        }
        match self.condition.within(rect) {
            Some(true) => Verdict::All,
            Some(false) => Verdict::None,
            // A feature with no box meets none.
            None if rect.is_empty() && self.boxes.is_some() => Verdict::None,
            None => Verdict::Some,
        }
    }
}

impl Condition {
    fn each_leaf(&self, visit: &mut dyn FnMut(&Self)) {
        match self {
            Self::Junction(_, parts) => parts.iter().for_each(|part| part.each_leaf(visit)),
            Self::Not(inner) | Self::NotTrue(inner) => inner.each_leaf(visit),
            leaf => visit(leaf),
        }
    }

    /// The parts of a block that it reads itself, and not through other conditions.
    fn parts(&self) -> impl Iterator<Item = Part> {
        let parts = match self {
            Self::Compare(left, _, right) => [left.part(), right.part()],
            Self::In(operand, _) | Self::Like(operand, ..) | Self::IsNull(operand) | Self::IsNan(operand) => {
                [operand.part(), None]
            }
            Self::Spatial(_) => [Some(Part::GEOMETRY), None],
            Self::Junction(..) | Self::Not(_) | Self::NotTrue(_) => [None; 2],
        };
        parts.into_iter().flatten()
    }

    /// Boxes of which every feature that it is true for meets one, if there are such.
    fn boxes(&self) -> Option<Vec<Rect>> {
        match self {
            Self::Spatial(place) => place.boxes().map(Vec::from),
            Self::Junction(false, parts) => parts.iter().find_map(Self::boxes),
            Self::Junction(true, parts) => Some(parts.iter().map(Self::boxes).collect::<Option<Vec<_>>>()?.concat()),
            _ => None,
        }
    }

    /// Its truth, if that is the same for every feature within a box.
    fn within(&self, rect: &Rect) -> Option<bool> {
        match self {
            _ if rect.is_empty() => None,
            Self::Spatial(place) => {
                Some(place.judge(rect)).filter(|own| *own != Verdict::Some).map(|own| own == Verdict::All)
            }
            Self::Not(inner) => inner.within(rect).map(|truth| !truth),
            Self::Junction(decisive, parts) => {
                let mut truth = Some(!decisive);
                for part in parts {
                    match part.within(rect) {
                        Some(value) if value == *decisive => return Some(value),
                        known => truth = truth.and(known),
                    }
                }
                truth
            }
            _ => None,
        }
    }

    /// `None` is unknown.
    fn truth<'a>(&self, record: &impl Row<'a>) -> Result<Option<bool>, Damage> {
        Ok(match self {
            Self::Junction(decisive, parts) => {
                let mut truth = Some(!decisive);
                for part in parts {
                    match part.truth(record)? {
                        Some(value) if value == *decisive => return Ok(Some(value)),
                        Some(_) => {}
                        None => truth = None,
                    }
                }
                truth
            }
            Self::Not(inner) => inner.truth(record)?.map(|truth| !truth),
            Self::Compare(left, accepts, Operand::Literal(right)) => {
                left.read_as(record, right.class())?.map(|left| accepts(left.order(right)))
            }
            Self::Compare(left, accepts, right) => match right.value(record)?.and_then(Scalar::new) {
                Some(right) => left.read_as(record, right.class())?.map(|left| accepts(left.order(&right))),
                None => None,
            },
            Self::In(operand, list) => {
                let value = operand.read_as(record, list.first().map_or(Class::Text, Scalar::class))?;
                value.map(|value| list.binary_search_by(|item| item.order(&value)).is_ok())
            }
            Self::Like(operand, is_folded, pattern) => match operand.read_as(record, Class::Text)? {
                Some(Scalar::Text(text)) if *is_folded => Some(pattern.matches_folded(&text)),
                Some(Scalar::Text(text)) => Some(pattern.matches(&text)),
                _ => None,
            },
            Self::Spatial(_) if record.geometry().is_empty() => None,
            Self::Spatial(place) => Some(place.test(record.geometry())?),
            Self::NotTrue(inner) => Some(inner.truth(record)? != Some(true)),
            Self::IsNan(operand) => {
                operand.value(record)?.map(|value| matches!(value, Value::Float(own) if own.is_nan()))
            }
            Self::IsNull(Operand::Literal(_)) => Some(false),
            Self::IsNull(operand) => Some(operand.value(record)?.is_none()),
        })
    }
}

impl Operand {
    fn part(&self) -> Option<Part> {
        match self {
            Self::Property(field) | Self::Member(field, _) => Some(Part::field(*field)),
            Self::Id => Some(Part::IDS),
            Self::Geometry => Some(Part::GEOMETRY),
            Self::Literal(_) => None,
            Self::Folded(inner) => inner.part(),
        }
    }

    /// What the feature holds, unless that is null. A literal is not the feature's.
    pub fn value<'a>(&self, record: &impl Row<'a>) -> Result<Option<Value<'a>>, Malformed> {
        Ok(match self {
            Self::Property(field) => record.value(Part::field(*field))?,
            Self::Member(field, path) => match record.value(Part::field(*field))? {
                Some(Value::Json(json)) => json_member::member(&json, path),
                _ => None,
            },
            Self::Id => record.value(Part::IDS)?,
            Self::Geometry => Some(Value::Bytes(record.geometry().into())).filter(|_| !record.geometry().is_empty()),
            Self::Literal(_) => None,
            Self::Folded(inner) => match inner.read_value_as(record, Class::Text)? {
                Some(Scalar::Text(text)) => Some(Value::Text(case::fold(&text).into())),
                _ => None,
            },
        })
    }

    /// The operand as a value of `class`, if it can be one.
    pub fn read_as<'a>(&self, record: &impl Row<'a>, class: Class) -> Result<Option<Scalar<'a>>, Malformed> {
        match self {
            Self::Literal(literal) => Ok(Some(literal.clone()).filter(|literal| literal.class() == class)),
            _ => self.read_value_as(record, class),
        }
    }

    fn read_value_as<'a>(&self, record: &impl Row<'a>, class: Class) -> Result<Option<Scalar<'a>>, Malformed> {
        let is_id = matches!(self, Self::Id);
        Ok(self.value(record)?.and_then(|value| match (value, class) {
            (Value::Date(text) | Value::Time(text) | Value::Timestamp(text), Class::Text) => Some(Scalar::Text(text)),
            (Value::Text(text), Class::Instant | Class::Time) => Scalar::parse(&text, class),
            // Ids that print the same are the same.
            (Value::Integer(number), Class::Text) if is_id => Some(Scalar::Text(number.to_string().into())),
            (Value::Text(text), Class::Number) if is_id => {
                text.parse().ok().filter(|number| Id::Integer(*number) == Id::from(&*text)).map(Scalar::Integer)
            }
            (value, _) => Scalar::new(value).filter(|scalar| scalar.class() == class),
        }))
    }
}
