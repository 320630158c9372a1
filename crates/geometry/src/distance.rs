//! Distances from a point: in coordinate units on the plane, and in metres on a sphere for lon/lat.
//!
//! In lon/lat an edge is straight in degrees, as it is in GeoJSON and for the predicates, and not a great circle. So a
//! geometry never leaves its box, and the distance to a box is a bound on the distance to all that it holds.

use std::cell::Cell;
use std::f64::consts::{FRAC_PI_2, PI};

use crate::plane::{Xy, area, edges, span};
use crate::relate::meets_window;
use crate::relate::prepared::PreparedGeometry;
use crate::wkb::{self, Geometry, Primitive};
use crate::{Crs, Rect};

/// The radius of the sphere, in metres.
pub const EARTH_RADIUS: f64 = 6_371_008.8;

/// Bounds on the sphere are loosened by this share of the haversine, and by these metres, to outweigh rounding.
const SLACK: (f64, f64) = (1e-12, 1e-6);
/// Along an edge of no more degrees than this, the distance from a point is taken to have one minimum.
const SHORT_EDGE: f64 = 1.0;
/// The longitudes that are searched: both -180 to 180 and 0 to 360 are in use.
const LONGITUDES: Rect = Rect::new(-360.0, f64::MIN, 360.0, f64::MAX);

/// Why distances cannot be measured from a point.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum OriginError {
    #[error("the point must be given in finite numbers")]
    NotFinite,
    #[error("latitude {0} is outside ±90: the order is longitude, latitude")]
    Latitude(f64),
}

/// Does not measure again what it has just measured. Where many features lie on one spot, so do many boxes.
#[inline]
pub fn remember_last<T: Copy + PartialEq>(measure: impl Fn(&T) -> f64) -> impl Fn(&T) -> f64 {
    let last: Cell<Option<(T, f64)>> = Cell::new(None);
    move |place| {
        let distance = last.get().filter(|(own, _)| own == place).map_or_else(|| measure(place), |(_, known)| known);
        last.set(Some((*place, distance)));
        distance
    }
}

/// Measures distances from one point.
#[derive(Clone, Copy, Debug)]
pub struct DistanceMeter {
    origin: Xy,
    sphere: Option<Sphere>,
}

impl DistanceMeter {
    pub fn new(origin: [f64; 2], crs: &Crs) -> Result<Self, OriginError> {
        match origin {
            [x, y] if !(x.is_finite() && y.is_finite()) => Err(OriginError::NotFinite),
            [_, y] if crs.lon_lat && y.abs() > 90.0 => Err(OriginError::Latitude(y)),
            _ => Ok(Self::at(origin, crs.lon_lat)),
        }
    }

    pub fn at(origin: Xy, lon_lat: bool) -> Self {
        let sphere = lon_lat.then(|| Sphere::new(origin));
        Self { origin: sphere.map_or(origin, |sphere| [sphere.lon, sphere.lat]), sphere }
    }

    /// The distance to the nearest point of a stored geometry. An empty or missing one has none.
    #[inline]
    pub fn to_geometry(&self, stored: &[u8]) -> Result<Option<f64>, wkb::Error> {
        if let Some(point) = wkb::as_point(stored) {
            return Ok(Some(self.to_point(point)));
        }
        let Some(geometry) = Geometry::read(stored)?.filter(|geometry| !geometry.is_empty()) else { return Ok(None) };
        let bounds = geometry.bounds();
        let mut spots = self.turns().map(|turn| Rect::point(self.origin[0] + turn, self.origin[1]));
        if spots.any(|spot| bounds.contains(&spot) && meets_window(geometry, &spot)) {
            return Ok(Some(0.0));
        }
        let nearer = |best, edge| self.nearer(best, edge);
        Ok(Some(geometry.primitives().fold(f64::INFINITY, |best, primitive| match primitive {
            Primitive::Point(point) => best.min(self.to_point(point)),
            Primitive::Line(line) => edges(line, false).fold(best, nearer),
            Primitive::Polygon(rings) => rings.flat_map(|ring| edges(ring, true)).fold(best, nearer),
        })))
    }

