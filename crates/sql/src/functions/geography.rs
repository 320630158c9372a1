//! Measures in metres, on WGS 84.

use meander_geometry::wkb::Dimensions;
use meander_geometry::{Crs, Rect};

use super::measures::two_points;
use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::buffer::{Style, buffer};
use crate::geometry::shape::{Shape, xy};
use crate::geometry::sphere::{self, Spherical, TOLERANCE, point_distance};
use crate::geometry::srid::{self, WGS84};
use crate::geometry::{Geom, overlay, plane};

pub const TABLE: Table = &[
    ("ST_Distance(geography, geography, boolean?) float", |row| distance(row, row.boolean_or(2, true))),
    ("_distance(geography, geography) float", |row| distance(row, false)),
    ("ST_DistanceSphere(geometry, geometry) float", |row| distance(row, false)),
    ("ST_DistanceSpheroid(geometry, geometry) float", |row| distance(row, true)),
    ("ST_DWithin(geography, geography, float, boolean?) boolean", |row| {
        is_within(row, row.float(2), row.boolean_or(3, true))
    }),
    ("ST_Intersects(geography, geography) boolean", |row| is_within(row, TOLERANCE, false)),
    ("ST_Covers(geography, geography) boolean", |row| row.pair().and_then(|(a, b)| covers(a, b))),
    ("ST_CoveredBy(geography, geography) boolean", |row| row.pair().and_then(|(a, b)| covers(b, a))),
    ("_boxes_meet(geography, geography) boolean", |row| {
        give(sphere::bounds(row.geom(0))?.meets(&sphere::bounds(row.geom(1))?))
    }),
    ("ST_Area(geography, boolean?) float", |row| {
        give(plane::area(row.geom(0).view()?, |ring| sphere::ring_area(ring, row.boolean_or(1, true))))
    }),
    ("ST_Length(geography, boolean?) float", |row| length(row, false)),
    ("ST_Perimeter(geography, boolean?) float", |row| length(row, true)),
    ("ST_Azimuth(geography, geography) float", |row| give(two_points(row)?.map(|[a, b]| sphere::azimuth(a, b)))),
    ("ST_Project(geography, float, float) geography", |row| match row.shape(0)? {
        Shape::Point(Some(from)) => {
            give(row.geom(0).with_flat(&Shape::point(sphere::project(xy(from), row.float(1), row.float(2))))?)
        }
        _ => Err(invalid("ST_Project takes a point that is not empty")),
    }),
    ("ST_Buffer(geography, float, integer?) geography", |row| {
        grown(row, Style::default().with_segments(row.integer_or(2, 8)))
    }),
    ("ST_Buffer(geography, float, text) geography", |row| grown(row, row.text(2).parse()?)),
    ("ST_Intersection(geography, geography) geography", |row| {
        on_plane(row, 2, |shapes| overlay::intersection(&shapes[0], &shapes[1]))
    }),
];

/// Numbers for the projections of [`best_projection`] that have no code.
const FIRST_OWN: i32 = 1_000_000;

pub fn to_geography(geom: Geom<'_>) -> Result<Vec<u8>> {
    let geom = Geom { srid: if geom.srid == 0 { WGS84 } else { geom.srid }, ..geom };
    if geom.srid != WGS84 && !srid::to_crs(geom.srid)?.lon_lat {
        return Err(invalid(format!(
            "a geography needs longitudes and latitudes, not SRID {}\n  Use ST_Transform.",
            geom.srid
        )));
    }
    if Rect::WORLD.contains(&geom.bounds()?) {
        return Ok(geom.to_value());
    }
    geom.with(&geom.shape()?.with_vertices(&|[x, y, z, m]| {
        let [x, y] = sphere::wrapped([x, y]);
        [x, y, z, m]
    }))
}

fn distance(row: &Row<'_>, on_spheroid: bool) -> Result<Datum> {
    let is_lon_lat = [0, 1].iter().all(|at| [0, WGS84].contains(&row.geom(*at).srid));
    let (a, b) = if is_lon_lat { (row.geom(0), row.geom(1)) } else { row.pair()? };
    if !is_lon_lat && !row.is_geography() {
        to_geography(a)?;
    }
    give(sphere::distance(a, b, on_spheroid)?)
}

fn is_within(row: &Row<'_>, limit: f64, on_spheroid: bool) -> Result<Datum> {
    row.pair().and_then(|(a, b)| give(sphere::is_within(a, b, limit, on_spheroid)?))
}

fn covers(a: Geom<'_>, b: Geom<'_>) -> Result<Datum> {
    give(Spherical::of(a)?.covers(&Spherical::of(b)?))
}

fn length(row: &Row<'_>, of_rings: bool) -> Result<Datum> {
    let on_spheroid = row.boolean_or(1, true);
    give(plane::length(row.geom(0).view()?, of_rings, |a, b| point_distance(a, b, on_spheroid)))
}

fn grown(row: &Row<'_>, style: Style) -> Result<Datum> {
    on_plane(row, 1, |shapes| buffer(&shapes[0], row.float(1), style))
}

/// Works on the first so many arguments in a projection that suits them.
fn on_plane(row: &Row<'_>, count: usize, work: impl FnOnce(&[Shape]) -> Result<Shape>) -> Result<Datum> {
    let (own, geoms) = (row.geom(0).srid, (0..count).map(|at| row.geom(at)));
    let plane = best_projection(&Rect::around(geoms.clone().map(Geom::bounds).collect::<Result<Vec<_>>>()?));
    let [there, back] = [row.reprojection(own, plane, to_crs)?, row.reprojection(plane, own, to_crs)?];
    let shapes =
        geoms.map(|geom| Geom::read(&srid::transform(geom, &there, 0)?).shape()).collect::<Result<Vec<_>>>()?;
    give(srid::transform(Geom::read(&work(&shapes)?.to_value(Dimensions::Xy, 0)?), &back, own)?)
}

/// PostGIS's choice: a polar projection, a UTM zone, an equal-area projection of a larger zone, or Mercator's.
fn best_projection(bounds: &Rect) -> i32 {
    let (x, y) = if bounds.is_empty() { (0.0, 0.0) } else { bounds.centre() };
    let (width, height) = (bounds.width(), bounds.height());
    let band = ((y / 30.0).floor() + 3.0).min(5.0) as usize;
    let zone_width = [90.0, 45.0, 30.0, 30.0, 45.0, 90.0][band];
    match y {
        _ if y.abs() > 70.0 && height < 45.0 => {
            if y > 0.0 {
                3574
            } else {
                3409
            }
        }
        _ if width < 6.0 => (if y < 0.0 { 32701 } else { 32601 }) + ((x + 180.0) / 6.0).floor().min(59.0) as i32,
        _ if height < 25.0 && width < zone_width => {
            FIRST_OWN
                + 1000 * band as i32
                + (((x + 180.0) / zone_width).floor() * zone_width + zone_width / 2.0).min(360.0) as i32
        }
        _ => 3395,
    }
}

fn to_crs(number: i32) -> Result<Crs> {
    if number < FIRST_OWN {
        return srid::to_crs(number);
    }
    let (lat, lon) = ((number - FIRST_OWN) / 1000 * 30 - 75, number % 1000 - 180);
    let text = format!("+proj=laea +datum=WGS84 +lat_0={lat} +lon_0={lon} +units=m");
    meander_crs::from_text(&text).ok_or_else(|| invalid("no projection suits the geography"))
}
