//! Changing a geometry's vertices, their order or its SRID.

use std::cmp::Ordering;

use meander_geometry::wkb::{Dimensions, Kind};

use super::output::{check_size, give};
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::plane::{between, length};
use crate::geometry::shape::{Path, Shape, Vertex, xy};
use crate::geometry::{Geom, linear, srid};

pub const TABLE: Table = &[
    ("ST_SetSRID(spatial, integer) spatial", |row| give(Geom { srid: row.srid_or(1, 0), ..row.geom(0) }.to_value())),
    ("ST_Transform(geometry, integer) geometry", |row| match (row.geom(0), row.srid_or(1, 0)) {
        (Geom { srid: 0, .. }, _) | (_, 0) => {
            Err(invalid("ST_Transform cannot go from or to SRID 0\n  Name one with ST_SetSRID."))
        }
        (geom, to) if geom.srid == to => give(geom.to_value()),
        (geom, to) => give(srid::transform(geom, &*row.reprojection(geom.srid, to, srid::to_crs)?, to)?),
    }),
    ("ST_Translate(geometry, float, float, float?) geometry", |row| {
        moved(row, &|[x, y, z, m]| [x + row.float(1), y + row.float(2), z + row.float(3), m])
    }),
    ("ST_Scale(geometry, float, float, float?) geometry", |row| {
        moved(row, &|[x, y, z, m]| [x * row.float(1), y * row.float(2), z * row.float_or(3, 1.0), m])
    }),
    ("ST_Rotate(geometry, float, float?, float?) geometry", |row| rotate(row, [row.float(2), row.float(3)])),
    ("ST_Rotate(geometry, float, geometry) geometry", |row| rotate(row, row.geom(2).bounds()?.centre().into())),
    ("ST_Affine(geometry, float, float, float, float, float, float) geometry", |row| {
        let [a, b, d, e, east, north] = std::array::from_fn(|at| row.float(at + 1));
        moved(row, &|[x, y, z, m]| [a * x + b * y + east, d * x + e * y + north, z, m])
    }),
    ("ST_FlipCoordinates(geometry) geometry", |row| moved(row, &|[x, y, z, m]| [y, x, z, m])),
    ("ST_ShiftLongitude(geometry) geometry", |row| {
        moved(row, &|[x, y, z, m]| {
            [
                if x < 0.0 {
                    x + 360.0
                } else if x > 180.0 {
                    x - 360.0
                } else {
                    x
                },
                y,
                z,
                m,
            ]
        })
    }),
    ("ST_Force2D(geometry) geometry", |row| give(row.geom(0).with_flat(&row.shape(0)?)?)),
    ("ST_Force3D|ST_Force3DZ(geometry) geometry", |row| {
        give(row.shape(0)?.to_value(Dimensions::Xyz, row.geom(0).srid)?)
    }),
    ("ST_Reverse(geometry) geometry", |row| changed(row, |own| own.with_paths(&mut |path, _| path.reverse()))),
    ("ST_ForcePolygonCW|ST_ForceRHR(geometry) geometry", |row| changed(row, |own| own.oriented(true))),
    ("ST_ForcePolygonCCW(geometry) geometry", |row| changed(row, |own| own.oriented(false))),
    ("ST_Normalize(geometry) geometry", |row| changed(row, normalised)),
    ("ST_Multi(geometry) geometry", |row| {
        changed(row, |own| match Kind::ALL.into_iter().find(|kind| kind.part() == Some(own.kind())) {
            Some(kind) => Shape::Parts(kind, Vec::from_iter(Some(own).filter(|own| !own.is_empty()))),
            None => own,
        })
    }),
    ("ST_CollectionExtract(geometry, integer?) geometry", extract),
    ("ST_AddPoint(geometry, geometry, integer?) geometry", |row| {
        match (row.shape(0)?, row.shape(1)?, row.integer_or(2, -1)) {
            (Shape::Line(mut line), Shape::Point(Some(point)), at) if (-1..=line.len() as i64).contains(&at) => {
                line.insert(at.try_into().unwrap_or(line.len()), point);
                give(row.geom(0).with(&Shape::Line(line))?)
            }
            _ => Err(invalid("ST_AddPoint takes a line, a point and a position in the line")),
        }
    }),
    ("ST_RemoveRepeatedPoints(geometry, float?) geometry", |row| {
        changed(row, |own| without_repeats(own, row.float(1)))
    }),
    ("ST_SnapToGrid(geometry, float) geometry", |row| snap(row, [0.0; 2], [row.float(1); 2])),
    ("ST_SnapToGrid(geometry, float, float) geometry", |row| snap(row, [0.0; 2], [row.float(1), row.float(2)])),
    ("ST_SnapToGrid(geometry, float, float, float, float) geometry", |row| {
        snap(row, [row.float(1), row.float(2)], [row.float(3), row.float(4)])
    }),
    ("ST_Segmentize(geometry, float) geometry", |row| {
        let (view, longest) = (row.geom(0).view()?, Some(row.float(1)).filter(|own| *own > 0.0));
        let longest = longest.ok_or_else(|| invalid("ST_Segmentize takes a length above 0"))?;
        check_size(
            (length(view, false, between) + length(view, true, between)) / longest * size_of::<Vertex>() as f64,
        )?;
        changed(row, |own| own.with_paths(&mut |path, _| *path = linear::segmentize(path, longest)))
    }),
];

