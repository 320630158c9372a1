//! Measures and simple constructions on the plane.

use geo::{Centroid, ConvexHull, Distance, Euclidean, Simplify};
use meander_geometry::DistanceMeter;
use meander_geometry::wkb::{Geometry, Kind, Positions, Primitive};

use super::shape::{Path, Shape, Vertex, geo_line, signed_area, vertex, xy};
use super::{Geom, Xy};
use crate::error::{Result, invalid};

#[inline]
pub fn between(a: Xy, b: Xy) -> f64 {
    let (dx, dy) = (b[0] - a[0], b[1] - a[1]);
    (dx * dx + dy * dy).sqrt()
}

/// `None` if either is empty.
#[inline]
pub fn distance(a: Geom<'_>, b: Geom<'_>) -> Result<Option<f64>> {
    match (a.point(), b.point()) {
        (Some(a), Some(b)) => Ok(Some(between(a, b))),
        (Some(point), None) => DistanceMeter::at(point, false).to_geometry(b.wkb).map_err(invalid),
        (None, Some(point)) => DistanceMeter::at(point, false).to_geometry(a.wkb).map_err(invalid),
        _ if a.is_empty()? || b.is_empty()? => Ok(None),
        _ if a.prepared()?.intersects(&b.prepared()?) => Ok(Some(0.0)),
        _ => Ok(Some(Euclidean.distance(&a.shape()?.to_geo(), &b.shape()?.to_geo()))),
    }
}

/// Adds up a measure of each ring, with holes subtracted.
pub fn area(geometry: Geometry<'_>, of_ring: impl Fn(Positions<'_>) -> f64) -> f64 {
    let polygons =
        geometry.primitives().filter_map(|own| if let Primitive::Polygon(rings) = own { Some(rings) } else { None });
    let signed = |(number, ring)| if number == 0 { of_ring(ring).abs() } else { -of_ring(ring).abs() };
    polygons.flat_map(|rings| rings.enumerate().map(signed)).fold(0.0, |sum, own| sum + own)
}

pub fn planar_area(geometry: Geometry<'_>) -> f64 {
    area(geometry, |ring| signed_area(ring.xy()))
}

/// That of its rings, or else of its lines.
pub fn length(geometry: Geometry<'_>, of_rings: bool, of_edge: impl Fn(Xy, Xy) -> f64) -> f64 {
    let of_path = |path: Positions<'_>| path.xy().zip(path.xy().skip(1)).fold(0.0, |sum, (a, b)| sum + of_edge(a, b));
    geometry.primitives().fold(0.0, |sum, own| match own {
        Primitive::Line(line) if !of_rings => sum + of_path(line),
        Primitive::Polygon(rings) if of_rings => rings.fold(sum, |sum, ring| sum + of_path(ring)),
        _ => sum,
    })
}

/// The share of the way from `a` to `b` at which that edge is nearest to `point`.
pub fn foot(point: Xy, a: Xy, b: Xy) -> f64 {
    let (dx, dy) = (b[0] - a[0], b[1] - a[1]);
    if a == b { 0.0 } else { (((point[0] - a[0]) * dx + (point[1] - a[1]) * dy) / (dx * dx + dy * dy)).clamp(0.0, 1.0) }
}

pub fn interpolate(a: Vertex, b: Vertex, share: f64) -> Vertex {
    if share >= 1.0 { b } else { std::array::from_fn(|axis| a[axis] + (b[axis] - a[axis]) * share) }
}

/// A point's edge has no length.
pub fn edges(shape: &Shape) -> Vec<[Vertex; 2]> {
    let of_path = |path: &[Vertex]| match path {
        [point] => vec![[*point; 2]],
        _ => path.array_windows().copied().collect(),
    };
    shape.paths().into_iter().flat_map(of_path).collect()
}

/// The point of `a` and the point of `b` that are nearest to each other.
pub fn closest_points(a: Geom<'_>, b: Geom<'_>) -> Result<Option<[Xy; 2]>> {
    let ([one, other], prepared) = ([a.shape()?, b.shape()?], [a.prepared()?, b.prepared()?]);
    if prepared[0].intersects(&prepared[1]) {
        let covered = |shape: &Shape, by: usize| {
            shape
                .paths()
                .into_iter()
                .filter_map(|path| path.first().copied().map(xy))
                .find(|own| prepared[by].covers(*own))
        };
        let crossing = || super::noding::first_meeting(&edges(&one), &edges(&other));
        return Ok(covered(&one, 1).or_else(|| covered(&other, 0)).or_else(crossing).map(|point| [point; 2]));
    }
    let mut best: Option<(f64, [Xy; 2])> = None;
    for (from, to, is_swapped) in [(&one, &other, false), (&other, &one, true)] {
        let edges = edges(to);
        for (point, &[a, b]) in from.vertices().map(xy).flat_map(|point| edges.iter().map(move |edge| (point, edge))) {
            let near = xy(interpolate(a, b, foot(point, xy(a), xy(b))));
            let distance = between(point, near);
            if best.is_none_or(|(least, _)| distance < least) {
                best = Some((distance, if is_swapped { [near, point] } else { [point, near] }));
            }
        }
    }
    Ok(best.map(|(_, points)| points))
}

