//! WKT, EWKT and GeoJSON, spelt letter for letter as PostGIS spells them.

use meander_geometry::wkb::{Dimensions, Kind};

use super::Geom;
use super::shape::{Shape, Vertex};
use crate::error::Result;
use crate::types::number::{Rounding, round_decimal};

pub const WKT_DIGITS: i64 = 15;
pub const GEOJSON_DIGITS: i64 = 9;

pub fn ordinates([x, y, z, m]: Vertex, dimensions: Dimensions) -> impl Iterator<Item = f64> {
    [Some(x), Some(y), dimensions.has_z().then_some(z), dimensions.has_m().then_some(m)].into_iter().flatten()
}

/// With at most so many digits after the point.
pub fn number(number: f64, digits: i64) -> String {
    let round = |text: &str| round_decimal(text, digits.max(0), Rounding::HalfEven);
    if number == 0.0 || !number.is_finite() || (1e-8 < number.abs() && number.abs() < 1e15) {
        return if number.is_finite() { round(&number.to_string()) } else { crate::types::number::float(number) };
    }
    let scientific = format!("{number:e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    format!("{}e{:+}", round(mantissa), exponent.parse::<i32>().unwrap_or_default())
}

struct Printer {
    out: String,
    dimensions: Dimensions,
    digits: i64,
    is_extended: bool,
}

pub fn wkt(geom: Geom<'_>, digits: i64, is_extended: bool) -> Result<String> {
    let out = if is_extended && geom.srid != 0 { format!("SRID={};", geom.srid) } else { String::new() };
    let mut printer = Printer { out, dimensions: geom.view()?.dimensions(), digits, is_extended };
    printer.tagged(&geom.shape()?);
    Ok(printer.out)
}

/// `crs` is the name to state, if any.
pub fn geojson(geom: Geom<'_>, digits: i64, crs: Option<String>, with_box: bool) -> Result<String> {
    let dimensions = Dimensions::new(geom.view()?.dimensions().has_z(), false);
    let mut members =
        crs.map(|name| format!(r#""crs":{{"type":"name","properties":{{"name":"{name}"}}}},"#)).unwrap_or_default();
    if let Some(bounds) = Some(geom.bounds()?).filter(|bounds| with_box && !bounds.is_empty()) {
        let edges = bounds.to_array().map(|edge| format!("{edge:.*}", digits.clamp(0, 20) as usize));
        members += &format!(r#""bbox":[{}],"#, edges.join(","));
    }
    let mut printer = Printer { out: String::new(), dimensions, digits, is_extended: false };
    printer.object(&geom.shape()?, &members);
    Ok(printer.out)
}

impl Printer {
    fn list<T>(&mut self, [open, close]: [char; 2], items: &[T], mut print: impl FnMut(&mut Self, &T)) {
        self.out.push(open);
        for (at, item) in items.iter().enumerate() {
            self.out.extend((at > 0).then_some(','));
            print(self, item);
        }
        self.out.push(close);
    }

    fn vertex(&mut self, vertex: Vertex, between: char) {
        for (at, ordinate) in ordinates(vertex, self.dimensions).enumerate() {
            self.out.extend((at > 0).then_some(between));
            self.out += &number(ordinate, self.digits);
        }
    }

    fn tagged(&mut self, shape: &Shape) {
        self.out += &shape.kind().name().to_uppercase();
        self.out += match (self.dimensions, self.is_extended) {
            (Dimensions::Xym, true) => "M",
            (Dimensions::Xy, _) | (_, true) => "",
            (Dimensions::Xyz, _) => " Z ",
            (Dimensions::Xym, _) => " M ",
            (Dimensions::Xyzm, _) => " ZM ",
        };
        self.body(shape);
    }

    fn body(&mut self, shape: &Shape) {
        const ROUND: [char; 2] = ['(', ')'];
        let path = |own: &mut Self, path: &[Vertex]| own.list(ROUND, path, |own, vertex| own.vertex(*vertex, ' '));
        match shape {
            _ if *shape == Shape::empty(shape.kind()) => {
                self.out += if self.out.ends_with([' ', ',', '(']) { "EMPTY" } else { " EMPTY" };
            }
            Shape::Point(point) => path(self, point.as_slice()),
            Shape::Line(line) => path(self, line),
            Shape::Polygon(rings) => self.list(ROUND, rings, |own, ring| path(own, ring)),
            Shape::Parts(Kind::GeometryCollection, parts) => self.list(ROUND, parts, Self::tagged),
            Shape::Parts(_, parts) => self.list(ROUND, parts, |own, part| match part {
                Shape::Point(Some(point)) if own.is_extended => own.vertex(*point, ' '),
                _ => own.body(part),
            }),
        }
    }

    fn object(&mut self, shape: &Shape, members: &str) {
        self.out += &format!(r#"{{"type":"{}",{members}"#, shape.kind().name());
        if let Shape::Parts(Kind::GeometryCollection, parts) = shape {
            self.out += r#""geometries":"#;
            self.list(['[', ']'], parts, |own, part| own.object(part, ""));
        } else {
            self.out += r#""coordinates":"#;
            self.coordinates(shape);
        }
        self.out.push('}');
    }

    fn coordinates(&mut self, shape: &Shape) {
        const SQUARE: [char; 2] = ['[', ']'];
        let point = |own: &mut Self, point: &[Vertex]| own.list(SQUARE, point, |own, vertex| own.vertex(*vertex, ','));
        let path = |own: &mut Self, path: &Vec<Vertex>| own.list(SQUARE, path, |own, vertex| point(own, &[*vertex]));
        match shape {
            Shape::Point(vertex) => point(self, vertex.as_slice()),
            Shape::Line(line) => path(self, line),
            Shape::Polygon(rings) => self.list(SQUARE, rings, path),
            Shape::Parts(_, parts) => self.list(SQUARE, parts, Self::coordinates),
        }
    }
}
