//! Ordering features by their properties.
//!
//! A feature's *rank* is its values and then its id, as bytes that compare as the order does. So whoever merges nodes'
//! answers, or keeps a cursor, needs to know nothing of types.

use std::cmp::Ordering;
use std::str::FromStr;

use chrono::{DateTime, NaiveTime};
use meander_columns::encodings::{from_ordered, to_ordered};
use meander_feature::{Field, Id, Malformed, Record};
use serde::{Deserialize, Serialize};

use crate::error::find_field;
use crate::filter::{Comparison, Condition, Operand};
use crate::scalar::{Class, Scalar};
use crate::{FeatureError, Matcher, QueryError, limits};

/// In place of a class, in either direction.
const NULL: u8 = 0xff;

/// A property to order by. `id` is the feature's id, unless a property has that name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SortKey {
    pub property: String,
    pub descending: bool,
}

impl SortKey {
    pub fn new(property: impl Into<String>, descending: bool) -> Self {
        Self { property: property.into(), descending }
    }

    pub fn ascending(property: impl Into<String>) -> Self {
        Self::new(property, false)
    }

    pub fn descending(property: impl Into<String>) -> Self {
        Self::new(property, true)
    }
}

/// `fare`, `fare:asc` or `fare:desc`. Any other colon is part of the name.
impl FromStr for SortKey {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self, QueryError> {
        let key = match text.rsplit_once(':') {
            Some((name, way)) if way.eq_ignore_ascii_case("desc") => Self::descending(name),
            Some((name, way)) if way.eq_ignore_ascii_case("asc") => Self::ascending(name),
            _ => Self::ascending(text),
        };
        if key.property.is_empty() { Err(QueryError::Order(text.into())) } else { Ok(key) }
    }
}

/// An order, bound to a collection's fields.
#[derive(Debug)]
pub struct Sorter(Vec<BoundKey>);

#[derive(Debug)]
struct BoundKey {
    /// `None` for the id.
    field: Option<u32>,
    /// `None` where the values may be of any class. Otherwise one that is not of it counts as null.
    class: Option<Class>,
    descending: bool,
}

impl Sorter {
    pub fn new(order: &[SortKey], fields: &[Field]) -> Result<Self, QueryError> {
        QueryError::check_limit("properties to order by", order.len(), limits::SORT_KEYS)?;
        let bind = |SortKey { property, descending }: &SortKey| {
            let field = match find_field(fields, property) {
                Err(_) if property == "id" => None,
                found => Some(found?),
            };
            let class = field.and_then(|field| Class::of(fields[field as usize].field_type));
            Ok(BoundKey { field, class, descending: *descending })
        };
        order.iter().map(bind).collect::<Result<_, QueryError>>().map(Self)
    }

    /// Appends a feature's rank.
    pub fn rank(&self, record: &Record<'_>, out: &mut Vec<u8>) -> Result<(), FeatureError> {
        for key in &self.0 {
            let start = out.len();
            match key.value(record).map_err(|cause| FeatureError::new(record, cause))? {
                Some(value) => write(&value, out),
                None => out.push(NULL),
            }
            if key.descending && out[start] != NULL {
                out[start..].iter_mut().for_each(|byte| *byte = !*byte);
            }
        }
        write(&id_as_scalar(record.id()), out);
        Ok(())
    }

    /// A matcher that leaves out most of the features whose rank is not between these two, and none of the others. It
    /// does so by the first property, whose index and whose pages' minima and maxima then serve the search.
    pub fn narrow(&self, matcher: &Matcher, after: Option<&[u8]>, until: Option<&[u8]>) -> Matcher {
        let Some(&BoundKey { field: Some(field), class: Some(class), descending }) = self.0.first() else {
            return matcher.narrowed(Vec::new());
        };
        let compare = |rank: &[u8], comparison: Comparison| {
            let value = read(class, rank.iter().map(|byte| if descending { !byte } else { *byte }).collect())?;
            Some(Condition::Compare(Operand::Property(field), comparison, Operand::Literal(value)))
        };
        let (before, not_after): (Comparison, Comparison) =
            if descending { (Ordering::is_gt, Ordering::is_ge) } else { (Ordering::is_lt, Ordering::is_le) };
        let given = after.and_then(|rank| compare(rank, before)).map(|given| Condition::NotTrue(given.into()));
        matcher.narrowed(until.and_then(|rank| compare(rank, not_after)).into_iter().chain(given).collect())
    }
}

