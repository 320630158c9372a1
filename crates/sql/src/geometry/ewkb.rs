//! PostGIS's extended WKB and WKT, which carry an SRID.

use meander_geometry::wkb::{self, Geometry, Kind};
use meander_geometry::wkt;

use super::Geom;
use super::shape::Shape;
use crate::error::{Result, invalid};

const HAS_Z: u32 = 0x8000_0000;
const HAS_M: u32 = 0x4000_0000;
const HAS_SRID: u32 = 0x2000_0000;

/// Reads WKB or EWKB. `srid` is for bytes that state none.
#[inline]
pub fn from_bytes(bytes: &[u8], srid: i32) -> Result<Vec<u8>> {
    if wkb::as_point(bytes).is_some() {
        return Ok(Geom { wkb: bytes, srid }.to_value());
    }
    let normal = wkb::normalise(bytes).map_err(invalid)?;
    let number = |at: usize| {
        let word = *bytes.get(at..)?.first_chunk()?;
        Some(if bytes[0] == 0 { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) })
    };
    let stated = number(1).filter(|code| code & HAS_SRID != 0).and_then(|_| number(5));
    checked(Geom { wkb: &normal.bytes, srid: stated.map_or(srid, |srid| (srid as i32).max(0)) })
}

/// Reads WKT or EWKT.
pub fn from_wkt(text: &str, srid: i32) -> Result<Vec<u8>> {
    let prefix = text.trim_start().split_once(';').and_then(|(start, _)| start.split_once('='));
    let stated = prefix.and_then(|(_, srid)| srid.trim().parse::<i32>().ok());
    let normal = wkt::parse(text).map_err(|error| invalid(format!("the text is not a geometry: {error}")))?;
    checked(Geom { wkb: &normal.bytes, srid: stated.map_or(srid, |srid| srid.max(0)) })
}

pub fn from_geojson(text: &str) -> Result<Vec<u8>> {
    let wkb = meander_formats::geojson_geometry(text).map_err(invalid)?;
    let json = text.contains("\"crs\"").then(|| serde_json::from_str::<serde_json::Value>(text).ok()).flatten();
    let crs = json.and_then(|json| meander_crs::from_text(json["crs"]["properties"]["name"].as_str()?));
    checked(Geom { wkb: &wkb, srid: crs.map_or(super::srid::WGS84, |crs| super::srid::of(&crs)) })
}

/// What a cast from text takes: any of those, or hexadecimal EWKB.
pub fn from_text(text: &str) -> Result<Vec<u8>> {
    match text.trim_start().as_bytes().first() {
        Some(b'0') => from_bytes(&crate::types::text::from_hex(text.trim())?, 0),
        Some(b'{') => from_geojson(text),
        _ => from_wkt(text, 0),
    }
}

/// The store takes shapes that PostGIS does not.
fn checked(geom: Geom<'_>) -> Result<Vec<u8>> {
    fn check(geometry: Geometry<'_>) -> Result<()> {
        match geometry.shape() {
            wkb::Shape::LineString(line) if line.len() == 1 => Err(invalid("a line needs at least two points")),
            wkb::Shape::Polygon(mut rings) => rings.try_for_each(|ring| match ring.len() {
                1..4 => Err(invalid("a ring needs at least four points")),
                _ if ring.xy().next() != ring.xy().next_back() => {
                    Err(invalid("the geometry has a ring that is not closed"))
                }
                _ => Ok(()),
            }),
            wkb::Shape::Parts(mut parts) => parts.try_for_each(check),
            _ => Ok(()),
        }
    }
    check(geom.view()?).map(|()| geom.to_value())
}

#[derive(Clone, Copy)]
pub struct Flavour {
    pub is_extended: bool,
    pub is_big_endian: bool,
}

pub const EXTENDED: Flavour = Flavour { is_extended: true, is_big_endian: false };

pub fn to_bytes(geom: Geom<'_>, flavour: Flavour) -> Result<Vec<u8>> {
    if !flavour.is_extended && !flavour.is_big_endian {
        return Ok(geom.wkb.into());
    }
    if !flavour.is_big_endian {
        let mut out = Vec::with_capacity(geom.wkb.len() + size_of::<i32>());
        if write_flat(geom, &mut out) {
            return Ok(out);
        }
    }
    let mut writer =
        Writer { out: Vec::with_capacity(geom.wkb.len() + 4), flavour, dimensions: geom.view()?.dimensions() };
    writer.shape(&geom.shape()?, geom.srid);
    Ok(writer.out)
}

/// Appends the EWKB of a geometry that has no Z or M, which differs from what is stored only by its SRID. It says whether
/// this is one.
#[inline]
pub fn write_flat(geom: Geom<'_>, out: &mut Vec<u8>) -> bool {
    let Some((&[1, kind, 0, 0, 0], rest)) = geom.wkb.split_first_chunk() else { return false };
    out.extend([1, kind, 0, 0, if geom.srid == 0 { 0 } else { (HAS_SRID >> 24) as u8 }]);
    out.extend((geom.srid != 0).then(|| geom.srid.to_le_bytes()).iter().flatten());
    out.extend_from_slice(rest);
    true
}

struct Writer {
    out: Vec<u8>,
    flavour: Flavour,
    dimensions: wkb::Dimensions,
}

impl Writer {
    fn shape(&mut self, shape: &Shape, srid: i32) {
        self.header(shape.kind(), srid);
        match shape {
            Shape::Point(point) => self.vertex(point.unwrap_or([f64::NAN; 4])),
            Shape::Line(line) => self.path(line),
            Shape::Polygon(rings) => {
                self.number(rings.len() as u32);
                rings.iter().for_each(|ring| self.path(ring));
            }
            Shape::Parts(_, parts) => {
                self.number(parts.len() as u32);
                parts.iter().for_each(|part| self.shape(part, 0));
            }
        }
    }

    fn header(&mut self, kind: Kind, srid: i32) {
        self.out.push(u8::from(!self.flavour.is_big_endian));
        if !self.flavour.is_extended {
            return self.number(kind as u32 + 1000 * self.dimensions as u32);
        }
        let flags = [(self.dimensions.has_z(), HAS_Z), (self.dimensions.has_m(), HAS_M), (srid != 0, HAS_SRID)];
        self.number(flags.into_iter().filter(|(is_set, _)| *is_set).fold(kind as u32, |code, (_, flag)| code | flag));
        if srid != 0 {
            self.number(srid as u32);
        }
    }

    fn path(&mut self, path: &[[f64; 4]]) {
        self.number(path.len() as u32);
        path.iter().for_each(|vertex| self.vertex(*vertex));
    }

    fn vertex(&mut self, vertex: [f64; 4]) {
        let is_big_endian = self.flavour.is_big_endian;
        for ordinate in super::print::ordinates(vertex, self.dimensions) {
            self.out.extend(if is_big_endian { ordinate.to_be_bytes() } else { ordinate.to_le_bytes() });
        }
    }

    fn number(&mut self, number: u32) {
        self.out.extend(if self.flavour.is_big_endian { number.to_be_bytes() } else { number.to_le_bytes() });
    }
}
