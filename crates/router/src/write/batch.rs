//! A batch of puts and deletes, checked as it is put together.

use std::collections::HashMap;
use std::ops::Range;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use meander_catalog::{ClusterError, TimesSeen};
use meander_feature::{Field, Id, Record, Value, limits};
use meander_geometry::wkb;

use super::Target;
use crate::Error;

/// Puts and deletes to send together. Of two for one id, the later wins.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    /// What the records' properties refer to. A name comes once for each type that it has here.
    pub(crate) fields: Vec<Field>,
    positions: HashMap<String, Vec<u32>>,
    pub(crate) text_ids: bool,
    pub(crate) times: TimesSeen,
    pub(crate) records: Vec<u8>,
    /// Where each id's record is; none for a delete.
    pub(crate) by_id: HashMap<Id<'static>, Option<Range<usize>>>,
}

impl Writes {
    /// What the records' properties refer to.
    #[doc(hidden)]
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// Each id's record, or nothing for a delete.
    #[doc(hidden)]
    pub fn records(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.by_id.values().map(|span| span.clone().map(|span| &self.records[span]))
    }

    /// The same with each id.
    pub(super) fn targets(&self) -> Vec<Target<'_>> {
        self.by_id.iter().map(|(id, span)| (id.borrowed(), span.clone().map(|span| &self.records[span]))).collect()
    }

    /// Inserts a feature, or replaces the one with its id. `geometry` is any WKB, or no bytes for none.
    pub fn put<'a>(
        &mut self,
        id: impl Into<Id<'a>>,
        geometry: &[u8],
        properties: impl IntoIterator<Item = (&'a str, Value<'a>)>,
    ) -> Result<(), Error> {
        let id = id.into();
        let refuse = |why: String| refusal(&id, why);
        let geometry = wkb::normalise(geometry).map_err(|error| refuse(error.to_string()))?;
        let properties: Vec<(&str, Value<'_>)> = properties.into_iter().collect();
        let mut names: Vec<&str> = properties.iter().map(|(name, _)| *name).collect();
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(refuse(format!("property {:?} comes twice", pair[0])).into());
        }
        properties.iter().try_for_each(|(name, value)| Self::check_value(&id, name, value))?;
        let properties: Vec<_> =
            properties.into_iter().map(|(name, value)| (self.position(name, &value), value)).collect();
        self.put_checked(&id, &geometry.bytes, &properties)
    }

    /// Deletes the feature with this id, if there is one.
    pub fn delete<'a>(&mut self, id: impl Into<Id<'a>>) {
        self.by_id.insert(id.into().into_owned(), None);
    }

    /// How many ids it writes to.
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// The volume of what it puts.
    pub fn bytes(&self) -> usize {
        self.records.len()
    }

    /// For features whose fields are known beforehand, to be added with [`Writes::put_checked`].
    #[doc(hidden)]
    pub fn with_fields(fields: Vec<Field>) -> Self {
        Self { fields, ..Self::default() }
    }

    /// Adds a feature whose geometry is in the stored form, and whose properties fit their fields.
    #[doc(hidden)]
    pub fn put_checked(&mut self, id: &Id<'_>, geometry: &[u8], properties: &[(u32, Value<'_>)]) -> Result<(), Error> {
        let start = self.records.len();
        Record::encode(&mut self.records, id, geometry, properties);
        Self::check_limits(id, self.records.len() - start).inspect_err(|_| self.records.truncate(start))?;
        self.text_ids |= matches!(id, Id::Text(_));
        self.times.see(properties);
        self.by_id.insert(id.clone().into_owned(), Some(start..self.records.len()));
        Ok(())
    }

    /// Refuses a feature whose id, or whose record of so many bytes, is too large.
    #[doc(hidden)]
    #[inline]
    pub fn check_limits(id: &Id<'_>, bytes: usize) -> Result<(), Error> {
        let why = match id {
            Id::Text(text) if text.len() > limits::ID_BYTES => {
                format!("an id is over the limit of {} bytes", limits::ID_BYTES)
            }
            _ if bytes > limits::FEATURE_BYTES => {
                format!("feature {id} is over the limit of {} MiB", limits::FEATURE_BYTES >> 20)
            }
            _ => return Ok(()),
        };
        Err(ClusterError::invalid(why).into())
    }

    /// Refuses text that is not what its type says.
    #[doc(hidden)]
    pub fn check_value(id: &Id<'_>, name: &str, value: &Value<'_>) -> Result<(), Error> {
        if is_well_formed(value) {
            return Ok(());
        }
        Err(refusal(id, format!("property {name:?} is not a valid {}", value.field_type())).into())
    }

    fn position(&mut self, name: &str, value: &Value<'_>) -> u32 {
        let field_type = value.field_type();
        let mut known = self.positions.get(name).into_iter().flatten().copied();
        known.find(|position| self.fields[*position as usize].field_type == field_type).unwrap_or_else(|| {
            let position = self.fields.len() as u32;
            self.fields.push(Field { name: name.into(), field_type });
            self.positions.entry(name.into()).or_default().push(position);
            position
        })
    }
}

fn refusal(id: &Id<'_>, why: String) -> ClusterError {
    ClusterError::invalid(format!("feature {}: {why}", id.to_string().chars().take(80).collect::<String>()))
}

/// Exports and filters rely on text being what its type says.
pub(super) fn is_well_formed(value: &Value<'_>) -> bool {
    match value {
        Value::Json(text) => serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok(),
        Value::Date(text) => text.len() == 10 && text.parse::<NaiveDate>().is_ok(),
        Value::Time(text) => text.len() >= 8 && text.parse::<NaiveTime>().is_ok(),
        Value::Timestamp(text) => DateTime::parse_from_rfc3339(text).is_ok() || text.parse::<NaiveDateTime>().is_ok(),
        _ => true,
    }
}
