//! SRIDs, which here are EPSG's codes.

use meander_crs::Reprojection;
use meander_geometry::Crs;
use meander_geometry::wkb::Builder;

use super::Geom;
use crate::error::{Result, invalid};

pub const WGS84: i32 = 4326;

/// 0 for a plane, and for a projection that has no code.
pub fn of(crs: &Crs) -> i32 {
    let code =
        meander_crs::code(crs).filter(|(authority, _)| *authority == "EPSG").and_then(|(_, code)| code.parse().ok());
    code.unwrap_or(if crs.lon_lat { WGS84 } else { 0 })
}

pub fn to_crs(srid: i32) -> Result<Crs> {
    match srid {
        0 => Ok(Crs::planar()),
        WGS84 => Ok(Crs::wgs84()),
        _ => meander_crs::parse_crs(&format!("EPSG:{srid}")).map_err(|_| invalid(format!("SRID {srid} is not known"))),
    }
}

pub fn transform(geom: Geom<'_>, reprojection: &Reprojection, srid: i32) -> Result<Vec<u8>> {
    let mut image = Builder::default();
    reprojection.geometry(geom.wkb, &mut image).map_err(invalid)?;
    Ok(Geom { wkb: image.bytes(), srid }.to_value())
}