/// The farthest that a vertex of either is from the other's outline.
pub fn hausdorff_distance(a: &Shape, b: &Shape) -> Option<f64> {
    let directed = |from: &Shape, to: &Shape| {
        let edges = edges(to);
        let to_edge = |point, &[a, b]: &[Vertex; 2]| between(point, xy(interpolate(a, b, foot(point, xy(a), xy(b)))));
        from.vertices()
            .filter_map(|own| edges.iter().map(|edge| to_edge(xy(own), edge)).reduce(f64::min))
            .reduce(f64::max)
    };
    Some(directed(a, b)?.max(directed(b, a)?))
}

pub fn centroid(shape: &Shape) -> Option<Xy> {
    shape.to_geo().centroid().map(|point| [point.x(), point.y()])
}

/// Clockwise from its lowest vertex.
pub fn convex_hull(geometry: Geometry<'_>) -> Shape {
    let mut points = Vec::new();
    for primitive in geometry.primitives() {
        match primitive {
            Primitive::Point(point) => points.push(point),
            Primitive::Line(line) => points.extend(line.xy()),
            Primitive::Polygon(rings) => points.extend(rings.flat_map(|ring| ring.xy())),
        }
    }
    let hull = geo::LineString::from(points).convex_hull();
    let mut ring = Vec::from_iter(hull.exterior().coords().rev().map(|own| [own.x, own.y]));
    ring.dedup();
    let by_height = |a: &Xy, b: &Xy| a[1].total_cmp(&b[1]).then(a[0].total_cmp(&b[0]));
    let (Some(lowest), Some(highest)) =
        (ring.iter().copied().min_by(by_height), ring.iter().copied().max_by(by_height))
    else {
        return Shape::empty(Kind::GeometryCollection);
    };
    if signed_area(ring.iter().copied()) == 0.0 {
        return if lowest == highest { Shape::point(lowest) } else { Shape::line([lowest, highest]) };
    }
    ring.pop();
    let start = ring.iter().position(|own| *own == lowest).unwrap_or(0);
    ring.rotate_left(start);
    Shape::Polygon(vec![ring.into_iter().chain([lowest]).map(vertex).collect()])
}

/// For polygons, the middle of the widest stretch inside one, at about half its height. Otherwise the vertex that is
/// nearest to the centroid, and if possible not the end of a line.
pub fn point_on_surface(shape: &Shape) -> Option<Xy> {
    let (primitives, centre) = (shape.primitives(), centroid(shape)?);
    let stretches =
        primitives.iter().filter_map(|own| if let Shape::Polygon(_) = own { widest_stretch(own) } else { None });
    if let Some((_, middle)) = stretches.reduce(|best, own| if own.0 > best.0 { own } else { best }) {
        return Some(middle);
    }
    let highest = Vec::from_iter(
        primitives.iter().filter(|own| own.dimension() == shape.dimension()).flat_map(|own| own.paths()),
    );
    let nearest = |vertices: &mut dyn Iterator<Item = &Vertex>| {
        vertices.copied().map(xy).min_by(|a, b| between(*a, centre).total_cmp(&between(*b, centre)))
    };
    let mut inner = highest.iter().flat_map(|path| path.get(1..path.len().saturating_sub(1)).unwrap_or_default());
    nearest(&mut inner).or_else(|| nearest(&mut highest.iter().copied().flatten()))
}

fn widest_stretch(polygon: &Shape) -> Option<(f64, Xy)> {
    let heights = || polygon.vertices().map(|own| own[1]);
    let middle = heights().reduce(f64::min)?.midpoint(heights().reduce(f64::max)?);
    let below = heights().filter(|y| *y <= middle).reduce(f64::max)?;
    let y = below.midpoint(heights().filter(|y| *y > middle).reduce(f64::min)?);
    let crossed = edges(polygon).into_iter().filter(|[a, b]| (a[1] < y) != (b[1] < y));
    let mut crossings = Vec::from_iter(crossed.map(|[a, b]| a[0] + (b[0] - a[0]) * (y - a[1]) / (b[1] - a[1])));
    crossings.sort_by(f64::total_cmp);
    let stretches = crossings.as_chunks().0.iter().map(|&[from, to]| (to - from, [from.midpoint(to), y]));
    stretches.reduce(|best, own| if own.0 > best.0 { own } else { best })
}

/// Douglas and Peucker's method.
pub fn simplify(path: &[Vertex], tolerance: f64) -> Path {
    geo_line(path).simplify_idx(tolerance.max(f64::MIN_POSITIVE)).into_iter().map(|at| path[at]).collect()
}

/// The same, with a smaller tolerance for as long as it leaves fewer than `least` vertices.
pub fn simplify_to_at_least(path: &[Vertex], tolerance: f64, least: usize) -> Path {
    let tries = (0..64).map(|halvings| simplify(path, tolerance / 2f64.powi(halvings)));
    tries.into_iter().find(|simple| simple.len() >= least).unwrap_or_else(|| path.into())
}
