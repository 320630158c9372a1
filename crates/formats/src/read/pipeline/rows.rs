//! What happens to a row whatever its format: its geometry is checked and reprojected, it gets an id, its values widen
//! the fields, and it goes to the sink or to the rejects.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::BufRead;

use meander_feature::{FieldType, Id, Value, limits};
use meander_geometry::wkb::{self, Normal};
use serde_json::json;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::column_types::ColumnTypes;
use super::fields::Fields;
use super::prescan::Plan;
use crate::error::{Error, Result, listed, quoted};
use crate::read::options::{Ids, Place, ReadOptions, Row, Summary};
use crate::read::source::SourceInfo;

pub type Properties<'a> = Vec<(u32, Value<'a>)>;

/// Empties a list so that it can borrow from the next row. The allocation is kept.
pub fn recycle<'b>(mut properties: Properties<'_>) -> Properties<'b> {
    properties.clear();
    properties.into_iter().map(|(position, _)| (position, Value::Null)).collect()
}

/// A row as a reader parsed it.
pub struct Parsed<'a, 'b> {
    pub number: u64,
    /// The format's own id, or null.
    pub id: Value<'a>,
    /// Any WKB or EWKB, or no bytes.
    pub geometry: &'b [u8],
    pub properties: &'b mut Properties<'a>,
    /// The row as the file spells it, if the file is text.
    pub text: Option<&'b [u8]>,
}

pub type Reject<'a> = dyn FnMut(u64, Error, &dyn Fn() -> serde_json::Value) -> Result<()> + 'a;

/// Takes one source's rows.
pub struct Rows<'a> {
    pub options: &'a ReadOptions,
    pub columns: &'a ColumnTypes,
    pub fields: &'a mut Fields,
    pub(super) notices: &'a mut Vec<String>,
    pub(super) reject: &'a mut Reject<'a>,
    pub(super) sink: &'a mut dyn FnMut(Row<'_>) -> bool,
    pub(super) summary: &'a mut Summary,
    /// The content hashes in use, so that two copies of one file get different ids.
    pub(super) hashes: &'a mut HashSet<u64>,
    pub(super) about: &'a SourceInfo,
    pub(super) plan: &'a Plan,
    pub(super) file: u32,
    pub(super) start: u64,
    pub(super) generate_ids: bool,
    /// The fields that `--id` may mean, the one that matches its letter case first.
    pub(super) id_fields: Vec<u32>,
    pub(super) fields_checked: usize,
    /// How many rows have come, good or bad. Unlike a line number it is unique in any file.
    pub(super) index: u64,
    pub(super) generated: String,
    pub(super) reprojected: wkb::Builder,
    pub(super) warned: bool,
    /// Whether some row lacked the id column that the collection remembers.
    pub(super) lacks_id: bool,
    pub(super) folder_values: Properties<'static>,
}

/// `~`, eight letters or digits, and `-`.
const PREFIX: usize = 10;

