//! Which features a query asks for.

use std::borrow::Cow;

use meander_geometry::{Predicate, Rect};
use serde::{Deserialize, Serialize};

use crate::Refinement;

/// The features that pass every part. The default is every feature.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    pub spatial: Option<Spatial>,
    /// CQL2 text.
    pub filter: Option<String>,
    /// Properties and the text of the values that they must have, which so needs no quoting.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub equal: Vec<(String, String)>,
    /// Narrows a window or boxes. A node of release 0.1 passes over it, and gives all of their features.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refinement: Option<Refinement>,
    /// The features that have no geometry, in place of those that pass `spatial`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub without_geometry: bool,
    /// The features that have no geometry, as well as those that pass `spatial`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub or_without_geometry: bool,
    /// The geometries in the filter are in degrees, and the collection's are not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub filter_in_degrees: bool,
}

/// A test of a feature's geometry. A feature with none fails them all; an empty one passes only `disjoint`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Spatial {
    /// The geometry meets the box, edges included. In lon/lat, west > east crosses the antimeridian, and
    /// longitudes wrap around.
    Window(Rect),
    /// "feature `predicate` geometry", with the geometry in any WKB.
    Geometry { wkb: Vec<u8>, predicate: Predicate },
    /// The geometry's nearest point is no farther than `distance`: metres in lon/lat, coordinate units otherwise.
    Near { point: [f64; 2], distance: f64 },
    /// The geometry's box meets one of these. It is how a join asks for its candidates.
    Boxes(Vec<Rect>),
}

impl Spatial {
    /// The box, if the test is whether a feature intersects a rectangle, such as SQL's `ST_MakeEnvelope` makes.
    pub(crate) fn as_rectangle(&self) -> Option<Rect> {
        /// A little-endian polygon of one ring of five positions.
        const HEAD: [u8; 13] = [1, 3, 0, 0, 0, 1, 0, 0, 0, 5, 0, 0, 0];
        let Self::Geometry { wkb, predicate: Predicate::Intersects } = self else { return None };
        let (numbers, []) = wkb.strip_prefix(&HEAD)?.as_chunks() else { return None };
        let [ax, ay, bx, by, cx, cy, dx, dy, ex, ey] = <[_; 10]>::try_from(numbers).ok()?.map(f64::from_le_bytes);
        let has_corners = [bx, by, dx, dy] == [ax, cy, cx, ay] || [bx, by, dx, dy] == [cx, ay, ax, cy];
        let is_rectangle = has_corners && (ax, ay) == (ex, ey) && ax != cx && ay != cy;
        (is_rectangle && [ax, ay, cx, cy].iter().all(|own| own.is_finite()))
            .then(|| Rect::new(ax.min(cx), ay.min(cy), ax.max(cx), ay.max(cy)))
    }

    /// Whether it takes no more work than a window does.
    pub fn is_like_window(&self) -> bool {
        match self {
            Self::Window(_) => true,
            Self::Boxes(boxes) => boxes.len() == 1,
            _ => self.as_rectangle().is_some(),
        }
    }
}

impl Selection {
    pub fn window(window: Rect) -> Self {
        Spatial::Window(window).into()
    }

    /// Without the boxes that only lead to a window in degrees, which change with the collection's extent.
    pub fn essence(&self) -> Cow<'_, Self> {
        let Some(refinement) = self.refinement.as_ref().filter(|own| own.lon_lat.is_some()) else {
            return Cow::Borrowed(self);
        };
        let refinement = Some(Refinement { inside: Vec::new(), ..*refinement });
        Cow::Owned(Self { spatial: None, refinement, ..self.clone() })
    }
}

impl From<Spatial> for Selection {
    fn from(spatial: Spatial) -> Self {
        Self { spatial: Some(spatial), ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_upright_rectangle_is_a_window() {
        let of = |ring: &str, predicate| {
            let wkb = meander_geometry::wkt::parse(&format!("POLYGON(({ring}))")).unwrap().bytes.into_owned();
            Spatial::Geometry { wkb, predicate }.as_rectangle()
        };
        for ring in ["1 2, 1 4, 3 4, 3 2, 1 2", "3 4, 1 4, 1 2, 3 2, 3 4"] {
            assert_eq!(of(ring, Predicate::Intersects), Some(Rect::new(1.0, 2.0, 3.0, 4.0)));
            assert_eq!(of(ring, Predicate::Within), None);
        }
        for ring in
            ["1 2, 3 4, 1 4, 3 2, 1 2", "0 1, 1 2, 2 1, 1 0, 0 1", "1 2, 1 4, 3 4, 1 4, 1 2", "1 2, 1 4, 1 4, 1 2, 1 2"]
        {
            assert_eq!(of(ring, Predicate::Intersects), None, "{ring}");
        }
    }
}
