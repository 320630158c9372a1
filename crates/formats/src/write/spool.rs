//! Holds an export's records in a temporary file, and learns from them what a binary format's header must say.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};

use meander_feature::{Field, FieldType, Id, Record, Value};
use meander_geometry::wkb::{Geometry, Kind};
use meander_geometry::{Crs, Rect};

use super::feature::{Feature, unknown_field};
use crate::error::Result;
use crate::read::files::blob::no_room;
use crate::table::{self, Notes, unused_name};
use crate::time::{self, Ending};

/// A column of the table: the id, a field or the distance.
#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub field_type: FieldType,
    pub clock: TimeEncoding,
}

/// Whether a column's dates or times can be held as counts, with no offset lost.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeEncoding {
    Unseen,
    Counted { utc: bool, needs_nanos: bool, fits_nanos: bool },
    Text,
}

impl TimeEncoding {
    fn see(&mut self, text: &str) {
        let Some((nanos, utc)) = time::count(text) else { return *self = Self::Text };
        let (needs, fits) = (nanos % 1000 != 0, i64::try_from(nanos).is_ok());
        *self = match *self {
            Self::Unseen => Self::Counted { utc, needs_nanos: needs, fits_nanos: fits },
            Self::Counted { utc: same, needs_nanos, fits_nanos } if same == utc => {
                Self::Counted { utc, needs_nanos: needs_nanos || needs, fits_nanos: fits_nanos && fits }
            }
            _ => Self::Text,
        };
        if matches!(self, Self::Counted { needs_nanos: true, fits_nanos: false, .. }) {
            *self = Self::Text;
        }
    }
}

/// What the geometries have in common.
pub struct Shapes {
    pub count: u64,
    pub bounds: Rect,
    /// Each type, with whether it has z.
    pub kinds: BTreeSet<(Kind, bool)>,
    pub has_m: bool,
    /// Whether some feature has no place.
    pub has_empty: bool,
}

pub struct Spool {
    file: BufWriter<File>,
    fields: Vec<Field>,
    clocks: Vec<TimeEncoding>,
    /// For each field that has had a time: how all of them end, if they end alike.
    endings: BTreeMap<u32, Option<Ending>>,
    has_text_ids: bool,
    distances: bool,
    pub shapes: Shapes,
}

/// One feature, with a value for every column.
pub struct Row<'a> {
    pub values: &'a [Value<'a>],
    pub geometry: &'a [u8],
}

pub fn temporary() -> Result<BufWriter<File>> {
    Ok(BufWriter::with_capacity(256 << 10, tempfile::tempfile().map_err(no_room)?))
}

/// Copies out all that was written to a [`temporary`] file.
pub fn pass_on(mut file: BufWriter<File>, mut out: impl Write) -> Result<()> {
    file.rewind().map_err(no_room)?;
    Ok(std::io::copy(file.get_mut(), &mut out).map(drop)?)
}

impl Spool {
    pub fn new(fields: &[Field], distances: bool) -> Result<Self> {
        let shapes = Shapes { count: 0, bounds: Rect::EMPTY, kinds: BTreeSet::new(), has_m: false, has_empty: false };
        let file = temporary()?;
        let (fields, clocks) = (fields.to_vec(), vec![TimeEncoding::Unseen; fields.len()]);
        Ok(Self { file, fields, clocks, has_text_ids: false, distances, shapes, endings: BTreeMap::new() })
    }

    pub fn write(&mut self, fields: &[Field], feature: &Feature<'_>) -> Result<()> {
        self.fields.extend(fields.iter().skip(self.clocks.len()).cloned());
        self.clocks.resize(self.fields.len(), TimeEncoding::Unseen);
        self.has_text_ids |= matches!(feature.record.id(), Id::Text(_));
        for property in feature.record.properties() {
            let (position, value) = property?;
            let held = &mut self.fields.get_mut(position as usize).ok_or_else(unknown_field)?.field_type;
            *held = held.widen(value.field_type()).unwrap_or(FieldType::Json);
            if let Value::Date(text) | Value::Time(text) | Value::Timestamp(text) = &value {
                self.clocks[position as usize].see(text);
                self.endings
                    .entry(position)
                    .or_insert_with(|| Some(Ending::of(text)))
                    .take_if(|shared| !shared.fits(text));
            }
        }
        let (geometry, shapes) = (Geometry::read(feature.geometry)?, &mut self.shapes);
        let bounds = geometry.map_or(Rect::EMPTY, |geometry| geometry.bounds());
        shapes.count += 1;
        shapes.bounds = shapes.bounds.union(&bounds);
        shapes.has_empty |= bounds.is_empty();
        if let Some(geometry) = geometry {
            shapes.kinds.insert((geometry.kind(), geometry.dimensions().has_z()));
            shapes.has_m |= geometry.dimensions().has_m();
        }
        // A geometry that was not reprojected is in the record already.
        let image = if std::ptr::eq(feature.geometry, feature.record.geometry()) { &[] } else { feature.geometry };
        let sizes = [feature.record.bytes().len() as u64, image.len() as u64];
        let header = [sizes[0], sizes[1], feature.distance.unwrap_or(f64::NAN).to_bits()].map(u64::to_le_bytes);
        let parts = [header.as_flattened(), feature.record.bytes(), image];
        parts.iter().try_for_each(|part| self.file.write_all(part)).map_err(no_room)
    }

