//! Tells a table that has no geometry from one whose geometry was not recognised.

use meander_feature::Value;
use meander_geometry::wkb;

use super::column_names::{self, Located};
use super::options::ReadOptions;
use super::source::{CrsClaim, SourceInfo};
use super::text::geometry::looks_like_geometry;
use super::text::{angle, is_missing};
use crate::error::{Error, Result, listed};

const ADVICE: &str = "To load it without a geometry, give --no-geometry.";
/// Prices and measures seldom have this many decimals, and coordinates seldom fewer.
const DECIMALS: usize = 4;

/// Accepts a table in which no geometry was found, unless it seems to have one. `sample` has each column's first values.
pub fn accept(names: &[String], sample: &[Vec<Value<'_>>], options: &ReadOptions) -> Result<Located> {
    let is_expected = options.xy.is_some() || options.geometry_column.is_some() || options.axis_order.is_some();
    if is_expected || options.crs.is_some() || options.to_crs.is_some() {
        return Err(column_names::not_located(names, options));
    }
    let suspects = suspects(names, sample);
    if suspects.is_empty() {
        return Ok(Located::Nowhere);
    }
    let (error, suspects) = (column_names::not_located(names, options), listed(suspects.iter().map(|at| &names[*at])));
    let advice = format!("{} {ADVICE}", error.advice().unwrap_or_default());
    Err(Error::new(format!("{}, but there seem to be coordinates in {suspects}", error.cause())).advise(advice))
}

/// Tells the user of tables without geometry. Beside features that have one, such a table is more likely the wrong file,
/// and its rows would replace them.
pub fn check(sources: &[&SourceInfo], options: &ReadOptions, notices: &mut Vec<String>) -> Result<()> {
    let tables = Vec::from_iter(sources.iter().filter(|about| matches!(about.claim, CrsClaim::NoGeometry)));
    let Some(first) = tables.first().filter(|_| !options.no_geometry) else { return Ok(()) };
    let others = match &options.existing {
        _ if tables.len() < sources.len() => "the other files",
        Some(existing) if existing.has_geometry => "the collection's features",
        _ => {
            notices.push(format!(
                "{}: it has no geometry column, so its rows are loaded without a geometry. If it has one, name it with \
                 --x and --y, or with --geometry-column.",
                first.name
            ));
            return Ok(());
        }
    };
    let cause = format!("it has no geometry column and no pair of coordinate columns, unlike {others}");
    let advice = format!("Name them with --x and --y, or with --geometry-column. {ADVICE}");
    Err(Error::new(cause).advise(advice).about(&first.name))
}

/// The columns that may hold a geometry or coordinates, by their names or their values.
fn suspects(names: &[String], sample: &[Vec<Value<'_>>]) -> Vec<usize> {
    let is_present = |value: &&Value<'_>| match value {
        Value::Text(text) => !is_missing(text.trim()),
        other => **other != Value::Null,
    };
    let values = |column: usize| sample.get(column).into_iter().flatten().filter(is_present);
    let mostly = |column: usize, test: &dyn Fn(&Value<'_>) -> bool| {
        2 * values(column).filter(|value| test(value)).count() > values(column).count()
    };
    let columns = |test: &dyn Fn(usize) -> bool| Vec::from_iter((0..names.len()).filter(|column| test(*column)));

    let whole = columns(&|at| column_names::is_plainly_geometry(&names[at]) || mostly(at, &is_geometry));
    let may_be_numbers = |at: usize| values(at).next().is_none() || mostly(at, &|value| number(value).is_some());
    let named = columns(&|at| column_names::suggests_axis(&names[at]) && may_be_numbers(at));
    let in_degrees = columns(&|at| mostly(at, &is_like_degrees));
    let is_beyond_one = |at: &usize| values(*at).filter_map(number).any(|number| number.abs() > 1.0);
    match () {
        () if !whole.is_empty() => whole,
        () if named.len() > 1 || named.iter().any(|at| in_degrees.contains(at)) => named,
        // Columns that all lie within ±1 are shares or scores.
        () if in_degrees.len() > 1 && in_degrees.iter().any(is_beyond_one) => in_degrees,
        () => Vec::new(),
    }
}

pub fn is_geometry(value: &Value<'_>) -> bool {
    let is_pair = |text: &str| {
        let pair = angle::pair(text, &mut String::new());
        pair.is_some_and(|pair| pair.iter().all(|coordinate| coordinate.value.fract() != 0.0))
    };
    match value {
        Value::Bytes(bytes) => !bytes.is_empty() && wkb::normalise(bytes).is_ok(),
        Value::Text(text) | Value::Json(text) => {
            looks_like_geometry(text) || text.contains(['.', '°']) && is_pair(text.trim())
        }
        _ => false,
    }
}

fn number(value: &Value<'_>) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Float(float) => Some(*float),
        Value::Text(text) => angle::coordinate(text.trim(), None, &mut String::new()).map(|own| own.value),
        _ => None,
    }
}

fn is_like_degrees(value: &Value<'_>) -> bool {
    let is_precise = |text: &str| {
        let fraction = text.trim().rsplit_once(['.', ',']).map_or("", |(_, fraction)| fraction);
        text.contains('°') && text.contains(['\'', '′'])
            || fraction.bytes().filter(u8::is_ascii_digit).count() >= DECIMALS
    };
    number(value).is_some_and(|number| match value {
        _ if number.abs() > 180.0 => false,
        Value::Text(text) => is_precise(text),
        _ => is_precise(&number.to_string()),
    })
}