    #[inline]
    pub fn to_point(&self, [x, y]: [f64; 2]) -> f64 {
        match &self.sphere {
            Some(sphere) => metres(sphere.haversine(x - sphere.lon, y)),
            None => length(x - self.origin[0], y - self.origin[1]),
        }
    }

    /// No geometry within `rect` is nearer than this. It is infinite for an empty box.
    #[inline]
    pub fn to_rect(&self, rect: &Rect) -> f64 {
        let [x, y] = self.origin;
        match &self.sphere {
            _ if rect.is_empty() => f64::INFINITY,
            Some(sphere) => {
                let east = gap(x, rect);
                let far = || metres(sphere.extremes(east, rect).fold(1.0, f64::min) * (1.0 - SLACK.0));
                (sphere.nearby(east, rect).unwrap_or_else(far) - SLACK.1).max(0.0)
            }
            None => length((rect.west - x).max(x - rect.east).max(0.0), (rect.south - y).max(y - rect.north).max(0.0)),
        }
    }

    /// No point of `rect` is farther than this.
    pub fn to_far_side(&self, rect: &Rect) -> f64 {
        let [x, y] = self.origin;
        match &self.sphere {
            Some(sphere) => {
                let most = sphere.extremes(180.0 - gap(x + 180.0, rect), rect).fold(0.0, f64::max);
                metres(most * (1.0 + SLACK.0)) + SLACK.1
            }
            None => length((x - rect.west).max(rect.east - x), (y - rect.south).max(rect.north - y)),
        }
    }

    /// Boxes that together hold every point within `radius`. They do not overlap.
    pub fn boxes(&self, radius: f64) -> impl Iterator<Item = Rect> + use<> {
        surroundings(&span(self.origin, self.origin), radius, self.sphere.is_some())
    }

    /// Whether a point, line or ring of `prepared` is within `radius`.
    fn reaches_outline(&self, prepared: &PreparedGeometry, radius: f64) -> bool {
        let near = |edge, _| self.nearer(radius.next_up(), edge) <= radius;
        self.boxes(radius).any(|rect| prepared.any_edge(&rect, near))
    }

    /// Whether any point of `prepared` is within `radius`.
    pub fn reaches(&self, prepared: &PreparedGeometry, radius: f64) -> bool {
        self.turns().any(|turn| prepared.covers([self.origin[0] + turn, self.origin[1]]))
            || self.reaches_outline(prepared, radius)
    }

    fn turns(&self) -> impl Iterator<Item = f64> + use<> {
        [0.0, 360.0, -360.0].into_iter().take(if self.sphere.is_some() { 3 } else { 1 })
    }

    /// The lesser of `best` and the distance to an edge.
    fn nearer(&self, best: f64, [a, b]: [Xy; 2]) -> f64 {
        let floor = self.to_rect(&span(a, b));
        if floor >= best {
            return best;
        }
        let (dx, dy) = (b[0] - a[0], b[1] - a[1]);
        let Some(sphere) = &self.sphere else {
            let along = |end: Xy| (self.origin[0] - end[0]) * dx + (self.origin[1] - end[1]) * dy;
            let ends = best.min(self.to_point(a)).min(self.to_point(b));
            let beside = along(a) > 0.0 && along(b) < 0.0;
            return if beside { ends.min((area(a, b, self.origin).abs() / length(dx, dy)).max(floor)) } else { ends };
        };
        // An edge that goes round the world many times is no place on it, and halving it would never end.
        if (SHORT_EDGE..=LONGITUDES.width()).contains(&dx.abs().max(dy.abs())) {
            let middle = [a[0] + dx / 2.0, a[1] + dy / 2.0];
            if middle != a && middle != b {
                return self.nearer(self.nearer(best.min(self.to_point(middle)), [a, middle]), [middle, b]);
            }
        }
        let between = sphere.foot(a, [dx, dy]).map_or(best, |foot| self.to_point(foot));
        best.min(between).min(self.to_point(a)).min(self.to_point(b))
    }
}

