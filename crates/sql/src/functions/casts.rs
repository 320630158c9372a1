//! The casts that Arrow would answer otherwise than PostgreSQL.

use datafusion::arrow::datatypes::DataType;
use meander_geometry::wkb::Dimensions;

use super::geography::to_geography;
use super::output::give;
use super::{Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::shape::Shape;
use crate::geometry::{Geom, box_from_value, ewkb, srid};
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
    ("_srtext(integer) text", |row| {
        give(srid::to_crs(row.srid_or(0, 0)).ok().and_then(|crs| meander_crs::to_wkt(&crs)))
    }),
    ("_interval_text(text) text", |row| give(interval_text(row.text(0)))),
    ("_timestamp_text(text, boolean) text", |row| give(timestamp_text(row.text(0), row.boolean_or(1, true)))),
];

fn to_geometry(row: &Row<'_>) -> Result<Vec<u8>> {
    let from_box = |rect| Shape::of_box(&rect).to_value(Dimensions::Xy, 0);
    match (row.optional_text(0), row.cell(0).map_or(&DataType::Null, |(array, _)| array.data_type())) {
        (Some(text), _) if let Some(corners) = text.strip_prefix("BOX(").or(text.strip_prefix("BOX3D(")) => {
            let edges = corners.trim_end_matches(')').split(',').flat_map(|corner| corner.split_whitespace().take(2));
            from_box(
                meander_geometry::Rect::parse(&Vec::from_iter(edges).join(","))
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
    let (date, rest) = text.trim().split_once([' ', 'T']).unwrap_or((text.trim(), ""));
    // GDAL writes 2024/02/29.
    let date = if date.find('/') == Some(4) { date.replace('/', "-") } else { date.into() };
    if rest.is_empty() || rest.starts_with(['+', '-']) {
        return date;
    }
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

/// An interval as Arrow reads it, which is with a unit for each part of `1:30:05`.
fn interval_text(text: &str) -> String {
    let spelt = |word: &str| {
        let (sign, time) = word.strip_prefix('-').map_or(("", word.trim_start_matches('+')), |time| ("-", time));
        let parts =
            time.split(':').zip(["hours", "minutes", "seconds"]).map(|(count, unit)| format!("{sign}{count} {unit}"));
        if word.contains(':') { Vec::from_iter(parts).join(" ") } else { word.into() }
    };
    Vec::from_iter(text.split_whitespace().map(spelt)).join(" ")
}
