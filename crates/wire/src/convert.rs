//! Between the generated types and the ones that the rest of the code uses.

use std::borrow::Cow;

use std::time::Duration;

use meander_catalog::{ClusterError, Retention};
use meander_feature::{Field, FieldType, Id, Value};
use meander_geometry::{Crs, Rect};

use crate::v1;

impl From<Rect> for v1::Rect {
    fn from(Rect { west, south, east, north }: Rect) -> Self {
        Self { west, south, east, north }
    }
}

impl From<v1::Rect> for Rect {
    fn from(v1::Rect { west, south, east, north }: v1::Rect) -> Self {
        Self { west, south, east, north }
    }
}

impl From<Crs> for v1::Crs {
    fn from(Crs { name, lon_lat, definition }: Crs) -> Self {
        Self { name, lon_lat, definition }
    }
}

impl From<v1::Crs> for Crs {
    fn from(v1::Crs { name, lon_lat, definition }: v1::Crs) -> Self {
        Self { name, lon_lat, definition }
    }
}

const FIELD_TYPES: [(FieldType, v1::FieldType); 11] = [
    (FieldType::Null, v1::FieldType::Null),
    (FieldType::Boolean, v1::FieldType::Boolean),
    (FieldType::Integer, v1::FieldType::Integer),
    (FieldType::LargeInteger, v1::FieldType::LargeInteger),
    (FieldType::Float, v1::FieldType::Float),
    (FieldType::Text, v1::FieldType::Text),
    (FieldType::Date, v1::FieldType::Date),
    (FieldType::Time, v1::FieldType::Time),
    (FieldType::Timestamp, v1::FieldType::Timestamp),
    (FieldType::Json, v1::FieldType::Json),
    (FieldType::Bytes, v1::FieldType::Bytes),
];

impl From<&Field> for v1::Field {
    fn from(field: &Field) -> Self {
        let pair = FIELD_TYPES.iter().find(|(own, _)| *own == field.field_type);
        Self { name: field.name.clone(), r#type: pair.map_or(0, |(_, wire)| *wire as i32) }
    }
}

impl From<v1::Field> for Field {
    fn from(field: v1::Field) -> Self {
        let pair = FIELD_TYPES.iter().find(|(_, wire)| *wire as i32 == field.r#type);
        Self { name: field.name, field_type: pair.map_or(FieldType::Json, |(own, _)| *own) }
    }
}

impl TryFrom<v1::FeatureId> for Id<'static> {
    type Error = ClusterError;

    fn try_from(id: v1::FeatureId) -> Result<Self, ClusterError> {
        match id.id.ok_or_else(|| ClusterError::invalid("an id is neither an integer nor text"))? {
            v1::feature_id::Id::IntegerId(number) => Ok(number.into()),
            v1::feature_id::Id::TextId(text) => Ok(text.into()),
        }
    }
}

impl v1::Feature {
    pub fn feature_id(&self) -> Result<Id<'_>, ClusterError> {
        match self.id.as_ref().ok_or_else(|| ClusterError::invalid("a feature has no id"))? {
            v1::feature::Id::IntegerId(number) => Ok((*number).into()),
            v1::feature::Id::TextId(text) => Ok(text.as_str().into()),
        }
    }
}

impl<'a> From<&'a v1::Property> for Value<'a> {
    fn from(property: &'a v1::Property) -> Self {
        use v1::property::Value as Wire;
        match &property.value {
            None => Self::Null,
            Some(Wire::Boolean(flag)) => Self::Boolean(*flag),
            Some(Wire::Integer(number)) => Self::Integer(*number),
            Some(Wire::Float(number)) => Self::Float(*number),
            Some(Wire::Text(text)) => Self::Text(text.into()),
            Some(Wire::Date(text)) => Self::Date(text.into()),
            Some(Wire::Time(text)) => Self::Time(text.into()),
            Some(Wire::Timestamp(text)) => Self::Timestamp(text.into()),
            Some(Wire::Json(text)) => Self::Json(text.into()),
            Some(Wire::Bytes(bytes)) => Self::Bytes(Cow::Borrowed(bytes)),
        }
    }
}

