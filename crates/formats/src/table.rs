//! What the readers and writers of tables agree on, so that an export loads back as the same features.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use meander_feature::{Field, FieldType, Value};
use meander_geometry::Crs;
use serde::{Deserialize, Serialize};

use crate::read::text::date::WrittenDate;
use crate::time::Ending;

/// The column of feature ids. Like every column that an export adds, it gains underscores until it is unique.
pub const ID: &str = "_id";
/// The column of distances, in the results of a search for the nearest.
pub const DISTANCE: &str = "distance";
/// The geometry column of a CSV export. GDAL finds it by this name.
pub const WKT: &str = "WKT";

/// `name`, with an underscore more in front than any field that is named like it.
pub fn unused_name(name: &str, fields: &[Field]) -> String {
    let rival = fields.iter().map(|field| &field.name).filter(|other| is_like(other, name)).map(String::len).max();
    format!("{}{name}", "_".repeat(rival.map_or(0, |length| length + 1 - name.len())))
}

/// The position of the column that [`unused_name`] made from `name`.
pub fn find_added<'a>(name: &str, columns: impl IntoIterator<Item = &'a str>) -> Option<usize> {
    let like = columns.into_iter().enumerate().filter(|(_, column)| is_like(column, name) && column.ends_with(name));
    like.max_by_key(|(_, column)| column.len()).map(|(position, _)| position)
}

fn is_like(column: &str, name: &str) -> bool {
    column.len() >= name.len() && column.trim_start_matches('_').eq_ignore_ascii_case(name.trim_start_matches('_'))
}

/// Names the columns that have no name, and numbers those whose name is taken.
pub fn distinct_names(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut taken = HashSet::new();
    let distinct = |(position, name): (usize, String)| {
        let base = if name.is_empty() { format!("column_{}", position + 1) } else { name };
        let (mut name, mut number) = (base.clone(), 1);
        while !taken.insert(name.clone()) {
            // Counting on from the position keeps a header of thousands of equal names from taking quadratic time.
            number = if number < 9 { number + 1 } else { position.max(number) + 1 };
            name = format!("{base}_{number}");
        }
        name
    };
    names.into_iter().enumerate().map(distinct).collect()
}

/// For a format whose names have at most so many bytes, and must differ in more than their letter case.
pub fn names_distinct_in_any_case<'a>(names: impl Iterator<Item = &'a str>, most_bytes: usize) -> Vec<String> {
    let mut taken = HashSet::new();
    let distinct = |name: &str| {
        let name = name.replace('\0', "_");
        let suffixes = [String::new()].into_iter().chain((2..).map(|number| format!("_{number}")));
        let mut choices =
            suffixes.map(|end| format!("{}{end}", &name[..name.floor_char_boundary(most_bytes - end.len())]));
        choices.find(|choice| taken.insert(choice.to_lowercase())).unwrap_or_default()
    };
    names.map(distinct).collect()
}

/// Whether a CSV export puts an apostrophe before this text: without its apostrophes, a spreadsheet would run it or
/// a load would take it for JSON.
pub fn needs_guard(text: &str) -> bool {
    text.trim_start_matches(['\'', ' ']).starts_with(['=', '+', '-', '@', '\t', '\r', '\n'])
        || marked_json(text.trim_start_matches('\'')).is_some()
}

pub fn unguarded(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(text)
}

/// A CSV export marks JSON with a space before it.
pub fn marked_json(text: &str) -> Option<Value<'_>> {
    text.strip_prefix(' ').and_then(from_json).filter(|value| matches!(value, Value::Json(_)))
}

/// Types a piece of JSON. Integers beyond 64 bits stay JSON, which keeps their digits. `None` if it is not JSON.
pub fn from_json(json: &str) -> Option<Value<'_>> {
    let json = json.trim_ascii();
    serde_json::from_str::<&serde_json::value::RawValue>(json).ok().and_then(|_| from_valid_json(json))
}

pub fn from_valid_json(json: &str) -> Option<Value<'_>> {
    Some(match json.as_bytes().first()? {
        b'n' => Value::Null,
        b't' => Value::Boolean(true),
        b'f' => Value::Boolean(false),
        b'"' if !json.contains('\\') => crate::time::typed(json.get(1..json.len() - 1)?.into()),
        b'"' => Value::Text(serde_json::from_str::<String>(json).ok()?.into()),
        b'{' | b'[' => Value::Json(compact(json)),
        _ if json.contains(['.', 'e', 'E']) => {
            json.parse().ok().filter(|number: &f64| number.is_finite()).map_or(Value::Json(json.into()), Value::Float)
        }
        _ => json.parse().map_or(Value::Json(json.into()), Value::Integer),
    })
}

/// Valid JSON without the space between its tokens.
pub fn compact(json: &str) -> Cow<'_, str> {
    if !json.bytes().any(|byte| byte.is_ascii_whitespace()) {
        return json.into();
    }
    let (mut in_string, mut escaped) = (false, false);
    let keep = |&letter: &char| {
        in_string ^= letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
        in_string || !letter.is_ascii_whitespace()
    };
    json.chars().filter(keep).collect()
}

/// A value of a binary format's text column, which holds values of type `meaning`.
#[inline]
pub fn from_text(text: &str, meaning: FieldType) -> Value<'_> {
    match meaning {
        FieldType::Json => from_json(text).unwrap_or(Value::Text(text.into())),
        FieldType::Date | FieldType::Time | FieldType::Timestamp => match crate::time::typed(text.into()) {
            Value::Text(text) => written_date(&text).unwrap_or(Value::Text(text)),
            iso => iso,
        },
        _ => Value::Text(text.into()),
    }
}

/// A date or a timestamp that is not in ISO 8601, and has only one reading.
fn written_date(text: &str) -> Option<Value<'static>> {
    let date = WrittenDate::parse(text)?;
    let field_type = if date.has_time() { FieldType::Timestamp } else { FieldType::Date };
    Some(crate::time::value(field_type, date.iso(field_type, None)?.into()))
}

/// The number that was written into a 32-bit float: 4.7, and not 4.699999809265137.
pub fn widen_float(narrow: f32) -> f64 {
    if narrow.is_finite() {
        zmij::Buffer::new().format_finite(narrow).parse().unwrap_or(narrow.into())
    } else {
        narrow.into()
    }
}

/// What a binary export says of itself, beyond what its format can, under the key [`Notes::KEY`].
#[derive(Default, Serialize, Deserialize)]
pub struct Notes {
    pub crs: Option<Crs>,
    /// The fields that are written as text although they are not.
    #[serde(default)]
    pub types: BTreeMap<String, FieldType>,
    /// How the times that are written as counts were spelled.
    #[serde(default)]
    pub endings: BTreeMap<String, Ending>,
}

impl Notes {
    pub const KEY: &str = "meander";
}
