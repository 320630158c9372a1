//! Dates and times as ISO 8601 text, and as the counts since 1970 that binary formats hold.

use std::borrow::Cow;
use std::fmt::Write;

use chrono::{DateTime, NaiveDate, NaiveTime};
use meander_columns::encodings::Time;
use meander_feature::encoding::{Overwrite, ValueKind};
use meander_feature::{FieldType, Value};
use serde::{Deserialize, Serialize};

const NANOS_IN_SECOND: i128 = 1_000_000_000;
pub const NANOS_IN_DAY: i128 = 86_400 * NANOS_IN_SECOND;
const SERIAL_OF_1970: i128 = 25_569;
/// 1 March 1900. Spreadsheets count a 29 February before it, which there never was.
const FIRST_TRUE_SERIAL: f64 = 61.0;
/// The year 10000.
const END_OF_SERIALS: f64 = 2_958_466.0;

/// Whether text is exactly a date, a time or a timestamp. A space may stand for the `T` if `spaced`.
pub fn type_of(text: &str, spaced: bool) -> Option<FieldType> {
    let text = text.as_bytes();
    match text {
        [_, _, b':', ..] => time(text).filter(|(_, rest)| rest.is_empty()).map(|_| FieldType::Time),
        [_, _, _, _, b'-', _, _, b'-', _, _] => date(text).map(|_| FieldType::Date),
        [_, _, _, _, b'-', _, _, b'-', _, _, between, rest @ ..] if *between == b'T' || spaced && *between == b' ' => {
            let zoned = match time(rest)?.1 {
                [] | [b'Z'] => true,
                [b'+' | b'-', a, b] => number(&[*a, *b])? < 24,
                [b'+' | b'-', a, b, b':', c, d] => number(&[*a, *b])? < 24 && number(&[*c, *d])? < 60,
                _ => false,
            };
            date(text).filter(|_| zoned).map(|_| FieldType::Timestamp)
        }
        _ => None,
    }
}

/// Text from a format that has no types for dates and times. It prints the same whichever it is taken for.
pub fn typed(text: Cow<'_, str>) -> Value<'_> {
    value(type_of(&text, false).unwrap_or(FieldType::Text), text)
}

pub fn value(field_type: FieldType, text: Cow<'_, str>) -> Value<'_> {
    match field_type {
        FieldType::Date => Value::Date(text),
        FieldType::Time => Value::Time(text),
        FieldType::Timestamp => Value::Timestamp(text),
        _ => Value::Text(text),
    }
}

/// The last or the first date or timestamp, which stand for infinity.
pub fn limit(field_type: FieldType, late: bool) -> &'static str {
    let timestamp = if late { "9999-12-31T23:59:59.999999" } else { "0001-01-01T00:00:00" };
    if field_type == FieldType::Date { &timestamp[..10] } else { timestamp }
}

/// Prints nanoseconds since 1970, or since midnight, as a value of `field_type`. `None` if no calendar reaches it.
pub fn print(out: &mut String, field_type: FieldType, nanos: i128, utc: bool) -> Option<()> {
    let seconds = i64::try_from(nanos.div_euclid(NANOS_IN_SECOND)).ok()?;
    let fraction = (nanos - i128::from(seconds) * NANOS_IN_SECOND) as u32;
    // This is several times quicker than chrono's formatting, and a load of timestamps spends much of its time here.
    if let Some(time) = Time::new(seconds, fraction, utc).filter(|_| field_type == FieldType::Timestamp) {
        let mut text = Overwrite { buffer: &mut [0; Time::TEXT_BYTES], at: 0 };
        time.print(ValueKind::Timestamp, &mut text).ok()?;
        return str::from_utf8(&text.buffer[..text.at]).ok().map(|text| out.push_str(text));
    }
    let moment = DateTime::from_timestamp(seconds, fraction)?.naive_utc();
    match field_type {
        FieldType::Date => write!(out, "{:?}", moment.date()),
        FieldType::Time => write!(out, "{:?}", moment.time()),
        _ => write!(out, "{moment:?}{}", if utc { "Z" } else { "" }),
    }
    .ok()
}

/// Nanoseconds since 1970 in UTC, or for a time since midnight. A timestamp with no offset is taken to be in UTC.
pub fn nanos(text: &str) -> Option<i128> {
    let (field_type, bytes) = (type_of(text, true)?, text.as_bytes());
    let midnight = || Some(i128::from(date(bytes)?.and_time(NaiveTime::MIN).and_utc().timestamp()) * NANOS_IN_SECOND);
    let (clock, zone) = match field_type {
        FieldType::Date => return midnight(),
        FieldType::Time => return Some(time(bytes)?.0),
        _ => time(bytes.get(11..)?)?,
    };
    let [hours, minutes] = [1..3, 4..6].map(|digits| zone.get(digits).and_then(number).unwrap_or(0));
    let offset = i128::from(hours * 3600 + minutes * 60) * NANOS_IN_SECOND;
    Some(midnight()? + clock + if zone.starts_with(b"-") { offset } else { -offset })
}

/// The inverse of [`print`], with whether the text is in UTC. `None` if it has another offset, which would be lost.
pub fn count(text: &str) -> Option<(i128, bool)> {
    let (_, zone) = ending(text);
    Some((nanos(text)?, !zone.is_empty())).filter(|_| zone.bytes().all(|byte| b"Z+0:".contains(&byte)))
}

/// A spreadsheet's count of days as a value of `field_type`, to the millisecond.
pub fn of_serial(days: f64, counts_from_1904: bool, field_type: FieldType) -> Option<String> {
    let epoch = match field_type {
        FieldType::Time => 0,
        _ if counts_from_1904 => SERIAL_OF_1970 - 1462,
        _ => SERIAL_OF_1970 - i128::from(days < FIRST_TRUE_SERIAL),
    };
    let end = if field_type == FieldType::Time { 1.0 } else { END_OF_SERIALS };
    if !(0.0..end).contains(&days) || field_type == FieldType::Date && days.fract() != 0.0 {
        return None;
    }
    let mut text = String::new();
    print(&mut text, field_type, (days * 86_400e3).round() as i128 * 1_000_000 - epoch * NANOS_IN_DAY, false)?;
    Some(text)
}

/// The inverse of [`of_serial`]. `None` if a zone, a part of a second or an early date would be lost.
pub fn to_serial(text: &str) -> Option<f64> {
    let nanos = count(text).filter(|(nanos, is_utc)| !is_utc && nanos % NANOS_IN_SECOND == 0)?.0;
    let days = |nanos: i128| (nanos / NANOS_IN_SECOND) as f64 / 86_400.0;
    match type_of(text, false)? {
        FieldType::Time => Some(days(nanos)),
        _ => Some(days(nanos + SERIAL_OF_1970 * NANOS_IN_DAY)).filter(|days| *days >= FIRST_TRUE_SERIAL),
    }
}

/// The fraction of a time or a timestamp, with its point, and the zone.
fn ending(text: &str) -> (&str, &str) {
    let rest = text.find(':').and_then(|at| text.get(at + ":00:00".len()..)).unwrap_or_default();
    rest.split_at(rest.bytes().take_while(|byte| matches!(byte, b'.' | b'0'..=b'9')).count())
}

/// How the times of a column end, where that is the same for all: `.000Z` has three digits and `Z`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Ending {
    digits: u8,
    zone: String,
}

