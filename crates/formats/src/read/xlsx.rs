//! Excel workbooks. Each sheet is copied out as CSV, whose reader finds the header and the geometry.
//!
//! In the copy exactly the text cells are quoted, and each line is one row of the sheet.

use std::io::{BufReader, Write};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use meander_feature::FieldType;

use super::csv::{self, sheet_cells::SheetCells};
use super::files::blob::{Blob, Section, Spool};
use super::options::ReadOptions;
use super::reader::Source;
use super::source::{CrsClaim, which_layer};
use crate::error::{Error, Result, contained, quoted};
use crate::time;

const MOST_ROWS: u32 = 1 << 20;

type Workbook = Xlsx<BufReader<Section>>;

/// A sheet that has values, with the first and the last column that has any.
struct Sheet {
    name: String,
    is_visible: bool,
    columns: [u32; 2],
}

impl From<XlsxError> for Error {
    fn from(error: XlsxError) -> Self {
        Self::damaged(error)
    }
}

/// No copy may be larger than `allowance` bytes.
pub fn open(
    blob: &Blob,
    asked: Option<&str>,
    (spool, allowance): (&mut Spool, u64),
    options: &ReadOptions,
    notices: &mut Vec<String>,
) -> Result<Vec<Source>> {
    let mut workbook: Workbook = contained(|| Ok(Xlsx::new(blob.buffered()?)?))?;
    let sheets = contained(|| filled_sheets(&mut workbook))?;
    let (is_alone, cells) = (sheets.len() == 1, SheetCells { counts_from_1904: workbook.has_1904_epoch() });
    let mut source = |sheet: &Sheet, notices: &mut Vec<String>| {
        let name = if is_alone { blob.name.clone() } else { format!("{} sheet {}", blob.name, sheet.name) };
        let copy = spool.add(name.clone(), |out| contained(|| copy(&mut workbook, sheet, cells, allowance, out)))?;
        csv::open_sheet(copy, cells, options, notices).map_err(|error| error.about(name))
    };
    if let Some(named) = sheets.iter().find(|sheet| asked.is_some_and(|name| name.eq_ignore_ascii_case(&sheet.name))) {
        return Ok(vec![source(named, notices)?]);
    }
    // A hidden sheet is read only when it is named.
    let visible = Vec::from_iter(sheets.iter().filter(|sheet| sheet.is_visible));
    match (visible.len(), asked) {
        (0, _) => return Err(Error::new("the workbook is empty")),
        (_, Some("*")) | (1, None) => return visible.into_iter().map(|sheet| source(sheet, notices)).collect(),
        _ => {}
    }
    let mut located = Vec::new();
    for sheet in visible.iter().filter(|_| asked.is_none()) {
        let mut said = Vec::new();
        // A sheet of notes need not be a table. Naming it with --layer shows why it cannot be read.
        let opened = source(sheet, &mut said).ok().filter(|own| !matches!(own.about.claim, CrsClaim::NoGeometry));
        located.extend(opened.map(|opened| (&sheet.name, opened, said)));
    }
    let which = |_| which_layer(asked, visible.iter().map(|sheet| &sheet.name));
    let [(name, only, said)] = <[_; 1]>::try_from(located).map_err(which)?;
    notices.push(format!("{}: only the sheet {} has a geometry, so the others are left out.", blob.name, quoted(name)));
    notices.extend(said);
    Ok(vec![only])
}

fn filled_sheets(workbook: &mut Workbook) -> Result<Vec<Sheet>> {
    let mut sheets = Vec::new();
    for sheet in workbook.sheets_metadata().to_vec().into_iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
        let [mut first, mut last] = [u32::MAX, 0];
        each_value(workbook, &sheet.name, |_, column, _| {
            [first, last] = [first.min(column), last.max(column)];
            Ok(())
        })?;
        let is_visible = sheet.visible == SheetVisible::Visible;
        sheets.extend((first <= last).then_some(Sheet { name: sheet.name, is_visible, columns: [first, last] }));
    }
    Ok(sheets)
}

/// A formula counts as the value that was saved with it, and an error such as `#N/A` as no value.
fn each_value(
    workbook: &mut Workbook,
    sheet: &str,
    mut visit: impl FnMut(u32, u32, &DataRef<'_>) -> Result<()>,
) -> Result<()> {
    let (mut cells, mut last) = (workbook.worksheet_cells_reader(sheet)?, None);
    while let Some(cell) = cells.next_cell()? {
        let place @ (row, column) = cell.get_position();
        if last.replace(place) >= Some(place) || row >= MOST_ROWS {
            return Err(Error::damaged("its cells are out of order"));
        }
        match cell.get_value() {
            DataRef::Empty | DataRef::Error(_) | DataRef::SharedString("") => {}
            DataRef::String(text) if text.is_empty() => {}
            value => visit(row, column, value)?,
        }
    }
    Ok(())
}

fn copy(workbook: &mut Workbook, sheet: &Sheet, cells: SheetCells, allowance: u64, out: &mut dyn Write) -> Result<()> {
    let [first, last] = sheet.columns;
    let (mut line, mut size, mut at_row, mut at_column) = (Vec::new(), 0, 0, first);
    let mut end_line = |line: &mut Vec<u8>, column: u32, breaks: u32| {
        let missing = if line.is_empty() { 0 } else { last - column };
        line.resize(line.len() + missing as usize, b',');
        line.resize(line.len() + breaks as usize, b'\n');
        size += line.len() as u64;
        if size > allowance {
            return Err(super::files::discover::too_large());
        }
        out.write_all(line)?;
        line.clear();
        Ok(())
    };
    each_value(workbook, &sheet.name, |row, column, value| {
        if row > at_row {
            end_line(&mut line, at_column, row - at_row)?;
            (at_row, at_column) = (row, first);
        }
        line.resize(line.len() + (column - at_column) as usize, b',');
        at_column = column;
        Ok(print(value, cells, &mut line)?)
    })?;
    end_line(&mut line, at_column, 1)
}

fn print(value: &DataRef<'_>, cells: SheetCells, out: &mut Vec<u8>) -> std::io::Result<()> {
    match value {
        DataRef::Int(number) => write!(out, "{number}"),
        // So many digits with no exponent would be taken for an exact integer.
        DataRef::Float(number) if number.abs() > 2f64.powi(53) => write!(out, "{number:e}"),
        DataRef::Float(number) => write!(out, "{number}"),
        DataRef::Bool(flag) => write!(out, "{flag}"),
        DataRef::DateTime(serial) => {
            let days = serial.as_f64();
            let field_type = match days {
                0.0..1.0 => FieldType::Time,
                _ if days.fract() == 0.0 => FieldType::Date,
                _ => FieldType::Timestamp,
            };
            let is_instant = serial.is_datetime() || field_type == FieldType::Time;
            let iso = time::of_serial(days, cells.counts_from_1904, field_type).filter(|_| is_instant);
            out.write_all(iso.unwrap_or_else(|| days.to_string()).as_bytes())
        }
        DataRef::SharedString(text) => out.write_all(SheetCells::quoted(text).as_bytes()),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            out.write_all(SheetCells::quoted(text).as_bytes())
        }
        DataRef::Error(_) | DataRef::Empty => Ok(()),
    }
}
