//! What a column's cells have looked like, and so what type it has: text, unless every cell agrees on another.

use meander_feature::FieldType;

use super::style::Style;
use crate::error::quoted;
use crate::read::options::{DateOrder, Decimal};
use crate::read::text::date::WrittenDate;
use crate::read::text::number::Shape::{self, *};
use crate::read::text::number::{self};
use crate::read::text::{Reading, boolean, infinity, is_missing};
use crate::time;

const DAY_AND_MONTH: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];

/// What a cell is.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number,
    Boolean,
    Date,
    Time,
    Timestamp,
    Infinite,
    Text,
}

/// A cell, quoted, and its line.
type Example = Option<(u64, String)>;

#[derive(Clone, Default)]
pub struct ColumnStats {
    kinds: u8,
    shapes: u16,
    /// Whether some number is not whole.
    has_fraction: bool,
    values: u64,
    texts: u64,
    /// Whether some date is not in ISO 8601, and whether one cannot have its day first, or its month.
    has_written_dates: bool,
    has_short_years: bool,
    rules_out: [bool; 2],
    first_text: Example,
    first_missing: Example,
    /// The first cell whose meaning depends on the decimal mark, or on the order of day and month.
    first_doubt: Example,
}

/// What a prescan made of a column.
#[derive(Clone)]
pub struct Decision {
    pub reading: Reading,
    /// Whether it has marks for missing values, which are text if nothing else is there.
    pub has_marks: bool,
    /// Whether its values would not print as its cells do, so that it must stay text to give ids.
    pub is_respelled: bool,
    /// Whether it is text only for want of the order of day and month.
    pub lacks_order: bool,
    /// For the user: why it is text although it looks like something else, and what was assumed if it is not.
    pub why_text: Option<String>,
    pub assumed: Vec<String>,
}

impl Decision {
    fn plain(reading: Reading) -> Self {
        Self { reading, has_marks: false, is_respelled: false, lacks_order: false, why_text: None, assumed: Vec::new() }
    }
}

impl ColumnStats {
    #[inline]
    pub fn see(&mut self, text: &str, line: u64, asked: Option<DateOrder>) {
        let text = text.trim();
        // A column that is plainly text needs no more looking at.
        if text.is_empty() || self.texts > self.values + 100 {
            return;
        }
        let note = |example: &mut Example| _ = example.get_or_insert_with(|| (line, quoted(text)));
        let kind = if self.see_number(text, line) {
            Kind::Number
        } else {
            match time::type_of(text, true) {
                Some(FieldType::Date) => Kind::Date,
                Some(FieldType::Time) => Kind::Time,
                Some(_) => Kind::Timestamp,
                None if is_missing(text) => return note(&mut self.first_missing),
                None if boolean(text).is_some() => Kind::Boolean,
                None if infinity(text).is_some() => Kind::Infinite,
                None => WrittenDate::parse(text).map_or(Kind::Text, |date| self.see_date(&date, asked, note)),
            }
        };
        self.kinds |= 1 << kind as u8;
        *if kind == Kind::Text { &mut self.texts } else { &mut self.values } += 1;
        if kind == Kind::Text {
            note(&mut self.first_text);
        }
    }

    /// Passes over what is not a number, and says whether it is one.
    #[inline]
    pub fn see_number(&mut self, text: &str, line: u64) -> bool {
        let Some(shape) = number::shape(text) else { return false };
        self.kinds |= 1 << Kind::Number as u8;
        self.shapes |= 1 << shape as u16;
        self.has_fraction = self.has_fraction || shape != Integer && !text.trim_end_matches('0').ends_with(['.', ',']);
        if !matches!(shape, Integer | LargeInteger | Point) {
            self.first_doubt.get_or_insert_with(|| (line, quoted(text)));
        }
        true
    }

