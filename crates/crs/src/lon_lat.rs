//! Showing a collection to programs that know only longitude and latitude.

use std::sync::Arc;

use meander_feature::Field;
use meander_geometry::wkb::Builder;
use meander_geometry::{Crs, Rect};
use meander_query::{Matcher, Refinement, Selection, Spatial};

use crate::error::{Error, Result};
use crate::{Reprojection, window_cover};

/// The way between a projected CRS and WGS 84.
pub struct LonLat {
    pub out: Reprojection,
    pub back: Reprojection,
}

impl LonLat {
    /// `None` where coordinates are degrees on WGS 84 already, or as good as that.
    pub fn of(crs: &Crs) -> Result<Option<Self>> {
        match Reprojection::new(crs, &Crs::wgs84()) {
            Ok(out) if out.needs_z() => Err(Error::new(format!("{crs} is geocentric, so it cannot be shown on a map"))),
            Ok(out) if !out.is_negligible() => Ok(Some(Self { out, back: Reprojection::new(&Crs::wgs84(), crs)? })),
            Err(error) if !crs.lon_lat => Err(error),
            _ => Ok(None),
        }
    }

    pub fn degrees(&self, [x, y]: [f64; 2]) -> Option<[f64; 2]> {
        self.out.point(x, y).ok().map(<[f64; 2]>::from)
    }

    /// The box in degrees around a box in the CRS. Across the antimeridian it goes all the way round.
    pub fn bounds(&self, extent: &Rect) -> Rect {
        let has_pole = |pole: &f64| self.back.point(0.0, *pole).is_ok_and(|(x, y)| extent.meets(&Rect::point(x, y)));
        let poles = [-90.0, 90.0].into_iter().filter(has_pole).map(|pole| Rect::new(-180.0, pole, 180.0, pole));
        Rect::around(poles).union(&window_cover::bounds(extent, &|position| self.degrees(position)))
    }

    /// What finds the features that meet a box in degrees, of those within `extent`. It needs [`LonLat::matcher`].
    pub fn window(&self, window: &Rect, extent: &Rect) -> Selection {
        let cover = window_cover::of_window(window, extent, &|position| self.degrees(position));
        let refinement = Some(Refinement { heights: None, lon_lat: Some(*window), inside: cover.inside });
        Selection { refinement, ..Spatial::Boxes(cover.candidates).into() }
    }

    /// A matcher that can also test a window, or a filter's geometries, in degrees.
    pub fn matcher(selection: &Selection, crs: &Crs, fields: &[Field]) -> Result<Matcher> {
        let mut matcher = Matcher::new(selection, crs, fields).map_err(|error| Error::new(error.to_string()))?;
        if matcher.needs_degrees()
            && let Some(lon_lat) = Self::of(crs)?
        {
            let lon_lat = Arc::new(lon_lat);
            let for_positions = lon_lat.clone();
            let geometry = move |wkb: &[u8]| {
                let mut image = Builder::default();
                lon_lat.out.geometry(wkb, &mut image).ok().map(|_| image.into_bytes())
            };
            matcher.set_to_degrees(move |position| for_positions.degrees(position), geometry);
        }
        Ok(matcher)
    }
}
