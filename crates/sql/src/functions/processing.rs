//! Geometry that is worked out from other geometry: buffers, hulls, overlays, and places along lines.

use geo::MinimumRotatedRect;
use meander_geometry::wkb::Kind;

use super::output::{check_size, give};
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::buffer::{Style, buffer};
use crate::geometry::shape::{Path, Shape, Vertex, vertex, xy};
use crate::geometry::{Xy, linear, overlay, plane, validity};

pub const TABLE: Table = &[
    ("ST_Buffer(geometry, float, integer?) geometry", |row| {
        flat(row, buffer(&row.shape(0)?, row.float(1), Style::default().with_segments(row.integer_or(2, 8)))?)
    }),
    ("ST_Buffer(geometry, float, text) geometry", |row| {
        flat(row, buffer(&row.shape(0)?, row.float(1), row.text(2).parse()?)?)
    }),
    ("ST_Expand(geometry, float, float?) geometry", |row| match row.geom(0).bounds()? {
        bounds if bounds.is_empty() => give(row.geom(0).to_value()),
        bounds => flat(row, Shape::rectangle(&bounds.grown(row.float(1), row.float_or(2, row.float(1))))),
    }),
    ("ST_ConvexHull(geometry) geometry", |row| {
        unless_empty(row, || flat(row, plane::convex_hull(row.geom(0).view()?)))
    }),
    ("ST_OrientedEnvelope(geometry) geometry", |row| {
        let hull = plane::convex_hull(row.geom(0).view()?);
        let envelope = hull.to_geo().minimum_rotated_rect().filter(|_| hull.kind() == Kind::Polygon);
        flat(
            row,
            envelope.map_or(hull, |own| {
                Shape::Polygon(vec![own.exterior().coords().map(|own| vertex([own.x, own.y])).collect()])
            }),
        )
    }),
    ("ST_Centroid(geometry) geometry", |row| point(row, plane::centroid(&row.shape(0)?))),
    ("ST_PointOnSurface(geometry) geometry", |row| point(row, plane::point_on_surface(&row.shape(0)?))),
    ("ST_Simplify(geometry, float, boolean?) geometry", |row| unless_empty(row, || simplify(row))),
    ("ST_SimplifyPreserveTopology(geometry, float) geometry", simplify_validly),
    ("ST_MakeValid(geometry) geometry", |row| give(row.geom(0).with(&validity::make_valid(row.shape(0)?))?)),
    ("ST_Intersection(geometry, geometry) geometry", |row| match row.pair()? {
        (_, b) if b.is_empty()? => give(b.to_value()),
        _ => unless_empty(row, || combine(row, overlay::intersection)),
    }),
    ("ST_Difference(geometry, geometry) geometry", |row| unless_empty(row, || combine(row, overlay::difference))),
    ("ST_SymDifference(geometry, geometry) geometry", |row| combine(row, overlay::symmetric_difference)),
    ("ST_Union(geometry, geometry) geometry", union),
    ("ST_Union(geometry[]) geometry", union),
    ("ST_UnaryUnion(geometry) geometry", |row| unless_empty(row, || flat(row, overlay::union(&row.shape(0)?)?))),
    ("ST_ClipByBox2D(geometry, geometry) geometry", |row| {
        flat(row, overlay::intersection(&row.shape(0)?, &Shape::rectangle(&row.geom(1).bounds()?))?)
    }),
    ("ST_LineMerge(geometry) geometry", |row| match row.shape(0)? {
        lines if lines.dimension() == 1 => {
            let merged = linear::merge(&lines.paths()).into_iter().map(Shape::Line).collect();
            give(row.geom(0).with(&Shape::simplest(merged, lines.kind()))?)
        }
        _ => flat(row, Shape::empty(Kind::GeometryCollection)),
    }),
    ("ST_LineInterpolatePoint(geometry, float) geometry", |row| along(row, false)),
    ("ST_LineInterpolatePoints(geometry, float, boolean?) geometry", |row| along(row, row.boolean_or(2, true))),
    ("ST_LineLocatePoint(geometry, geometry) float", |row| match row.pair()?.1.shape()? {
        Shape::Point(point) => {
            give(point.zip(Some(line(row)?)).and_then(|(point, line)| linear::locate(&line, xy(point))))
        }
        _ => Err(invalid("ST_LineLocatePoint takes a line and a point")),
    }),
    ("ST_LineSubstring(geometry, float, float) geometry", |row| match (share(row, 1)?, share(row, 2)?) {
        (from, to) if from > to => Err(invalid("ST_LineSubstring must start before it ends")),
        (from, to) => match linear::substring(&line(row)?, from, to) {
            part if part.is_empty() => Ok(Datum::Null),
            part if part.len() == 1 => give(row.geom(0).with(&Shape::Point(Some(part[0])))?),
            part => give(row.geom(0).with(&Shape::Line(part))?),
        },
    }),
];

