//! Finding the build rows that are nearest to a geometry.

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, Envelope, RTree};

use super::build::Keys;
use crate::error::Result;
use crate::geometry::Geom;
use crate::geometry::sphere::{RADIUS, SPHEROID_SLACK, Spherical};
use crate::spatial_test::Metric;

/// On the plane z is 0. On the sphere these are points in space, where a chord is never longer than its arc.
type Point = [f64; 3];

/// The squares of distances between points within this stay finite.
const FARTHEST: f64 = 1e150;

pub struct NearestIndex {
    keys: Keys,
    metric: Metric,
    srid: Option<i32>,
    /// The rows, in the order that breaks ties. A row's place in it is its rank.
    ranked: Vec<u32>,
    tree: RTree<GeomWithData<Rectangle<Point>, u32>>,
    /// The rows that are null or empty, which come last.
    without_distance: Vec<u32>,
}

fn envelope(geom: Geom<'_>, metric: Metric) -> Result<Option<AABB<Point>>> {
    let bounds = geom.bounds()?;
    if bounds.is_empty() {
        return Ok(None);
    }
    if metric == Metric::Plane {
        let [west, south, east, north] = bounds.to_array().map(|own| own.clamp(-FARTHEST, FARTHEST));
        return Ok(Some(AABB::from_corners([west, south, 0.0], [east, north, 0.0])));
    }
    let around = AABB::from_points(&Vec::from_iter(Spherical::of(geom)?.vertices()));
    // The surface between the vertices stands out from them by less than this.
    let bulge = squared_diagonal(&around) / 2.0;
    Ok(Some(AABB::from_corners(around.lower().map(|own| own - bulge), around.upper().map(|own| own + bulge))))
}

fn squared_diagonal(envelope: &AABB<Point>) -> f64 {
    envelope.lower().into_iter().zip(envelope.upper()).map(|(low, high)| (high - low).powi(2)).sum()
}

impl NearestIndex {
    pub fn new(keys: Keys, metric: Metric, ranked: Vec<u32>) -> Result<Self> {
        let (mut entries, mut without_distance) = (Vec::new(), Vec::new());
        for (rank, row) in (0..).zip(&ranked) {
            match keys.get(*row as usize).map(|(geom, _)| envelope(geom, metric)).transpose()?.flatten() {
                Some(envelope) => entries.push(GeomWithData::new(Rectangle::from_aabb(envelope), rank)),
                None => without_distance.push(*row),
            }
        }
        Ok(Self { srid: keys.srid()?, keys, metric, ranked, tree: RTree::bulk_load(entries), without_distance })
    }

    /// Appends the `count` rows that are nearest to one probe row, in order.
    pub fn nearest(&self, probe: &Keys, row: usize, count: usize, out: &mut Vec<u32>) -> Result<()> {
        let geom = probe.get(row).map(|(geom, _)| geom);
        let Some((geom, around)) = geom.zip(geom.map(|geom| envelope(geom, self.metric)).transpose()?.flatten()) else {
            out.extend(self.ranked.iter().take(count));
            return Ok(());
        };
        geom.check_srid(self.srid.unwrap_or(geom.srid))?;
        let (radius, scale) = (
            squared_diagonal(&around).sqrt() / 2.0,
            if self.metric == Metric::Plane { 1.0 - 1e-12 } else { RADIUS / SPHEROID_SLACK },
        );
        let mut best: Vec<(f64, u32)> = Vec::new();
        for (entry, squared) in self.tree.nearest_neighbor_iter_with_distance_2(around.center()) {
            if best.len() == count && best.last().is_none_or(|(worst, _)| (squared.sqrt() - radius) * scale > *worst) {
                break;
            }
            let own = self
                .keys
                .get(self.ranked[entry.data as usize] as usize)
                .map(|(own, _)| self.metric.distance(own, geom));
            let found = (own.transpose()?.flatten().unwrap_or(f64::INFINITY), entry.data);
            best.insert(best.partition_point(|own| *own < found), found);
            best.truncate(count);
        }
        out.extend(best.iter().map(|(_, rank)| &self.ranked[*rank as usize]).chain(&self.without_distance).take(count));
        Ok(())
    }
}
