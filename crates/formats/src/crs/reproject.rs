//! Moves coordinates from one CRS to another. Z and M are left as they are.

use meander_space::wkb::{self, Builder, Geometry, Positions, Shape};
use meander_space::{Crs, Rect};
use proj4rs::Proj;

use crate::error::{Error, Result, contained};

pub struct Reprojection {
    from: Proj,
    to: Proj,
    target: String,
    caveat: &'static str,
    /// Degrees on datums that count as one. The way through radians would only change their last bits.
    is_identity: bool,
}

/// The parser panics on some strings, such as those with a degree sign.
pub(super) fn parse(text: &str) -> Option<Proj> {
    contained(|| Ok(Proj::from_proj_string(text).ok())).ok()?
}

fn proj_string(crs: &Crs) -> Option<String> {
    let given = crs.definition.clone().filter(|definition| definition.starts_with('+'));
    given.or_else(|| Some(super::listed(crs)?.proj4.into())).or_else(|| super::system(crs)?.to_proj())
}

impl Reprojection {
    pub fn new(from: &Crs, to: &Crs) -> Result<Self> {
        let refusal = |why: String| Error::new(format!("cannot reproject from {from} to {to}: {why}"));
        let elsewhere = "Reproject the file with another tool, such as ogr2ogr. If its CRS is wrong, give --crs.";
        if [from, to].contains(&&Crs::planar()) {
            let advice = "Say what the coordinates are with --crs when you load them.";
            return Err(refusal("planar coordinates are not tied to the Earth".into()).advise(advice));
        }
        let on_nad27 = |crs| proj_string(crs).is_some_and(|text| text.contains("+datum=NAD27"));
        if on_nad27(from) != on_nad27(to) {
            return Err(refusal("NAD27 needs a grid of corrections".into()).advise(elsewhere));
        }
        let prepare = |crs: &Crs| {
            let text = proj_string(crs).filter(|text| !text.contains("+proj=geocent"));
            // Within NAD27 there is no shift to make, and so no grid to ask for.
            let text = text.map(|text| text.replace("+datum=NAD27", "+ellps=clrk66"));
            let proj = text.and_then(|text| Some((parse(&text)?, text)));
            proj.ok_or_else(|| refusal(format!("the definition of {crs} is not supported")).advise(elsewhere))
        };
        let ((from, from_text), (to_proj, to_text)) = (prepare(from)?, prepare(to)?);
        let shift = |text: &str| {
            let is_shift = |word: &&str| ["+datum=", "+towgs84=", "+nadgrids="].iter().any(|key| word.starts_with(key));
            let is_none = |word: &str| ["WGS84", "NAD83", "@null", "=0,0,0"].iter().any(|name| word.contains(name));
            text.split(' ').find(is_shift).map(|word| if is_none(word) { String::new() } else { word.to_owned() })
        };
        let caveat = match (shift(&from_text), shift(&to_text)) {
            (a, b) if a == b && (a.is_some() || from.ellipse_parameters() == to_proj.ellipse_parameters()) => "",

            (Some(_), Some(_)) => " The datum is shifted without a grid, which is good to a few metres.",
            _ => " No shift between their datums is known, so none is made.",
        };
        let same_meridian = from.from_greenwich() == to_proj.from_greenwich();
        let is_identity = caveat.is_empty() && from.is_latlong() && to_proj.is_latlong() && same_meridian;
        Ok(Self { from, to: to_proj, target: to.name.clone(), caveat, is_identity })
    }

    /// A sentence on its accuracy, with a space before it, or nothing.
    pub(crate) fn caveat(&self) -> &'static str {
        self.caveat
    }

    pub(super) fn is_identity(&self) -> bool {
        self.is_identity
    }

    pub fn point(&self, x: f64, y: f64) -> Result<(f64, f64)> {
        if self.is_identity {
            return Ok((x, y));
        }
        let mut point = if self.from.is_latlong() { (x.to_radians(), y.to_radians(), 0.0) } else { (x, y, 0.0) };
        let moved = proj4rs::transform::transform(&self.from, &self.to, &mut point).is_ok();
        if !(moved && point.0.is_finite() && point.1.is_finite()) {
            return Err(Error::new(format!("the position {x}, {y} has no place in {}", self.target)));
        }
        Ok(if self.to.is_latlong() { (point.0.to_degrees(), point.1.to_degrees()) } else { (point.0, point.1) })
    }

    /// Writes a stored geometry's image to `out`, and returns the box around it.
    pub fn geometry(&self, stored: &[u8], out: &mut Builder) -> Result<Rect> {
        let geometry = Geometry::read(stored)?;
        out.reset(geometry.map(|geometry| geometry.dimensions()).unwrap_or_default());
        contained(|| geometry.map_or(Ok(()), |geometry| self.write(geometry, out)))?;
        Ok(wkb::bounds(out.bytes())?)
    }

    fn write(&self, geometry: Geometry<'_>, out: &mut Builder) -> Result<()> {
        out.begin(geometry.kind());
        match geometry.shape() {
            Shape::Point(positions) | Shape::LineString(positions) => return self.positions(positions, out),
            Shape::Polygon(mut rings) => rings.try_for_each(|ring| self.positions(ring, out.begin_ring()))?,
            Shape::Parts(mut parts) => parts.try_for_each(|part| self.write(part, out))?,
        }
        out.end();
        Ok(())
    }

    fn positions(&self, positions: Positions<'_>, out: &mut Builder) -> Result<()> {
        for position in positions.iter() {
            let (x, y) = self.point(position.x, position.y)?;
            out.position(x, y, position.z.unwrap_or(f64::NAN), position.m.unwrap_or(f64::NAN));
        }
        out.end();
        Ok(())
    }
}
