//! The ten named predicates.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::matrix::Relation;
use super::prepared::PreparedGeometry;
use super::touch::polygons_touch;
use crate::Rect;
use crate::plane::{Xy, overlap};

/// A planar test of one geometry against another, as OGC Simple Features defines it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Predicate {
    #[default]
    Intersects,
    Contains,
    Within,
    Covers,
    CoveredBy,
    Touches,
    Crosses,
    Overlaps,
    Equals,
    Disjoint,
}

impl Predicate {
    pub const ALL: [Self; 10] = [
        Self::Intersects,
        Self::Contains,
        Self::Within,
        Self::Covers,
        Self::CoveredBy,
        Self::Touches,
        Self::Crosses,
        Self::Overlaps,
        Self::Equals,
        Self::Disjoint,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Intersects => "intersects",
            Self::Contains => "contains",
            Self::Within => "within",
            Self::Covers => "covers",
            Self::CoveredBy => "coveredby",
            Self::Touches => "touches",
            Self::Crosses => "crosses",
            Self::Overlaps => "overlaps",
            Self::Equals => "equals",
            Self::Disjoint => "disjoint",
        }
    }

    /// The predicate that says the same with its two sides swapped.
    #[inline]
    pub fn converse(self) -> Self {
        match self {
            Self::Contains => Self::Within,
            Self::Within => Self::Contains,
            Self::Covers => Self::CoveredBy,
            Self::CoveredBy => Self::Covers,
            symmetric => symmetric,
        }
    }

    /// The answer, if the boxes of the two geometries give it. An empty geometry is disjoint from all, and nothing else.
    #[inline]
    pub fn by_boxes(self, a: &Rect, b: &Rect) -> Option<bool> {
        let possible = match self {
            _ if !overlap(a, b) => return Some(self == Self::Disjoint),
            Self::Contains | Self::Covers => a.contains(b),
            Self::Within | Self::CoveredBy => b.contains(a),
            Self::Equals => a == b,
            _ => true,
        };
        (!possible).then_some(false)
    }

    pub fn holds(self, a: &PreparedGeometry, b: &PreparedGeometry) -> bool {
        self.by_boxes(a.bounds(), b.bounds()).unwrap_or_else(|| match self {
            Self::Intersects => a.intersects(b),
            Self::Disjoint => !a.intersects(b),
            Self::Touches if let Some(touch) = polygons_touch([a, b]) => touch,
            Self::Overlaps if polygons_touch([a, b]) == Some(true) => false,
            _ => {
                let dimensions = [a.dimension(), b.dimension()];
                self.read(&Relation::between([a, b], |so_far| self.is_settled(so_far, dimensions)), dimensions)
            }
        })
    }

    /// [`Self::holds`], where the second geometry is a point.
    #[inline]
    pub fn holds_for_point(self, a: &PreparedGeometry, b: Xy) -> bool {
        match self {
            Self::Intersects | Self::Covers => a.covers(b),
            _ => self.read(&Relation::to_point(a, b), [a.dimension(), 0]),
        }
    }

    #[inline]
    fn read(self, &Relation { meet, shared, outside }: &Relation, [a, b]: [u8; 2]) -> bool {
        match self {
            Self::Intersects => meet,
            Self::Disjoint => !meet,
            Self::Contains => shared.is_some() && !outside[1],
            Self::Within => shared.is_some() && !outside[0],
            Self::Covers => meet && !outside[1],
            Self::CoveredBy => meet && !outside[0],
            Self::Touches => meet && shared.is_none(),
            Self::Crosses if a == b => a == 1 && shared == Some(0),
            Self::Crosses => shared.is_some() && outside[usize::from(b < a)],
            Self::Overlaps => a == b && shared == Some(a) && outside == [true; 2],
            Self::Equals => meet && outside == [false; 2],
        }
    }

    /// Whether nothing more that a walk could find would change the answer.
    fn is_settled(self, so_far: &Relation, dimensions @ [a, b]: [u8; 2]) -> bool {
        match self {
            Self::Intersects | Self::Disjoint => so_far.meet,
            Self::Contains | Self::Covers => so_far.outside[1],
            Self::Within | Self::CoveredBy => so_far.outside[0],
            Self::Touches => so_far.shared.is_some(),
            Self::Crosses if a == b => a != 1 || so_far.shared > Some(0),
            Self::Overlaps if a != b => true,
            Self::Crosses | Self::Overlaps => self.read(so_far, dimensions),
            Self::Equals => so_far.outside != [false; 2],
        }
    }
}

impl fmt::Display for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a predicate: use one of {all}", all = Predicate::ALL.map(Predicate::name).join(", "))]
pub struct UnknownPredicate(String);

impl FromStr for Predicate {
    type Err = UnknownPredicate;

    fn from_str(text: &str) -> Result<Self, UnknownPredicate> {
        let name = text.replace(['_', '-'], "");
        let known = Self::ALL.into_iter().find(|predicate| name.eq_ignore_ascii_case(predicate.name()));
        known.ok_or_else(|| UnknownPredicate(text.into()))
    }
}
