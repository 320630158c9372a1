//! What a cell's text means. A column has one type for the whole file, and it is text unless every cell agrees.

use std::borrow::Cow;

use meander_space::{FieldType, Value};

use super::records::Cell;
use crate::error::quoted;
use crate::read::Decimal;
use crate::read::geometry_text::decode_hex;
use crate::{table, time};

/// How one cell is spelled.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Boolean,
    Integer,
    LargeInteger,
    /// `1.5`, and `1.234`, which could be a thousand and more.
    Point,
    PointOrGroup,
    /// `1,5` and `1,234`.
    Comma,
    CommaOrGroup,
    /// `1,234.5` or `1 234`, which are numbers once `--decimal` says how to read them.
    Grouped,
    Date,
    Time,
    Timestamp,
    Text,
}

use Shape::*;

fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)].into_iter().find(|(word, _)| text.eq_ignore_ascii_case(word)).map(|pair| pair.1)
}

fn shape(text: &str) -> Shape {
    let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let digits = |bytes: &[u8]| bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (whole, rest) = bytes.split_at(digits(bytes));
    let is_exponent = |rest: &[u8]| match rest {
        [b'e' | b'E', b'+' | b'-', power @ ..] | [b'e' | b'E', power @ ..] => {
            (1..=3).contains(&power.len()) && digits(power) == power.len()
        }
        _ => false,
    };
    let numeric = match (whole, rest) {
        // A leading zero marks a code, such as a postcode.
        ([b'0', _, ..], _) | ([], [] | [b',', ..]) => None,
        (_, []) => match text.parse::<i64>() {
            Ok(number) if Value::Integer(number).field_type() == FieldType::Integer => Some(Integer),
            Ok(_) => Some(LargeInteger),
            Err(_) => Some(Text),
        },
        // `1e5` is as likely a code, but no code is spelled `1e-5`.
        ([_, ..], [b'e' | b'E', b'+' | b'-', ..]) if is_exponent(rest) => Some(Point),
        (_, [mark @ (b'.' | b','), tail @ ..]) if digits(tail) > 0 => {
            let could_group = (1..=3).contains(&whole.len()) && whole != b"0" && tail.len() == 3 && digits(tail) == 3;
            let after = &tail[digits(tail)..];
            (after.is_empty() || is_exponent(after)).then_some(match (mark, could_group) {
                (b'.', false) => Point,
                (b'.', true) => PointOrGroup,
                (_, false) => Comma,
                (_, true) => CommaOrGroup,
            })
        }
        _ => None,
    };
    numeric.unwrap_or_else(|| match time::type_of(text, true) {
        Some(FieldType::Date) => Date,
        Some(FieldType::Time) => Time,
        Some(_) => Timestamp,
        None if boolean(text).is_some() => Boolean,
        None if !whole.is_empty() && [Decimal::Point, Decimal::Comma].iter().any(|mark| groups(text, *mark)) => Grouped,
        None => Text,
    })
}

fn marks(decimal: Decimal) -> (char, [char; 6]) {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    (mark, [other, ' ', '\u{a0}', '\u{202f}', '\'', '’'])
}

/// Whether the text is a number with its thousands marked.
fn groups(text: &str, decimal: Decimal) -> bool {
    let ((mark, separators), text) = (marks(decimal), text.strip_prefix('-').unwrap_or(text));
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, "0"));
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let Some((first, rest)) = whole.split_once(separators) else { return false };
    let is_first = is_digits(first) && first.len() <= 3 && !first.starts_with('0');
    is_first && is_digits(fraction) && rest.split(separators).all(|group| group.len() == 3 && is_digits(group))
}

/// The text as Rust would spell the number.
fn respell<'a>(text: &'a str, decimal: Decimal, scratch: &'a mut String) -> &'a str {
    let (mark, separators) = marks(decimal);
    let grouped = text.contains(separators) && groups(text, decimal);
    if !grouped && (mark == '.' || !text.contains(',')) {
        return text;
    }
    scratch.clear();
    let kept = text.chars().filter(|letter| !(grouped && separators.contains(letter)));
    scratch.extend(kept.map(|letter| if letter == mark { '.' } else { letter }));
    scratch
}

/// Unless the user says otherwise, a lone comma in a coordinate is its decimal mark.
pub fn coordinate(text: &str, decimal: Option<Decimal>, scratch: &mut String) -> Option<f64> {
    let plain = if decimal == Some(Decimal::Comma) && groups(text, Decimal::Comma) { None } else { text.parse().ok() };
    plain.or_else(|| {
        let text = text.trim_end_matches('°');
        let (text, sign) = text.strip_prefix('−').map_or((text, 1.0), |size| (size, -1.0));
        let implied = if text.contains(',') && !text.contains('.') { Decimal::Comma } else { Decimal::Point };
        respell(text, decimal.unwrap_or(implied), scratch).parse().ok().map(|size: f64| sign * size)
    })
}

/// What the cells of one column have looked like.
#[derive(Clone, Default)]
pub struct Evidence {
    shapes: u16,
    /// Whether some number is not whole.
    has_fraction: bool,
    numbers: u64,
    texts: u64,
    /// The first cell that is text, and the first whose meaning depends on the decimal mark, with their lines.
    first_text: Option<(u64, String)>,
    first_doubt: Option<(u64, String)>,
}

/// How to read a column.
#[derive(Clone, Copy)]
pub struct Reading {
    pub field_type: FieldType,
    pub decimal: Decimal,
    pub has_fraction: bool,
}

