//! How a whole file writes its numbers and dates.

use crate::read::options::{DateOrder, Decimal};

#[derive(Clone)]
pub struct Style {
    pub delimiter: u8,
    /// What `--decimal` says.
    pub asked: Option<Decimal>,
    /// The decimal mark that the file shows, and whether nothing speaks against it.
    pub decimal: Option<Decimal>,
    pub is_sure: bool,
    pub date_order: Option<DateOrder>,
    /// The decimal mark, if the coordinates have their thousands marked with the other one.
    pub grouped_coordinates: Option<Decimal>,
    pub notice: Option<String>,
}

impl Style {
    /// Whether `1,5` is a number.
    pub fn allows_commas(&self) -> bool {
        self.decimal.map_or(self.delimiter != b',', |mark| mark == Decimal::Comma) || self.delimiter == b';'
    }
}
