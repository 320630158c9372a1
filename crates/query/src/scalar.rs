//! Property values as filters and aggregates compare them.

use std::borrow::Cow;
use std::cmp::Ordering;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use meander_feature::{FieldType, Value};

/// A value that is not null. Numbers compare with numbers and dates with timestamps; other kinds only with their own.
#[derive(Clone, Debug)]
pub enum Scalar<'a> {
    Boolean(bool),
    Integer(i64),
    /// Never NaN.
    Float(f64),
    Text(Cow<'a, str>),
    /// In UTC. A date is its midnight, and a timestamp with no offset is taken to be in UTC.
    Instant(NaiveDateTime),
    Time(NaiveTime),
    Bytes(Cow<'a, [u8]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Boolean,
    Number,
    Text,
    Instant,
    Time,
    Bytes,
}

impl Class {
    /// `None` where the values may be of any class.
    pub fn of(field_type: FieldType) -> Option<Self> {
        match field_type {
            FieldType::Null | FieldType::Json => None,
            FieldType::Boolean => Some(Self::Boolean),
            FieldType::Integer | FieldType::LargeInteger | FieldType::Float => Some(Self::Number),
            FieldType::Text => Some(Self::Text),
            FieldType::Date | FieldType::Timestamp => Some(Self::Instant),
            FieldType::Time => Some(Self::Time),
            FieldType::Bytes => Some(Self::Bytes),
        }
    }
}

impl<'a> Scalar<'a> {
    /// `None` for null and for NaN.
    #[inline]
    pub fn new(value: Value<'a>) -> Option<Self> {
        Some(match value {
            Value::Null => return None,
            Value::Boolean(flag) => Self::Boolean(flag),
            Value::Integer(number) => Self::Integer(number),
            Value::Float(number) => return (!number.is_nan()).then_some(Self::Float(number)),
            Value::Text(text) | Value::Json(text) => Self::Text(text),
            Value::Date(text) | Value::Timestamp(text) => {
                Self::parse(&text, Class::Instant).unwrap_or(Self::Text(text))
            }
            Value::Time(text) => Self::parse(&text, Class::Time).unwrap_or(Self::Text(text)),
            Value::Bytes(bytes) => Self::Bytes(bytes),
        })
    }

    /// Reads text as a value of `class`.
    pub fn parse(text: &str, class: Class) -> Option<Scalar<'static>> {
        match class {
            Class::Boolean => text.to_ascii_lowercase().parse().ok().map(Scalar::Boolean),
            Class::Number => {
                let float = || text.parse().ok().filter(|number: &f64| number.is_finite()).map(Scalar::Float);
                text.parse().ok().map(Scalar::Integer).or_else(float)
            }
            Class::Text => Some(Scalar::Text(text.to_owned().into())),
            Class::Instant => instant(text).map(Scalar::Instant),
            Class::Time => text.strip_suffix('Z').unwrap_or(text).parse().ok().map(Scalar::Time),
            Class::Bytes => None,
        }
    }

    #[inline]
    pub fn class(&self) -> Class {
        match self {
            Self::Boolean(_) => Class::Boolean,
            Self::Integer(_) | Self::Float(_) => Class::Number,
            Self::Text(_) => Class::Text,
            Self::Instant(_) => Class::Instant,
            Self::Time(_) => Class::Time,
            Self::Bytes(_) => Class::Bytes,
        }
    }

    /// A date's or a time's seconds and nanoseconds, as a column has them.
    #[inline]
    pub fn seconds(&self) -> Option<(i64, u32)> {
        match self {
            Self::Instant(instant) => Some((instant.and_utc().timestamp(), instant.nanosecond())),
            Self::Time(time) => Some((time.num_seconds_from_midnight().into(), time.nanosecond())),
            _ => None,
        }
    }

    /// A total order, by class first.
    #[inline]
    pub fn order(&self, other: &Scalar<'_>) -> Ordering {
        match (self, other) {
            (Self::Boolean(a), Scalar::Boolean(b)) => a.cmp(b),
            (Self::Integer(a), Scalar::Integer(b)) => a.cmp(b),
            (Self::Float(a), Scalar::Float(b)) => a.partial_cmp(b).unwrap_or(Ordering::Equal),
            (Self::Integer(a), Scalar::Float(b)) => order_mixed(*a, *b),
            (Self::Float(a), Scalar::Integer(b)) => order_mixed(*b, *a).reverse(),
            (Self::Text(a), Scalar::Text(b)) => a.cmp(b),
            (Self::Instant(a), Scalar::Instant(b)) => a.cmp(b),
            (Self::Time(a), Scalar::Time(b)) => a.cmp(b),
            (Self::Bytes(a), Scalar::Bytes(b)) => a.cmp(b),
            _ => self.class().cmp(&other.class()),
        }
    }
}

/// Exact, although a float cannot hold every integer.
fn order_mixed(integer: i64, float: f64) -> Ordering {
    let rounded = (integer as f64).partial_cmp(&float).unwrap_or(Ordering::Equal);
    rounded.then_with(|| i128::from(integer).cmp(&(float as i128)))
}

fn instant(text: &str) -> Option<NaiveDateTime> {
    if text.len() <= "2024-02-29".len() {
        return text.parse::<NaiveDate>().ok().map(NaiveDateTime::from);
    }
    let text = if text.contains(' ') { Cow::Owned(text.replacen(' ', "T", 1)) } else { Cow::Borrowed(text) };
    DateTime::parse_from_rfc3339(&text)
        .or_else(|_| DateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M:%S%.f%#z"))
        .map(|zoned| zoned.naive_utc())
        .or_else(|_| text.parse())
        .or_else(|_| NaiveDateTime::parse_from_str(text.trim_end_matches('Z'), "%Y-%m-%dT%H:%M"))
        .ok()
}