fn flat(row: &Row<'_>, shape: Shape) -> Result<Datum> {
    give(row.geom(0).with_flat(&shape)?)
}

fn point(row: &Row<'_>, point: Option<Xy>) -> Result<Datum> {
    flat(row, Shape::Point(point.map(vertex)))
}

/// An empty geometry gives itself.
fn unless_empty(row: &Row<'_>, work: impl FnOnce() -> Result<Datum>) -> Result<Datum> {
    if row.geom(0).is_empty()? { give(row.geom(0).to_value()) } else { work() }
}

fn combine(row: &Row<'_>, operation: fn(&Shape, &Shape) -> Result<Shape>) -> Result<Datum> {
    let (a, b) = row.pair()?;
    flat(row, operation(&a.shape()?, &b.shape()?)?)
}

fn union(row: &Row<'_>) -> Result<Datum> {
    let geoms = row.geoms(0)?;
    let [first, _, ..] = geoms[..] else { return give(geoms.first().map(|only| only.to_value())) };
    let all = Shape::Parts(Kind::GeometryCollection, geoms.iter().map(|geom| geom.shape()).collect::<Result<_>>()?);
    give(first.with_flat(&overlay::union(&all)?)?)
}

fn simplify(row: &Row<'_>) -> Result<Datum> {
    let (tolerance, keeps_collapsed) = (row.float(1), row.boolean_or(2, false));
    let simple = row.shape(0)?.with_paths(&mut |path, is_ring| {
        *path = plane::simplify_to_at_least(path, tolerance, if is_ring && keeps_collapsed { 4 } else { 0 });
        if !keeps_collapsed {
            path.dedup();
        }
    });
    give(simple.without_collapsed().filter(|own| !own.is_empty()).map(|own| row.geom(0).with(&own)).transpose()?)
}

/// The tolerance is halved for as long as the result is less valid or less simple than what was given.
fn simplify_validly(row: &Row<'_>) -> Result<Datum> {
    let (shape, is_sound) =
        (
            row.shape(0)?,
            |own: &Shape| if own.dimension() == 2 { validity::fault(own).is_none() } else { validity::is_simple(own) },
        );
    let was_sound = is_sound(&shape);
    let mut tries = (0..16).map(|halvings| {
        let tolerance = row.float(1) / 2f64.powi(halvings);
        shape.clone().with_paths(&mut |path, is_ring| {
            *path = plane::simplify_to_at_least(path, tolerance, if is_ring { 4 } else { 2 })
        })
    });
    give(row.geom(0).with(tries.find(|own| !was_sound || is_sound(own)).as_ref().unwrap_or(&shape))?)
}

fn line(row: &Row<'_>) -> Result<Path> {
    if let Shape::Line(line) = row.shape(0)? { Ok(line) } else { Err(invalid("the first argument must be a line")) }
}

fn share(row: &Row<'_>, position: usize) -> Result<f64> {
    Some(row.float(position))
        .filter(|own| (0.0..=1.0).contains(own))
        .ok_or_else(|| invalid("a share of a line is from 0 to 1"))
}

fn along(row: &Row<'_>, repeats: bool) -> Result<Datum> {
    let step = share(row, 1)?;
    let count = if repeats && step > 0.0 { (1.0 / step).floor() } else { 1.0 };
    check_size(count * size_of::<Vertex>() as f64)?;
    let points = linear::points_at(&line(row)?, (1..=count as usize).map(|number| number as f64 * step));
    give(
        row.geom(0)
            .with(&Shape::simplest(points.into_iter().map(|own| Shape::Point(Some(own))).collect(), Kind::Point))?,
    )
}
