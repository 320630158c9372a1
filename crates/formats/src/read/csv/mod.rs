//! CSV and its cousins. A survey types the columns, so that the rows can then be read in one way throughout.

mod cells;
mod layout;
mod records;

use std::cell::OnceCell;
use std::collections::HashMap;
use std::io::BufReader;

use meander_space::{FieldType, Value};

use self::cells::{Evidence, Reading};
use self::layout::Layout;
use self::records::{Cell, Cells, Records};
use super::blob::{Blob, Section};
use super::encoding::not_utf8;
use super::geometry_text::GeometryText;
use super::names::Located;
use super::rows::{Parsed, Rows, recycle};
use super::{About, Decimal, ReadOptions, Reader, Source, Survey};
use crate::error::{Error, Result, quoted};

/// The types of the columns of all the files of an input, by name, so that files that are loaded together agree.
#[derive(Default)]
pub struct Columns(HashMap<String, FieldType>);

struct Csv {
    blob: Blob,
    layout: Layout,
    /// For each column, what the survey made of it.
    surveyed: OnceCell<Vec<(Reading, Option<String>)>>,
}

pub fn open(blob: Blob, options: &ReadOptions, notices: &mut Vec<String>) -> Result<Source> {
    let layout = layout::find(&blob, options)?;
    if layout.skip > 1 {
        notices.push(format!(
            "{}: the header is on line {}; what is above it is left out.",
            blob.name, layout.header_line
        ));
    }
    let (claim, id_column) = (layout.located.claim(&layout.names), layout.id.map(|id| layout.names[id].clone()));
    let about = About { claim, id_column, untyped: true, ..About::new(&blob, "line") };
    Ok(Source { about, reader: Box::new(Csv { blob, layout, surveyed: OnceCell::new() }) })
}

type File = Records<BufReader<Section>>;

impl Csv {
    fn data(&self) -> Result<File> {
        let mut records = Records::new(self.blob.buffered()?, self.layout.delimiter);
        (0..self.layout.skip).try_for_each(|_| self.next(&mut records).map(drop))?;
        Ok(records)
    }

    fn next(&self, records: &mut File) -> Result<bool> {
        records.next().map_err(|error| error.about(format!("{} line {}", self.blob.name, records.line)))
    }

    /// The row's cells, if they line up with the header.
    fn cells<'a>(&self, records: &'a File) -> Result<Cells<'a>> {
        let (cells, width) = (records.cells().ok_or_else(not_utf8)?, self.layout.names.len());
        if records.stray_quote {
            return Err(Error::new("a quote is opened and not closed on this line").advise("Close it, or remove it."));
        }
        let lacks_geometry = (cells.len()..width).any(|column| self.layout.located.uses(column));
        if lacks_geometry || cells.len() > width && cells.iter().skip(width).any(|cell| !cell.text.trim().is_empty()) {
            let error = Error::new(format!("the row has {} cells where the header has {width}", cells.len()));
            let delimiter = char::from(self.layout.delimiter);
            let advice = format!("Put quotes around cells that hold {delimiter:?}.");
            return Err(if lacks_geometry { error } else { error.advise(advice) });
        }
        Ok(cells)
    }

    fn is_comment(&self, records: &File) -> bool {
        records.raw.starts_with(b"#") && records.cells().is_some_and(|cells| cells.len() < self.layout.names.len())
    }

    fn geometry<'a>(&self, cells: Cells<'_>, maker: &'a mut Maker) -> Result<&'a [u8]> {
        let text = |column: usize| cells.get(column).unwrap_or_default().text.trim();
        let (x, y) = match self.layout.located {
            Located::Geometry(column) => return maker.geometry.parse(text(column)),
            Located::Xy { x, y, .. } if text(x).is_empty() && text(y).is_empty() => return Ok(&[]),
            Located::Xy { x, y, .. } => (x, y),
        };
        let mut number = |column: usize| {
            cells::coordinate(text(column), maker.decimal, &mut maker.scratch).ok_or_else(|| {
                let cause = format!("{} is {}, which is not a number", self.layout.names[column], quoted(text(column)));
                Error::new(cause).advise("Write coordinates as decimal numbers, or leave both empty.")
            })
        };
        let (x, y) = (number(x)?, number(y)?);
        maker.geometry.point(x, y)
    }

    /// The decimal mark of a row's coordinates.
    fn custom(&self, cells: Cells<'_>) -> Option<Decimal> {
        let Located::Xy { x, y, .. } = self.layout.located else { return None };
        let has = |mark| [x, y].iter().filter_map(|column| cells.get(*column)).any(|cell| cell.text.contains(mark));
        has('.').then_some(Decimal::Point).or_else(|| has(',').then_some(Decimal::Comma))
    }

    /// How to read a column, given the other files and the collection.
    fn reading(&self, column: usize, rows: &mut Rows<'_>) -> Reading {
        let name = &self.layout.names[column];
        let unsurveyed = (Reading { field_type: FieldType::Text, decimal: Decimal::Point, has_fraction: false }, None);
        let (reading, why_text) = self.surveyed.get().and_then(|all| all.get(column)).unwrap_or(&unsurveyed);
        let found = rows.columns.0.get(name).copied().unwrap_or(reading.field_type);
        let is_id =
            self.layout.id == Some(column) || rows.options.id.as_ref().is_some_and(|id| id.eq_ignore_ascii_case(name));
        let field_type = match rows.fields.held(name) {
            Some(FieldType::Text) => FieldType::Text,
            // As floats they would be rounded. Kept as they are, they make the collection refuse the load.
            Some(FieldType::Float) if found == FieldType::LargeInteger => found,
            Some(held) if held.widen(found).is_none() => held,
            Some(FieldType::Float) if found == FieldType::Integer => FieldType::Float,
            // As floats, the ids 1.1 and 1.10 would be one.
            _ if is_id && found == FieldType::Float && reading.has_fraction => FieldType::Text,
            _ => found,
        };
        if let Some(why) = why_text.as_ref().filter(|_| field_type == FieldType::Text && !is_id) {
            rows.notice(format!("column {} is kept as text: {why}", quoted(name)));
        }
        Reading { field_type, ..*reading }
    }

    #[inline]
    fn value<'a>(&self, cell: Cell<'a>, column: usize, reading: Reading, scratch: &mut String) -> Result<Value<'a>> {
        if self.layout.exported {
            return Ok(cells::exported(cell));
        }
        let text = if self.layout.padded && !cell.quoted { cell.text.trim() } else { cell.text };
        let is_time = matches!(reading.field_type, FieldType::Date | FieldType::Time | FieldType::Timestamp);
        let value = reading
            .value(text, scratch)
            .filter(|value| !is_time || *value == Value::Null || crate::time::type_of(text.trim(), false).is_some());
        value.ok_or_else(|| {
            let (name, text) = (&self.layout.names[column], quoted(text));
            Error::new(format!("{name} is {text}, but the collection's field holds {} values", reading.field_type))
        })
    }
}