/// Whether two geometries come within `radius` of each other. Edges that do not meet are measured from their ends.
pub fn are_within(a: &PreparedGeometry, b: &PreparedGeometry, radius: f64, lon_lat: bool) -> bool {
    let vertex_reaches = |from: &PreparedGeometry, to: &PreparedGeometry| {
        let reaches = |vertex| DistanceMeter::at(vertex, lon_lat).reaches_outline(to, radius);
        surroundings(to.bounds(), radius, lon_lat)
            .any(|rect| from.any_edge(&rect, |edge, _| edge.into_iter().any(reaches)))
    };
    a.intersects(b) || vertex_reaches(a, b) || vertex_reaches(b, a)
}

/// The least radius for which [`are_within`] holds. An empty geometry has none.
pub fn distance_between(a: &PreparedGeometry, b: &PreparedGeometry, lon_lat: bool) -> Option<f64> {
    let best = Cell::new(if a.intersects(b) { 0.0 } else { f64::INFINITY });
    for (from, to) in [(a, b), (b, a)] {
        from.any_edge(from.bounds(), |edge, _| {
            for meter in edge.map(|vertex| DistanceMeter::at(vertex, lon_lat)) {
                let measure = |edge, _| {
                    best.set(meter.nearer(best.get(), edge));
                    best.get() == 0.0
                };
                match best.get() {
                    f64::INFINITY => to.any_edge(to.bounds(), measure),
                    radius => meter.boxes(radius).any(|rect| to.any_edge(&rect, measure)),
                };
            }
            best.get() == 0.0
        });
    }
    Some(best.get()).filter(|best| best.is_finite())
}

/// Boxes that together hold every point within `radius` of `rect`. They do not overlap.
pub fn surroundings(rect: &Rect, radius: f64, lon_lat: bool) -> impl Iterator<Item = Rect> + use<> {
    let mut boxes = [Rect::EMPTY; 3];
    if !lon_lat {
        let Rect { west, south, east, north } = rect.grown(radius.next_up(), radius.next_up());
        boxes[0] = Rect::new(west.next_down(), south.next_down(), east.next_up(), north.next_up());
    } else if !rect.is_empty() {
        let angle = ((radius * (1.0 + 1e-9) + SLACK.1) / EARTH_RADIUS).min(PI);
        let highest = rect.south.abs().max(rect.north.abs()).to_radians();
        let over_pole = highest + angle >= FRAC_PI_2;
        let wide = if over_pole { 180.0 } else { (angle.sin() / highest.cos()).min(1.0).asin().to_degrees() };
        let grown = rect.grown(wide, angle.to_degrees());
        if grown.width() >= 360.0 {
            boxes[0] = Rect { west: LONGITUDES.west, east: LONGITUDES.east, ..grown };
        } else {
            let turned = |turn: f64| Rect { west: grown.west + turn, east: grown.east + turn, ..grown };
            boxes = [0.0, 360.0, -360.0].map(|turn| turned(turn).intersection(&LONGITUDES));
        }
    }
    boxes.into_iter().take(if rect.is_empty() { 0 } else { 3 }).filter(|rect| !rect.is_empty())
}

/// A point on the sphere.
#[derive(Clone, Copy, Debug)]
struct Sphere {
    lon: f64,
    lat: f64,
    sin: f64,
    cos: f64,
}

impl Sphere {
    fn new([lon, lat]: Xy) -> Self {
        let lon = if lon.abs() <= 180.0 { lon } else { (lon + 180.0).rem_euclid(360.0) - 180.0 };
        let lat = lat.clamp(-90.0, 90.0);
        let (sin, cos) = lat.to_radians().sin_cos();
        Self { lon, lat, sin, cos }
    }

    /// The haversine of the angle to the point that is `east` degrees from here, at latitude `lat`.
    #[inline]
    fn haversine(&self, east: f64, lat: f64) -> f64 {
        let of = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let east = if east.abs() > 180.0 { 360.0 - east.abs() } else { east };
        let lat = lat.clamp(-90.0, 90.0);
        of(lat - self.lat) + self.cos * lat.to_radians().cos() * of(east)
    }