impl Evidence {
    pub fn see(&mut self, text: &str, line: u64, asked: Option<Decimal>, scratch: &mut String) {
        let text = text.trim();
        // A column that is plainly text needs no more looking at.
        if text.is_empty() || self.texts > self.numbers + 100 {
            return;
        }
        let shape = match asked {
            None => shape(text),
            Some(decimal) => match (shape(respell(text, decimal, scratch)), decimal) {
                (Point | PointOrGroup, Decimal::Comma) if !text.contains(',') && text.contains('.') => Text,
                (Point | PointOrGroup, _) => Point,
                (Comma | CommaOrGroup | Grouped, _) => Text,
                (shape, _) => shape,
            },
        };
        self.shapes |= 1 << shape as u16;
        self.has_fraction = self.has_fraction || shape != Integer && !text.trim_end_matches('0').ends_with(['.', ',']);
        *if shape == Text { &mut self.texts } else { &mut self.numbers } += 1;
        match shape {
            Text => _ = self.first_text.get_or_insert_with(|| (line, quoted(text))),
            PointOrGroup | Comma | CommaOrGroup | Grouped => {
                _ = self.first_doubt.get_or_insert_with(|| (line, quoted(text)))
            }
            _ => {}
        }
    }

    fn has(&self, shape: Shape) -> bool {
        self.shapes & 1 << shape as u16 != 0
    }

    fn only(&self, shapes: &[Shape]) -> bool {
        shapes.iter().fold(self.shapes, |left, shape| left & !(1 << *shape as u16)) == 0
    }

    /// `custom` is the mark that the file's coordinates use. Returns why a column that looks numeric is text, too.
    pub fn decide(&self, asked: Option<Decimal>, custom: Option<Decimal>, delimiter: u8) -> (Reading, Option<String>) {
        let commas = self.only(&[Integer, Comma, CommaOrGroup])
            && (custom == Some(Decimal::Comma) || custom.is_none() && delimiter != b',' && self.has(Comma));
        let points = self.only(&[Integer, Point, PointOrGroup]) && (self.has(Point) || custom != Some(Decimal::Comma));
        let field_type = match () {
            () if self.shapes == 0 => FieldType::Null,
            () if self.only(&[Boolean]) => FieldType::Boolean,
            () if self.only(&[Integer]) => FieldType::Integer,
            () if self.only(&[Integer, LargeInteger]) => FieldType::LargeInteger,
            () if commas || points => FieldType::Float,
            () if self.only(&[Date]) => FieldType::Date,
            () if self.only(&[Time]) => FieldType::Time,
            () if self.only(&[Timestamp]) => FieldType::Timestamp,
            () => FieldType::Text,
        };
        let numeric = self.only(&[Integer, Point, PointOrGroup, Comma, CommaOrGroup, Grouped]);
        let is_code = |text: &str| text.trim_matches('"').bytes().all(|byte| byte.is_ascii_digit());
        let why = match (&self.first_text, &self.first_doubt) {
            _ if field_type != FieldType::Text => None,
            (None, Some((line, text))) if numeric => Some(format!(
                "{text} on line {line} can be read in two ways. For numbers, give --decimal point or --decimal comma."
            )),
            (Some((line, text)), _) if self.numbers >= self.texts && !is_code(text) => {
                Some(format!("line {line} has {text}, unlike its other cells."))
            }
            _ => None,
        };
        let decimal = asked.unwrap_or(if commas { Decimal::Comma } else { Decimal::Point });
        (Reading { field_type, decimal, has_fraction: self.has_fraction }, why)
    }
}

impl Reading {
    /// `None` if the cell is not of the column's type.
    #[inline]
    pub fn value<'a>(self, text: &'a str, scratch: &mut String) -> Option<Value<'a>> {
        let trimmed = || text.trim();
        let time = |make: fn(Cow<'a, str>) -> Value<'a>| Some(make(trimmed().into()));
        match self.field_type {
            _ if text.is_empty() => Some(Value::Null),
            FieldType::Text | FieldType::Json => Some(Value::Text(text.into())),
            _ if trimmed().is_empty() => Some(Value::Null),
            FieldType::Integer | FieldType::LargeInteger => {
                let number = trimmed().parse().or_else(|_| respell(trimmed(), self.decimal, scratch).parse());
                number.ok().map(Value::Integer)
            }
            FieldType::Float
                if self.decimal == Decimal::Point
                    && let Ok(number) = text.parse() =>
            {
                Some(Value::Float(number))
            }
            FieldType::Float => respell(trimmed(), self.decimal, scratch).parse().ok().map(Value::Float),
            FieldType::Boolean => boolean(trimmed()).map(Value::Boolean),
            FieldType::Date => time(Value::Date),
            FieldType::Time => time(Value::Time),
            FieldType::Timestamp => time(Value::Timestamp),
            FieldType::Bytes => bytes(trimmed()),
            FieldType::Null => Some(Value::Text(text.into())),
        }
    }
}

fn bytes(text: &str) -> Option<Value<'static>> {
    let mut bytes = Vec::new();
    decode_hex(text.strip_prefix("\\x")?, &mut bytes).map(|()| Value::Bytes(bytes.into()))
}

/// The inverse of what the CSV writer does to a value.
pub fn exported(Cell { text, quoted }: Cell<'_>) -> Value<'_> {
    let plain = || Value::Text(table::unguarded(text).into());
    if quoted {
        return table::marked_json(text).unwrap_or_else(plain);
    }
    let number = || text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Float)).ok();
    let scalar = text.is_empty().then_some(Value::Null).or_else(number).or_else(|| boolean(text).map(Value::Boolean));
    scalar.or_else(|| bytes(text)).unwrap_or_else(|| time::typed(text.into()))
}
