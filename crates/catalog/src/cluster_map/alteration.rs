//! Renaming a collection, and renaming and dropping its fields. No stored feature changes.
//!
//! A stored feature refers to its fields by position, so a dropped field keeps its *stored position* for good. Nodes
//! leave its values out and close the gap in whatever they send, and open it again in whatever they are sent.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use meander_feature::{Field, FieldType, limits};
use serde::{Deserialize, Serialize};

use super::collection::check_name;
use crate::{ClusterError, Collection, Retention, Version};

/// Changes to a collection's names and retention, which are made all at once or not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alteration {
    pub name: Option<String>,
    /// From the old name to the new.
    pub renamed_fields: BTreeMap<String, String>,
    pub dropped_fields: Vec<String>,
    #[serde(default)]
    pub retention: Retention,
    /// The leader's time, in microseconds since 1970.
    #[serde(default)]
    pub micros: u64,
    /// Tells it from the same changes asked for a second time.
    pub request: Option<u64>,
}

impl Collection {
    /// The fields by their stored positions. A dropped one has a name that no query can give.
    pub fn stored_fields(&self) -> Cow<'_, [Field]> {
        let mut fields = Cow::Borrowed(&self.fields[..]);
        for position in &self.dropped {
            let name = "\0".repeat(limits::FIELD_NAME_BYTES + 1);
            fields.to_mut().insert(*position as usize, Field { name, field_type: FieldType::Null });
        }
        fields
    }

    /// The stored position of the field at a position in [`Collection::fields`].
    pub fn stored_position(&self, field: u32) -> u32 {
        self.dropped.iter().fold(field, |position, dropped| position.saturating_add((*dropped <= position).into()))
    }

    /// The stored positions of the fields that are indexed.
    pub fn indexed_positions(&self) -> Vec<u32> {
        self.indexes.positions(&self.fields).into_iter().map(|field| self.stored_position(field)).collect()
    }

    pub(crate) fn alter(&mut self, alteration: Alteration, now: Version) -> Result<(), ClusterError> {
        let Alteration { name, renamed_fields, dropped_fields, retention, micros, request } = alteration;
        if request.is_some() && request == self.altered_by {
            return Ok(());
        }
        if name.is_some() || !renamed_fields.is_empty() || !dropped_fields.is_empty() {
            self.altered = now;
        }
        dropped_fields.iter().try_for_each(|name| self.drop_field(name))?;
        self.rename_fields(&renamed_fields)?;
        if let Some(name) = name {
            check_name("collection", &name)?;
            self.name = name;
        }
        self.altered_by = request;
        self.retain(retention, now, micros)
    }

    fn position(&self, name: &str) -> Result<usize, ClusterError> {
        let missing = || ClusterError::not_found(format!("{:?} has no field {name:?}", self.name));
        self.fields.iter().position(|field| field.name == name).ok_or_else(missing)
    }

    fn drop_field(&mut self, name: &str) -> Result<(), ClusterError> {
        let position = self.position(name)?;
        self.sql.drop_column(name)?;
        self.dropped.push(self.stored_position(position as u32));
        self.dropped.sort_unstable();
        self.fields.remove(position);
        self.arrow_types.remove(name);
        self.indexes.properties.remove(name);
        self.indexes.time.take_if(|own| own == name);
        self.id_column.take_if(|own| own == name);
        Ok(())
    }

    fn rename_fields(&mut self, renamed: &BTreeMap<String, String>) -> Result<(), ClusterError> {
        for (old, new) in renamed {
            self.position(old)?;
            if new.is_empty() || new.len() > limits::FIELD_NAME_BYTES {
                let most = limits::FIELD_NAME_BYTES;
                return Err(ClusterError::invalid(format!("the new name of {old:?} must have 1 to {most} bytes")));
            }
        }
        let new_name = |name: &String| renamed.get(name).unwrap_or(name).clone();
        self.fields.iter_mut().for_each(|field| field.name = new_name(&field.name));
        let mut names = HashSet::<&String>::from_iter(&self.sql.geometry);
        if let Some(Field { name, .. }) = self.fields.iter().find(|field| !names.insert(&field.name)) {
            return Err(ClusterError::conflict(format!("{:?} already has a field {name:?}", self.name)));
        }
        self.arrow_types = self.arrow_types.iter().map(|(name, held)| (new_name(name), held.clone())).collect();
        self.indexes.properties = self.indexes.properties.iter().map(new_name).collect();
        self.indexes.time = self.indexes.time.as_ref().map(new_name);
        self.id_column = self.id_column.as_ref().map(new_name);
        self.sql.rename_columns(new_name);
        self.indexes.check_time(&self.fields)
    }
}
