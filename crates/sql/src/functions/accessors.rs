//! What a geometry is, and its parts.

use meander_geometry::Rect;
use meander_geometry::wkb::{self, Dimensions, Kind};

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::shape::{Path, Shape, xy};
use crate::geometry::{box_to_value, validity};

pub const TABLE: Table = &[
    ("ST_X(geometry) float", |row| ordinate(row, |own| Some(own.x))),
    ("ST_Y(geometry) float", |row| ordinate(row, |own| Some(own.y))),
    ("ST_Z(geometry) float", |row| ordinate(row, |own| own.z)),
    ("ST_M(geometry) float", |row| ordinate(row, |own| own.m)),
    ("ST_XMin(geometry) float", |row| give(bounds(row)?.map(|own| own.west))),
    ("ST_YMin(geometry) float", |row| give(bounds(row)?.map(|own| own.south))),
    ("ST_XMax(geometry) float", |row| give(bounds(row)?.map(|own| own.east))),
    ("ST_YMax(geometry) float", |row| give(bounds(row)?.map(|own| own.north))),
    ("Box2D(geometry) box2d", |row| give(bounds(row)?.as_ref().map(box_to_value))),
    ("ST_Envelope(geometry) geometry", |row| match bounds(row)? {
        Some(bounds) => give(row.geom(0).with_flat(&Shape::of_box(&bounds))?),
        None => give(row.geom(0).to_value()),
    }),
    ("ST_SRID(spatial) integer", |row| give(i64::from(row.geom(0).srid))),
    ("ST_GeometryType(geometry) text", |row| give(format!("ST_{}", row.geom(0).view()?.kind().name()))),
    ("GeometryType(spatial) text", |row| {
        let view = row.geom(0).view()?;
        give(view.kind().name().to_uppercase() + if view.dimensions() == Dimensions::Xym { "M" } else { "" })
    }),
    ("ST_Dimension(geometry) integer", |row| give(row.shape(0)?.dimension())),
    ("ST_Zmflag(geometry) integer", |row| {
        let dimensions = row.geom(0).view()?.dimensions();
        give(2 * i64::from(dimensions.has_z()) + i64::from(dimensions.has_m()))
    }),
    ("ST_NDims|ST_CoordDim(geometry) integer", |row| give(row.geom(0).view()?.dimensions().count())),
    ("ST_IsEmpty(geometry) boolean", |row| give(row.geom(0).is_empty()?)),
    ("ST_IsCollection(geometry) boolean", |row| give(row.geom(0).view()?.kind() >= Kind::MultiPoint)),
    ("ST_IsClosed(geometry) boolean", |row| give(is_closed(&row.shape(0)?))),
    ("ST_IsRing(geometry) boolean", |row| match row.shape(0)? {
        line @ Shape::Line(_) => give(is_closed(&line) && validity::is_simple(&line)),
        _ => Err(invalid("ST_IsRing takes a line")),
    }),
    ("ST_IsSimple(geometry) boolean", |row| give(validity::is_simple(&row.shape(0)?))),
    ("ST_IsValid(geometry) boolean", |row| give(validity::fault(&row.shape(0)?).is_none())),
    ("ST_IsValidReason(geometry) text", |row| give(validity::fault(&row.shape(0)?).unwrap_or("Valid Geometry".into()))),
    ("ST_IsPolygonCW(geometry) boolean", |row| row.shape(0).map(|own| (own.clone().oriented(true) == own).into())),
    ("ST_IsPolygonCCW(geometry) boolean", |row| row.shape(0).map(|own| (own.clone().oriented(false) == own).into())),
    ("ST_NPoints(geometry) integer", |row| give(row.shape(0)?.vertices().count())),
    ("ST_NumPoints(geometry) integer", |row| give(line(row)?.map(|line| line.len()))),
    ("ST_NRings(geometry) integer", |row| {
        give(row.shape(0)?.primitives().into_iter().filter_map(rings).map(Vec::len).sum::<usize>())
    }),
    ("ST_NumInteriorRings|ST_NumInteriorRing(geometry) integer", |row| {
        give(rings(&row.shape(0)?).map(|own| own.len().saturating_sub(1)))
    }),
    ("ST_NumGeometries(geometry) integer", |row| give(parts(row)?.len())),
    ("ST_GeometryN(geometry, integer) geometry", |row| part(row, nth(parts(row)?, row.integer(1) - 1))),
    ("ST_PointN(geometry, integer) geometry", |row| point(row, row.integer(1))),
    ("ST_StartPoint(geometry) geometry", |row| {
        part(row, row.shape(0)?.vertices().next().map(|own| Shape::Point(Some(own))))
    }),
    ("ST_EndPoint(geometry) geometry", |row| point(row, -1)),
    ("ST_ExteriorRing(geometry) geometry", |row| {
        part(row, rings(&row.shape(0)?).map(|own| Shape::Line(nth(own.clone(), 0).unwrap_or_default())))
    }),
    ("ST_InteriorRingN(geometry, integer) geometry", |row| {
        let ring =
            rings(&row.shape(0)?).filter(|_| row.integer(1) > 0).and_then(|own| nth(own.clone(), row.integer(1)));
        part(row, ring.map(Shape::Line))
    }),
    ("ST_Points(geometry) geometry", |row| part(row, Some(Shape::Parts(Kind::MultiPoint, points(&row.shape(0)?))))),
    ("ST_Boundary(geometry) geometry", |row| part(row, Some(boundary(&row.shape(0)?)))),
    ("_dump(geometry) geometry[]", |row| {
        each(row, row.shape(0)?.primitives().into_iter().filter(|own| !own.is_empty()).cloned())
    }),
    ("_dumppoints(geometry) geometry[]", |row| each(row, points(&row.shape(0)?))),
    ("_dumprings(geometry) geometry[]", |row| {
        let rings = rings(&row.shape(0)?).cloned().ok_or_else(|| invalid("ST_DumpRings takes a polygon"))?;
        each(row, rings.into_iter().map(|ring| Shape::Polygon(vec![ring])))
    }),
];

