//! The value of one property.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::FieldType;
use crate::encoding::ValueKind;

/// A property's value. Dates and times are ISO 8601 text, which keeps every digit and the offset that was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Text(Cow<'a, str>),
    /// `2024-02-29`.
    Date(Cow<'a, str>),
    /// `13:05:00`, with a fraction if there is one.
    Time(Cow<'a, str>),
    /// `2024-02-29T13:05:00`, with a fraction and with `Z` or an offset if they are known.
    Timestamp(Cow<'a, str>),
    /// Any JSON value, as text.
    Json(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    /// For a kind that is held as text.
    #[doc(hidden)]
    #[inline]
    pub fn from_text(kind: ValueKind, text: Cow<'a, str>) -> Self {
        match kind {
            ValueKind::Date => Self::Date(text),
            ValueKind::Time => Self::Time(text),
            ValueKind::Timestamp => Self::Timestamp(text),
            ValueKind::Json => Self::Json(text),
            _ => Self::Text(text),
        }
    }

    /// The narrowest type of field that holds this value.
    pub fn field_type(&self) -> FieldType {
        match self {
            Self::Null => FieldType::Null,
            Self::Boolean(_) => FieldType::Boolean,
            Self::Integer(number) if number.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS => FieldType::Integer,
            Self::Integer(_) => FieldType::LargeInteger,
            Self::Float(_) => FieldType::Float,
            Self::Text(_) => FieldType::Text,
            Self::Date(_) => FieldType::Date,
            Self::Time(_) => FieldType::Time,
            Self::Timestamp(_) => FieldType::Timestamp,
            Self::Json(_) => FieldType::Json,
            Self::Bytes(_) => FieldType::Bytes,
        }
    }

    #[inline]
    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(flag) => Value::Boolean(*flag),
            Self::Integer(number) => Value::Integer(*number),
            Self::Float(number) => Value::Float(*number),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Date(text) => Value::Date(Cow::Borrowed(text)),
            Self::Time(text) => Value::Time(Cow::Borrowed(text)),
            Self::Timestamp(text) => Value::Timestamp(Cow::Borrowed(text)),
            Self::Json(text) => Value::Json(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        match self {
            Self::Null => Value::Null,
            Self::Boolean(flag) => Value::Boolean(flag),
            Self::Integer(number) => Value::Integer(number),
            Self::Float(number) => Value::Float(number),
            Self::Text(text) => Value::Text(own(text)),
            Self::Date(text) => Value::Date(own(text)),
            Self::Time(text) => Value::Time(own(text)),
            Self::Timestamp(text) => Value::Timestamp(own(text)),
            Self::Json(text) => Value::Json(own(text)),
            Self::Bytes(bytes) => Value::Bytes(Cow::Owned(bytes.into_owned())),
        }
    }
}
