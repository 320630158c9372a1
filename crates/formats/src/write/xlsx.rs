//! An Excel workbook of one sheet. Text is never a formula, and what a cell would round is written as text.

use std::collections::BTreeSet;
use std::io::Write;

use meander_crs::catch_panic;
use meander_feature::Value;
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use super::flat_rows::FlatRows;
use super::spool::{pass_on, plain_text, temporary};
use crate::error::{Error, Result, listed};
use crate::read::files::blob::no_room;
use crate::time;

const MOST_ROWS: u64 = (1 << 20) - 1;
/// In UTF-16 units.
const LONGEST_TEXT: usize = 32_767;
/// Excel keeps 15 digits.
const LEAST_ROUNDED: u64 = 1_000_000_000_000_000;

impl From<XlsxError> for Error {
    fn from(error: XlsxError) -> Self {
        Self::new(error)
    }
}

struct Formats {
    date: Format,
    time: Format,
    timestamp: Format,
}

pub fn write(mut rows: FlatRows, layer: &str, out: impl Write, notices: &mut Vec<String>) -> Result<()> {
    if rows.count() > MOST_ROWS {
        let cause = format!("a sheet holds at most {MOST_ROWS} rows, and there are {}", rows.count());
        return Err(Error::new(cause).advise("Narrow the query, or write .csv or .gpkg."));
    }
    let mut file = temporary()?;
    // The crate panics when it cannot write its own temporary file.
    let filled = catch_panic(|| {
        let mut workbook = Workbook::new();
        let sheet = workbook.add_worksheet_with_constant_memory();
        // A name that Excel forbids leaves the usual one.
        sheet.set_name(layer).ok();
        notices.extend(fill(sheet, &mut rows)?);
        Ok(workbook.save_to_writer(&mut file)?)
    });
    filled.unwrap_or_else(|| Err(no_room(std::io::ErrorKind::StorageFull.into())))?;
    pass_on(file, out)
}

/// Returns a notice if some text was cut.
fn fill(sheet: &mut Worksheet, rows: &mut FlatRows) -> Result<Option<String>> {
    let number_format = |pattern: &str| Format::new().set_num_format(pattern);
    let formats = Formats {
        date: number_format("yyyy-mm-dd"),
        time: number_format("hh:mm:ss"),
        timestamp: number_format("yyyy-mm-dd hh:mm:ss"),
    };
    for (at, column) in (0..).zip(&rows.columns) {
        sheet.write_string_with_format(0, at, &column.name, &Format::new().set_bold())?;
        sheet.set_column_width(at, column.name.len().clamp(18, 40) as f64 + 2.0)?;
    }
    sheet.set_freeze_panes(1, 0)?;
    let (mut row, mut cut) = (0, BTreeSet::new());
    rows.each(|columns, values| {
        row += 1;
        for ((at, column), value) in (0..).zip(columns).zip(values) {
            if !write_cell(sheet, (row, at), value, &formats)? {
                cut.insert(column.name.clone());
            }
        }
        Ok(())
    })?;
    Ok((!cut.is_empty())
        .then(|| format!("a cell holds {LONGEST_TEXT} characters, so some are cut in {}.", listed(cut))))
}

/// Returns whether the value is whole.
fn write_cell(sheet: &mut Worksheet, (row, at): (u32, u16), value: &Value<'_>, formats: &Formats) -> Result<bool> {
    let serial = match value {
        Value::Date(text) => time::to_serial(text).zip(Some(&formats.date)),
        Value::Time(text) => time::to_serial(text).zip(Some(&formats.time)),
        Value::Timestamp(text) => time::to_serial(text).zip(Some(&formats.timestamp)),
        _ => None,
    };
    match (value, serial) {
        (_, Some((days, format))) => sheet.write_number_with_format(row, at, days, format)?,
        (Value::Boolean(flag), _) => sheet.write_boolean(row, at, *flag)?,
        (Value::Integer(number), _) if number.unsigned_abs() < LEAST_ROUNDED => {
            sheet.write_number(row, at, *number as f64)?
        }
        (Value::Float(number), _) if number.is_finite() => sheet.write_number(row, at, *number)?,
        _ => {
            let (text, mut units) = (plain_text(value).unwrap_or_default(), 0);
            let fits = |letter: &char| {
                units += letter.len_utf16();
                units <= LONGEST_TEXT
            };
            sheet.write_string(row, at, text.chars().take_while(fits).collect::<String>())?;
            return Ok(units <= LONGEST_TEXT);
        }
    };
    Ok(true)
}
