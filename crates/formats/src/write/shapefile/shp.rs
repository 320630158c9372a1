//! The shapes of a Shapefile, and their index.

use std::fs::File;
use std::io::{BufWriter, Write};

use meander_geometry::Rect;
use meander_geometry::wkb::{Geometry, Kind, Position, Positions, Shape};

use crate::error::Result;
use crate::read::files::blob::no_room;
use crate::write::spool::temporary;

const HEADER_BYTES: usize = 100;
const POINT: i32 = 1;
/// Any measure below -1e38 stands for none.
const NO_MEASURE: f64 = -1e39;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    Points,
    Lines,
    Polygons,
}

impl Family {
    pub fn of(kind: Kind) -> Option<Self> {
        match kind.part().unwrap_or(kind) {
            Kind::Point => Some(Self::Points),
            Kind::LineString => Some(Self::Lines),
            Kind::Polygon => Some(Self::Polygons),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        ["points", "lines", "polygons"][self as usize]
    }
}

pub struct ShapeWriter {
    family: Family,
    shape_type: i32,
    /// Whether it has z, and m.
    ordinates: [bool; 2],
    shp: BufWriter<File>,
    shx: BufWriter<File>,
    bytes: usize,
    bounds: Rect,
    /// The least and the most z, and m.
    ranges: [Option<[f64; 2]>; 2],
    pub count: u32,
}

impl ShapeWriter {
    pub fn new(family: Family, is_single_point: bool, (has_z, has_m): (bool, bool)) -> Result<Self> {
        let flat = match family {
            Family::Points if is_single_point => POINT,
            Family::Points => 8,
            Family::Lines => 3,
            Family::Polygons => 5,
        };
        let shape_type = flat + if has_z { 10 } else { 20 * i32::from(has_m) };
        let (shp, shx, bytes, bounds) = (temporary()?, temporary()?, HEADER_BYTES, Rect::EMPTY);
        Ok(Self { family, shape_type, ordinates: [has_z, has_m], shp, shx, bytes, bounds, ranges: [None; 2], count: 0 })
    }

    pub fn add(&mut self, geometry: Option<Geometry<'_>>) -> Result<()> {
        let content = geometry.filter(|own| !own.is_empty()).map_or(vec![0; 4], |geometry| self.content(geometry));
        let [offset, length] = [self.bytes, content.len()].map(words);
        (self.count, self.bytes) = (self.count + 1, self.bytes + 8 + content.len());
        if self.bytes > i32::MAX as usize {
            return Err(super::too_large());
        }
        self.shx.write_all([offset, length].as_flattened()).map_err(no_room)?;
        self.shp.write_all(&[&self.count.to_be_bytes()[..], &length, &content].concat()).map_err(no_room)
    }

    fn content(&mut self, geometry: Geometry<'_>) -> Vec<u8> {
        let (mut starts, mut points, bounds) = (Vec::new(), Vec::new(), geometry.bounds());
        gather(geometry, &mut starts, &mut points);
        self.bounds = self.bounds.union(&bounds);
        let (mut out, is_point) = (self.shape_type.to_le_bytes().to_vec(), self.shape_type % 10 == POINT);
        if !is_point {
            out.extend(floats(bounds.to_array()));
            let counts = match self.family {
                Family::Points => vec![points.len()],
                _ => [vec![starts.len(), points.len()], starts].concat(),
            };
            out.extend(counts.into_iter().flat_map(|count| (count as u32).to_le_bytes()));
        }
        out.extend(floats(points.iter().flat_map(|point| [point.x, point.y])));
        for axis in (0..2).filter(|axis| self.ordinates[*axis]) {
            let values = points.iter().map(|point| [point.z.unwrap_or(0.0), point.m.unwrap_or(NO_MEASURE)][axis]);
            let own = range(values.clone());
            self.ranges[axis] = range(self.ranges[axis].into_iter().chain(own).flatten());
            out.extend(floats(own.filter(|_| !is_point).into_iter().flatten().chain(values)));
        }
        out
    }

    /// The header and the rest of the .shp file, and of the .shx file.
    pub fn finish(self) -> [(Vec<u8>, BufWriter<File>); 2] {
        let header = |bytes: usize| {
            let mut header = 9994_i32.to_be_bytes().to_vec();
            header.resize(24, 0);
            header.extend([words(bytes), 1000_i32.to_le_bytes(), self.shape_type.to_le_bytes()].as_flattened());
            header.extend(floats(if self.bounds.is_empty() { [0.0; 4] } else { self.bounds.to_array() }));
            header.extend(floats(self.ranges.into_iter().flat_map(Option::unwrap_or_default)));
            header
        };
        let [shp, shx] = [self.bytes, HEADER_BYTES + 8 * self.count as usize].map(header);
        [(shp, self.shp), (shx, self.shx)]
    }
}

/// Lengths are counted in words of two bytes.
fn words(bytes: usize) -> [u8; 4] {
    ((bytes / 2) as u32).to_be_bytes()
}

fn floats(numbers: impl IntoIterator<Item = f64>) -> impl Iterator<Item = u8> {
    numbers.into_iter().flat_map(f64::to_le_bytes)
}

fn range(values: impl Iterator<Item = f64>) -> Option<[f64; 2]> {
    values.map(|value| [value; 2]).reduce(|[low, high], [value, _]| [low.min(value), high.max(value)])
}

/// Lays the paths end to end. A shell must run clockwise, and a hole the other way.
fn gather(geometry: Geometry<'_>, starts: &mut Vec<usize>, points: &mut Vec<Position>) {
    let mut add = |path: Positions<'_>, is_reversed: bool| {
        starts.extend((!path.is_empty()).then_some(points.len()));
        if is_reversed { points.extend(path.iter().rev()) } else { points.extend(path.iter()) }
    };
    match geometry.shape() {
        Shape::Point(path) | Shape::LineString(path) => add(path, false),
        Shape::Polygon(rings) => rings.enumerate().for_each(|(at, ring)| add(ring, is_clockwise(ring) != (at == 0))),
        Shape::Parts(parts) => parts.for_each(|part| gather(part, starts, points)),
    }
}

fn is_clockwise(ring: Positions<'_>) -> bool {
    let [x, y] = ring.xy().next().unwrap_or_default();
    let cross = |(a, b): ([f64; 2], [f64; 2])| (a[0] - x) * (b[1] - y) - (b[0] - x) * (a[1] - y);
    ring.xy().zip(ring.xy().skip(1)).map(cross).sum::<f64>() < 0.0
}
