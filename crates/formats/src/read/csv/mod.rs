//! CSV and its cousins. A prescan types the columns, so that the rows can then be read in one way throughout.

pub mod column_reading;
pub mod dialect;
mod records;
pub mod sheet_cells;
mod style;
pub mod style_inference;
pub mod type_inference;

use std::cell::OnceCell;
use std::io::BufReader;

use meander_feature::{FieldType, Value};

use self::dialect::Layout;
use self::records::{Cell, Cells, Records};
use self::sheet_cells::{SheetCells, TypedCells};
use self::style::Style;
use self::type_inference::{ColumnStats, Decision};
use super::column_names::Located;
use super::files::blob::{Blob, Section};
use super::files::encoding::not_utf8;
use super::options::{Decimal, ReadOptions};
use super::pipeline::prescan::Prescan;
use super::pipeline::rows::{Parsed, Rows, recycle};
use super::reader::{Reader, Source};
use super::source::SourceInfo;
use super::text::geometry::GeometryText;
use super::text::points::{Conventions, Points};
use super::text::{self, Reading};
use crate::error::{Error, Result, quoted};
use crate::{table, time};

struct Csv {
    blob: Blob,
    layout: Layout,
    sheet: Option<SheetCells>,
    /// What the prescan made of each column, and of the coordinates.
    prescanned: OnceCell<(Vec<Decision>, Conventions)>,
}

/// What one look through the rows found.
struct Seen {
    columns: Vec<ColumnStats>,
    coordinates: ColumnStats,
    points: Points,
    /// For each column, if the table is a sheet.
    typed: Vec<TypedCells>,
}

pub fn open(blob: Blob, options: &ReadOptions, notices: &mut Vec<String>) -> Result<Source> {
    let layout = dialect::find(&blob, options)?;
    Ok(source(blob, layout, None, notices))
}

/// `blob` is a sheet that has been copied out of a workbook.
pub fn open_sheet(blob: Blob, cells: SheetCells, options: &ReadOptions, notices: &mut Vec<String>) -> Result<Source> {
    let mut layout = dialect::find(&blob, &ReadOptions { delimiter: Some(b','), ..options.clone() })?;
    layout.names.iter_mut().for_each(|name| *name = SheetCells::with_breaks(name));
    Ok(source(blob, layout, Some(cells), notices))
}

