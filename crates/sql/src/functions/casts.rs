//! The casts that Arrow would answer otherwise than PostgreSQL.

use datafusion::arrow::datatypes::DataType;
use meander_geometry::wkb::Dimensions;

use super::geography::to_geography;
use super::output::give;
use super::{Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::shape::Shape;
use crate::geometry::{Geom, box_from_value, ewkb};
use crate::types::{self, BOX2D, is_spatial, text};

pub const TABLE: Table = &[
    ("geometry(any) geometry", |row| give(to_geometry(row)?)),
    ("geography(any) geography", |row| match row.cell(0) {
        Some((array, _)) if is_spatial(array.data_type()) => give(to_geography(row.geom(0))?),
        _ => give(to_geography(Geom::read(&to_geometry(row)?))?),
    }),
    // Aggregates gather geometry in geography's Arrow type. A list of views would keep, count and spill every buffer
    // that any of its items came from.
    ("_gathered(geometry) geography", |row| give(row.bytes(0).to_vec())),
    ("_text(any) text", |row| give(row.cell(0).map(|(array, at)| text::to_text(array, at)).transpose()?.flatten())),
    ("_bytea(text) bytea", |row| give(row.text(0).strip_prefix("\\x").map_or(Ok(row.text(0).into()), text::from_hex)?)),
    ("_timestamp_text(text, boolean) text", |row| give(timestamp_text(row.text(0), row.boolean_or(1, true)))),
];

fn to_geometry(row: &Row<'_>) -> Result<Vec<u8>> {
    let from_box = |rect| Shape::of_box(&rect).to_value(Dimensions::Xy, 0);
    match (row.optional_text(0), row.cell(0).map_or(&DataType::Null, |(array, _)| array.data_type())) {
        (Some(text), _) if let Some(edges) = text.strip_prefix("BOX(").and_then(|rest| rest.strip_suffix(')')) => {
            from_box(
                meander_geometry::Rect::parse(&edges.replace(", ", ",").replace(' ', ","))
                    .ok_or_else(|| invalid("the box cannot be read"))?,
            )
        }
        (Some(text), _) => ewkb::from_text(text),
        (_, spatial) if is_spatial(spatial) => Ok(row.bytes(0).into()),
        (_, &BOX2D) => from_box(box_from_value(row.bytes(0))),
        (_, DataType::Binary) => ewkb::from_bytes(row.bytes(0), 0),
        (_, other) => Err(invalid(format!("{} cannot be cast to geometry", types::name(other)))),
    }
}

/// A timestamp as Arrow reads it, which is with its seconds. PostgreSQL passes over a zone where the type has none.
fn timestamp_text(text: &str, keeps_zone: bool) -> String {
    let Some((date, rest)) = text.trim().split_once([' ', 'T']) else { return text.trim().into() };
    let rest = rest.trim_start();
    let (time, zone) =
        rest.split_at(rest.find(|own: char| !(own.is_ascii_digit() || ":.".contains(own))).unwrap_or(rest.len()));
    let seconds = if time.matches(':').count() == 1 { ":00" } else { "" };
    let is_offset = zone
        .trim()
        .strip_prefix(['+', '-'])
        .is_some_and(|own| own.chars().all(|own| own.is_ascii_digit() || own == ':'));
    let padding = if time.find(':') == Some(1) { "0" } else { "" };
    format!("{date}T{padding}{time}{seconds}{}", if is_offset && !keeps_zone { "" } else { zone })
}