    fn see_date(&mut self, date: &WrittenDate, asked: Option<DateOrder>, note: impl Fn(&mut Example)) -> Kind {
        let days = DAY_AND_MONTH.map(|order| date.day(asked.or(Some(order))));
        if days == [None; 2] && (asked.is_some() || date.day(Some(DateOrder::YearFirst)).is_none()) {
            return Kind::Text;
        }
        self.has_written_dates = true;
        self.has_short_years |= asked.is_none() && date.has_short_year();
        (0..2).for_each(|at| self.rules_out[at] |= days[at].is_none());
        if days[0] != days[1] || self.has_short_years {
            note(&mut self.first_doubt);
        }
        if date.has_time() { Kind::Timestamp } else { Kind::Date }
    }

    pub fn has(&self, shape: Shape) -> bool {
        self.shapes & 1 << shape as u16 != 0
    }

    pub fn first_doubt(&self) -> String {
        self.first_doubt.as_ref().map(|(line, text)| format!("{text} on line {line}")).unwrap_or_default()
    }

    /// Whether the cells are of these kinds and no other. Infinity goes with numbers and dates.
    fn only(&self, kinds: &[Kind]) -> bool {
        let set = |kinds: &[Kind]| kinds.iter().fold(0, |set, kind| set | 1 << *kind as u8);
        let is_ordered = set(kinds) & set(&[Kind::Boolean, Kind::Time]) == 0;
        let present = if is_ordered { self.kinds & !set(&[Kind::Infinite]) } else { self.kinds };
        present != 0 && present & !set(kinds) == 0
    }

    /// Whether some number can be read only with this decimal mark.
    pub fn needs(&self, mark: Decimal) -> bool {
        match mark {
            Decimal::Point => self.has(Point) || self.has(CommaGroups),
            Decimal::Comma => self.has(Comma) || self.has(PointGroups),
        }
    }

    /// The decimal mark that a column of numbers shows by itself.
    pub fn mark(&self) -> Option<Decimal> {
        let fits = |mark: &Decimal| self.only(&[Kind::Number]) && self.needs(*mark) && !self.needs(mark.other());
        [Decimal::Point, Decimal::Comma].into_iter().find(fits)
    }

    /// Whether this decimal mark makes a thousand and more of some `1,234` or `1.234`.
    pub fn groups_under(&self, mark: Decimal) -> bool {
        self.has(if mark == Decimal::Point { CommaOrGroup } else { PointOrGroup })
    }

    /// The order of day and month that a column of dates shows by itself.
    pub fn date_order(&self) -> Option<DateOrder> {
        let shows = self.only(&[Kind::Date, Kind::Timestamp]) && self.rules_out[0] != self.rules_out[1];
        (shows && !self.has_short_years).then(|| DAY_AND_MONTH[usize::from(self.rules_out[0])])
    }

    pub fn decide(&self, style: &Style) -> Decision {
        let reading = Reading { field_type: FieldType::Text, decimal: style.asked, date_order: style.date_order };
        let mut decision = Decision::plain(reading);
        let is_code = |text: &str| text.trim_matches('"').bytes().all(|byte| byte.is_ascii_digit());
        match &self.first_text {
            _ if self.kinds == 0 => decision.reading.field_type = FieldType::Null,
            _ if self.only(&[Kind::Boolean]) => decision.reading.field_type = FieldType::Boolean,
            _ if self.only(&[Kind::Time]) => decision.reading.field_type = FieldType::Time,
            _ if self.only(&[Kind::Number]) => self.decide_numbers(style, &mut decision),
            _ if self.only(&[Kind::Date, Kind::Timestamp]) => self.decide_dates(&mut decision),
            Some((line, text)) if self.values >= self.texts && !is_code(text) => {
                decision.why_text = Some(format!("line {line} has {text}, unlike its other cells."));
            }
            _ => {}
        }
        if let Some((line, text)) = &self.first_missing {
            (decision.has_marks, decision.is_respelled) = (true, true);
            decision.assumed.push(format!("{text}, first on line {line}, is taken for a missing value"));
        }
        decision
    }

