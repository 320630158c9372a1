//! Values that come as text or as JSON, neither of which can say that something is a date or bytes. The field says.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use meander_feature::{FieldType, Value};

use super::batch::is_well_formed;

pub fn from_json(json: &serde_json::Value) -> Value<'static> {
    match json {
        serde_json::Value::Null => Value::Null,
        serde_json::Value::Bool(flag) => Value::Boolean(*flag),
        serde_json::Value::Number(number) if let Some(whole) = number.as_i64() => Value::Integer(whole),
        serde_json::Value::Number(number) if let Some(float) = number.as_f64().filter(|_| number.is_f64()) => {
            Value::Float(float)
        }
        serde_json::Value::String(text) => Value::Text(text.clone().into()),
        other => Value::Json(other.to_string().into()),
    }
}

/// A value as it is typed on a command line, for a field of this type.
pub(super) fn from_text(text: &str, field_type: FieldType) -> Value<'static> {
    let parsed = match field_type {
        FieldType::Boolean => text.to_lowercase().parse().ok().map(Value::Boolean),
        FieldType::Integer | FieldType::LargeInteger | FieldType::Float => {
            text.parse().map(Value::Integer).or(text.parse().map(Value::Float)).ok()
        }
        FieldType::Null | FieldType::Json => serde_json::from_str(text).ok().as_ref().map(from_json),
        _ => None,
    };
    parsed.unwrap_or_else(|| Value::Text(text.to_owned().into()))
}

/// The value of the field's type that `value` stands for, or else `value`. It undoes what a GeoJSON export does.
pub fn retyped(value: Value<'static>, field_type: FieldType) -> Value<'static> {
    let typed = match (&value, field_type) {
        (Value::Integer(number), FieldType::Float) if value.field_type() == FieldType::Integer => {
            Some(Value::Float(*number as f64))
        }
        (Value::Text(text), FieldType::Float) => {
            text.parse().ok().filter(|own: &f64| !own.is_finite()).map(Value::Float)
        }
        (Value::Text(text), FieldType::Date) => Some(Value::Date(text.clone())),
        (Value::Text(text), FieldType::Time) => Some(Value::Time(text.clone())),
        (Value::Text(text), FieldType::Timestamp) => Some(Value::Timestamp(text.replacen(' ', "T", 1).into())),
        (Value::Text(text), FieldType::Bytes) => {
            BASE64_STANDARD.decode(&**text).ok().map(|own| Value::Bytes(own.into()))
        }
        _ => None,
    };
    typed.filter(is_well_formed).unwrap_or(value)
}