/// A geometry is its WKB.
impl From<v1::SqlValue> for Value<'static> {
    fn from(value: v1::SqlValue) -> Self {
        use v1::sql_value::Value as Wire;
        match value.value {
            None => Self::Null,
            Some(Wire::Boolean(flag)) => Self::Boolean(flag),
            Some(Wire::Integer(number)) => Self::Integer(number),
            Some(Wire::Float(number)) => Self::Float(number),
            Some(Wire::Text(text)) => Self::Text(text.into()),
            Some(Wire::Date(text)) => Self::Date(text.into()),
            Some(Wire::Time(text)) => Self::Time(text.into()),
            Some(Wire::Timestamp(text)) => Self::Timestamp(text.into()),
            Some(Wire::Json(text)) => Self::Json(text.into()),
            Some(Wire::Bytes(bytes) | Wire::Geometry(v1::SqlGeometry { wkb: bytes, .. })) => {
                Self::Bytes(Cow::Owned(bytes.into()))
            }
        }
    }
}

impl From<Value<'_>> for v1::SqlValue {
    fn from(value: Value<'_>) -> Self {
        use v1::sql_value::Value as Wire;
        let value = match value {
            Value::Null => return Self::default(),
            Value::Boolean(flag) => Wire::Boolean(flag),
            Value::Integer(number) => Wire::Integer(number),
            Value::Float(number) => Wire::Float(number),
            Value::Text(text) => Wire::Text(text.into()),
            Value::Date(text) => Wire::Date(text.into()),
            Value::Time(text) => Wire::Time(text.into()),
            Value::Timestamp(text) => Wire::Timestamp(text.into()),
            Value::Json(text) => Wire::Json(text.into()),
            Value::Bytes(bytes) => Wire::Bytes(bytes.into_owned().into()),
        };
        Self { value: Some(value) }
    }
}

impl From<Retention> for v1::Retention {
    fn from(retention: Retention) -> Self {
        Self {
            keep_changes_seconds: retention.keep_changes.map(|time| time.as_secs_f64()),
            expire_after_seconds: retention.expire_after.map(|time| time.as_secs_f64()),
        }
    }
}

impl TryFrom<v1::Retention> for Retention {
    type Error = ClusterError;

    fn try_from(retention: v1::Retention) -> Result<Self, ClusterError> {
        let time = |seconds: f64| {
            let unfit = |_| ClusterError::invalid(format!("{seconds} is not a number of seconds"));
            Duration::try_from_secs_f64(seconds).map_err(unfit)
        };
        Ok(Self {
            keep_changes: retention.keep_changes_seconds.map(time).transpose()?,
            expire_after: retention.expire_after_seconds.map(time).transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use meander_feature::Record;
    use prost::Message;

    use super::*;

    #[test]
    fn stored_records_are_a_query_response_to_generated_code() {
        let values = [
            Value::Null,
            Value::Boolean(false),
            Value::Integer(i64::MIN),
            Value::Float(0.1),
            Value::Text("é".into()),
            Value::Date("2024-02-29".into()),
            Value::Time("13:05:00".into()),
            Value::Timestamp("2024-02-29T13:05:00Z".into()),
            Value::Json("[1]".into()),
            Value::Bytes(vec![0, 255].into()),
        ];
        let properties: Vec<_> = (0..).zip(values).collect();
        let mut records = Vec::new();
        Record::encode(&mut records, &0.into(), &[1; 300], &properties);
        Record::encode(&mut records, &"".into(), &[], &[]);

        let response = v1::QueryResponse::decode(&records[..]).unwrap();
        let read: Vec<_> = response.features[0].properties.iter().map(|own| (own.field, Value::from(own))).collect();
        assert_eq!(read, properties);
        assert_eq!(response.features[1].feature_id(), Ok("".into()));
        assert_eq!(response.encode_to_vec(), records);
    }
}