impl Ending {
    pub fn of(text: &str) -> Self {
        let (fraction, zone) = ending(text);
        Self { digits: fraction.len().saturating_sub(1) as u8, zone: zone.into() }
    }

    pub fn fits(&self, text: &str) -> bool {
        let (fraction, zone) = ending(text);
        fraction.len().saturating_sub(1) == usize::from(self.digits) && zone == self.zone
    }

    /// Gives what [`print`] wrote this ending, if it is then the same time.
    pub fn apply(&self, printed: &mut String) {
        let (fraction, zone) = ending(printed);
        let mut text = printed[..printed.len() - fraction.len() - zone.len()].to_owned();
        let digits = fraction.chars().skip(1).chain(std::iter::repeat('0')).take(self.digits.into());
        text.extend((self.digits > 0).then_some('.').into_iter().chain(digits).chain(self.zone.chars()));
        if count(&text).is_some_and(|respelled| count(printed) == Some(respelled)) {
            *printed = text;
        }
    }
}

fn date(text: &[u8]) -> Option<NaiveDate> {
    NaiveDate::from_ymd_opt(number(text.get(..4)?)? as i32, number(text.get(5..7)?)?, number(text.get(8..10)?)?)
}

/// Nanoseconds since midnight, and the text that follows.
fn time(text: &[u8]) -> Option<(i128, &[u8])> {
    let [h1, h2, b':', m1, m2, b':', s1, s2, rest @ ..] = text else { return None };
    let (hour, minute, second) = (number(&[*h1, *h2])?, number(&[*m1, *m2])?, number(&[*s1, *s2])?);
    if hour > 23 || minute > 59 || second > 59 {
        return None;
    }
    let whole = i128::from(hour * 3600 + minute * 60 + second) * NANOS_IN_SECOND;
    let [b'.', fraction @ ..] = rest else { return Some((whole, rest)) };
    let (digits, rest) = fraction.split_at(fraction.iter().take_while(|byte| byte.is_ascii_digit()).count());
    Some((whole + i128::from(number(digits)? * 10u32.pow(9 - digits.len() as u32)), rest))
}

fn number(digits: &[u8]) -> Option<u32> {
    let valid = (1..=9).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    valid.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
}
