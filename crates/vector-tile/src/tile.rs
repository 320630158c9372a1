//! A picture of features, of bounded size: what a map tile holds, and what the console draws.
//!
//! A tile keeps every feature for as long as that fits. Past that it lays a grid over the viewport, keeps one of the
//! features that are smaller than a cell in each cell, and simplifies the larger ones. The cells double until it fits.

use foldhash::HashSet;

use crate::geometry::{TileGeometry, round};
use crate::point::TilePoint;
use crate::viewport::{MARGIN, SIDE};

/// About the most bytes that a tile takes once it is encoded.
const BUDGET: usize = 1 << 20;
const FIRST_CELL: i16 = 4;
/// Every outline is smaller than this.
const LAST_CELL: i16 = 8192;
/// What a feature takes besides its record, and what each of its points does.
const MARK_BYTES: usize = 12;
const POINT_BYTES: usize = 3;
/// A box that lies in more cells than this is seldom hidden, and slow to test.
const MOST_CELLS: usize = 16;

#[derive(Default)]
pub struct VectorTile {
    /// 0 while nothing has been left out.
    cell: i16,
    taken: HashSet<TilePoint>,
    marks: Vec<TileFeature>,
    bytes: usize,
}

/// A feature in a tile.
pub struct TileFeature {
    pub outline: TileGeometry,
    /// The feature without its geometry.
    pub record: Vec<u8>,
}

/// Some points, of which only this much is known.
pub struct PointCluster {
    pub corners: [[f64; 2]; 2],
    pub points: usize,
    /// What they take without their geometry.
    pub record_bytes: usize,
}

impl VectorTile {
    /// A feature whose properties take more than this is drawn without them.
    pub const RECORD_BYTES: usize = 64 << 10;

    pub fn cell(&self) -> i16 {
        self.cell
    }

    pub fn into_marks(self) -> Vec<TileFeature> {
        self.marks
    }

    /// Whether every feature within a box between these corners would be left out, so that none need be read.
    #[inline]
    pub fn hides(&self, corners: [[f64; 2]; 2], has_only_points: bool) -> bool {
        let Some(corners) = within_margin(corners).filter(|_| self.cell > 0) else { return false };
        let (count, mut cells) = cells(corners, self.cell);
        (has_only_points || self.cell_of(corners).is_some())
            && count <= MOST_CELLS
            && cells.all(|at| self.taken.contains(&at))
    }

    /// Goes at once to the cells that these clusters of points call for, if they cannot all fit. That spares drawing them
    /// on each finer grid. They are `share` of what the whole tile will show.
    pub fn expect(&mut self, clusters: &[PointCluster], share: f64) {
        let points: usize = clusters.iter().map(|own| own.points).sum();
        let bytes: usize = clusters.iter().map(|own| own.record_bytes + own.points * (MARK_BYTES + POINT_BYTES)).sum();
        if bytes <= BUDGET {
            return;
        }
        let room = (BUDGET as f64 * share * points as f64 / bytes as f64) as usize;
        let fits = |cell: i16| {
            let (mut taken, mut scattered) = (HashSet::default(), 0);
            clusters.iter().filter_map(|own| Some((cells(within_margin(own.corners)?, cell), own.points))).all(
                |((count, cells), points)| {
                    // A wide cluster is mostly empty, like a coast.
                    if count <= MOST_CELLS.min(points) {
                        taken.extend(cells)
                    } else {
                        scattered += count.isqrt().min(points)
                    }
                    taken.len() + scattered <= room
                },
            )
        };
        let mut sizes = std::iter::successors(Some(FIRST_CELL), |cell| (*cell < LAST_CELL).then(|| cell * 2));
        self.coarsen(sizes.find(|cell| fits(*cell)).unwrap_or(LAST_CELL));
    }

    pub fn add(&mut self, mark: TileFeature) {
        self.place(mark);
        while self.bytes > BUDGET && self.cell < LAST_CELL {
            self.coarsen((self.cell * 2).max(FIRST_CELL));
        }
    }

    /// Makes the cells at least this large.
    pub fn coarsen(&mut self, cell: i16) {
        if cell.min(LAST_CELL) > self.cell {
            let finer = std::mem::replace(self, Self { cell: cell.min(LAST_CELL), ..Self::default() });
            finer.marks.into_iter().for_each(|mark| self.place(mark));
        }
    }

    fn place(&mut self, mut mark: TileFeature) {
        let corners = mark.outline.corners();
        match self.cell_of(corners) {
            Some(cell) if !self.taken.insert(cell) => return,
            Some(_) => mark.outline.shrink(centre(corners), self.cell),
            None => mark.outline.simplify(self.cell),
        }
        self.bytes += MARK_BYTES + mark.record.len() + POINT_BYTES * mark.outline.points();
        self.marks.push(mark);
    }

