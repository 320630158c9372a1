//! Geometry as SQL holds it, and the algorithms behind PostGIS's functions.
//!
//! A value is a geometry in the stored form, followed by its SRID. So the store's own predicates read it in place.

pub mod buffer;
pub mod ewkb;
pub mod geohash;
pub mod linear;
pub mod mvt;
pub mod noding;
pub mod overlay;
pub mod plane;
pub mod print;
pub mod shape;
pub mod sphere;
pub mod srid;
pub mod validity;

use meander_geometry::wkb::{self, Dimensions, Geometry};
use meander_geometry::{PreparedGeometry, Rect};

use self::shape::Shape;
use crate::error::{Result, invalid};

pub type Xy = [f64; 2];

/// A borrowed geometry or geography.
#[derive(Clone, Copy, Debug)]
pub struct Geom<'a> {
    pub wkb: &'a [u8],
    pub srid: i32,
}

impl<'a> Geom<'a> {
    #[inline]
    pub fn read(value: &'a [u8]) -> Self {
        value
            .split_last_chunk()
            .map_or(Self { wkb: &[], srid: 0 }, |(wkb, srid)| Self { wkb, srid: i32::from_le_bytes(*srid) })
    }

    #[inline]
    pub fn to_value(self) -> Vec<u8> {
        [self.wkb, &self.srid.to_le_bytes()].concat()
    }

    #[inline]
    pub fn view(self) -> Result<Geometry<'a>> {
        Geometry::read(self.wkb).map_err(invalid)?.ok_or_else(|| invalid(wkb::Error::Truncated))
    }

    /// Its position, if it is a point with no z or m.
    #[inline]
    pub fn point(self) -> Option<Xy> {
        wkb::as_point(self.wkb)
    }

    #[inline]
    pub fn bounds(self) -> Result<Rect> {
        wkb::bounds(self.wkb).map_err(invalid)
    }

    pub fn is_empty(self) -> Result<bool> {
        Ok(self.view()?.is_empty())
    }

    pub fn prepared(self) -> Result<PreparedGeometry> {
        self.view().map(PreparedGeometry::new)
    }

    pub fn shape(self) -> Result<Shape> {
        self.view().map(Shape::of)
    }

    /// The value of another shape with the same SRID and dimensions.
    pub fn with(self, shape: &Shape) -> Result<Vec<u8>> {
        shape.to_value(self.view()?.dimensions(), self.srid)
    }

    /// The same without z and m.
    pub fn with_flat(self, shape: &Shape) -> Result<Vec<u8>> {
        shape.to_value(Dimensions::Xy, self.srid)
    }

    #[inline]
    pub fn check_srid(self, other: i32) -> Result<()> {
        if self.srid == other { Ok(()) } else { Err(mixed_srids(self.srid, other)) }
    }
}

#[cold]
fn mixed_srids(one: i32, other: i32) -> datafusion::common::DataFusionError {
    invalid(format!("operation on mixed SRID geometries ({one} != {other})\n  Use ST_SetSRID or ST_Transform."))
}

/// The box that PostGIS's operators compare, whose edges are rounded outward to 32-bit floats.
pub fn single_precision(rect: &Rect) -> Rect {
    let down =
        |edge: f64| f64::from(if f64::from(edge as f32) > edge { (edge as f32).next_down() } else { edge as f32 });
    if rect.is_empty() {
        *rect
    } else {
        Rect::new(down(rect.west), down(rect.south), -down(-rect.east), -down(-rect.north))
    }
}

/// A box that meets every box which meets `rect` once both have been rounded in that way.
pub fn single_precision_margin(rect: &Rect) -> Rect {
    let Rect { west, south, east, north } = single_precision(rect);
    single_precision(&Rect::new(west.next_down(), south.next_down(), east.next_up(), north.next_up()))
}

pub fn box_to_value(rect: &Rect) -> Vec<u8> {
    rect.to_array().map(f64::to_le_bytes).concat()
}

pub fn box_from_value(value: &[u8]) -> Rect {
    match value.as_chunks().0 {
        &[west, south, east, north] => {
            let [west, south, east, north] = [west, south, east, north].map(f64::from_le_bytes);
            Rect::new(west, south, east, north)
        }
        _ => Rect::EMPTY,
    }
}
