//! The kernel of a join: a batch of left features is prepared once, and right features are streamed past it.

use meander_feature::{Id, Record};
use meander_geometry::wkb::{self, Geometry};
use meander_geometry::{BoxTree, Crs, DistanceMeter, Predicate, PreparedGeometry, Rect, are_within, surroundings};
use serde::{Deserialize, Serialize};

use crate::{FeatureError, QueryError, Spatial};

/// How many boxes describe a table to the right side. More would ship fewer features, and cost more to test.
const CANDIDATE_BOXES: usize = 16;

/// What makes two features a pair. A feature with no geometry is in none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum JoinCondition {
    /// "left `predicate` right".
    Predicate(Predicate),
    /// Their nearest points are no farther apart than this: metres in lon/lat, coordinate units otherwise.
    Distance(f64),
}

impl JoinCondition {
    pub fn check(self) -> Result<Self, QueryError> {
        match self {
            Self::Predicate(_) => Ok(self),
            Self::Distance(distance) => QueryError::check_distance(distance).map(Self::Distance),
        }
    }

    /// The condition that says the same with the two sides swapped.
    pub fn converse(self) -> Self {
        if let Self::Predicate(predicate) = self { Self::Predicate(predicate.converse()) } else { self }
    }

    /// Boxes that every partner of a feature within `rects` meets. `None` if partners can be anywhere.
    pub fn partners(self, rects: impl Iterator<Item = Rect>, lon_lat: bool) -> Option<Vec<Rect>> {
        let rects = rects.filter(|rect| !rect.is_empty());
        match self {
            Self::Predicate(Predicate::Disjoint) => None,
            Self::Predicate(_) => Some(rects.collect()),
            Self::Distance(radius) => Some(rects.flat_map(|rect| surroundings(&rect, radius, lon_lat)).collect()),
        }
    }
}

/// Left features, indexed by their boxes and each by its edges. They are numbered in the order given.
#[derive(Debug)]
pub struct JoinTable {
    condition: JoinCondition,
    lon_lat: bool,
    ids: Vec<Id<'static>>,
    shapes: Vec<Left>,
    tree: BoxTree,
}

#[derive(Debug)]
enum Left {
    Missing,
    Point([f64; 2]),
    PreparedGeometry(Box<PreparedGeometry>),
}

/// One thread's buffers for [`JoinTable::probe`].
#[derive(Default)]
pub struct Probe {
    prepared: PreparedGeometry,
    found: Vec<usize>,
}

impl JoinTable {
    /// Neighbours in `records` should be neighbours in space, as they are in key order. Only speed depends on it.
    pub fn new<'a>(
        condition: JoinCondition,
        crs: &Crs,
        records: impl IntoIterator<Item = Record<'a>>,
    ) -> Result<Self, FeatureError> {
        let (mut ids, mut shapes) = (Vec::new(), Vec::new());
        for record in records {
            ids.push(record.id().into_owned());
            shapes.push(match wkb::as_point(record.geometry()) {
                Some(point) => Left::Point(point),
                None => read(&record)?.map_or(Left::Missing, |geometry| {
                    Left::PreparedGeometry(Box::new(PreparedGeometry::new(geometry)))
                }),
            });
        }
        let mut tree = BoxTree::default();
        tree.fill(shapes.iter().map(|shape| match shape {
            Left::Missing => Rect::EMPTY,
            Left::Point([x, y]) => Rect::point(*x, *y),
            Left::PreparedGeometry(prepared) => *prepared.bounds(),
        }));
        Ok(Self { condition, lon_lat: crs.lon_lat, ids, shapes, tree })
    }

    pub fn ids(&self) -> &[Id<'static>] {
        &self.ids
    }

    /// The box of each left feature.
    pub fn boxes(&self) -> &[Rect] {
        self.tree.leaves()
    }

    /// Selects every right feature that can be in a pair. `None` is all of them.
    pub fn candidates(&self) -> Option<Spatial> {
        let leaves = self.tree.leaves();
        let groups = leaves.chunks(leaves.len().div_ceil(CANDIDATE_BOXES).max(1));
        let boxes = groups.map(|group| Rect::around(group.iter().copied()));
        self.condition.partners(boxes, self.lon_lat).map(Spatial::Boxes)
    }

    /// The numbers of the left features that pair with `right`, in rising order.
    pub fn probe<'p>(&self, right: &Record<'_>, probe: &'p mut Probe) -> Result<&'p [usize], FeatureError> {
        let Probe { prepared, found } = probe;
        found.clear();
        if let Some(point) = wkb::as_point(right.geometry()) {
            self.gather(&Rect::point(point[0], point[1]), found);
            found.retain(|left| self.pairs_with_point(&self.shapes[*left], point));
        } else if let Some(geometry) = read(right)? {
            prepared.set(geometry);
            self.gather(prepared.bounds(), found);
            found.retain(|left| self.pairs_with_figure(&self.shapes[*left], prepared));
        }
        Ok(found)
    }

    /// Lists the left features that the boxes do not rule out.
    #[inline]
    fn gather(&self, right: &Rect, found: &mut Vec<usize>) {
        let mut search = |rect: &Rect| {
            self.tree.any(rect, |left| {
                found.push(left);
                false
            });
        };
        match self.condition {
            JoinCondition::Predicate(Predicate::Disjoint) => found.extend(0..self.shapes.len()),
            JoinCondition::Predicate(_) => search(right),
            JoinCondition::Distance(radius) => {
                surroundings(right, radius, self.lon_lat).for_each(|rect| search(&rect));
                found.sort_unstable();
                found.dedup();
            }
        }
    }

    #[inline]
    fn pairs_with_point(&self, left: &Left, right: [f64; 2]) -> bool {
        use Predicate::{Crosses, Disjoint, Overlaps, Touches};
        match (left, self.condition) {
            (Left::Missing, _) | (Left::Point(_), JoinCondition::Predicate(Touches | Crosses | Overlaps)) => false,
            (Left::Point(left), JoinCondition::Predicate(predicate)) => (*left == right) != (predicate == Disjoint),
            (Left::Point(left), JoinCondition::Distance(radius)) => self.meter(*left).to_point(right) <= radius,
            (Left::PreparedGeometry(left), JoinCondition::Predicate(predicate)) => {
                predicate.holds_for_point(left, right)
            }
            (Left::PreparedGeometry(left), JoinCondition::Distance(radius)) => self.meter(right).reaches(left, radius),
        }
    }

    #[inline]
    fn pairs_with_figure(&self, left: &Left, right: &PreparedGeometry) -> bool {
        match (left, self.condition) {
            (Left::Missing, _) => false,
            (Left::Point(left), JoinCondition::Predicate(predicate)) => {
                predicate.converse().holds_for_point(right, *left)
            }
            (Left::Point(left), JoinCondition::Distance(radius)) => self.meter(*left).reaches(right, radius),
            (Left::PreparedGeometry(left), JoinCondition::Predicate(predicate)) => predicate.holds(left, right),
            (Left::PreparedGeometry(left), JoinCondition::Distance(radius)) => {
                are_within(left, right, radius, self.lon_lat)
            }
        }
    }

    fn meter(&self, origin: [f64; 2]) -> DistanceMeter {
        DistanceMeter::at(origin, self.lon_lat)
    }
}

fn read<'a>(record: &Record<'a>) -> Result<Option<Geometry<'a>>, FeatureError> {
    Geometry::read(record.geometry()).map_err(|cause| FeatureError::new(record, cause))
}
