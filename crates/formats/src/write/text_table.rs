//! Aligned columns for a terminal. Long values are cut short.

use std::io::{BufWriter, Write};

use meander_feature::{FieldType, Value};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::flat_rows::FlatRows;
use super::spool::{Column, plain_text};
use crate::error::Result;
use crate::table;

const WIDEST: usize = 48;

pub fn write(mut rows: FlatRows, out: impl Write) -> Result<()> {
    let headings = Vec::from_iter(rows.columns.iter().map(|column| shown(&column.name)));
    let mut widths = Vec::from_iter(headings.iter().map(|heading| heading.width()));
    rows.each(|columns, values| {
        widths.iter_mut().zip(cells(columns, values)).for_each(|(width, cell)| *width = cell.width().max(*width));
        Ok(())
    })?;
    let mut out = BufWriter::new(out);
    writeln!(out, "{}", line(&rows.columns, &widths, headings))?;
    rows.each(|columns, values| Ok(writeln!(out, "{}", line(columns, &widths, cells(columns, values)))?))?;
    Ok(out.flush()?)
}

fn cells(columns: &[Column], values: &[Value<'_>]) -> Vec<String> {
    let cell = |(column, value): (&Column, &Value<'_>)| match value {
        Value::Float(far) if column.name == table::DISTANCE && *far >= 1.0 => format!("{far:.1}"),
        _ => shown(&plain_text(value).unwrap_or_default()),
    };
    columns.iter().zip(values).map(cell).collect()
}

/// Users' text must not reach the terminal as control codes.
fn shown(text: &str) -> String {
    let (mut shown, mut width) = (String::new(), 0);
    for letter in text.chars() {
        let letter = match letter {
            '\n' | '\r' | '\t' => ' ',
            _ if letter.is_control() => '\u{fffd}',
            _ => letter,
        };
        width += letter.width().unwrap_or(0);
        if width >= WIDEST {
            return shown + "…";
        }
        shown.push(letter);
    }
    shown
}

fn line(columns: &[Column], widths: &[usize], cells: Vec<String>) -> String {
    let padded = columns.iter().zip(widths).zip(cells).map(|((column, width), cell)| {
        let gap = " ".repeat(width - cell.width());
        match column.field_type {
            FieldType::Integer | FieldType::LargeInteger | FieldType::Float => gap + &cell,
            _ => cell + &gap,
        }
    });
    Vec::from_iter(padded).join("  ").trim_end().into()
}