fn source(blob: Blob, layout: Layout, sheet: Option<SheetCells>, notices: &mut Vec<String>) -> Source {
    let unit = if sheet.is_some() { "row" } else { "line" };
    if layout.skip > 1 {
        notices.push(format!(
            "{}: the header is on {unit} {}; what is above it is left out.",
            blob.name, layout.header_line
        ));
    }
    let (claim, id_column) = (layout.located.claim(&layout.names), layout.id.map(|id| layout.names[id].clone()));
    let about = SourceInfo { claim, id_column, untyped: true, ..SourceInfo::new(&blob, unit) };
    Source { about, reader: Box::new(Csv { blob, layout, sheet, prescanned: OnceCell::new() }) }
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

    #[inline]
    fn geometry<'a>(&self, cells: Cells<'_>, maker: &'a mut GeometryText) -> Result<&'a [u8]> {
        let text = |column: usize| cells.get(column).unwrap_or_default().text;
        match self.layout.located {
            Located::Geometry(column) => maker.parse(text(column)),
            Located::Xy { x, y, .. } => maker.of_cells(&Value::Text(text(x).into()), &Value::Text(text(y).into())),
            Located::Nowhere => Ok(&[]),
        }
    }

    /// The flags that would take the geometry from the other columns named like one, if this row has it there.
    fn rival_flags(&self, cells: Cells<'_>) -> Option<String> {
        let filled = |column: usize| {
            let cell = cells.get(column).filter(|cell| !text::is_missing(cell.text.trim()));
            cell.map(|_| quoted(&self.layout.names[column]))
        };
        Some(match self.layout.rival? {
            Located::Geometry(column) => format!("--geometry-column {}", filled(column)?),
            Located::Xy { x, y, .. } => format!("--x {} --y {}", filled(x)?, filled(y)?),
            Located::Nowhere => return None,
        })
    }

    fn look(&self, prescan: &mut Prescan<'_>, conventions: Conventions) -> Result<Seen> {
        let (layout, order) = (&self.layout, prescan.options.date_order);
        let (mut records, mut maker) = (self.data()?, GeometryText::new(conventions));
        let (mut columns, mut coordinates) = (vec![ColumnStats::default(); layout.names.len()], ColumnStats::default());
        let has_xy = matches!(layout.located, Located::Xy { .. });
        let mut typed = vec![TypedCells::default(); if self.sheet.is_some() { layout.names.len() } else { 0 }];
        prescan.restart();
        while self.next(&mut records)? {
            prescan.advance(records.bytes_read, self.blob.size);
            let Ok(cells) = self.cells(&records) else { continue };
            if !self.geometry(cells, &mut maker).is_ok_and(|geometry| prescan.see(geometry)) || layout.exported {
                continue;
            }
            typed.iter_mut().zip(cells.iter()).for_each(|(typed, cell)| typed.see(cell));
            for (column, (evidence, cell)) in columns.iter_mut().zip(cells.iter()).enumerate() {
                if !layout.located.uses(column) {
                    evidence.see(cell.text, records.line, order);
                } else if has_xy && (!coordinates.needs(Decimal::Point) || cell.text.contains(',')) {
                    coordinates.see_number(cell.text.trim(), records.line);
                }
            }
        }
        Ok(Seen { columns, coordinates, points: maker.points, typed })
    }

    #[inline]
    fn value<'a>(&self, cell: Cell<'a>, reading: Reading, scratch: &mut String) -> Option<Value<'a>> {
        if self.layout.exported {
            return Some(exported(cell));
        }
        if let Some(sheet) = self.sheet {
            return sheet.value(cell, reading, scratch);
        }
        reading.value(if self.layout.padded && !cell.quoted { cell.text.trim() } else { cell.text }, scratch)
    }

    #[cold]
    fn unfit(&self, text: &str, column: usize, reading: Reading, rows: &Rows<'_>) -> Error {
        let name = &self.layout.names[column];
        let who_wants =
            if rows.fields.asked(name).is_some() { "--type asks for" } else { "the collection's field holds" };
        reading.refusal(name, text.trim(), who_wants)
    }
}

fn is_total(label: &str) -> bool {
    ["total", "totals", "total:", "grand total", "sum"].iter().any(|word| label.eq_ignore_ascii_case(word))
}

/// The inverse of what the CSV writer does to a value.
fn exported(Cell { text, quoted }: Cell<'_>) -> Value<'_> {
    let plain = || Value::Text(table::unguarded(text).into());
    if quoted {
        return table::marked_json(text).unwrap_or_else(plain);
    }
    let number = || text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Float)).ok();
    let boolean = || text::boolean(text).map(Value::Boolean);
    let scalar = text.is_empty().then_some(Value::Null).or_else(number).or_else(boolean);
    scalar.or_else(|| text::bytes(text)).unwrap_or_else(|| time::typed(text.into()))
}