impl Rows<'_> {
    /// Registers the columns of a table, and fails at once if `--id` names none of them.
    pub fn table<'n>(&mut self, columns: impl IntoIterator<Item = (&'n str, FieldType)>) -> Result<Vec<u32>> {
        let columns: Vec<_> = columns.into_iter().collect();
        if let Some(id) = &self.options.id
            && !columns.iter().any(|(name, _)| name.eq_ignore_ascii_case(id))
            && !self.about.folder_columns.iter().any(|column| column.name.eq_ignore_ascii_case(id))
            && !self.means_own_id(id)
            && !self.options.id_is_remembered
        {
            let names = self.about.id_column.as_deref().into_iter().chain(columns.iter().map(|(name, _)| *name));
            let advice = format!("Give --id one of its columns: {}.", listed(names));
            return Err(Error::new(format!("it has no column {}", quoted(id))).advise(advice));
        }
        columns.into_iter().map(|(name, declared)| self.fields.position(name, declared)).collect()
    }

    pub fn advance(&self, done: u64, total: u64) {
        self.options.progress.reach(self.start + self.about.share(done, total));
    }

    /// Says something about the source, once however many passes there are.
    pub fn notice(&mut self, text: impl std::fmt::Display) {
        let notice = format!("{}: {text}", self.about.name);
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    /// Sets aside a row that could not be parsed, or fails.
    pub fn reject(&mut self, number: u64, reason: Error, text: Option<&[u8]>) -> Result<()> {
        self.index += 1;
        self.summary.rejected += 1;
        (self.reject)(number, reason, &|| json!(text.map(|text| String::from_utf8_lossy(text.trim_ascii()))))
    }

    /// Sets aside a row of which some part could be parsed, or fails.
    pub fn reject_parsed(&mut self, row: &Parsed<'_, '_>, reason: Error) -> Result<()> {
        if row.text.is_some() {
            return self.reject(row.number, reason, row.text);
        }
        self.index += 1;
        self.summary.rejected += 1;
        let fields = self.fields.all();
        (self.reject)(row.number, reason, &|| {
            let named = |(position, value): &(u32, Value<'_>)| (fields[*position as usize].name.clone(), plain(value));
            let properties: serde_json::Map<_, _> = row.properties.iter().map(named).collect();
            let wkb = hex::encode(row.geometry);
            json!({"id": plain(&row.id), "properties": properties, "wkb": wkb})
        })
    }

    pub fn push(&mut self, mut row: Parsed<'_, '_>) -> Result<()> {
        if !self.about.folder_columns.is_empty() {
            self.add_folder_columns(row.properties)?;
        }
        if !self.options.types.is_empty()
            && let Err(reason) = self.fields.convert(row.properties, self.options)
        {
            return self.reject_parsed(&row, reason);
        }
        if self.about.id_column.is_some() && self.options.id.is_some() || self.generate_ids {
            self.keep_own_id(&mut row)?;
        }
        let checked = self.geometry(&row).and_then(|geometry| Ok((geometry, self.given_id(&row.id, row.properties)?)));
        let (geometry, id) = match checked {
            Ok(checked) => checked,
            Err(reason) => return self.reject_parsed(&row, reason),
        };
        self.index += 1;
        let id = match id {
            Some(id) => id,
            None => {
                self.generate_id()?;
                Id::Text(Cow::Borrowed(&self.generated))
            }
        };
        self.fields.observe(row.properties);
        self.summary.rows += 1;
        let Normal { bytes, bounds, .. } = geometry;
        self.summary.bounds = self.summary.bounds.union(&bounds);
        let geometry = if self.plan.reprojection.is_some() { self.reprojected.bytes() } else { &bytes };
        let place = Place { file: self.file, number: row.number };
        let go_on = (self.sink)(Row { id, geometry, bounds, properties: row.properties, place });
        if go_on { Ok(()) } else { Err(Error::new("the reading was stopped")) }
    }

    /// A column of the file itself comes before that of a folder.
    fn add_folder_columns(&mut self, properties: &mut Properties<'_>) -> Result<()> {
        for column in self.about.folder_columns.iter().rev().skip(self.folder_values.len()) {
            let value = column.value(self.fields.asked(&column.name).or(self.fields.held(&column.name)));
            self.folder_values.push((self.fields.position(&column.name, column.field_type)?, value));
        }
        for (position, value) in &self.folder_values {
            if properties.iter().all(|(other, _)| other != position) {
                properties.push((*position, value.clone()));
            }
        }
        Ok(())
    }

    /// With a reprojection, the bytes are in `self.reprojected`.
    fn geometry<'g>(&mut self, row: &Parsed<'_, 'g>) -> Result<Normal<'g>> {
        let size = row.geometry.len() + row.properties.iter().map(|(_, value)| size_of_value(value)).sum::<usize>();
        if size + limits::ID_BYTES + 32 > limits::FEATURE_BYTES {
            let cause =
                format!("the feature takes {} MiB, over the limit of {}", size >> 20, limits::FEATURE_BYTES >> 20);
            return Err(Error::new(cause).advise("Split or simplify it."));
        }
        let mut geometry = wkb::normalise(row.geometry)?;
        if let Some(doubt) = self.plan.check(&geometry, &self.about.claim)?
            && !std::mem::replace(&mut self.warned, true)
        {
            self.notice(format!("{} {}: {doubt}", self.about.unit, row.number));
        }
        if let Some(reprojection) = &self.plan.reprojection {
            geometry.bounds = reprojection.geometry(&geometry.bytes, &mut self.reprojected)?;
        }
        Ok(geometry)
    }

    fn means_own_id(&self, name: &str) -> bool {
        self.about.id_column.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name) || name == "id")
    }

    fn id_property<'p, 'v>(&mut self, name: &str, properties: &'p [(u32, Value<'v>)]) -> Option<&'p Value<'v>> {
        for (position, field) in self.fields.all().iter().enumerate().skip(self.fields_checked) {
            if field.name.eq_ignore_ascii_case(name) {
                self.id_fields.insert(if field.name == name { 0 } else { self.id_fields.len() }, position as u32);
            }
        }
        self.fields_checked = self.fields.all().len();
        let find = |wanted: &u32| properties.iter().find(|(position, _)| position == wanted);
        self.id_fields.iter().find_map(find).map(|(_, value)| value)
    }

    /// `None` if the id is to be generated.
    fn given_id<'p>(&mut self, own: &'p Value<'_>, properties: &'p [(u32, Value<'_>)]) -> Result<Option<Id<'p>>> {
        if self.generate_ids {
            return Ok(None);
        }
        let Some(name) = &self.options.id else { return self.own_id(own) };
        let found = self.id_property(name, properties);
        let value = found.or_else(|| self.means_own_id(name).then_some(own));
        if let Some(id) = value.map(to_id).transpose()?.flatten() {
            self.summary.ids = Ids::Explicit;
            return Ok(Some(id));
        }
        // An export has its ids in `_id`, also for features that were written without the column.
        let is_export = *own != Value::Null && self.about.id_column.as_ref().is_some_and(|own| own.starts_with('_'));
        if self.options.id_is_remembered && (found.is_none() || is_export) {
            if !std::mem::replace(&mut self.lacks_id, true) {
                let instead = if *own == Value::Null { "get new ids" } else { "keep the file's own ids" };
                self.notice(format!("rows without the collection's id column, {}, {instead}.", quoted(name)));
            }
            return self.own_id(own);
        }
        let names = properties.iter().map(|(position, _)| &self.fields.all()[*position as usize].name);
        let advice = format!("Give --id a property that every row has. This one has {}.", listed(names));
        Err(Error::new(format!("the id {} is missing or empty", quoted(name))).advise(advice))
    }

    fn own_id<'p>(&mut self, own: &'p Value<'_>) -> Result<Option<Id<'p>>> {
        let id = to_id(own)?;
        if id.is_some() && self.summary.ids == Ids::Generated {
            self.summary.ids = Ids::Implicit;
        }
        Ok(id)
    }

    /// An id that something else replaces becomes a property, unless it only numbers the rows or says nothing new.
    fn keep_own_id<'v>(&mut self, row: &mut Parsed<'v, '_>) -> Result<()> {
        let Some(name) = self.about.id_column.as_deref().filter(|_| row.id != Value::Null) else { return Ok(()) };
        let replaced = self.generate_ids
            || name.starts_with('_') && self.given_id(&row.id, row.properties).ok() != to_id(&row.id).ok();
        if replaced {
            let position = self.fields.position(name, FieldType::Null)?;
            if row.properties.iter().all(|(other, _)| *other != position) {
                row.properties.push((position, row.id.clone()));
            }
        }
        Ok(())
    }

    fn generate_id(&mut self) -> Result<()> {
        if self.generated.is_empty() {
            let mut hash = match self.plan.hash.get() {
                Some(hash) => *hash,
                None => content_hash(self.about).inspect(|hash| _ = self.plan.hash.set(*hash))?,
            };
            while !self.hashes.insert(hash) {
                hash = xxh3_64(&hash.to_le_bytes());
            }
            let digits =
                (0..PREFIX as u32 - 2).filter_map(|at| char::from_digit((hash / 36u64.pow(at) % 36) as u32, 36));
            self.generated = format!("~{}-", digits.collect::<String>());
        }
        self.generated.truncate(PREFIX);
        self.generated.push_str(itoa::Buffer::new().format(self.index));
        Ok(())
    }
}

