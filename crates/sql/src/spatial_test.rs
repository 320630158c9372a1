//! The calls that an index of boxes can serve, in a filter or in a join.

use datafusion::arrow::datatypes::DataType;
use meander_geometry::{Predicate, Rect, surroundings};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::geometry::{Geom, plane, single_precision_margin, sphere};
use crate::types::GEOGRAPHY;

/// What a function says of its first two arguments.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SpatialTest {
    /// It is this predicate on the plane.
    Predicate(Predicate),
    /// It is true only if their boxes meet.
    BoxesMeet(Metric),
    /// It is whether they are within the third argument of each other.
    Within(Metric),
    /// It is the distance between them.
    Distance(Metric),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub enum Metric {
    Plane,
    Sphere,
    Spheroid,
}

impl SpatialTest {
    /// `given` is the type of the first argument.
    pub fn of(function: &str, given: &DataType) -> Option<Self> {
        let metric = |of_geography| if *given == GEOGRAPHY { of_geography } else { Metric::Plane };
        Some(match function {
            "st_dwithin" => Self::Within(metric(Metric::Spheroid)),
            "st_distance" => Self::Distance(metric(Metric::Spheroid)),
            "_distance" => Self::Distance(metric(Metric::Sphere)),
            "st_distancesphere" => Self::Distance(Metric::Sphere),
            "st_distancespheroid" => Self::Distance(Metric::Spheroid),
            "_boxes_meet" | "_box_contains" | "st_containsproperly" => Self::BoxesMeet(metric(Metric::Sphere)),
            _ => match function.strip_prefix("st_")?.parse().ok()? {
                Predicate::Disjoint => return None,
                _ if *given == GEOGRAPHY => Self::BoxesMeet(Metric::Sphere),
                predicate => Self::Predicate(predicate),
            },
        })
    }

    pub fn metric(self) -> Metric {
        match self {
            Self::Predicate(_) => Metric::Plane,
            Self::BoxesMeet(metric) | Self::Within(metric) | Self::Distance(metric) => metric,
        }
    }

    pub fn swapped(self) -> Self {
        if let Self::Predicate(predicate) = self { Self::Predicate(predicate.converse()) } else { self }
    }
}

impl Metric {
    /// `None` if either is empty.
    #[inline]
    pub fn distance(self, a: Geom<'_>, b: Geom<'_>) -> Result<Option<f64>> {
        if self == Self::Plane { plane::distance(a, b) } else { sphere::distance(a, b, self == Self::Spheroid) }
    }

    /// Boxes that hold every point within a distance of a geometry.
    pub fn reach(self, geom: Geom<'_>, distance: f64) -> Result<Vec<Rect>> {
        let distance = if distance.is_nan() { f64::INFINITY } else { distance.max(0.0) };
        let boxes = match self {
            Self::Plane => {
                surroundings(&geom.bounds()?, distance, false).map(|own| single_precision_margin(&own)).collect()
            }
            _ => sphere::reach(geom, distance)?,
        };
        Ok(boxes.iter().map(|own| own.intersection(&Rect::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX))).collect())
    }
}