/// The buffers in which a row's geometry is made.
#[derive(Default)]
struct Maker {
    geometry: GeometryText,
    scratch: String,
    decimal: Option<Decimal>,
}

impl Reader for Csv {
    fn survey(&self, survey: &mut Survey<'_>) -> Result<()> {
        let (layout, decimal) = (&self.layout, survey.options.decimal);
        let (mut records, mut maker) = (self.data()?, Maker { decimal, ..Maker::default() });
        let (mut evidence, mut custom) = (vec![Evidence::default(); layout.names.len()], None);
        while self.next(&mut records)? {
            survey.advance(records.bytes_read, self.blob.size);
            let Ok(cells) = self.cells(&records) else { continue };
            if !self.geometry(cells, &mut maker).is_ok_and(|geometry| survey.see(geometry)) || layout.exported {
                continue;
            }
            custom = custom.or_else(|| self.custom(cells));
            for (column, (evidence, cell)) in evidence.iter_mut().zip(cells.iter()).enumerate() {
                if !layout.located.uses(column) {
                    evidence.see(cell.text, records.line, decimal, &mut maker.scratch);
                }
            }
        }
        let decided: Vec<_> = evidence.iter().map(|seen| seen.decide(decimal, custom, layout.delimiter)).collect();
        for (name, (reading, _)) in layout.names.iter().zip(&decided) {
            let shared = survey.columns.0.entry(name.clone()).or_insert(FieldType::Null);
            *shared = shared.widen(reading.field_type).unwrap_or(FieldType::Text);
        }
        _ = self.surveyed.set(decided);
        Ok(())
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let layout = &self.layout;
        let readings: Vec<_> = (0..layout.names.len()).map(|column| self.reading(column, rows)).collect();
        let is_filler = |column: usize| layout.unnamed[column] && readings[column].field_type == FieldType::Null;
        let is_property =
            |column: &usize| !layout.located.uses(*column) && layout.id != Some(*column) && !is_filler(*column);
        let columns: Vec<usize> = (0..readings.len()).filter(is_property).collect();
        let positions = rows.table(columns.iter().map(|column| (&*layout.names[*column], FieldType::Null)))?;
        let timestamps: Vec<usize> =
            (0..readings.len()).filter(|column| readings[*column].field_type == FieldType::Timestamp).collect();

        let (mut records, mut maker) = (self.data()?, Maker { decimal: rows.options.decimal, ..Maker::default() });
        let (mut spare, mut scratch, mut short, mut comments) = (Vec::new(), String::new(), None, None);
        while self.next(&mut records)? {
            rows.advance(records.bytes_read, self.blob.size);
            timestamps.iter().for_each(|column| records.join_timestamp(*column));
            let (number, text, mut properties) = (records.line, Some(&records.raw[..]), recycle(spare));
            let parsed = self.cells(&records).and_then(|cells| {
                let geometry = self.geometry(cells, &mut maker)?;
                if cells.len() < layout.names.len()
                    && (cells.len()..layout.names.len()).any(|column| !is_filler(column))
                {
                    short.get_or_insert(number);
                }
                let mut value =
                    |column| self.value(cells.get(column).unwrap_or_default(), column, readings[column], &mut scratch);
                for (column, position) in columns.iter().zip(&positions) {
                    properties.push((*position, value(*column)?));
                }
                Ok((layout.id.map_or(Ok(Value::Null), value)?, geometry))
            });
            match parsed {
                Ok((id, geometry)) => rows.push(Parsed { number, id, geometry, properties: &mut properties, text })?,
                Err(_) if self.is_comment(&records) => _ = comments.get_or_insert(number),
                Err(reason) => rows.reject(number, reason, text)?,
            }
            spare = recycle(properties);
        }
        if let Some(line) = short {
            rows.notice(format!("some rows, first line {line}, have fewer cells than the header; the rest are null."));
        }
        if let Some(line) = comments {
            rows.notice(format!("comments that start with #, first line {line}, are left out."));
        }
        Ok(())
    }
}
