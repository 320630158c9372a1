//! Making geometry from numbers and from other geometry.

use meander_geometry::Rect;
use meander_geometry::wkb::{Dimensions, Kind};

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::shape::{Shape, xy};
use crate::geometry::{Geom, Xy, box_to_value};

pub const TABLE: Table = &[
    ("ST_MakePoint(float, float, float?, float?) geometry", |row| {
        point(row, Dimensions::new(row.count() > 2, row.count() > 3), 0)
    }),
    ("ST_MakePointM(float, float, float) geometry", |row| point(row, Dimensions::Xym, 0)),
    ("ST_Point(float, float, integer?) geometry", |row| point(row, Dimensions::Xy, row.srid_or(2, 0))),
    ("ST_PointZ(float, float, float, integer?) geometry", |row| point(row, Dimensions::Xyz, row.srid_or(3, 0))),
    ("ST_MakeEnvelope(float, float, float, float, integer?) geometry", |row| {
        give(Shape::rectangle(&edges(row)).to_value(Dimensions::Xy, row.srid_or(4, 0))?)
    }),
    ("ST_MakeBox2D(geometry, geometry) box2d", |row| {
        let (a, b) = row.pair()?;
        give(box_to_value(&a.bounds()?.union(&b.bounds()?)))
    }),
    ("_box(float, float, float, float) box2d", |row| give(box_to_value(&edges(row)))),
    ("ST_MakeLine(geometry, geometry) geometry", |row| match row.pair()? {
        (a, b) if let (Some(from), Some(to)) = (a.point(), b.point()) => give(segment(from, to, a.srid)),
        _ => make_line(row),
    }),
    ("ST_MakeLine(geometry[]) geometry", make_line),
    ("ST_MakePolygon(geometry, geometry[]?) geometry", |row| make_polygon(row, row.geoms(1)?, row.geom(0).srid)),
    ("ST_Polygon(geometry, integer) geometry", |row| make_polygon(row, Vec::new(), row.srid_or(1, 0))),
    ("ST_Collect(geometry, geometry) geometry on null", |row| match row.geoms(0)?[..] {
        [only] => give(only.to_value()),
        _ => collect(row),
    }),
    ("ST_Collect(geometry[]) geometry", collect),
];

fn edges(row: &Row<'_>) -> Rect {
    Rect::new(row.float(0), row.float(1), row.float(2), row.float(3))
}

fn point(row: &Row<'_>, dimensions: Dimensions, srid: i32) -> Result<Datum> {
    let m = row.float(if dimensions.has_z() { 3 } else { 2 });
    give(Shape::Point(Some([row.float(0), row.float(1), row.float(2), m])).to_value(dimensions, srid)?)
}

/// With every ordinate that any of them has. Null if there are none.
fn made_of(geoms: &[Geom<'_>], shape: &Shape) -> Result<Datum> {
    let (mut z, mut m) = (false, false);
    for geom in geoms {
        let dimensions = geom.view()?.dimensions();
        (z, m) = (z || dimensions.has_z(), m || dimensions.has_m());
    }
    give(geoms.first().map(|first| shape.to_value(Dimensions::new(z, m), first.srid)).transpose()?)
}

fn collect(row: &Row<'_>) -> Result<Datum> {
    let geoms = row.geoms(0)?;
    made_of(&geoms, &Shape::collect(geoms.iter().map(|geom| geom.shape()).collect::<Result<_>>()?))
}

/// The value of a line of two points, with no [`Shape`] in between: a query may make one for every row of a table.
fn segment([x1, y1]: Xy, [x2, y2]: Xy, srid: i32) -> Vec<u8> {
    const HEADER: [u8; 9] = [1, Kind::LineString as u8, 0, 0, 0, 2, 0, 0, 0];
    [&HEADER[..], [x1, y1, x2, y2].map(f64::to_le_bytes).as_flattened(), &srid.to_le_bytes()].concat()
}

fn make_line(row: &Row<'_>) -> Result<Datum> {
    let (geoms, mut path) = (row.geoms(0)?, Vec::new());
    for geom in &geoms {
        match geom.shape()? {
            Shape::Point(point) => path.extend(point),
            Shape::Line(line) => path.extend(&line[usize::from(!line.is_empty() && line.first() == path.last())..]),
            points if points.dimension() == 0 => path.extend(points.vertices()),
            _ if row.count() == 2 => return Err(invalid("ST_MakeLine takes points and lines")),
            _ => {}
        }
    }
    made_of(&geoms, &Shape::Line(path))
}

fn make_polygon(row: &Row<'_>, holes: Vec<Geom<'_>>, srid: i32) -> Result<Datum> {
    let ring = |geom: Geom<'_>| match geom.shape()? {
        Shape::Line(ring) if ring.len() >= 4 && xy(ring[0]) == xy(ring[ring.len() - 1]) => Ok(ring),
        _ => Err(invalid("a polygon's ring must be a closed line of at least four points")),
    };
    let rings = [row.geom(0)].into_iter().chain(holes).map(ring).collect::<Result<_>>()?;
    give(Geom { srid, ..row.geom(0) }.with(&Shape::Polygon(rings))?)
}
