//! Which of a collection's properties are indexed, and which is its time. Each node builds the indexes of its own files.

use std::collections::BTreeSet;

use meander_feature::{Field, FieldType, limits};
use serde::{Deserialize, Serialize};

use crate::ClusterError;

/// Properties are named, so one can be indexed before any feature has it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Indexes {
    pub properties: BTreeSet<String>,
    /// What OGC API's `datetime` tests.
    pub time: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexChange {
    Add,
    /// Also makes the property the collection's time.
    AddAsTime,
    Drop,
}

impl Indexes {
    /// The time is indexed too.
    pub fn new(properties: impl IntoIterator<Item = String>, time: Option<String>) -> Self {
        Self { properties: properties.into_iter().chain(time.clone()).collect(), time }
    }

    pub fn is_empty(&self) -> bool {
        self.properties.is_empty() && self.time.is_none()
    }

    /// The positions of those of `fields` that are indexed.
    pub fn positions(&self, fields: &[Field]) -> Vec<u32> {
        let indexed = (0..).zip(fields).filter(|(_, field)| self.properties.contains(&field.name));
        indexed.map(|(position, _)| position).collect()
    }

    pub(crate) fn check(&self) -> Result<(), ClusterError> {
        if self.properties.len() > limits::INDEXES {
            return Err(ClusterError::invalid(format!("a collection can have at most {} indexes", limits::INDEXES)));
        }
        if self.properties.iter().chain(&self.time).any(|name| name.len() > limits::FIELD_NAME_BYTES) {
            return Err(ClusterError::invalid(format!("a property's name is over {} bytes", limits::FIELD_NAME_BYTES)));
        }
        Ok(())
    }

    /// Refuses an index of bytes, and a time that is not one. Properties that are not among `fields` pass.
    pub fn check_types(&self, fields: &[Field]) -> Result<(), ClusterError> {
        match fields.iter().find(|own| own.field_type == FieldType::Bytes && self.properties.contains(&own.name)) {
            Some(Field { name, .. }) => Err(ClusterError::invalid(format!(
                "{name:?} holds bytes, which no filter compares, so it needs no index"
            ))),
            None => self.check_time(fields),
        }
    }

    pub(crate) fn check_time(&self, fields: &[Field]) -> Result<(), ClusterError> {
        let holds_times =
            |own: &Field| matches!(own.field_type, FieldType::Null | FieldType::Date | FieldType::Timestamp);
        match fields.iter().find(|own| self.time.as_ref() == Some(&own.name) && !holds_times(own)) {
            Some(Field { name, field_type }) => Err(ClusterError::invalid(format!(
                "{name:?} cannot be the collection's time: it holds {field_type} values, not dates or timestamps\n  \
                 To read them as such, load with --type."
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn change(&mut self, property: String, change: IndexChange) -> Result<(), ClusterError> {
        if change == IndexChange::AddAsTime {
            self.time = Some(property.clone());
        }
        match change {
            IndexChange::Add | IndexChange::AddAsTime => self.properties.insert(property),
            IndexChange::Drop => self.properties.remove(&property),
        };
        self.check()
    }

    /// With those of a collection that is being replaced.
    pub(crate) fn inheriting(mut self, replaced: Option<&Self>) -> Result<Self, ClusterError> {
        if let Some(replaced) = replaced {
            self.properties.extend(replaced.properties.iter().cloned());
            self.time = self.time.or(replaced.time.clone());
        }
        self.check().map(|()| self)
    }
}