fn content_hash(about: &SourceInfo) -> Result<u64> {
    let mut hasher = Xxh3::new();
    hasher.update(about.layer.as_bytes());
    for blob in &about.content {
        let mut reader = blob.buffered()?;
        while let bytes @ [_, ..] = reader.fill_buf()? {
            hasher.update(bytes);
            let used = bytes.len();
            reader.consume(used);
        }
    }
    Ok(hasher.digest())
}

pub fn to_id<'a>(value: &'a Value<'_>) -> Result<Option<Id<'a>>> {
    let text = match value {
        Value::Null => return Ok(None),
        Value::Integer(number) => return Ok(Some(Id::Integer(*number))),
        Value::Float(number) if number.fract() == 0.0 && number.abs() <= 2f64.powi(53) => {
            return Ok(Some(Id::Integer(*number as i64)));
        }
        Value::Float(number) if number.is_nan() => return Ok(None),
        Value::Float(number) => number.to_string().into(),
        Value::Boolean(flag) => flag.to_string().into(),
        Value::Bytes(bytes) => hex::encode(bytes).into(),
        Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Timestamp(text) | Value::Json(text) => {
            Cow::Borrowed(&**text)
        }
    };
    if text.len() > limits::ID_BYTES {
        let cause = format!("the id {} is longer than {} bytes", quoted(&text), limits::ID_BYTES);
        return Err(Error::new(cause).advise("Choose another column with --id."));
    }
    Ok((!text.is_empty()).then_some(Id::Text(text)))
}

/// No less than what a value takes in a record.
fn size_of_value(value: &Value<'_>) -> usize {
    16 + match value {
        Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Timestamp(text) | Value::Json(text) => {
            text.len()
        }
        Value::Bytes(bytes) => bytes.len(),
        _ => 0,
    }
}

fn plain(value: &Value<'_>) -> serde_json::Value {
    let mut json = Vec::new();
    crate::write::json::value(&mut json, value);
    serde_json::from_slice(&json).unwrap_or_default()
}
