//! Making JSON, and taking it apart.

use serde_json::Value as Json;

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::types::{is_spatial, json, text};

pub const TABLE: Table = &[
    ("to_json|to_jsonb|row_to_json|array_to_json(any) json", |row| give(argument(row, 0)?)),
    ("json_build_object|jsonb_build_object(any...) json on null", |row| {
        let member = |at: usize| {
            let name = row
                .cell(at)
                .filter(|_| at + 1 < row.count())
                .map(|(array, at)| text::to_text(array, at))
                .transpose()?;
            Ok((
                name.flatten().ok_or_else(|| invalid("json_build_object takes names and values in turn"))?,
                argument(row, at + 1)?,
            ))
        };
        give(json::object((0..row.count()).step_by(2).map(member))?)
    }),
    ("json_build_array|jsonb_build_array(any...) json on null", |row| {
        give(format!("[{}]", (0..row.count()).map(|at| argument(row, at)).collect::<Result<Vec<_>>>()?.join(",")))
    }),
    ("json_array_length|jsonb_array_length(json) integer", |row| {
        give(parse(row)?.as_array().ok_or_else(|| invalid("the JSON is not an array"))?.len())
    }),
    ("_json(any) json", |row| match row.cell(0) {
        Some((array, _)) if is_spatial(array.data_type()) => give(argument(row, 0)?),
        _ => parse(row).map(|_| Datum::Text(row.text(0).into())),
    }),
    ("_member(json, any) json", |row| give(member(row)?.map(|own| own.to_string()))),
    ("_member_text(json, any) text", |row| match member(row)? {
        None | Some(Json::Null) => Ok(Datum::Null),
        Some(Json::String(text)) => give(text),
        Some(other) => give(other.to_string()),
    }),
];

fn argument(row: &Row<'_>, position: usize) -> Result<String> {
    row.cell(position).map_or(Ok("null".into()), |(array, at)| json::to_json(array, at))
}

fn parse(row: &Row<'_>) -> Result<Json> {
    serde_json::from_str(row.text(0)).map_err(|error| invalid(format!("the text is not JSON: {error}")))
}

/// By its name, or its position. A negative one counts from the end.
fn member(row: &Row<'_>) -> Result<Option<Json>> {
    Ok(match (parse(row)?, row.optional_text(1), row.integer(1)) {
        (Json::Object(mut members), Some(name), _) => members.remove(name),
        (Json::Array(items), None, at) => usize::try_from(if at < 0 { at + items.len() as i64 } else { at })
            .ok()
            .and_then(|at| items.into_iter().nth(at)),
        _ => None,
    })
}
