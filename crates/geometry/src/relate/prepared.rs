//! A geometry prepared for many tests: its x and y, with an index of its edges.

use crate::Rect;
use crate::box_tree::{BoxTree, any_bit, place};
use crate::plane::{Xy, edge_meets_rect, edges_meet, overlap, span};
use crate::wkb::{Geometry, Positions, Primitive};

/// The most edges under one leaf of the index.
const RUN: usize = 8;
/// A run's box may hold far more than its edges' boxes do. So a geometry with more runs than this is searched for each edge.
const FEW_RUNS: usize = 64;

/// What an edge belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A point, held as an edge of no length. No other edge lacks length.
    Point,
    Line,
    /// A ring of the polygon with this number.
    Ring(u32),
}

/// Consecutive edges of one line or ring.
#[derive(Clone, Copy, Debug)]
struct Run {
    start: u32,
    vertices: u8,
    /// Whether the line or ring starts here.
    first: bool,
    role: Role,
}

#[derive(Clone, Debug)]
pub struct PreparedGeometry {
    vertices: Vec<Xy>,
    runs: Vec<Run>,
    tree: BoxTree,
    /// The ends of all lines, sorted.
    ends: Vec<Xy>,
    bounds: Rect,
    /// The highest among the parts: 0, 1 or 2.
    dimension: u8,
    is_polygon: bool,
}

impl Default for PreparedGeometry {
    fn default() -> Self {
        let (vertices, runs, ends) = Default::default();
        Self { vertices, runs, tree: BoxTree::default(), ends, bounds: Rect::EMPTY, dimension: 0, is_polygon: false }
    }
}

impl PreparedGeometry {
    pub fn new(geometry: Geometry<'_>) -> Self {
        let mut prepared = Self::default();
        prepared.set(geometry);
        prepared
    }

