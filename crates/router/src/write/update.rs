//! A partial update, and checking it against a collection's fields.

use std::collections::HashSet;

use meander_catalog::{ClusterError, Collection};
use meander_feature::{Field, FieldType, Record, Value};
use meander_geometry::wkb;
use meander_query::find_field;
use meander_wire::internal::Patch;

use super::batch::is_well_formed;
use super::values::{from_text, retyped};
use crate::{Error, Router, Writes};

/// Changes to some of a feature's properties, or to its geometry. They are made together, and the rest stays.
///
/// Unlike a put it adds no field and changes no field's type, so a misspelt name or a wrong value is an error.
#[derive(Clone, Debug, Default)]
pub struct Update {
    values: Vec<(String, Given)>,
    amounts: Vec<(String, Given)>,
    geometry: Option<Vec<u8>>,
    pub(super) version: Option<String>,
    pub(super) key: Option<String>,
}

#[derive(Clone, Debug)]
enum Given {
    Value(Value<'static>),
    /// To be read as its field's type.
    Text(String),
}

impl Update {
    pub fn set(mut self, property: impl Into<String>, value: Value<'_>) -> Self {
        self.values.push((property.into(), Given::Value(value.into_owned())));
        self
    }

    /// Adds a number to a property. Null counts as 0.
    pub fn add(mut self, property: impl Into<String>, amount: Value<'_>) -> Self {
        self.amounts.push((property.into(), Given::Value(amount.into_owned())));
        self
    }

    /// Any WKB, or no bytes for no geometry.
    pub fn geometry(self, wkb: impl Into<Vec<u8>>) -> Self {
        Self { geometry: Some(wkb.into()), ..self }
    }

    /// For one id: fails as [`PreconditionFailed`](crate::ErrorKind::PreconditionFailed) unless it has this version.
    pub fn if_version(self, version: impl Into<String>) -> Self {
        Self { version: Some(version.into()), ..self }
    }

    /// Makes it safe to repeat a call that failed: a feature takes only one update with this key. It remembers its last
    /// 128 keys, for ten minutes. The retries within one call need no key.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// As `--set` does: no text is null.
    #[doc(hidden)]
    pub fn set_text(mut self, property: String, text: String) -> Self {
        self.values.push((property, if text.is_empty() { Given::Value(Value::Null) } else { Given::Text(text) }));
        self
    }

    #[doc(hidden)]
    pub fn add_text(mut self, property: String, text: String) -> Self {
        self.amounts.push((property, Given::Text(text)));
        self
    }

    /// Whether applying it twice would differ from applying it once.
    pub(super) fn must_not_repeat(&self) -> bool {
        !self.amounts.is_empty() || self.version.is_some() || self.key.is_some()
    }

    /// One put, of the values and then the amounts.
    fn check(&self, fields: &[Field]) -> Result<Writes, Error> {
        if self.values.is_empty() && self.amounts.is_empty() && self.geometry.is_none() {
            return Err(ClusterError::invalid("an update needs a value to set, a number to add or a geometry").into());
        }
        let (mut names, mut properties, mut writes) = (HashSet::new(), Vec::new(), Writes::default());
        for (at, (name, given)) in self.values.iter().chain(&self.amounts).enumerate() {
            if !names.insert(name) {
                return Err(ClusterError::invalid(format!("property {name:?} comes twice in the update")).into());
            }
            let value = given.for_field(&fields[find_field(fields, name)? as usize])?;
            let is_number = matches!(value, Value::Integer(_)) || matches!(value, Value::Float(own) if own.is_finite());
            if at >= self.values.len() && !is_number {
                return Err(ClusterError::invalid(format!(
                    "only a number can be added, and only to one: see {name:?}"
                ))
                .into());
            }
            properties.push((name.as_str(), value));
        }
        let unusable = |error| ClusterError::invalid(format!("the new geometry is unusable: {error}"));
        let geometry = wkb::normalise(self.geometry.as_deref().unwrap_or_default()).map_err(unusable)?;
        writes.put(0, &geometry.bytes, properties).map(|()| writes)
    }
}

impl Given {
    fn for_field(&self, &Field { ref name, field_type }: &Field) -> Result<Value<'static>, ClusterError> {
        let value = match self {
            Self::Value(value) => retyped(value.clone(), field_type),
            Self::Text(text) => retyped(from_text(text, field_type), field_type),
        };
        // A field of only nulls has no type yet, and large integers are integers to a user.
        let is_same = |wide| wide == field_type || field_type == FieldType::Null || wide == FieldType::LargeInteger;
        if field_type.widen(value.field_type()).is_some_and(is_same) && is_well_formed(&value) {
            return Ok(value);
        }
        let given = match self {
            Self::Text(text) => format!("{:?}", text.chars().take(80).collect::<String>()),
            Self::Value(_) => format!("the {} value that was given", value.field_type()),
        };
        Err(ClusterError::invalid(format!("property {name:?} holds {field_type} values, and {given} is not one")))
    }
}

impl Router {
    /// The update as nodes take it, and the record of what it sets. It fails as stale if the collection has been altered.
    pub(super) async fn patch(&self, held: &Collection, update: &Update) -> Result<(Patch, Vec<u8>), Error> {
        let check = || Ok::<_, Error>(update.check(&self.cluster.map().admit_names(held.altered, held.id)?.fields));
        let writes = match check()? {
            Ok(writes) => writes,
            // It is refused only by the cluster's own map, not by an old copy.
            Err(_) => {
                self.cluster.refresh(Default::default(), None).await.ok();
                check()??
            }
        };
        let (positions, given) = (self.with_fields(held, &writes).await?, Record::read(&writes.records)?);
        let mut values = Vec::new();
        for property in given.properties() {
            let (field, value) = property?;
            values.extend(positions.of(field).map(|field| (field, value.into_owned())));
        }
        let (additions, mut record) = (values.split_off(update.values.len()), Vec::new());
        Record::encode(&mut record, &given.id(), given.geometry(), &values);
        Ok((Patch { sets_geometry: update.geometry.is_some(), additions }, record))
    }
}