    /// The cell of a box that is no larger than one.
    #[inline]
    fn cell_of(&self, corners @ [[x, y], [u, v]]: [TilePoint; 2]) -> Option<TilePoint> {
        let is_small = self.cell > 0 && x.abs_diff(u).max(y.abs_diff(v)) <= self.cell.unsigned_abs();
        is_small.then(|| centre(corners).map(|at| at.div_euclid(self.cell)))
    }
}

#[inline]
fn within_margin(corners: [[f64; 2]; 2]) -> Option<[TilePoint; 2]> {
    let is_within = corners.as_flattened().iter().all(|at| (-MARGIN..=f64::from(SIDE) + MARGIN).contains(at));
    is_within.then(|| corners.map(round))
}

/// The cells that a box lies in, and their number.
#[inline]
fn cells(corners: [TilePoint; 2], cell: i16) -> (usize, impl Iterator<Item = TilePoint>) {
    let [[left, top], [right, bottom]] = corners.map(|corner| corner.map(|at| at.div_euclid(cell)));
    let (across, down) = (left.min(right)..=left.max(right), top.min(bottom)..=top.max(bottom));
    (across.len() * down.len(), across.flat_map(move |x| down.clone().map(move |y| [x, y])))
}

fn centre([low, high]: [TilePoint; 2]) -> TilePoint {
    [0, 1].map(|axis| low[axis].midpoint(high[axis]))
}

#[cfg(test)]
mod tests {
    use meander_geometry::wkb::Geometry;
    use meander_geometry::{Rect, wkt};

    use super::*;
    use crate::{Dimension, Viewport};

    fn drawn(text: &str) -> Vec<Vec<Vec<TilePoint>>> {
        let (viewport, wkb) = (Viewport::Plane(Rect::new(0.0, -4096.0, 4096.0, 0.0)), wkt::parse(text).unwrap());
        let mut vector_tile = VectorTile::default();
        TileGeometry::trace(Geometry::read(&wkb.bytes).unwrap().unwrap(), &viewport, &viewport.window(), None)
            .into_iter()
            .for_each(|outline| vector_tile.add(TileFeature { outline, record: Vec::new() }));
        vector_tile.into_marks().into_iter().map(|mark| mark.outline.1).collect()
    }

    #[test]
    fn shapes_are_clipped_wound_and_never_lost() {
        assert_eq!(
            drawn("LINESTRING (0 0, 50 0, 9000 0, 9000 -9, 0 -9)"),
            [[[[0, 0], [4160, 0]], [[4160, 9], [0, 9]]]]
        );
        assert_eq!(
            drawn("POLYGON ((0 0, 0 -90, 90 0, 0 0), (9 -9, 20 -9, 9 -20, 9 -9))"),
            [[[[0, 0], [90, 0], [0, 90]], [[9, 9], [9, 20], [20, 9]]]]
        );
        let covering = drawn("POLYGON ((-1e9 -1e9, 1e9 -1e9, 1e9 1e9, -1e9 1e9, -1e9 -1e9))");
        assert!(covering[0][0].len() == 4 && covering[0][0].iter().flatten().all(|at| [-64, 4160].contains(at)));
        assert_eq!(drawn("POLYGON ((5 -5, 5.1 -5, 5 -5.1, 5 -5))"), [[[[5, 5], [6, 5], [6, 6], [5, 6]]]]);
        assert_eq!(drawn("GEOMETRYCOLLECTION (POINT (1 -2), POINT (9000 0), LINESTRING (3 -3, 3.1 -3))").len(), 2);
        assert_eq!(drawn("POLYGON ((0 0, 90 -90, 90 0, 0 -90, 0 0))")[0].len(), 2);
    }

    #[test]
    fn a_scribble_is_left_as_it_is() {
        let ring: Vec<TilePoint> =
            (0..100_000_i64).map(|n| [n * n % 4093, n * n * n % 4091].map(|at| at as i16)).collect();
        let mut outline = TileGeometry(Dimension::Polygons, vec![ring.clone()]);
        outline.repair();
        assert!(outline.1 == [ring]);
    }

    #[test]
    fn a_crowd_is_thinned_and_a_loner_stays() {
        let mut vector_tile = VectorTile::default();
        let crowd = (0..200_000).map(|n| [(n % 1999) as i16, (n % 1009) as i16]);
        for point in crowd.chain([[4000, 4000]]) {
            vector_tile
                .add(TileFeature { outline: TileGeometry(Dimension::Points, vec![vec![point]]), record: vec![0; 20] });
        }
        assert!(vector_tile.bytes <= BUDGET && vector_tile.bytes > BUDGET / 8);
        assert!(vector_tile.into_marks().iter().any(|mark| mark.outline.1 == [[[4000, 4000]]]));
    }
}
