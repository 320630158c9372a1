//! What the web's `bbox` asks beyond a plain window: heights, and degrees on a projected collection.

use meander_geometry::clip::{self, Limit};
use meander_geometry::lon_lat_trace::{Part, Tracer, Xy};
use meander_geometry::wkb::{self, Builder, Dimensions, Geometry, Kind, Positions, Shape};
use meander_geometry::{Rect, longitude_near, meets_window};
use serde::{Deserialize, Serialize};

use crate::{QueryError, limits};

/// The exact test for the candidates that a selection's window or boxes find.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Refinement {
    /// The least and the greatest Z. A geometry that has no Z is at every height.
    pub heights: Option<[f64; 2]>,
    /// The window in degrees, if the collection's coordinates are not.
    pub lon_lat: Option<Rect>,
    /// Boxes in the collection's coordinates that are wholly in that window.
    pub inside: Vec<Rect>,
}

type ToDegrees<'a> = Option<&'a dyn Fn(Xy) -> Option<Xy>>;

#[derive(Debug)]
pub(crate) struct Refiner {
    pub refinement: Refinement,
    /// In degrees if the refinement's window is.
    windows: Vec<Rect>,
}

impl Refiner {
    pub fn new(refinement: &Refinement, boxes: &[Rect]) -> Result<Self, QueryError> {
        QueryError::check_limit("boxes in a query", refinement.inside.len(), limits::QUERY_BOXES)?;
        let on_earth = |window: Rect| {
            let copies = window.lon_lat_copies().into_iter().map(|copy| copy.intersection(&Rect::WORLD));
            copies.filter(|copy| !copy.is_empty()).collect()
        };
        let windows = refinement.lon_lat.map_or_else(|| boxes.to_vec(), on_earth);
        Ok(Self { refinement: refinement.clone(), windows })
    }

    /// Whether everything within `rect` passes.
    pub fn holds(&self, rect: &Rect) -> bool {
        self.refinement.heights.is_none() && self.refinement.inside.iter().any(|own| own.contains(rect))
    }

    pub fn test(&self, stored: &[u8], to_degrees: ToDegrees<'_>) -> Result<bool, wkb::Error> {
        let Some(geometry) = Geometry::read(stored)? else { return Ok(false) };
        let mut parts = Vec::new();
        match self.refinement.heights.filter(|_| geometry.dimensions().has_z()) {
            Some(heights) => slice(geometry, &Limit::between(2, heights), &mut parts),
            None => parts.extend(Part::all(geometry)),
        }
        Ok(self.windows.iter().any(|window| parts.iter().any(|part| Self::meets(part, window, to_degrees))))
    }

    fn meets(part: &Part, window: &Rect, to_degrees: ToDegrees<'_>) -> bool {
        let Some(to_degrees) = to_degrees else { return meets(part, window) };
        let on_earth = |[x, y]: Xy| Rect::point(if x.abs() > 180.0 { longitude_near(x, 0.0) } else { x }, y);
        let is_inside = |position: &Xy| to_degrees(*position).is_some_and(|point| window.meets(&on_earth(point)));
        let start = match part {
            Part::Point(point) => return is_inside(point),
            Part::Line(line) => line.first(),
            Part::Polygon { shells, .. } => shells.iter().flatten().next(),
        };
        let mut found = start.is_some_and(is_inside);
        if !found {
            Tracer::for_testing(to_degrees, *window).trace(part, |copy| found |= meets(&copy, window));
        }
        found
    }
}

fn meets(part: &Part, window: &Rect) -> bool {
    let mut builder = Builder::default();
    let path = |builder: &mut Builder, path: &[Xy]| {
        path.iter().for_each(|[x, y]| _ = builder.xy(*x, *y));
        builder.end();
    };
    match part {
        Part::Point([x, y]) => return window.meets(&Rect::point(*x, *y)),
        Part::Line(line) => path(builder.reset(Dimensions::Xy).begin(Kind::LineString), line),
        Part::Polygon { shells, holes } => {
            builder.reset(Dimensions::Xy).begin(Kind::Polygon);
            shells.iter().chain(holes).for_each(|ring| path(builder.begin_ring(), ring));
            builder.end();
        }
    }
    matches!(Geometry::read(builder.bytes()), Ok(Some(geometry)) if meets_window(geometry, window))
}

/// Adds what is between two heights, as seen from above.
fn slice(geometry: Geometry<'_>, heights: &[Limit], parts: &mut Vec<Part>) {
    let spatial = |positions: Positions<'_>| -> Vec<[f64; 3]> {
        positions.iter().map(|position| [position.x, position.y, position.z.unwrap_or(f64::NAN)]).collect()
    };
    let flat = |path: Vec<[f64; 3]>| -> Vec<Xy> { path.into_iter().map(|[x, y, _]| [x, y]).collect() };
    match geometry.shape() {
        Shape::Point(point) => {
            let kept = spatial(point).into_iter().filter(|point| clip::is_inside(point, heights));
            parts.extend(kept.map(|[x, y, _]| Part::Point([x, y])));
        }
        Shape::LineString(line) => {
            parts.extend(clip::line(spatial(line), heights).into_iter().map(flat).map(Part::Line))
        }
        Shape::Polygon(rings) => parts.push(Part::polygon(rings.map(|ring| flat(clip::ring(spatial(ring), heights))))),
        Shape::Parts(inner) => inner.for_each(|part| slice(part, heights, parts)),
    }
}
