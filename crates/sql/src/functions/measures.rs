//! Predicates and measures on the plane.

use std::f64::consts::TAU;

use geo::Relate;
use geo::coordinate_position::CoordPos;
use geo::dimensions::Dimensions;
use meander_geometry::{DistanceMeter, Predicate, are_within};

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::plane::{self, between};
use crate::geometry::shape::{Shape, xy};
use crate::geometry::{Xy, single_precision};

pub const TABLE: Table = &[
    ("ST_Intersects(geometry, geometry) boolean", |row| holds(row, Predicate::Intersects)),
    ("ST_Disjoint(geometry, geometry) boolean", |row| holds(row, Predicate::Disjoint)),
    ("ST_Contains(geometry, geometry) boolean", |row| holds(row, Predicate::Contains)),
    ("ST_Within(geometry, geometry) boolean", |row| holds(row, Predicate::Within)),
    ("ST_Covers(geometry, geometry) boolean", |row| holds(row, Predicate::Covers)),
    ("ST_CoveredBy(geometry, geometry) boolean", |row| holds(row, Predicate::CoveredBy)),
    ("ST_Touches(geometry, geometry) boolean", |row| holds(row, Predicate::Touches)),
    ("ST_Crosses(geometry, geometry) boolean", |row| holds(row, Predicate::Crosses)),
    ("ST_Overlaps(geometry, geometry) boolean", |row| holds(row, Predicate::Overlaps)),
    ("ST_Equals(geometry, geometry) boolean", |row| match row.pair()? {
        (a, b) if a.is_empty()? && b.is_empty()? => give(true),
        _ => holds(row, Predicate::Equals),
    }),
    ("ST_OrderingEquals(geometry, geometry) boolean", |row| give(row.shape(0)? == row.shape(1)?)),
    ("ST_ContainsProperly(geometry, geometry) boolean", |row| match holds(row, Predicate::Contains)? {
        Datum::Boolean(true) => give(fits(&matrix(row)?, "T**FF*FF*")),
        other => Ok(other),
    }),
    ("ST_Relate(geometry, geometry) text", |row| give(matrix(row)?)),
    ("ST_Relate(geometry, geometry, text) boolean", |row| match row.text(2) {
        pattern if pattern.len() == 9 => give(fits(&matrix(row)?, pattern)),
        _ => Err(invalid("the pattern of ST_Relate has nine characters")),
    }),
    ("_boxes_meet(geometry, geometry) boolean", |row| {
        give(single_precision(&row.geom(0).bounds()?).meets(&single_precision(&row.geom(1).bounds()?)))
    }),
    ("_box_contains(geometry, geometry) boolean", |row| {
        let inner = single_precision(&row.geom(1).bounds()?);
        give(!inner.is_empty() && single_precision(&row.geom(0).bounds()?).contains(&inner))
    }),
    ("ST_DWithin(geometry, geometry, float) boolean", is_within),
    ("ST_Distance|_distance(geometry, geometry) float", |row| {
        row.pair().and_then(|(a, b)| give(plane::distance(a, b)?))
    }),
    ("ST_MaxDistance(geometry, geometry) float", |row| {
        let (a, b) = row.pair()?;
        let [a, b] = [a.view()?, b.view()?].map(plane::convex_hull);
        give(a.vertices().flat_map(|from| b.vertices().map(move |to| between(xy(from), xy(to)))).reduce(f64::max))
    }),
    ("ST_HausdorffDistance(geometry, geometry) float", |row| {
        row.pair().and_then(|(a, b)| give(plane::hausdorff_distance(&a.shape()?, &b.shape()?)))
    }),
    ("ST_ClosestPoint(geometry, geometry) geometry", |row| closest(row, |[point, _]| Shape::point(point))),
    ("ST_ShortestLine(geometry, geometry) geometry", |row| closest(row, Shape::line)),
    ("ST_Area(geometry) float", |row| give(plane::planar_area(row.geom(0).view()?))),
    ("ST_Length|ST_Length2D(geometry) float", |row| give(plane::length(row.geom(0).view()?, false, between))),
    ("ST_Perimeter(geometry) float", |row| give(plane::length(row.geom(0).view()?, true, between))),
    ("ST_Azimuth(geometry, geometry) float", |row| {
        give(two_points(row)?.map(|[a, b]| (b[0] - a[0]).atan2(b[1] - a[1]).rem_euclid(TAU)))
    }),
];

fn holds(row: &Row<'_>, predicate: Predicate) -> Result<Datum> {
    let (a, b) = row.pair()?;
    give(match (a.point(), b.point()) {
        (Some(point), None) => predicate.converse().holds_for_point(&*row.prepared(1)?, point),
        (None, Some(point)) => predicate.holds_for_point(&*row.prepared(0)?, point),
        _ => predicate.holds(&*row.prepared(0)?, &*row.prepared(1)?),
    })
}

fn is_within(row: &Row<'_>) -> Result<Datum> {
    let ((a, b), limit) = (row.pair()?, row.float(2));
    give(match (a.point(), b.point()) {
        _ if limit < 0.0 => return Err(invalid("the distance of ST_DWithin cannot be less than zero")),
        (Some(a), Some(b)) => between(a, b) <= limit,
        (Some(point), None) => DistanceMeter::at(point, false).reaches(&*row.prepared(1)?, limit),
        (None, Some(point)) => DistanceMeter::at(point, false).reaches(&*row.prepared(0)?, limit),
        _ => are_within(&*row.prepared(0)?, &*row.prepared(1)?, limit, false),
    })
}

/// The DE-9IM matrix.
fn matrix(row: &Row<'_>) -> Result<String> {
    let (a, b) = row.pair()?;
    let matrix = a.shape()?.to_geo().relate(&b.shape()?.to_geo());
    let sides = [CoordPos::Inside, CoordPos::OnBoundary, CoordPos::Outside];
    let letters =
        sides.into_iter().flat_map(|own| sides.map(|other| matrix.get(own, other))).map(|shared| match shared {
            Dimensions::Empty => 'F',
            Dimensions::ZeroDimensional => '0',
            Dimensions::OneDimensional => '1',
            Dimensions::TwoDimensional => '2',
        });
    Ok(letters.collect())
}

fn fits(matrix: &str, pattern: &str) -> bool {
    let pairs = matrix.bytes().zip(pattern.bytes().map(|letter| letter.to_ascii_uppercase()));
    pairs.into_iter().all(|(own, wanted)| own == wanted || wanted == b'*' || wanted == b'T' && own != b'F')
}

fn closest(row: &Row<'_>, shape: fn([Xy; 2]) -> Shape) -> Result<Datum> {
    let (a, b) = row.pair()?;
    give(plane::closest_points(a, b)?.map(|points| a.with_flat(&shape(points))).transpose()?)
}

/// `None` if they are the same, or one is empty.
pub fn two_points(row: &Row<'_>) -> Result<Option<[Xy; 2]>> {
    let (a, b) = row.pair()?;
    match (a.shape()?, b.shape()?) {
        (Shape::Point(a), Shape::Point(b)) => Ok(a.zip(b).map(|(a, b)| [xy(a), xy(b)]).filter(|[a, b]| a != b)),
        _ => Err(invalid("ST_Azimuth takes two points")),
    }
}