    /// Prepares another geometry in the same buffers.
    pub fn set(&mut self, geometry: Geometry<'_>) {
        self.vertices.clear();
        self.vertices.reserve(geometry.bytes().len() / size_of::<Xy>() + 1);
        self.runs.clear();
        self.ends.clear();
        self.dimension = 0;
        let mut parts = 0;
        for primitive in geometry.primitives() {
            match primitive {
                Primitive::Point(point) => {
                    self.vertices.push(point);
                    self.finish(self.vertices.len() - 1, Role::Point);
                }
                Primitive::Line(line) => self.add(line, Role::Line),
                Primitive::Polygon(rings) => rings.for_each(|ring| self.add(ring, Role::Ring(parts))),
            }
            parts += 1;
        }
        self.is_polygon = self.dimension == 2
            && self.runs.iter().all(|run| run.role == Role::Ring(0) && (!run.first || run.vertices > 3));
        self.ends.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));

        let around = |run: &Run| {
            let vertices = &self.vertices[run.start as usize..][..run.vertices.into()];
            vertices.iter().fold(Rect::EMPTY, |rect, &[x, y]| {
                let (least, most) = (|a: f64, b| if b < a { b } else { a }, |a: f64, b| if b > a { b } else { a });
                Rect::new(least(rect.west, x), least(rect.south, y), most(rect.east, x), most(rect.north, y))
            })
        };
        self.tree.fill(self.runs.iter().map(around));
        self.bounds = Rect::around(self.tree.leaves().iter().copied());
        // The edges of one part follow each other through space. Many parts may come in any order.
        if parts > 64 {
            self.runs.sort_by_cached_key(|run| place(&around(run), &self.bounds));
            self.tree.fill(self.runs.iter().map(around));
        }
    }

    fn add(&mut self, positions: Positions<'_>, role: Role) {
        let start = self.vertices.len();
        let Some(first) = positions.xy().next() else { return };
        self.vertices.push(first);
        let mut previous = first;
        self.vertices.extend(positions.xy().filter(|vertex| std::mem::replace(&mut previous, *vertex) != *vertex));
        match role {
            _ if previous == first => {}
            // Adding zero turns -0 into 0, for the sort.
            Role::Line => self.ends.extend([first, previous].map(|[x, y]| [x + 0.0, y + 0.0])),
            _ => self.vertices.push(first),
        }
        self.finish(start, role);
    }

    /// Makes runs of the vertices from `start` on.
    fn finish(&mut self, start: usize, mut role: Role) {
        if self.vertices.len() == start + 1 {
            self.vertices.push(self.vertices[start]);
            role = Role::Point;
        }
        let last = self.vertices.len() - 1;
        let run =
            |at: usize| Run { start: at as u32, vertices: (last - at).min(RUN) as u8 + 1, first: at == start, role };
        self.runs.extend((start..last).step_by(RUN).map(run));
        self.dimension = self.dimension.max(match role {
            Role::Point => 0,
            Role::Line => 1,
            Role::Ring(_) => 2,
        });
    }

    #[inline]
    pub fn bounds(&self) -> &Rect {
        &self.bounds
    }

    pub fn dimension(&self) -> u8 {
        self.dimension
    }

    /// Whether it is one polygon, and each of its rings has three edges or more.
    pub(super) fn is_polygon(&self) -> bool {
        self.is_polygon
    }

    /// The first edge of each line and ring.
    pub(super) fn first_edges(&self) -> impl Iterator<Item = [Xy; 2]> {
        self.runs.iter().filter(|run| run.first).filter_map(|run| self.edges(run).next())
    }

    /// Whether an odd number of lines end at `point`, which makes it a boundary.
    pub(super) fn ends_at(&self, point: Xy) -> bool {
        let from = self.ends.partition_point(|end| *end < point);
        self.ends[from..].partition_point(|end| *end == point) % 2 == 1
    }

    /// Offers each edge whose box meets `rect`, until `found` returns true.
    #[inline]
    pub(crate) fn any_edge(&self, rect: &Rect, mut found: impl FnMut([Xy; 2], Role) -> bool) -> bool {
        self.tree.any(rect, |leaf| {
            let run = &self.runs[leaf];
            self.edges(run).any(|edge| overlap(&span(edge[0], edge[1]), rect) && found(edge, run.role))
        })
    }

    /// Offers every edge whose box meets `rect`.
    #[inline]
    pub(super) fn each_edge(&self, rect: &Rect, mut visit: impl FnMut([Xy; 2], Role)) {
        self.any_edge(rect, |edge, role| {
            visit(edge, role);
            false
        });
    }

    /// Offers each of its edges with each of `other`'s whose box it meets, until `found` returns true.
    #[inline]
    pub(super) fn any_edge_pair(&self, other: &Self, mut found: impl FnMut([Xy; 2], [Xy; 2]) -> bool) -> bool {
        self.any_run_pair(other, |runs, rect| any_edge_pair_of_runs(runs, rect, &mut found))
    }

    /// Offers the vertices of each two runs whose boxes meet, with the box of the second.
    #[inline]
    fn any_run_pair(&self, other: &Self, mut found: impl FnMut([&[Xy]; 2], &Rect) -> bool) -> bool {
        let mut search = |own: &[Xy], rect: &Rect| {
            other.tree.any(rect, |near| found([own, other.vertices(&other.runs[near])], &other.tree.leaves()[near]))
        };
        match other.runs.len() {
            ..=FEW_RUNS => {
                self.tree.any(&other.bounds, |own| search(self.vertices(&self.runs[own]), &self.tree.leaves()[own]))
            }
            _ => self.any_edge(&other.bounds, |edge, _| search(&edge, &span(edge[0], edge[1]))),
        }
    }

    #[inline]
    fn vertices(&self, run: &Run) -> &[Xy] {
        &self.vertices[run.start as usize..][..run.vertices.into()]
    }

    #[inline]
    fn edges(&self, run: &Run) -> impl Iterator<Item = [Xy; 2]> {
        self.vertices(run).array_windows().copied()
    }

    /// Whether a point, line or ring meets `rect`. If none does, `rect` is all inside the geometry or all outside.
    pub fn outline_meets(&self, rect: &Rect) -> bool {
        self.any_edge(rect, |edge, _| edge_meets_rect(edge, rect))
    }

    pub fn intersects(&self, other: &Self) -> bool {
        let (small, large) = if self.runs.len() <= other.runs.len() { (self, other) } else { (other, self) };
        let outlines_meet = small
            .any_run_pair(large, |runs, rect| share_a_vertex(runs) || any_edge_pair_of_runs(runs, rect, edges_meet));
        outlines_meet || large.holds_a_part_of(small) || small.holds_a_part_of(large)
    }

    /// Where outlines do not meet, one vertex of a line or ring speaks for all of it.
    fn holds_a_part_of(&self, other: &Self) -> bool {
        // One line or ring that is inside has its box inside too.
        let is_connected = || other.runs.iter().filter(|run| run.first).nth(1).is_none();
        self.dimension == 2
            && (self.bounds.contains(&other.bounds) || !is_connected())
            && other.tree.any(&self.bounds, |leaf| {
                let run = &other.runs[leaf];
                run.first && self.covers(other.vertices[run.start as usize])
            })
    }
}