    /// The id, the fields, and the distance if there is one.
    pub fn columns(&self) -> Vec<Column> {
        let added = |name, field_type| Column { name: self.unused_name(name), field_type, clock: TimeEncoding::Unseen };
        let id = added(table::ID, if self.has_text_ids { FieldType::Text } else { FieldType::Integer });
        let column = |(field, clock): (&Field, &TimeEncoding)| Column {
            name: field.name.clone(),
            field_type: field.field_type,
            clock: *clock,
        };
        let fields = self.fields.iter().zip(&self.clocks).map(column);
        [id].into_iter().chain(fields).chain(self.distances.then(|| added(table::DISTANCE, FieldType::Float))).collect()
    }

    pub fn unused_name(&self, name: &str) -> String {
        unused_name(name, &self.fields)
    }

    /// [`Notes`] as JSON. `is_text` tells which columns the format holds as plain text.
    pub fn notes(&self, crs: &Crs, is_text: impl Fn(&Column) -> bool) -> String {
        let is_disguised = |column: &Column| column.field_type != FieldType::Text && is_text(column);
        let types = self.columns().into_iter().filter(is_disguised).map(|column| (column.name, column.field_type));
        let named = |(position, ending): (&u32, &Option<Ending>)| {
            Some((self.fields[*position as usize].name.clone(), ending.clone()?))
        };
        let endings = self.endings.iter().filter_map(named).collect();
        serde_json::json!(Notes { crs: Some(crs.clone()), types: types.collect(), endings }).to_string()
    }

    /// Goes through the features in the order that they came.
    pub fn each(&mut self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        self.file.rewind().map_err(no_room)?;
        let (mut reader, mut bytes) = (BufReader::with_capacity(256 << 10, self.file.get_ref()), Vec::new());
        for _ in 0..self.shapes.count {
            let mut header = [[0; 8]; 3];
            reader.read_exact(header.as_flattened_mut())?;
            let [record_size, image_size, distance] = header.map(u64::from_le_bytes);
            bytes.resize((record_size + image_size) as usize, 0);
            reader.read_exact(&mut bytes)?;
            let (record, image) = bytes.split_at(record_size as usize);
            let record = Record::read(record)?;
            let mut values = vec![Value::Null; 1 + self.fields.len()];
            values[0] = match record.id() {
                Id::Integer(number) if self.has_text_ids => Value::Text(number.to_string().into()),
                Id::Integer(number) => Value::Integer(number),
                Id::Text(text) => Value::Text(text),
            };
            for property in record.properties() {
                let (position, value) = property?;
                values[1 + position as usize] = value;
            }
            values.extend(self.distances.then_some(Value::Float(f64::from_bits(distance))));
            visit(Row { values: &values, geometry: if image.is_empty() { record.geometry() } else { image } })?;
        }
        Ok(())
    }
}

/// A value in a column of text or of JSON.
pub fn as_text<'a>(value: &'a Value<'_>, column: FieldType, scratch: &'a mut Vec<u8>) -> Option<&'a str> {
    match value {
        Value::Null => None,
        Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Timestamp(text)
            if column != FieldType::Json =>
        {
            Some(text)
        }
        _ => {
            scratch.clear();
            super::json::value(scratch, value);
            str::from_utf8(scratch).ok()
        }
    }
}

/// A value as people would write it. Bytes are in hexadecimal.
pub fn plain_text<'a>(value: &'a Value<'_>) -> Option<Cow<'a, str>> {
    Some(match value {
        Value::Null => return None,
        Value::Boolean(flag) => flag.to_string().into(),
        Value::Integer(number) => number.to_string().into(),
        Value::Float(number) => format!("{number:?}").into(),
        Value::Bytes(bytes) => hex::encode(bytes).into(),
        Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Timestamp(text) | Value::Json(text) => {
            Cow::Borrowed(&**text)
        }
    })
}

pub fn as_float(value: &Value<'_>) -> Option<f64> {
    match value {
        Value::Float(number) => Some(*number),
        Value::Integer(number) => Some(*number as f64),
        _ => None,
    }
}
