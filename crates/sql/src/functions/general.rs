//! PostgreSQL's functions of numbers, text and times, where DataFusion's differ or can use any amount of memory.

use chrono::DateTime;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::TimestampMicrosecondType;

use super::output::{check_size, give};
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::types::number;

pub const TABLE: Table = &[
    ("round(float) float", |row| give(row.float(0).round_ties_even() + 0.0)),
    ("round(float, integer) float", |row| give(number::round(row.float(0), row.integer(1)))),
    ("mod(integer, integer) integer", |row| {
        give(row.integer(0).checked_rem(row.integer(1)).ok_or_else(|| invalid("division by zero"))?)
    }),
    ("mod(float, float) float", |row| give(row.float(0) % row.float(1))),
    ("width_bucket(float, float, float, integer) integer", |row| {
        let (share, count) = ((row.float(0) - row.float(1)) / (row.float(2) - row.float(1)), row.integer(3) as f64);
        give(((share * count).floor() + 1.0).max(0.0).min(count + 1.0) as i64)
    }),
    ("length|char_length|character_length(text) integer", |row| give(row.text(0).chars().count())),
    ("octet_length(text) integer", |row| give(row.text(0).len())),
    ("length|octet_length(bytea) integer", |row| give(row.bytes(0).len())),
    ("repeat(text, integer) text", |row| {
        check_size(row.text(0).len() as f64 * row.integer(1) as f64)?;
        give(row.text(0).repeat(row.integer(1).max(0) as usize))
    }),
    ("lpad(text, integer, text?) text", |row| padded(row).map(|[text, padding]| (padding + &text).into())),
    ("rpad(text, integer, text?) text", |row| padded(row).map(|[text, padding]| (text + &padding).into())),
    ("to_char(timestamp, text) text", to_char),
    ("quote_ident(text) text", |row| give(crate::syntax::quote_if_needed(row.text(0)))),
    ("quote_literal(text) text", |row| give(format!("'{}'", row.text(0).replace('\'', "''")))),
    ("_subscripts(any, integer) integer[] on null", |row| {
        let Some((array, at)) = row.cell(0) else { return Ok(Datum::Null) };
        let vector = || Some((0, array.as_list_opt::<i64>()?.value_length(at)));
        let span = array.as_list_opt::<i32>().map(|own| (1, own.value_length(at).into())).or_else(vector);
        let (first, count) = span.ok_or_else(|| invalid("only an array has subscripts"))?;
        Ok(Datum::Integers((0..count).map(|own| own.saturating_add(row.integer_or(1, first))).collect()))
    }),
    ("_similar_to(text) text", |row| give(similar_to(row.text(0)))),
    ("_at_most_one(integer) boolean", |row| match row.integer(0) {
        2.. => Err(invalid("more than one row returned by a subquery used as an expression")),
        _ => give(true),
    }),
];

/// The regular expression for a pattern of SIMILAR TO.
fn similar_to(pattern: &str) -> String {
    let (mut out, mut letters, mut brackets) = (String::new(), pattern.chars(), 0);
    while let Some(letter) = letters.next() {
        brackets = (brackets + i32::from(letter == '[') - i32::from(letter == ']')).max(0);
        match letter {
            '\\' => out.extend(letters.next().into_iter().flat_map(|next| ['\\', next])),
            _ if brackets > 0 => out.push(letter),
            '%' => out += ".*",
            '_' => out.push('.'),
            '.' | '^' | '$' => out.extend(['\\', letter]),
            _ => out.push(letter),
        }
    }
    format!("^(?s:{out})$")
}

/// The text, cut to the length, and what it lacks of that.
fn padded(row: &Row<'_>) -> Result<[String; 2]> {
    let length = row.integer(1).max(0) as usize;
    check_size(length as f64)?;
    let padding =
        row.optional_text(2).unwrap_or(" ").chars().cycle().take(length.saturating_sub(row.text(0).chars().count()));
    Ok([row.text(0).chars().take(length).collect(), padding.collect()])
}

/// PostgreSQL's patterns, each before any that it starts with, and chrono's for them.
const PATTERNS: [(&str, &str); 23] = [
    ("YYYY", "%Y"),
    ("IYYY", "%G"),
    ("YY", "%y"),
    ("MONTH", "%B"),
    ("MON", "%b"),
    ("MM", "%m"),
    ("DAY", "%A"),
    ("DY", "%a"),
    ("DDD", "%j"),
    ("DD", "%d"),
    ("ID", "%u"),
    ("IW", "%V"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%I"),
    ("MI", "%M"),
    ("SS", "%S"),
    ("MS", "%3f"),
    ("US", "%6f"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("Q", "%q"),
    ("TZ", "%Z"),
];

fn to_char(row: &Row<'_>) -> Result<Datum> {
    let micros = row.cell(0).map(|(array, at)| array.as_primitive::<TimestampMicrosecondType>().value(at));
    let Some(time) = micros.and_then(DateTime::from_timestamp_micros) else { return Ok(Datum::Null) };
    let (mut rest, mut out, mut is_trimmed) = (row.text(1), String::new(), false);
    while let Some(letter) = rest.chars().next() {
        let start = |pattern: &str| rest.get(..pattern.len()).filter(|own| own.eq_ignore_ascii_case(pattern));
        let mut length = letter.len_utf8();
        if let Some((given, format)) = PATTERNS.iter().find_map(|(pattern, format)| Some((start(pattern)?, *format))) {
            let text = time.format(format).to_string();
            let text = match std::mem::take(&mut is_trimmed) {
                true => text.parse::<u32>().map_or(text, |number| number.to_string()),
                false if matches!(format, "%B" | "%A") => format!("{text:9}"),
                false => text,
            };
            out += &match given {
                _ if given == given.to_uppercase() => text.to_uppercase(),
                _ if given == given.to_lowercase() => text.to_lowercase(),
                _ => text,
            };
            length = given.len();
        } else if start("FM").is_some() {
            (is_trimmed, length) = (true, 2);
        } else if let Some((quoted, _)) = rest.strip_prefix('"').and_then(|own| own.split_once('"')) {
            out += quoted;
            length = quoted.len() + 2;
        } else {
            out.push(letter);
        }
        rest = &rest[length..];
    }
    give(out)
}