    /// A sheet's own numbers have a decimal point. Those that it holds only as text stay text, as codes should.
    pub fn decide_in_sheet(&self, style: &Style, is_typed: bool) -> Decision {
        if is_typed && !self.has(Comma) && !self.has(CommaOrGroup) {
            return self.decide(&Style { asked: Some(Decimal::Point), ..style.clone() });
        }
        match self.decide(style) {
            Decision { reading, .. } if !is_typed && (self.only(&[Kind::Number]) || self.only(&[Kind::Boolean])) => {
                let why_text = Some("the sheet holds it as text. --type converts it.".into());
                Decision { why_text, ..Decision::plain(Reading { field_type: FieldType::Text, ..reading }) }
            }
            decision => decision,
        }
    }

    /// `None` if the numbers can be read in two ways, or in none.
    fn mark_in(&self, style: &Style) -> Option<Decimal> {
        let has_decimals = [Point, Comma, PointOrGroup, CommaOrGroup].into_iter().any(|shape| self.has(shape));
        let mark = match (style.asked, self.mark(), style.decimal) {
            (Some(asked), ..) => asked,
            _ if self.has(Spaced) && !has_decimals => return None,
            // Between other cells that have decimal points, `1,2` may be a list and `10.100.200.250` an address.
            (_, Some(Decimal::Comma), _) if !style.allows_commas() => return None,
            (_, Some(own), _) => own,
            (_, None, Some(file)) if style.is_sure || !self.groups_under(file) => file,
            _ if self.has(CommaOrGroup) || style.decimal == Some(Decimal::Comma) => return None,
            _ => Decimal::Point,
        };
        Some(mark).filter(|mark| !self.needs(mark.other()))
    }

    fn decide_numbers(&self, style: &Style, decision: &mut Decision) {
        let Some(mark) = self.mark_in(style) else {
            let advice = "For numbers, give --decimal point or --decimal comma.";
            decision.why_text = Some(match style.asked {
                None => format!("{} can be read in two ways. {advice}", self.first_doubt()),
                Some(_) => "some of its numbers have the other decimal mark.".into(),
            });
            return;
        };
        let has_floats = self.has(Point) || self.has(Comma) || self.groups_under(mark.other());
        decision.reading.decimal = Some(mark);
        decision.reading.field_type =
            match (has_floats || self.kinds != 1 << Kind::Number as u8, self.has(LargeInteger)) {
                (false, false) => FieldType::Integer,
                (false, true) => FieldType::LargeInteger,
                (true, false) => FieldType::Float,
                (true, true) => FieldType::Text,
            };
        let is_grouped = [PointGroups, CommaGroups, Marked, Spaced].into_iter().any(|shape| self.has(shape));
        decision.is_respelled =
            style.asked.is_none() && (is_grouped || self.groups_under(mark)) || has_floats && self.has_fraction;
        let other = mark.other();
        match (style.asked, self.mark()) {
            (None, None) if self.groups_under(mark) => decision.assumed.push(format!(
                "{} is taken to have its thousands marked, as the file's decimal mark is the {mark} \
                 (if not, give --decimal {other})",
                self.first_doubt()
            )),
            (None, None) if self.groups_under(other) && !style.is_sure && style.delimiter == b';' => {
                let doubt = self.first_doubt();
                decision
                    .assumed
                    .push(format!("{doubt} is taken to have a decimal {mark} (if not, give --decimal {other})"));
            }
            _ => {}
        }
    }

    fn decide_dates(&self, decision: &mut Decision) {
        decision.reading.date_order = self.date_order().or(decision.reading.date_order);
        decision.is_respelled = self.has_written_dates;
        let why = match decision.reading.date_order {
            _ if self.has_short_years => "has a year of two digits",
            _ if self.rules_out == [true; 2] => "has its day and month in another order than a later cell",
            None if self.first_doubt.is_some() => "can be read with its day first or its month first",
            _ => {
                let is_date = self.only(&[Kind::Date]);
                decision.reading.field_type = if is_date { FieldType::Date } else { FieldType::Timestamp };
                return;
            }
        };
        (decision.lacks_order, decision.reading.date_order) = (true, None);
        decision.why_text =
            Some(format!("{} {why}. For dates, give --date-order dmy, mdy or ymd.", self.first_doubt()));
    }
}
