//! Finding the build rows that a geometry meets, or is near.

use std::sync::OnceLock;

use meander_geometry::{BoxTree, Crs, DistanceMeter, Predicate, PreparedGeometry, Rect, are_within};

use super::build::Keys;
use crate::error::{Result, invalid};
use crate::geometry::plane::between;
use crate::geometry::{Geom, srid};
use crate::spatial_test::{Metric, SpatialTest};

/// How many boxes describe the build side to the store. More would read less, and cost more to test.
const STORE_BOXES: usize = 256;

pub struct OverlapIndex {
    keys: Keys,
    test: SpatialTest,
    srid: Option<i32>,
    tree: BoxTree,
    /// The row of each leaf. One that reaches across the antimeridian has two.
    rows: Vec<u32>,
    /// Each is made when it is first needed.
    prepared: Vec<OnceLock<Box<PreparedGeometry>>>,
}

impl OverlapIndex {
    pub fn new(keys: Keys, test: SpatialTest) -> Result<Self> {
        let mut leaves = Vec::new();
        for (row, (geom, distance)) in (0..keys.rows()).filter_map(|row| Some((row as u32, keys.get(row)?))) {
            let boxes = test.metric().reach(geom, distance)?.into_iter();
            leaves.extend(
                boxes.filter(|own| test.metric() == Metric::Plane || own.meets(&Rect::WORLD)).map(|own| (own, row)),
            );
        }
        let extent = Rect::around(leaves.iter().map(|(own, _)| *own));
        leaves.sort_by_cached_key(|(own, _)| meander_geometry::place(own, &extent));
        let mut tree = BoxTree::default();
        tree.fill(leaves.iter().map(|(own, _)| *own));
        let (rows, prepared) =
            (leaves.into_iter().map(|(_, row)| row).collect(), (0..keys.rows()).map(|_| OnceLock::new()).collect());
        Ok(Self { srid: keys.srid()?, keys, test, tree, rows, prepared })
    }

    /// Boxes of which every partner in a collection meets one. Mixed SRIDs get none, so that they are met and refused.
    pub fn boxes_for(&self, crs: &Crs) -> Option<Vec<Rect>> {
        let groups = self.tree.leaves().chunks(self.rows.len().div_ceil(STORE_BOXES).max(1));
        let is_usable = self.test.metric() == Metric::Plane && self.srid.is_none_or(|own| own == srid::of(crs));
        is_usable.then(|| groups.map(|group| Rect::around(group.iter().copied())).collect())
    }

    /// Appends the partners of one probe row. `scratch` is for preparing it.
    #[inline]
    pub fn partners(&self, probe: &Keys, row: usize, scratch: &mut PreparedGeometry, out: &mut Vec<u32>) -> Result<()> {
        let (Some((geom, distance)), Some(srid), start) = (probe.get(row), self.srid, out.len()) else { return Ok(()) };
        geom.check_srid(srid)?;
        let mut search = |rect: &Rect| {
            self.tree.any(rect, |leaf| {
                out.push(self.rows[leaf]);
                false
            })
        };
        if self.test.metric() == Metric::Plane && !probe.has_distances() {
            search(&geom.bounds()?);
        } else {
            self.test.metric().reach(geom, distance)?.iter().for_each(|own| _ = search(own));
            let mut found = out.split_off(start);
            found.sort_unstable();
            found.dedup();
            out.append(&mut found);
        }
        if out.len() == start || !matches!(self.test, SpatialTest::Predicate(_) | SpatialTest::Within(Metric::Plane)) {
            return Ok(());
        }
        let (mut kept, mut is_prepared) = (start, geom.point().is_some());
        for at in start..out.len() {
            out[kept] = out[at];
            if !is_prepared && self.meets_itself(out[at] as usize, geom) {
                kept += 1;
                continue;
            }
            if !std::mem::replace(&mut is_prepared, true) {
                scratch.set(geom.view()?);
            }
            kept += usize::from(self.holds(out[at] as usize, geom, scratch, distance)?);
        }
        out.truncate(kept);
        Ok(())
    }

    /// In a table's join with itself, that is most rows' only partner, and neither need be prepared.
    fn meets_itself(&self, row: usize, probe: Geom<'_>) -> bool {
        self.test == SpatialTest::Predicate(Predicate::Intersects)
            && self.keys.get(row).is_some_and(|(own, _)| own.wkb == probe.wkb)
    }

    #[inline]
    fn holds(&self, row: usize, probe: Geom<'_>, prepared_probe: &PreparedGeometry, distance: f64) -> Result<bool> {
        let Some((own, own_distance)) = self.keys.get(row) else { return Ok(false) };
        let prepared = || match self.prepared[row].get() {
            Some(prepared) => Ok(prepared),
            None => own.prepared().map(|made| self.prepared[row].get_or_init(|| made.into())),
        };
        Ok(match (self.test, own.point(), probe.point(), own_distance + distance) {
            (
                SpatialTest::Predicate(Predicate::Touches | Predicate::Crosses | Predicate::Overlaps),
                Some(_),
                Some(_),
                _,
            ) => false,
            (SpatialTest::Predicate(_), Some(own), Some(probe), _) => own == probe,
            (SpatialTest::Predicate(predicate), None, Some(probe), _) => predicate.holds_for_point(prepared()?, probe),
            (SpatialTest::Predicate(predicate), Some(own), None, _) => {
                predicate.converse().holds_for_point(prepared_probe, own)
            }
            (SpatialTest::Predicate(predicate), None, None, _) => predicate.holds(prepared()?, prepared_probe),
            (.., limit) if limit < 0.0 => return Err(invalid("the distance of ST_DWithin cannot be less than zero")),
            (_, Some(own), Some(probe), limit) => between(own, probe) <= limit,
            (_, None, Some(probe), limit) => DistanceMeter::at(probe, false).reaches(prepared()?, limit),
            (_, Some(own), None, limit) => DistanceMeter::at(own, false).reaches(prepared_probe, limit),
            (_, None, None, limit) => are_within(prepared()?, prepared_probe, limit, false),
        })
    }
}
