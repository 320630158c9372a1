//! Geometry to and from WKT, WKB, GeoJSON and geohashes.

use datafusion::arrow::array::AsArray;
use meander_geometry::wkb::{Dimensions, Kind};

use super::geography::to_geography;
use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::ewkb::{self, Flavour};
use crate::geometry::print::{self, GEOJSON_DIGITS, WKT_DIGITS};
use crate::geometry::shape::Shape;
use crate::geometry::srid::WGS84;
use crate::geometry::{Geom, geohash};
use crate::types::{is_spatial, json, text, value};

pub const TABLE: Table = &[
    ("ST_GeomFromText|ST_GeometryFromText|ST_GeomFromEWKT|ST_WKTToSQL(text, integer?) geometry", |row| {
        give(from_wkt(row)?)
    }),
    ("ST_PointFromText(text, integer?) geometry", |row| only(from_wkt(row)?, Kind::Point)),
    ("ST_LineFromText(text, integer?) geometry", |row| only(from_wkt(row)?, Kind::LineString)),
    ("ST_PolygonFromText(text, integer?) geometry", |row| only(from_wkt(row)?, Kind::Polygon)),
    ("ST_GeogFromText|ST_GeographyFromText(text) geography", |row| give(to_geography(Geom::read(&from_wkt(row)?))?)),
    ("ST_GeomFromWKB|ST_GeomFromEWKB(bytea, integer?) geometry", |row| {
        give(with_srid(row, ewkb::from_bytes(row.bytes(0), 0)?))
    }),
    ("ST_GeogFromWKB(bytea) geography", |row| give(to_geography(Geom::read(&ewkb::from_bytes(row.bytes(0), 0)?))?)),
    ("ST_GeomFromGeoJSON(text) geometry", |row| give(ewkb::from_geojson(row.text(0))?)),
    ("ST_GeomFromGeoHash(text, integer?) geometry", |row| {
        give(Shape::rectangle(&cell(row)?).to_value(Dimensions::Xy, 0)?)
    }),
    ("ST_PointFromGeoHash(text, integer?) geometry", |row| {
        give(Shape::point(cell(row)?.centre().into()).to_value(Dimensions::Xy, 0)?)
    }),
    ("ST_AsText(spatial, integer?) text", |row| give(print::wkt(row.geom(0), row.integer_or(1, WKT_DIGITS), false)?)),
    ("ST_AsEWKT(spatial, integer?) text", |row| give(print::wkt(row.geom(0), row.integer_or(1, WKT_DIGITS), true)?)),
    ("ST_AsBinary(spatial, text?) bytea", |row| give(to_wkb(row, false)?)),
    ("ST_AsEWKB(spatial, text?) bytea", |row| give(to_wkb(row, true)?)),
    ("ST_AsHEXEWKB(spatial, text?) text", |row| give(text::to_hex(&to_wkb(row, true)?).to_uppercase())),
    ("ST_AsGeoJSON(spatial, integer?, integer?) text", geojson),
    ("_feature(any, text?, integer?) text", feature),
    ("ST_GeoHash(spatial, integer?) text", |row| {
        let bounds = Some(row.geom(0).bounds()?).filter(|bounds| !bounds.is_empty());
        give(bounds.map(|bounds| geohash::encode(&bounds, row.integer(1).max(0) as usize)).transpose()?)
    }),
];

fn with_srid(row: &Row<'_>, value: Vec<u8>) -> Vec<u8> {
    if row.count() > 1 { Geom { srid: row.srid_or(1, 0), ..Geom::read(&value) }.to_value() } else { value }
}

fn from_wkt(row: &Row<'_>) -> Result<Vec<u8>> {
    Ok(with_srid(row, ewkb::from_wkt(row.text(0), 0)?))
}

fn only(value: Vec<u8>, kind: Kind) -> Result<Datum> {
    give((Geom::read(&value).view()?.kind() == kind).then_some(value))
}

fn cell(row: &Row<'_>) -> Result<meander_geometry::Rect> {
    geohash::decode(row.text(0), row.integer_or(1, -1).try_into().unwrap_or(usize::MAX))
}

fn to_wkb(row: &Row<'_>, is_extended: bool) -> Result<Vec<u8>> {
    ewkb::to_bytes(row.geom(0), Flavour { is_extended, is_big_endian: row.text(1).eq_ignore_ascii_case("xdr") })
}

/// The options are bits: 1 for a box, 2 and 4 for the CRS by its short or long name, and 8 for one that is not WGS 84.
fn geojson(row: &Row<'_>) -> Result<Datum> {
    let (geom, options) = (row.geom(0), row.integer_or(2, 8));
    let crs = match geom.srid {
        0 => None,
        srid if options & 4 != 0 => Some(format!("urn:ogc:def:crs:EPSG::{srid}")),
        srid => (options & 2 != 0 || options & 8 != 0 && srid != WGS84).then(|| format!("EPSG:{srid}")),
    };
    give(print::geojson(geom, row.integer_or(1, GEOJSON_DIGITS), crs, options & 1 != 0)?)
}

/// A whole row as a GeoJSON feature.
fn feature(row: &Row<'_>) -> Result<Datum> {
    let Some((record, at)) = row.cell(0).and_then(|(array, at)| Some((array.as_struct_opt()?, at))) else {
        return Ok(Datum::Null);
    };
    let (mut geometry, mut properties) = (None, Vec::new());
    for (field, column) in record.fields().iter().zip(record.columns()) {
        if geometry.is_none() && is_spatial(field.data_type()) && ["", field.name()].contains(&row.text(1)) {
            let geom = (!value::is_null(column, at)).then(|| Geom::read(value::bytes(column, at)));
            let printed = geom.map(|geom| print::geojson(geom, row.integer_or(2, GEOJSON_DIGITS), None, false));
            geometry = Some(printed.transpose()?.unwrap_or("null".into()));
        } else {
            properties.push(format!("{}: {}", json::quoted(field.name()), json::to_json(column, at)?));
        }
    }
    let geometry = geometry.ok_or_else(|| invalid("the row has no such column of geometry"))?;
    give(format!(r#"{{"type": "Feature", "geometry": {geometry}, "properties": {{{}}}}}"#, properties.join(", ")))
}