impl BoundKey {
    fn value<'a>(&self, record: &Record<'a>) -> Result<Option<Scalar<'a>>, Malformed> {
        match (self.field, self.class) {
            (None, _) => Ok(Some(id_as_scalar(record.id()))),
            (Some(field), Some(class)) => Operand::Property(field).read_as(record, class),
            (Some(field), None) => Ok(record.property(field)?.and_then(Scalar::new)),
        }
    }
}

/// Ids that print the same are the same, and integers come before text.
fn id_as_scalar(id: Id<'_>) -> Scalar<'_> {
    match id {
        Id::Integer(number) => Scalar::Integer(number),
        Id::Text(text) => match text.parse() {
            Ok(number) if Id::Integer(number) == Id::from(&*text) => Scalar::Integer(number),
            _ => Scalar::Text(text),
        },
    }
}

/// Neither it nor its inverse is [`NULL`].
fn class_byte(class: Class) -> u8 {
    class as u8 + 1
}

/// No value's bytes are the start of another's.
fn write(value: &Scalar<'_>, out: &mut Vec<u8>) {
    out.push(class_byte(value.class()));
    let mut pair = |high: i64, low: i32| {
        out.extend((high ^ i64::MIN).to_be_bytes());
        out.extend((low ^ i32::MIN).to_be_bytes());
    };
    let bytes = match value {
        Scalar::Boolean(flag) => return pair((*flag).into(), 0),
        // An integer is the float nearest to it, and what that leaves over.
        &Scalar::Integer(number) => {
            return pair(to_ordered(number as f64), (i128::from(number) - number as f64 as i128) as i32);
        }
        Scalar::Float(number) => return pair(to_ordered(number + 0.0), 0),
        Scalar::Instant(_) | Scalar::Time(_) => {
            let (seconds, nanos) = value.seconds().unwrap_or_default();
            return pair(seconds, nanos as i32);
        }
        Scalar::Text(text) => text.as_bytes(),
        Scalar::Bytes(bytes) => bytes,
    };
    for piece in bytes.split_inclusive(|byte| *byte == 0) {
        out.extend_from_slice(piece);
        out.extend(piece.ends_with(&[0]).then_some(0xff));
    }
    out.extend([0, 0]);
}

/// The first value of a rank, if it is of `class` and a filter can compare with it.
fn read(class: Class, rank: Vec<u8>) -> Option<Scalar<'static>> {
    let bytes = rank.strip_prefix(&[class_byte(class)])?;
    if class == Class::Text {
        // Text with a zero in it is not worth reading back.
        let text = bytes.split(|byte| *byte == 0).next().filter(|text| bytes[text.len()..].starts_with(&[0, 0]))?;
        return Some(Scalar::Text(String::from_utf8(text.into()).ok()?.into()));
    }
    let (high, rest) = bytes.split_first_chunk()?;
    let (high, low) = (i64::from_be_bytes(*high) ^ i64::MIN, i32::from_be_bytes(*rest.first_chunk()?) ^ i32::MIN);
    Some(match class {
        Class::Boolean => Scalar::Boolean(high != 0),
        Class::Number if low == 0 => Scalar::Float(Some(from_ordered(high)).filter(|number| !number.is_nan())?),
        Class::Number => Scalar::Integer((from_ordered(high) as i128).saturating_add(low.into()).try_into().ok()?),
        Class::Instant => Scalar::Instant(DateTime::from_timestamp(high, low as u32)?.naive_utc()),
        Class::Time => Scalar::Time(NaiveTime::from_num_seconds_from_midnight_opt(high.try_into().ok()?, low as u32)?),
        Class::Text | Class::Bytes => return None,
    })
}
