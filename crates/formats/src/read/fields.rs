//! The fields of an input, which grow as rows name them.

use std::collections::HashMap;

use meander_space::{Field, FieldType, Value, limits};

use super::Existing;
use crate::error::{Error, Result, quoted};

pub struct Fields {
    fields: Vec<Field>,
    /// Whether a field's type is only what a header declared. Values overrule that.
    declared: Vec<bool>,
    positions: HashMap<String, u32>,
    existing: HashMap<String, FieldType>,
}

impl Fields {
    pub fn new(existing: Option<&Existing>) -> Self {
        let existing = existing.iter().flat_map(|existing| &existing.fields);
        let existing = existing.map(|field| (field.name.clone(), field.field_type)).collect();
        Self { fields: Vec::new(), declared: Vec::new(), positions: HashMap::new(), existing }
    }

    pub fn all(&self) -> &[Field] {
        &self.fields
    }

    /// The type that the existing collection gives a field.
    pub fn held(&self, name: &str) -> Option<FieldType> {
        self.existing.get(name).copied()
    }

    /// A field's position. `declared` is its type for as long as no row has a value in it.
    pub fn position(&mut self, name: &str, declared: FieldType) -> Result<u32> {
        if let Some(position) = self.positions.get(name) {
            return Ok(*position);
        }
        if name.len() > limits::FIELD_NAME_BYTES {
            let cause = format!("the name {} is longer than {} bytes", quoted(name), limits::FIELD_NAME_BYTES);
            return Err(Error::new(cause).advise("Shorten it."));
        }
        if self.fields.len() == limits::FIELDS {
            let cause = format!("{} is one more than the {} fields allowed", quoted(name), limits::FIELDS);
            return Err(Error::new(cause).advise("Gather the rare properties into one JSON object."));
        }
        let (position, held) = (self.fields.len() as u32, self.held(name));
        let field_type = if held.is_some_and(|held| held != FieldType::Null) { FieldType::Null } else { declared };
        self.fields.push(Field { name: name.into(), field_type });
        self.declared.push(field_type != FieldType::Json);
        self.positions.insert(name.into(), position);
        Ok(position)
    }

    /// Widens the fields to hold a row's values.
    #[inline]
    pub fn observe(&mut self, properties: &[(u32, Value<'_>)]) {
        for (position, value) in properties.iter().filter(|(_, value)| !matches!(value, Value::Null)) {
            let (held, seen) = (&mut self.fields[*position as usize].field_type, value.field_type());
            if std::mem::take(&mut self.declared[*position as usize]) {
                *held = seen;
            } else if *held != seen {
                *held = held.widen(seen).unwrap_or(FieldType::Json);
            }
        }
    }
}
