//! CSV: the id, the fields, then the geometry as WKT.
//!
//! Exactly the text is quoted, and JSON has a space before it, so the reader gets each value's type back. Text that a
//! spreadsheet would run has an apostrophe before it.

use std::io::{BufWriter, Write};

use meander_feature::{Field, Id, Value};
use meander_geometry::wkt;

use super::feature::{Feature, unknown_field};
use super::flat_rows::FlatRows;
use super::json;
use crate::error::{Result, listed};
use crate::table::{self, unused_name};

pub struct Encoder {
    fields: Vec<Field>,
    distances: bool,
    started: bool,
    /// The fields that came too late for the header, and had a value.
    late: Vec<String>,
    cells: Vec<Vec<u8>>,
}

impl Encoder {
    pub fn new(fields: &[Field], distances: bool) -> Self {
        Self { fields: fields.to_vec(), distances, started: false, late: Vec::new(), cells: Vec::new() }
    }

    fn start(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(unused_name(table::ID, &self.fields).as_bytes());
        let distance = self.distances.then(|| unused_name(table::DISTANCE, &self.fields));
        for name in self.fields.iter().map(|field| &field.name).chain(&distance) {
            out.push(b',');
            heading(out, name);
        }
        out.push(b',');
        text(out, &unused_name(table::WKT, &self.fields));
        out.push(b'\n');
        self.cells.resize(self.fields.len(), Vec::new());
        self.started = true;
    }

    pub fn write(&mut self, fields: &[Field], feature: &Feature<'_>, out: &mut Vec<u8>) -> Result<()> {
        if !self.started {
            self.fields = fields.to_vec();
            self.start(out);
        }
        for property in feature.record.properties() {
            let (position, value) = property?;
            let name = &fields.get(position as usize).ok_or_else(unknown_field)?.name;
            match self.cells.get_mut(position as usize) {
                Some(out) => cell(out, &value)?,
                None if self.late.contains(name) => {}
                None => self.late.push(name.clone()),
            }
        }
        match feature.record.id() {
            Id::Integer(number) => json::integer(out, number),
            Id::Text(id) => text(out, &id),
        }
        for cell in &mut self.cells {
            out.push(b',');
            out.append(cell);
        }
        if self.distances {
            out.push(b',');
            cell(out, &feature.distance.map_or(Value::Null, Value::Float))?;
        }
        out.push(b',');
        if !feature.geometry.is_empty() {
            quote(out, "", &wkt::print(feature.geometry)?);
        }
        out.push(b'\n');
        Ok(())
    }

    /// Returns a notice if something was left out.
    pub fn finish(mut self, out: &mut Vec<u8>) -> Option<String> {
        if !self.started {
            self.start(out);
        }
        let late = listed(&self.late);
        (!self.late.is_empty()).then(|| format!("fields that were added during the query are left out: {late}"))
    }
}

/// Excel needs a byte-order mark to read UTF-8, and a space in a timestamp to read it as one.
pub fn write_flat(mut rows: FlatRows, is_for_excel: bool, out: impl Write) -> Result<()> {
    let (mut out, (start, end)) = (BufWriter::new(out), if is_for_excel { ("\u{feff}", "\r\n") } else { ("", "\n") });
    out.write_all(start.as_bytes())?;
    let mut line = |line: Vec<u8>| out.write_all(&[&line[..line.len() - 1], end.as_bytes()].concat());
    line(csv_header(rows.columns.iter().map(|column| &*column.name)))?;
    rows.each(|_, values| {
        let mut values = values.to_vec();
        for value in values.iter_mut().filter(|_| is_for_excel) {
            if let Value::Timestamp(iso) = value {
                *value = Value::Text(iso.replacen('T', " ", 1).into());
            }
        }
        Ok(line(csv_row(&values)?)?)
    })?;
    Ok(out.flush()?)
}

/// The first line of a table that is not features.
pub fn csv_header<'a>(names: impl Iterator<Item = &'a str>) -> Vec<u8> {
    let mut out = Vec::new();
    for (at, name) in names.enumerate() {
        out.extend((at > 0).then_some(b','));
        heading(&mut out, name);
    }
    out.push(b'\n');
    out
}

/// A further line of it.
pub fn csv_row(values: &[Value<'_>]) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for (at, value) in values.iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        cell(&mut out, value)?;
    }
    out.push(b'\n');
    Ok(out)
}

fn heading(out: &mut Vec<u8>, name: &str) {
    match name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        true => out.extend_from_slice(name.as_bytes()),
        false => text(out, name),
    }
}

fn cell(out: &mut Vec<u8>, value: &Value<'_>) -> Result<()> {
    match value {
        Value::Null => {}
        Value::Float(number) if !number.is_finite() => write!(out, "{number}")?,
        Value::Boolean(_) | Value::Integer(_) | Value::Float(_) => json::value(out, value),
        Value::Date(time) | Value::Time(time) | Value::Timestamp(time)
            if crate::time::type_of(time, false).is_some() =>
        {
            out.extend_from_slice(time.as_bytes());
        }
        Value::Text(other) | Value::Date(other) | Value::Time(other) | Value::Timestamp(other) => text(out, other),
        Value::Json(json) => quote(out, " ", json),
        Value::Bytes(bytes) => {
            out.extend_from_slice(b"\\x");
            bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
        }
    }
    Ok(())
}

fn text(out: &mut Vec<u8>, text: &str) {
    quote(out, if table::needs_guard(text) { "'" } else { "" }, text);
}

fn quote(out: &mut Vec<u8>, prefix: &str, text: &str) {
    out.push(b'"');
    out.extend_from_slice(prefix.as_bytes());
    for piece in text.split_inclusive('"') {
        out.extend_from_slice(piece.as_bytes());
        if piece.ends_with('"') {
            out.push(b'"');
        }
    }
    out.push(b'"');
}