fn changed(row: &Row<'_>, change: impl FnOnce(Shape) -> Shape) -> Result<Datum> {
    give(row.geom(0).with(&change(row.shape(0)?))?)
}

fn moved(row: &Row<'_>, change: &dyn Fn(Vertex) -> Vertex) -> Result<Datum> {
    changed(row, |own| own.with_vertices(change))
}

fn rotate(row: &Row<'_>, [x0, y0]: [f64; 2]) -> Result<Datum> {
    let (sin, cos) = row.float(1).sin_cos();
    let (east, north) = (x0 - cos * x0 + sin * y0, y0 - sin * x0 - cos * y0);
    moved(row, &|[x, y, z, m]| [cos * x - sin * y + east, sin * x + cos * y + north, z, m])
}

fn snap(row: &Row<'_>, origin: [f64; 2], size: [f64; 2]) -> Result<Datum> {
    let on_grid = |mut vertex: Vertex| {
        for axis in (0..2).filter(|axis| size[*axis] > 0.0) {
            vertex[axis] = ((vertex[axis] - origin[axis]) / size[axis]).round_ties_even() * size[axis] + origin[axis];
        }
        vertex
    };
    changed(row, |own| {
        let kind = own.kind();
        own.with_vertices(&on_grid)
            .with_paths(&mut |path, _| path.dedup())
            .without_collapsed()
            .unwrap_or(Shape::empty(kind))
    })
}

fn extract(row: &Row<'_>) -> Result<Datum> {
    let shape = row.shape(0)?;
    let dimension = match row.integer(1) {
        0 => shape.dimension(),
        number @ 1..=3 => number as usize - 1,
        _ => return Err(invalid("ST_CollectionExtract takes 1 for points, 2 for lines or 3 for polygons")),
    };
    let kept = shape.primitives().into_iter().filter(|own| own.dimension() == dimension && !own.is_empty());
    let kept = Vec::from_iter(kept.cloned());
    let extracted = match shape {
        Shape::Parts(..) => Shape::Parts(Kind::ALL[dimension + 3], kept),
        _ => Shape::simplest(kept, Kind::ALL[dimension]),
    };
    give(row.geom(0).with(&extracted)?)
}

fn without_repeats(shape: Shape, tolerance: f64) -> Shape {
    let is_near = |a: &Vertex, b: &Vertex| between(xy(*a), xy(*b)) <= tolerance;
    if shape.kind() == Kind::MultiPoint {
        let mut kept = Path::new();
        shape.vertices().for_each(|own| kept.extend((!kept.iter().any(|other| is_near(other, &own))).then_some(own)));
        return Shape::Parts(Kind::MultiPoint, kept.into_iter().map(|own| Shape::Point(Some(own))).collect());
    }
    shape.with_paths(&mut |path, is_ring| {
        let mut kept = path.clone();
        kept.dedup_by(|next, last| is_near(next, last));
        // The end stays, in place of the vertex that it is near.
        kept.truncate(kept.len().saturating_sub(1).max(1));
        kept.extend(path.last());
        if kept.len() >= if is_ring { 4 } else { 2 } {
            *path = kept;
        }
    })
}

/// One spelling for all geometries that have the same vertices and edges.
fn normalised(shape: Shape) -> Shape {
    let by_vertices =
        |a: &[Vertex], b: &[Vertex]| a.len().cmp(&b.len()).then(a.partial_cmp(b).unwrap_or(Ordering::Equal));
    match shape.oriented(true) {
        Shape::Line(mut line) => {
            if line.iter().rev().lt(line.iter()) {
                line.reverse();
            }
            Shape::Line(line)
        }
        Shape::Polygon(mut rings) => {
            for ring in &mut rings {
                ring.pop();
                let least = (0..ring.len()).min_by(|a, b| by_vertices(&[ring[*a]], &[ring[*b]]));
                ring.rotate_left(least.unwrap_or(0));
                ring.extend(ring.first().copied());
            }
            rings.get_mut(1..).unwrap_or_default().sort_by(|a, b| by_vertices(b, a));
            Shape::Polygon(rings)
        }
        Shape::Parts(kind, parts) => {
            let mut parts = Vec::from_iter(parts.into_iter().map(normalised));
            let first = |own: &Shape| own.paths().first().map(|path| path.to_vec()).unwrap_or_default();
            parts.sort_by(|a, b| b.dimension().cmp(&a.dimension()).then_with(|| by_vertices(&first(b), &first(a))));
            Shape::Parts(kind, parts)
        }
        point => point,
    }
}
