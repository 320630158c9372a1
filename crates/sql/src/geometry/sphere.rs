//! Geography: longitudes and latitudes on WGS 84, with edges that take the shortest way.
//!
//! As in PostGIS, the nearest points of two shapes are found on a sphere, and then measured on the spheroid.

use std::f64::consts::TAU;

use geo::{Bearing, Destination, Distance, Geodesic, GeodesicArea};
use meander_geometry::wkb::{Positions, Primitive};
use meander_geometry::{Rect, surroundings};

use super::{Geom, Xy};
use crate::error::Result;

/// The mean of WGS 84's three radii, in metres.
pub const RADIUS: f64 = 6_371_008.771_415_059;
/// A distance on the spheroid and one on the sphere differ by less than this factor.
pub const SPHEROID_SLACK: f64 = 1.01;
/// Geographies that are nearer than so many metres intersect.
pub const TOLERANCE: f64 = 1e-5;
/// Half the degrees of longitude that an edge must span to stray north or south of its ends by [`MOST_BULGE`] degrees.
const SHORT_EDGE: f64 = 0.5;
const MOST_BULGE: f64 = 0.0012;

/// A point on the sphere of radius 1.
pub type Vector = [f64; 3];

#[inline]
pub fn vector([lon, lat]: Xy) -> Vector {
    let ((sin_lon, cos_lon), (sin_lat, cos_lat)) = (lon.to_radians().sin_cos(), lat.to_radians().sin_cos());
    [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
}

fn degrees([x, y, z]: Vector) -> Xy {
    [y.atan2(x).to_degrees(), z.atan2(x.hypot(y)).to_degrees()]
}

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

fn minus(a: Vector, b: Vector) -> Vector {
    [0, 1, 2].map(|axis| a[axis] - b[axis])
}

fn unit(a: Vector) -> Vector {
    let length = dot(a, a).sqrt();
    a.map(|own| own / length)
}

/// Square to the plane of an edge. Taking the difference first keeps the digits of a short one.
fn normal([a, b]: [Vector; 2]) -> Vector {
    cross(a, minus(b, a))
}

#[inline]
pub fn point_distance(a: Xy, b: Xy, on_spheroid: bool) -> f64 {
    if on_spheroid {
        return Geodesic.distance(geo::Point::from(a), geo::Point::from(b));
    }
    let edge = [vector(a), vector(b)];
    RADIUS * dot(normal(edge), normal(edge)).sqrt().atan2(dot(edge[0], edge[1]))
}

/// The point of an edge that is nearest to `point`, unless that is an end.
fn foot(point: Vector, edge @ [a, b]: [Vector; 2]) -> Option<Vector> {
    let normal = normal(edge);
    let is_beside = dot(cross(normal, a), minus(point, a)) > 0.0 && dot(cross(b, normal), minus(point, b)) > 0.0;
    let height = dot(minus(point, a), normal) / dot(normal, normal);
    is_beside.then(|| unit(minus(point, normal.map(|own| own * height))))
}

/// An end that is on the other edge counts as being on its right, so a path through a vertex crosses once.
fn edges_cross(one: [Vector; 2], other: [Vector; 2]) -> bool {
    let is_left = |edge: [Vector; 2], point| dot(normal(edge), minus(point, edge[0])) > 0.0;
    let sides = [is_left(one, other[0]), is_left(one, other[1]), is_left(other, one[0]), is_left(other, one[1])];
    matches!(sides, [true, false, false, true] | [false, true, true, false])
}

/// A geography on the sphere.
#[derive(Default)]
pub struct Spherical {
    /// Each point, line and ring.
    paths: Vec<Vec<Vector>>,
    /// The paths of each polygon.
    polygons: Vec<std::ops::Range<usize>>,
}

impl Spherical {
    pub fn of(geom: Geom<'_>) -> Result<Self> {
        let (mut own, path) = (Self::default(), |path: Positions<'_>| Vec::from_iter(path.xy().map(vector)));
        for primitive in geom.view()?.primitives() {
            let start = own.paths.len();
            match primitive {
                Primitive::Point(point) => own.paths.push(vec![vector(point)]),
                Primitive::Line(line) => own.paths.push(path(line)),
                Primitive::Polygon(rings) => {
                    own.paths.extend(rings.filter(|ring| !ring.is_empty()).map(path));
                    own.polygons.push(start..own.paths.len());
                }
            }
        }
        Ok(own)
    }

    pub fn vertices(&self) -> impl Iterator<Item = Vector> {
        self.paths.iter().flatten().copied()
    }

    fn edges(&self) -> impl Iterator<Item = [Vector; 2]> {
        self.paths.iter().flat_map(|path| path.array_windows().copied())
    }

    /// A polygon is taken to be smaller than a hemisphere, so the far side of the Earth from its middle is outside.
    fn encloses(&self, point: Vector) -> bool {
        self.polygons.iter().any(|rings| {
            let rings = &self.paths[rings.clone()];
            let middle = unit(rings[0].iter().fold([0.0; 3], |sum, own| [0, 1, 2].map(|axis| sum[axis] + own[axis])));
            // The way there passes a little to one side, since between opposite points every way is the shortest.
            let outside = unit(minus([0.011, 0.017, 0.007], middle));
            let edges = rings.iter().flat_map(|ring| ring.array_windows());
            edges.filter(|edge| edges_cross([point, outside], **edge)).count() % 2 == 1
        })
    }

    fn crosses(&self, other: &Self) -> bool {
        self.edges().any(|one| other.edges().any(|other| edges_cross(one, other)))
    }

    /// The square of the chord to its outline, and the nearest point of that.
    fn nearest(&self, point: Vector) -> Option<(f64, Vector)> {
        let candidates = self.vertices().chain(self.edges().filter_map(|edge| foot(point, edge)));
        candidates.map(|own| (dot(minus(own, point), minus(own, point)), own)).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn distance(&self, other: &Self, on_spheroid: bool) -> Option<f64> {
        let holds_part = |whole: &Self, part: &Self| part.paths.iter().any(|path| whole.encloses(path[0]));
        if holds_part(self, other) || holds_part(other, self) || self.crosses(other) {
            return Some(0.0);
        }
        let (one, other) =
            if self.vertices().count() <= other.vertices().count() { (self, other) } else { (other, self) };
        let directions =
            [(one, other), (other, one)].into_iter().take(if one.edges().next().is_none() { 1 } else { 2 });
        let pairs =
            directions.flat_map(|(from, to)| from.vertices().filter_map(|point| Some((point, to.nearest(point)?))));
        let (from, (chord, to)) = pairs.min_by(|a, b| a.1.0.total_cmp(&b.1.0))?;
        Some(if chord.sqrt() * RADIUS < 1e-8 { 0.0 } else { point_distance(degrees(from), degrees(to), on_spheroid) })
    }

    /// Whether every vertex of `other`, and the middle of each of its edges, is in this one.
    pub fn covers(&self, other: &Self) -> bool {
        let is_on_outline = |point| self.nearest(point).is_some_and(|(chord, _)| chord.sqrt() * RADIUS < TOLERANCE);
        let middles = other.edges().map(|[a, b]| unit([0, 1, 2].map(|axis| a[axis] + b[axis])));
        let is_covered = |point| self.encloses(point) || is_on_outline(point);
        let leaves =
            |edge: [Vector; 2]| !edge.into_iter().any(is_on_outline) && self.edges().any(|own| edges_cross(own, edge));
        !other.paths.is_empty() && other.vertices().chain(middles).all(is_covered) && !other.edges().any(leaves)
    }
}

/// `None` if either is empty.
#[inline]
pub fn distance(a: Geom<'_>, b: Geom<'_>, on_spheroid: bool) -> Result<Option<f64>> {
    Ok(match a.point().zip(b.point()) {
        Some((a, b)) => Some(point_distance(a, b, on_spheroid)),
        None => Spherical::of(a)?.distance(&Spherical::of(b)?, on_spheroid),
    })
}

pub fn is_within(a: Geom<'_>, b: Geom<'_>, limit: f64, on_spheroid: bool) -> Result<bool> {
    Ok(match distance(a, b, false)? {
        Some(rough) if on_spheroid && (limit / SPHEROID_SLACK..=limit * SPHEROID_SLACK).contains(&rough) => {
            distance(a, b, true)?.is_some_and(|exact| exact <= limit)
        }
        rough => rough.is_some_and(|rough| rough <= limit),
    })
}

pub fn ring_area(ring: Positions<'_>, on_spheroid: bool) -> f64 {
    if on_spheroid {
        return geo::Polygon::new(ring.xy().collect(), Vec::new()).geodesic_area_signed();
    }
    let corners = Vec::from_iter(ring.xy().map(vector));
    let excess = |&[b, c]: &[Vector; 2]| {
        let a = corners[0];
        2.0 * dot(a, cross(minus(b, a), minus(c, a))).atan2(1.0 + dot(a, b) + dot(b, c) + dot(c, a))
    };
    corners.array_windows().map(excess).sum::<f64>() * RADIUS * RADIUS
}

/// In radians, clockwise from north.
pub fn azimuth(from: Xy, to: Xy) -> f64 {
    Geodesic.bearing(from.into(), to.into()).to_radians().rem_euclid(TAU)
}

pub fn project(from: Xy, metres: f64, azimuth: f64) -> Xy {
    Geodesic.destination(from.into(), azimuth.to_degrees(), metres).into()
}

/// The same place, with its longitude and latitude in range.
pub fn wrapped(point @ [lon, lat]: Xy) -> Xy {
    if lat.abs() > 90.0 {
        degrees(vector(point))
    } else if lon.abs() > 180.0 {
        [(lon + 180.0).rem_euclid(360.0) - 180.0, lat]
    } else {
        point
    }
}

/// A box of degrees around it, with the bulges of its edges.
pub fn bounds(geom: Geom<'_>) -> Result<Rect> {
    let mut bounds = geom.bounds()?;
    if geom.point().is_some() || bounds.is_empty() {
        return Ok(bounds);
    }
    let own = Spherical::of(geom)?;
    for pole in [[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]] {
        let highest = own.edges().filter_map(|edge| foot(pole, edge)).chain(own.encloses(pole).then_some(pole));
        bounds = highest.fold(bounds, |bounds, own| bounds.union(&Rect::point(bounds.west, degrees(own)[1])));
    }
    Ok(if bounds.width() > 180.0 { Rect { west: -180.0, east: 180.0, ..bounds } } else { bounds })
}

/// Boxes that hold every point within so many metres of it.
pub fn reach(geom: Geom<'_>, metres: f64) -> Result<Vec<Rect>> {
    Ok(surroundings(&bounds(geom)?, metres * SPHEROID_SLACK + TOLERANCE, true).collect())
}

/// Boxes of which a feature's own box meets one, if the feature reaches into `boxes` as a geography.
///
/// The store's boxes are around the vertices, and an edge bends toward the pole. A short one does so by little. A longer
/// one crosses a meridian close by, and one that goes round the back of the world has a box across the meridian 0.
pub fn stored_boxes(boxes: &[Rect]) -> Vec<Rect> {
    let meridians = boxes.iter().flat_map(|own| {
        let (south, north) = (own.south.min(0.0), own.north.max(0.0));
        let steps = (own.width().min(360.0) / SHORT_EDGE).ceil() + 2.0;
        let lines = (0..=steps as usize).map(move |step| own.west + (step as f64 - 1.0) * SHORT_EDGE);
        // With many lines, the box that they fill is quicker to search.
        match steps > 8.0 {
            true => vec![Rect { south, north, ..own.grown(SHORT_EDGE, 0.0) }],
            false => lines.map(|x| Rect::new(x, south, x, north)).collect(),
        }
    });
    boxes
        .iter()
        .map(|own| own.grown(0.0, MOST_BULGE))
        .chain(meridians)
        .chain([Rect::new(0.0, -90.0, 0.0, 90.0)])
        .collect()
}