fn ordinate(row: &Row<'_>, pick: impl Fn(wkb::Position) -> Option<f64>) -> Result<Datum> {
    match row.geom(0).view()?.shape() {
        wkb::Shape::Point(point) => give(point.iter().next().and_then(pick)),
        _ => Err(invalid("ST_X, ST_Y, ST_Z and ST_M take a point")),
    }
}

fn bounds(row: &Row<'_>) -> Result<Option<Rect>> {
    Ok(Some(row.geom(0).bounds()?).filter(|bounds| !bounds.is_empty()))
}

fn part(row: &Row<'_>, part: Option<Shape>) -> Result<Datum> {
    give(part.map(|part| row.geom(0).with(&part)).transpose()?)
}

fn each(row: &Row<'_>, parts: impl IntoIterator<Item = Shape>) -> Result<Datum> {
    give(parts.into_iter().map(|part| row.geom(0).with(&part)).collect::<Result<Vec<_>>>()?)
}

fn nth<T>(items: Vec<T>, at: i64) -> Option<T> {
    items.into_iter().nth(at.try_into().ok()?)
}

fn line(row: &Row<'_>) -> Result<Option<Path>> {
    Ok(if let Shape::Line(line) = row.shape(0)? { Some(line) } else { None })
}

fn rings(shape: &Shape) -> Option<&Vec<Path>> {
    if let Shape::Polygon(rings) = shape { Some(rings) } else { None }
}

fn parts(row: &Row<'_>) -> Result<Vec<Shape>> {
    Ok(match row.shape(0)? {
        empty if empty.is_empty() => Vec::new(),
        Shape::Parts(_, parts) => parts,
        simple => vec![simple],
    })
}

fn points(shape: &Shape) -> Vec<Shape> {
    shape.vertices().map(|own| Shape::Point(Some(own))).collect()
}

/// A negative number counts from the end.
fn point(row: &Row<'_>, number: i64) -> Result<Datum> {
    let at = |line: &Path| if number < 0 { number + line.len() as i64 } else { number - 1 };
    part(row, line(row)?.and_then(|line| nth(line.clone(), at(&line))).map(|own| Shape::Point(Some(own))))
}

fn is_closed(shape: &Shape) -> bool {
    !shape.is_empty()
        && shape.paths().iter().all(|path| path.first().map(|own| &own[..3]) == path.last().map(|own| &own[..3]))
}

fn boundary(shape: &Shape) -> Shape {
    let paths = Vec::from_iter(shape.paths().into_iter().filter(|path| !path.is_empty()));
    match (shape, shape.dimension()) {
        (Shape::Parts(kind @ Kind::GeometryCollection, parts), _) => {
            let boundaries = Vec::from_iter(parts.iter().map(boundary));
            Shape::simplest(
                boundaries.iter().flat_map(Shape::primitives).filter(|own| !own.is_empty()).cloned().collect(),
                *kind,
            )
        }
        (_, 0) => Shape::empty(shape.kind()),
        (_, 1) => {
            let ends = Vec::from_iter(paths.iter().flat_map(|path| [path[0], path[path.len() - 1]]));
            let mut odd = ends.clone();
            odd.retain(|end| ends.iter().filter(|other| xy(**other) == xy(*end)).count() % 2 == 1);
            Shape::Parts(Kind::MultiPoint, odd.into_iter().map(|own| Shape::Point(Some(own))).collect())
        }
        _ if paths.len() == 1 => Shape::Line(paths[0].into()),
        _ => Shape::Parts(Kind::MultiLineString, paths.into_iter().map(|ring| Shape::Line(ring.into())).collect()),
    }
}