/// A bit for each edge of a run whose box meets `rect`. Testing all before branching on any saves most of the mispredictions.
#[inline]
fn edges_in(vertices: &[Xy], rect: &Rect) -> u32 {
    let edges = vertices.array_windows().enumerate();
    edges.fold(0, |hits, (at, [from, to])| hits | u32::from(overlap(&span(*from, *to), rect)) << at)
}

#[inline]
fn any_edge_pair_of_runs(
    [own, near]: [&[Xy]; 2],
    around_near: &Rect,
    mut found: impl FnMut([Xy; 2], [Xy; 2]) -> bool,
) -> bool {
    any_bit(edges_in(own, around_near), |at| {
        let edge = [own[at], own[at + 1]];
        any_bit(edges_in(near, &span(edge[0], edge[1])), |at| found(edge, [near[at], near[at + 1]]))
    })
}

/// Neighbours mostly meet at a vertex, which takes no arithmetic to find.
#[inline]
fn share_a_vertex([own, near]: [&[Xy]; 2]) -> bool {
    let xs: [f64; RUN + 1] = std::array::from_fn(|at| near[at.min(near.len() - 1)][0]);
    own.iter().any(|vertex| xs.iter().fold(false, |any, x| any | (*x == vertex[0])) && near.contains(vertex))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relate::matrix::Relation;
    use crate::relate::seeded_random;
    use crate::wkt;

    /// Random walks on a lattice, with few runs and with many.
    #[test]
    fn the_pairs_of_edges_are_those_of_a_scan_and_intersects_agrees_with_the_full_walk() {
        let mut draw = seeded_random();
        let mut answers = [0; 2];
        for _ in 0..600 {
            let [a, b] = [(); 2].map(|()| {
                let (mut at, steps) = ([draw(12), draw(12)].map(|own| own as i64), [3, 9, 40, 700][draw(4) as usize]);
                let mut step = |_| {
                    at = at.map(|own| own + draw(5) as i64 - 2);
                    format!("{} {}", at[0], at[1])
                };
                let path = Vec::from_iter((0..steps).map(&mut step));
                let text = match draw(2) {
                    0 => format!("LINESTRING ({})", path.join(", ")),
                    _ => format!("POLYGON (({}, {}))", path.join(", "), path[0]),
                };
                PreparedGeometry::new(Geometry::read(&wkt::parse(&text).unwrap().bytes).unwrap().unwrap())
            });
            let [own, near] = [&a, &b].map(|of| Vec::from_iter(of.runs.iter().flat_map(|run| of.edges(run))));
            let all = own.iter().flat_map(|one| near.iter().map(move |other| [*one, *other]));
            let mut scanned = Vec::from_iter(all.filter(|[[p, q], [r, s]]| overlap(&span(*p, *q), &span(*r, *s))));
            let mut offered = Vec::new();
            a.any_edge_pair(&b, |one, other| {
                offered.push([one, other]);
                false
            });
            [&mut scanned, &mut offered].into_iter().for_each(|own| own.sort_by(|a, b| a.partial_cmp(b).unwrap()));
            assert_eq!(offered, scanned);
            let meet = Relation::between([&a, &b], |so_far| so_far.meet).meet;
            assert_eq!([a.intersects(&b), b.intersects(&a)], [meet; 2]);
            answers[usize::from(meet)] += 1;
        }
        assert!(answers.iter().all(|count| *count > 100), "{answers:?}");
    }
}
