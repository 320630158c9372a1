//! Which parts of each feature a query returns.

use meander_columns::{Part, Parts};
use meander_feature::{Field, Record};
use serde::{Deserialize, Serialize};

use crate::error::find_field;
use crate::{FeatureError, QueryError};

/// The default is the whole feature. The id always comes back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Projection {
    /// The properties to return, by name. `None` is all of them.
    pub properties: Option<Vec<String>>,
    pub omit_geometry: bool,
}

impl Projection {
    /// Only each feature's id.
    pub fn ids() -> Self {
        Self { properties: Some(Vec::new()), omit_geometry: true }
    }
}

/// A projection, bound to a collection's fields. Properties keep their fields' positions, less any that were dropped.
#[derive(Clone, Debug)]
pub struct Projector {
    parts: Parts,
    keeps_everything: bool,
}

impl Default for Projector {
    fn default() -> Self {
        Self { parts: Parts::of_records(None, true), keeps_everything: true }
    }
}

impl Projector {
    pub fn new(projection: &Projection, fields: &[Field]) -> Result<Self, QueryError> {
        let find = |names: &[String]| {
            QueryError::check_limit("properties in a query", names.len(), meander_feature::limits::FIELDS)?;
            names.iter().map(|name| find_field(fields, name)).collect::<Result<Vec<_>, _>>()
        };
        let fields = projection.properties.as_deref().map(find).transpose()?;
        let parts = Parts::of_records(fields.as_deref(), !projection.omit_geometry);
        Ok(Self { parts, keeps_everything: *projection == Projection::default() })
    }

    /// Also leaves out the fields at these positions, which are in order, and closes the gaps.
    pub fn without(self, dropped: &[u32]) -> Self {
        Self { parts: self.parts.without(dropped), keeps_everything: self.keeps_everything && dropped.is_empty() }
    }

    /// Whether records pass through unchanged.
    #[inline]
    pub fn keeps_everything(&self) -> bool {
        self.keeps_everything
    }

    /// The parts of a block that it keeps.
    #[inline]
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    pub fn keeps_geometry(&self) -> bool {
        self.parts.contains(Part::GEOMETRY)
    }

    pub fn keeps(&self, field: u32) -> bool {
        self.parts.number(field).is_some()
    }

    /// Appends what is kept of `record` to `out`.
    #[inline]
    pub fn write(&self, record: &Record<'_>, out: &mut Vec<u8>) -> Result<(), FeatureError> {
        if self.keeps_everything {
            out.extend_from_slice(record.bytes());
            return Ok(());
        }
        let written = record.encode_part(out, self.keeps_geometry(), |field| self.parts.number(field));
        written.map_err(|cause| FeatureError::new(record, cause))
    }
}

#[cfg(test)]
mod tests {
    use meander_feature::{FieldType, Value};

    use super::*;

    #[test]
    fn only_what_is_asked_for_is_kept() {
        let fields = ["a", "b", "c"].map(|name| Field { name: name.into(), field_type: FieldType::Integer });
        let properties = [0, 1, 2].map(|field| (field, Value::Integer(field.into())));
        let [mut whole, mut expected, mut found] = Default::default();
        Record::encode(&mut whole, &"x".into(), b"wkb", &properties);
        Record::encode(&mut expected, &"x".into(), &[], &[properties[0].clone(), properties[2].clone()]);
        let projection = Projection { properties: Some(vec!["c".into(), "a".into()]), omit_geometry: true };
        Projector::new(&projection, &fields).unwrap().write(&Record::read(&whole).unwrap(), &mut found).unwrap();
        assert_eq!(found, expected);
    }
}