    /// At most the metres to a box that is close by, or close for its size, where a looser bound does no harm. A
    /// search bounds hundreds of those, so this needs no trigonometry.
    #[inline]
    fn nearby(&self, east: f64, rect: &Rect) -> Option<f64> {
        let (below, above) = (rect.south - self.lat, self.lat - rect.north);
        let farthest = below.abs().max(above.abs()).to_radians();
        let size = rect.width().max(rect.height());
        let close = east < size.clamp(1.0, 30.0) && farthest < (2.0 * size).to_radians().clamp(0.01, 0.25) * self.cos;
        close.then(|| {
            // The first terms of each series, which fall short of the sine, the cosine and the arcsine.
            let of = |degrees: f64| {
                let half = degrees.to_radians() / 2.0;
                (half - half.powi(3) / 6.0).powi(2)
            };
            let cos = self.cos * (1.0 - farthest * farthest / 2.0) - self.sin.abs() * farthest;
            2.0 * EARTH_RADIUS * (of(below.max(above).max(0.0)) + self.cos * cos * of(east)).sqrt()
        })
    }

    /// The haversines at each latitude of `rect` where the least or the most on the meridian `east` degrees away can be.
    fn extremes(&self, east: f64, rect: &Rect) -> impl Iterator<Item = f64> {
        let nearest = self.sin.atan2(self.cos * east.to_radians().cos()).to_degrees();
        let turning = if nearest.abs() <= 90.0 { nearest } else { nearest - 180f64.copysign(nearest) };
        let inside = (rect.south < turning && turning < rect.north).then_some(turning);
        [rect.south, rect.north].into_iter().chain(inside).map(move |lat| self.haversine(east, lat))
    }

    /// The point of a short edge that is nearest to here, unless that is an end.
    fn foot(&self, start: Xy, [dx, dy]: Xy) -> Option<Xy> {
        let at = |share: f64| [start[0] + share * dx, start[1] + share * dy];
        let slope = |share: f64| {
            let [lon, lat] = at(share);
            let (east, (sin, cos)) = ((lon - self.lon).to_radians(), lat.to_radians().sin_cos());
            let northward = (lat - self.lat).to_radians().sin() - 2.0 * self.cos * sin * (east / 2.0).sin().powi(2);
            northward * dy + self.cos * cos * east.sin() * dx
        };
        // False position, halving the end that stays (the Illinois rule).
        let (mut old, mut new) = ((0.0, slope(0.0)), (1.0, slope(1.0)));
        if !(old.1 < 0.0 && new.1 > 0.0) {
            return None;
        }
        for _ in 0..40 {
            let share = (old.0 * new.1 - new.0 * old.1) / (new.1 - old.1);
            let (next, step) = ((share, slope(share)), (share - new.0).abs());
            old = if (next.1 < 0.0) == (new.1 < 0.0) { (old.0, old.1 / 2.0) } else { new };
            new = next;
            if next.1 == 0.0 || step < 1e-14 {
                break;
            }
        }
        Some(at(new.0.clamp(0.0, 1.0)))
    }
}

/// The degrees from a longitude to the nearest one in `rect`, either way round.
#[inline]
fn gap(lon: f64, rect: &Rect) -> f64 {
    let direct = (rect.west - lon).max(lon - rect.east).max(0.0);
    if direct + rect.width() <= 180.0 {
        return direct;
    }
    let past_west = (lon - rect.west).rem_euclid(360.0);
    (past_west - rect.width()).min(360.0 - past_west).max(0.0)
}

#[inline]
fn metres(haversine: f64) -> f64 {
    2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
}

/// `hypot` is several times slower, and only needed where the squares leave the range of a float.
#[inline]
fn length(dx: f64, dy: f64) -> f64 {
    let squared = dx * dx + dy * dy;
    if squared.is_normal() { squared.sqrt() } else { dx.hypot(dy) }
}
