//! A geometry prepared for many tests: its x and y, with an index of its edges.

use crate::Rect;
use crate::box_tree::{BoxTree, place};
use crate::plane::{Xy, edge_meets_rect, edges_meet, overlap, span};
use crate::wkb::{Geometry, Positions, Primitive};

/// The most edges under one leaf of the index.
const RUN: usize = 8;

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

    #[inline]
    fn edges(&self, run: &Run) -> impl Iterator<Item = [Xy; 2]> {
        self.vertices[run.start as usize..][..run.vertices.into()].array_windows().copied()
    }

    /// Whether a point, line or ring meets `rect`. If none does, `rect` is all inside the geometry or all outside.
    pub fn outline_meets(&self, rect: &Rect) -> bool {
        self.any_edge(rect, |edge, _| edge_meets_rect(edge, rect))
    }

    pub fn intersects(&self, other: &Self) -> bool {
        let (small, large) = if self.runs.len() <= other.runs.len() { (self, other) } else { (other, self) };
        let outlines_meet = small.any_edge(&large.bounds, |edge, _| {
            large.any_edge(&span(edge[0], edge[1]), |near, _| edge[1] == near[1] || edges_meet(edge, near))
        });
        outlines_meet || large.holds_a_part_of(small) || small.holds_a_part_of(large)
    }

    /// Where outlines do not meet, one vertex of a line or ring speaks for all of it.
    fn holds_a_part_of(&self, other: &Self) -> bool {
        self.dimension == 2
            && other.tree.any(&self.bounds, |leaf| {
                let run = &other.runs[leaf];
                run.first && self.covers(other.vertices[run.start as usize])
            })
    }
}
