//! GeoJSON, one feature a line, with or without a collection around them. It has no M.

use meander_feature::{Field, FieldType, Record, Value};
use meander_geometry::Crs;
use meander_geometry::wkb::{Geometry, Kind, Position, Positions, Shape};

use super::feature::unknown_field;
use super::json;
use crate::error::Result;

pub struct GeoJsonEncoder {
    /// Each field's name as JSON, with its colon.
    keys: Vec<Vec<u8>>,
    is_collection: bool,
    is_empty: bool,
    shows_types: bool,
}

impl GeoJsonEncoder {
    pub fn lines() -> Self {
        Self { keys: Vec::new(), is_collection: false, is_empty: true, shows_types: false }
    }

    /// Lines for readers that guess the fields from a few features: each has every field, and floats look like floats.
    pub fn typed_lines() -> Self {
        Self { shows_types: true, ..Self::lines() }
    }

    /// Any CRS but lon/lat is stated as in the 2008 specification, which GDAL still reads.
    pub fn collection(crs: &Crs, out: &mut Vec<u8>) -> Self {
        out.extend_from_slice(br#"{"type":"FeatureCollection","#);
        let urn =
            meander_crs::current_code(crs).map(|(authority, code)| format!("urn:ogc:def:crs:{authority}::{code}"));
        let name = urn.or_else(|| meander_crs::to_wkt(crs)).or_else(|| crs.definition.clone());
        if let Some(name) = name.filter(|_| *crs != Crs::wgs84()) {
            out.extend_from_slice(br#""crs":{"type":"name","properties":{"name":"#);
            json::string(out, &name);
            out.extend_from_slice(b"}},");
        }
        out.extend_from_slice(b"\"features\":[\n");
        Self { is_collection: true, ..Self::lines() }
    }

    pub fn ending(&self) -> &'static [u8] {
        if self.is_collection { b"\n]}\n" } else { b"" }
    }

    /// `stored` takes the place of the record's geometry. A distance and a version become members of the feature.
    pub fn write(
        &mut self,
        fields: &[Field],
        record: &Record<'_>,
        stored: &[u8],
        (distance, version): (Option<f64>, Option<&str>),
        out: &mut Vec<u8>,
    ) -> Result<()> {
        for field in fields.iter().skip(self.keys.len()) {
            let mut key = Vec::new();
            json::string(&mut key, &field.name);
            key.push(b':');
            self.keys.push(key);
        }
        if !std::mem::take(&mut self.is_empty) && self.is_collection {
            out.extend_from_slice(b",\n");
        }
        out.extend_from_slice(br#"{"type":"Feature","id":"#);
        json::id(out, &record.id());
        if let Some(distance) = distance {
            out.extend_from_slice(br#","distance":"#);
            json::float(out, distance);
        }
        if let Some(version) = version {
            out.extend_from_slice(br#","version":"#);
            json::string(out, version);
        }
        out.extend_from_slice(br#","properties":{"#);
        let mut write = |index: usize, (position, value): (u32, Value<'_>)| -> Result<()> {
            if index > 0 {
                out.push(b',');
            }
            out.extend_from_slice(self.keys.get(position as usize).ok_or_else(unknown_field)?);
            json::value(out, &value);
            Ok(())
        };
        if self.shows_types {
            typed(fields, record)?.into_iter().enumerate().try_for_each(|(index, property)| write(index, property))?;
        } else {
            record.properties().enumerate().try_for_each(|(index, property)| write(index, property?))?;
        }
        out.extend_from_slice(br#"},"geometry":"#);
        match Geometry::read(stored)? {
            Some(found) => geometry(out, found),
            None => out.extend_from_slice(b"null"),
        }
        out.extend_from_slice(if self.is_collection { b"}" } else { b"}\n" });
        Ok(())
    }
}

/// A value of each field's type, or null.
fn typed<'a>(fields: &[Field], record: &Record<'a>) -> Result<Vec<(u32, Value<'a>)>> {
    let mut all: Vec<_> = (0..).zip(fields).map(|(position, _)| (position, Value::Null)).collect();
    for property in record.properties() {
        let (position, value) = property?;
        let field = fields.get(position as usize).ok_or_else(unknown_field)?;
        all[position as usize].1 = match (field.field_type, value) {
            (FieldType::Float, Value::Integer(number)) => Value::Float(number as f64),
            (_, value) => value,
        };
    }
    // GDAL takes a first property called `id` for a column of its own, beside the one in the schema.
    if matches!(fields, [first, _, ..] if first.name == "id" && first.field_type != FieldType::Text) {
        all.swap(0, 1);
    }
    Ok(all)
}

fn geometry(out: &mut Vec<u8>, whole: Geometry<'_>) {
    out.extend_from_slice(br#"{"type":""#);
    out.extend_from_slice(whole.kind().name().as_bytes());
    match whole.shape() {
        Shape::Parts(parts) if whole.kind() == Kind::GeometryCollection => {
            out.extend_from_slice(br#"","geometries":"#);
            json::list(out, *b"[]", parts, geometry);
        }
        _ => {
            out.extend_from_slice(br#"","coordinates":"#);
            coordinates(out, whole);
        }
    }
    out.push(b'}');
}

fn coordinates(out: &mut Vec<u8>, geometry: Geometry<'_>) {
    let line = |out: &mut Vec<u8>, line: Positions<'_>| json::list(out, *b"[]", line.iter(), position);
    match geometry.shape() {
        Shape::Point(point) => match point.iter().next() {
            Some(only) => position(out, only),
            None => out.extend_from_slice(b"[]"),
        },
        Shape::LineString(positions) => line(out, positions),
        Shape::Polygon(rings) => json::list(out, *b"[]", rings, line),
        Shape::Parts(parts) => json::list(out, *b"[]", parts, coordinates),
    }
}

#[inline]
fn position(out: &mut Vec<u8>, Position { x, y, z, .. }: Position) {
    out.push(b'[');
    json::float(out, x);
    out.push(b',');
    json::float(out, y);
    if let Some(z) = z {
        out.push(b',');
        json::float(out, z);
    }
    out.push(b']');
}
