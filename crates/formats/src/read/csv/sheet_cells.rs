//! What sets the cells of a spreadsheet apart from those of a CSV file: each says whether it is text.

use meander_feature::{FieldType, Value};

use super::records::Cell;
use crate::error::quoted;
use crate::read::options::Decimal;
use crate::read::text::Reading;
use crate::time;

/// Stands for a line break within a cell, so that a line's number is its row's. XML cannot hold this character.
const BREAK: &str = "\u{ffff}";

/// The counts of days from 1954 to 2064.
const LIKELY_SERIALS: std::ops::Range<f64> = 20_000.0..60_000.0;

/// What the cells of one column have been, apart from those that are text.
#[derive(Clone, Copy, Default)]
pub(super) struct TypedCells {
    pub has_any: bool,
    has_other_than_serials: bool,
}

impl TypedCells {
    pub fn see(&mut self, cell: Cell<'_>) {
        if !cell.quoted && !cell.text.is_empty() {
            self.has_any = true;
            self.has_other_than_serials |= !cell.text.parse().is_ok_and(|days| LIKELY_SERIALS.contains(&days));
        }
    }

    /// For dates that have lost their format.
    pub fn notice(self, name: &str) -> Option<String> {
        let is_named_so =
            ["date", "datum", "fecha", "day", "time"].iter().any(|word| name.to_lowercase().contains(word));
        let flag = quoted(&format!("{name}=date"));
        (is_named_so && self.has_any && !self.has_other_than_serials)
            .then(|| format!("column {} has numbers that may be dates. --type {flag} reads them so.", quoted(name)))
    }
}

#[derive(Clone, Copy)]
pub struct SheetCells {
    pub counts_from_1904: bool,
}

impl SheetCells {
    pub fn quoted(text: &str) -> String {
        format!("\"{}\"", text.replace('"', "\"\"").replace("\r\n", BREAK).replace(['\n', '\r'], BREAK))
    }

    pub fn with_breaks(text: &str) -> String {
        text.replace(BREAK, "\n")
    }

    /// A number in a column of dates or times is a count of days.
    pub(super) fn value<'a>(self, cell: Cell<'a>, reading: Reading, scratch: &mut String) -> Option<Value<'a>> {
        let field_type = reading.field_type;
        let is_temporal = matches!(field_type, FieldType::Date | FieldType::Time | FieldType::Timestamp);
        match cell.text.parse() {
            _ if cell.text.contains(BREAK) => {
                reading.value(&Self::with_breaks(cell.text), scratch).map(Value::into_owned)
            }
            _ if cell.quoted => reading.value(cell.text, scratch),
            Ok(days) if is_temporal => {
                time::of_serial(days, self.counts_from_1904, field_type).map(|iso| time::value(field_type, iso.into()))
            }
            _ => Reading { decimal: Some(Decimal::Point), ..reading }.value(cell.text, scratch),
        }
    }
}
