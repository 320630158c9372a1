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