impl Reader for Csv {
    fn prescan(&self, prescan: &mut Prescan<'_>) -> Result<()> {
        let (layout, options) = (&self.layout, prescan.options);
        let given = Conventions::new(layout.located, &layout.names, options);
        let mut seen = self.look(prescan, given.clone())?;
        let (mut conventions, notices) = seen.points.settled();
        let style = |seen: &Seen, in_degrees| {
            Style::find(&seen.columns, &seen.coordinates, in_degrees, layout.delimiter, options)
        };
        let in_degrees = prescan.is_in_degrees();
        if options.decimal.is_none() {
            conventions.decimal = style(&seen, in_degrees)?.grouped_coordinates;
        }
        if conventions != given {
            seen = self.look(prescan, conventions.clone())?;
        }
        let style = style(&seen, in_degrees)?;
        let decide = |(column, evidence): (usize, &ColumnStats)| match seen.typed.get(column) {
            Some(typed) => evidence.decide_in_sheet(&style, typed.has_any),
            None => evidence.decide(&style),
        };
        let decided: Vec<_> = seen.columns.iter().enumerate().map(decide).collect();
        layout
            .names
            .iter()
            .zip(&decided)
            .for_each(|(name, decision)| prescan.columns.add(name, decision.reading.field_type, decision.has_marks));
        prescan.notices(notices.into_iter().chain(style.notice));
        let is_asked = |name: &String| options.types.iter().any(|asked| asked.column.eq_ignore_ascii_case(name));
        let unasked = layout.names.iter().zip(&seen.typed).filter(|(name, _)| !is_asked(name));
        prescan.notices(unasked.filter_map(|(name, typed)| typed.notice(name)));
        _ = self.prescanned.set((decided, conventions));
        Ok(())
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let layout = &self.layout;
        let (decided, conventions) = self.prescanned.get().ok_or_else(|| Error::new("the file was not surveyed"))?;
        let reading = |(column, (name, decision)): (usize, (&String, &Decision))| {
            let is_named = rows.options.id.as_ref().is_some_and(|id| id.eq_ignore_ascii_case(name));
            column_reading::reading(name, decision, is_named || layout.id == Some(column), rows)
        };
        let readings: Vec<_> = layout.names.iter().zip(decided).enumerate().map(reading).collect();
        let is_filler = |column: usize| layout.unnamed[column] && readings[column].field_type == FieldType::Null;
        let is_property =
            |column: &usize| !layout.located.uses(*column) && layout.id != Some(*column) && !is_filler(*column);
        let columns: Vec<usize> = (0..readings.len()).filter(is_property).collect();
        let positions = rows.table(columns.iter().map(|column| (&*layout.names[*column], FieldType::Null)))?;
        let timestamps: Vec<usize> =
            (0..readings.len()).filter(|column| readings[*column].field_type == FieldType::Timestamp).collect();

        let (mut records, mut maker) = (self.data()?, GeometryText::new(conventions.clone()));
        let (mut joined, mut misplaced, mut total) = (None, None, None);
        let (mut spare, mut scratch, mut short, mut comments) = (Vec::new(), String::new(), None, None);
        while self.next(&mut records)? {
            rows.advance(records.bytes_read, self.blob.size);
            joined = joined.or(records.joins_rows.then_some(records.line));
            timestamps.iter().for_each(|column| records.join_timestamp(*column));
            let (number, text, mut properties) = (records.line, Some(&records.raw[..]), recycle(spare));
            let parsed = self.cells(&records).and_then(|cells| {
                let geometry = self.geometry(cells, &mut maker)?;
                total = cells.get(0).is_some_and(|cell| is_total(cell.text)).then_some(number);
                if geometry.is_empty() && misplaced.is_none() {
                    misplaced = self.rival_flags(cells).map(|flags| (number, flags));
                }
                if cells.len() < layout.names.len()
                    && (cells.len()..layout.names.len()).any(|column| !is_filler(column))
                {
                    short.get_or_insert(number);
                }
                let mut value = |column| {
                    let (cell, reading) = (cells.get(column).unwrap_or_default(), readings[column]);
                    self.value(cell, reading, &mut scratch).ok_or_else(|| self.unfit(cell.text, column, reading, rows))
                };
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
        if let Some(line) = total {
            rows.notice(format!("the last row, line {line}, looks like a total, but is loaded like the others."));
        }
        if let Some(line) = joined {
            rows.notice(format!(
                "the quote on line {line} makes one cell of lines that look like rows. If they are rows, remove it."
            ));
        }
        if let Some((line, flags)) = misplaced {
            rows.notice(format!("some rows, first line {line}, have no geometry, but would have one with {flags}."));
        }
        if let Some(line) = comments {
            rows.notice(format!("comments that start with #, first line {line}, are left out."));
        }
        Ok(())
    }
}
