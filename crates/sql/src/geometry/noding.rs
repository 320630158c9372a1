//! Finding where edges meet, and cutting lines there.

use geo::line_intersection::{LineIntersection, line_intersection};
use meander_geometry::{BoxTree, Rect};

use super::Xy;
use super::plane::between;
use super::shape::{Vertex, xy};

pub type Edge = [Xy; 2];

/// A position as a key, in which -0 is 0.
pub fn bits(point: Xy) -> [u64; 2] {
    point.map(|ordinate| (ordinate + 0.0).to_bits())
}

pub enum Meeting {
    /// It is a crossing if it is inside both edges.
    Point {
        at: Xy,
        is_crossing: bool,
    },
    Stretch(Edge),
}

/// The same whichever edge comes first, to the last bit.
pub fn meeting(one: Edge, other: Edge) -> Option<Meeting> {
    let sorted = |[a, b]: Edge| if a <= b { [a, b] } else { [b, a] };
    let (one, other) = (sorted(one), sorted(other));
    let [one, other] = if one <= other { [one, other] } else { [other, one] }.map(|[a, b]| geo::Line::new(a, b));
    Some(match line_intersection(one, other)? {
        LineIntersection::SinglePoint { intersection, is_proper } => {
            Meeting::Point { at: intersection.into(), is_crossing: is_proper }
        }
        LineIntersection::Collinear { intersection: own } if own.start == own.end => {
            Meeting::Point { at: own.start.into(), is_crossing: false }
        }
        LineIntersection::Collinear { intersection: own } => Meeting::Stretch([own.start.into(), own.end.into()]),
    })
}

fn bounds([a, b]: Edge) -> Rect {
    Rect::point(a[0], a[1]).union(&Rect::point(b[0], b[1]))
}

/// The edges of some paths, in an index.
#[derive(Default)]
pub struct EdgeIndex {
    /// Each with the number of its path.
    pub edges: Vec<(Edge, usize)>,
    tree: BoxTree,
}

/// Part of one edge, between two places where it meets others.
#[derive(Clone, Copy)]
pub struct Piece {
    pub edge: Edge,
    /// Present if it lies along one of the others, with whether that runs the same way.
    pub along: Option<bool>,
    /// Whether one of the others meets its end.
    pub ends_at_node: bool,
}

impl Piece {
    pub fn middle(&self) -> Xy {
        [0, 1].map(|axis| self.edge[0][axis].midpoint(self.edge[1][axis]))
    }
}

impl EdgeIndex {
    /// No path may repeat a vertex at once.
    pub fn new<'a>(paths: impl IntoIterator<Item = &'a Vec<Xy>>) -> Self {
        let numbered = paths.into_iter().enumerate();
        let edges =
            Vec::from_iter(numbered.flat_map(|(number, path)| path.array_windows().map(move |edge| (*edge, number))));
        let mut tree = BoxTree::default();
        tree.fill(edges.iter().map(|(edge, _)| bounds(*edge)));
        Self { edges, tree }
    }

    /// Offers the number of each edge that meets this one, and where, until `found` returns true.
    pub fn any_meeting(&self, edge: Edge, mut found: impl FnMut(usize, Meeting) -> bool) -> bool {
        self.tree.any(&bounds(edge), |at| meeting(edge, self.edges[at].0).is_some_and(|meeting| found(at, meeting)))
    }

    /// Cuts a path where it meets these edges. If it is among them, `first_edge` is where its own begin.
    pub fn cut(&self, path: &[Xy], first_edge: Option<usize>) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for (number, &edge @ [start, end]) in path.array_windows().enumerate() {
            let (mut nodes, mut stretches, own) = (Vec::new(), Vec::new(), first_edge.map(|first| first + number));
            self.any_meeting(edge, |at, meeting| {
                let is_next = own.is_some_and(|own| own.abs_diff(at) == 1 && self.edges[own].1 == self.edges[at].1);
                match meeting {
                    Meeting::Point { at, .. } => nodes.extend((!is_next).then_some(at)),
                    Meeting::Stretch(_) if own == Some(at) => {}
                    Meeting::Stretch(ends) => {
                        let ([from, to], reach) = (self.edges[at].0, ends.map(|own| between(start, own)));
                        nodes.extend(ends);
                        stretches.push((reach[0].min(reach[1]), reach[0].max(reach[1]), (from < to) == (start < end)));
                    }
                }
                false
            });
            let ends_at_node = nodes.contains(&end);
            nodes.retain(|node| !edge.contains(node));
            nodes.sort_by(|a, b| between(start, *a).total_cmp(&between(start, *b)));
            nodes.dedup();
            let stops = Vec::from_iter([start].into_iter().chain(nodes).chain([end]));
            pieces.extend(stops.array_windows().map(|&[from, to]| {
                let stretch =
                    stretches.iter().find(|(near, far, _)| *near <= between(start, from) && between(start, to) <= *far);
                Piece { edge: [from, to], along: stretch.map(|own| own.2), ends_at_node: to != end || ends_at_node }
            }));
        }
        pieces
    }
}

/// The pieces that are kept, joined wherever there is no node between them.
pub fn join(pieces: Vec<Piece>, mut keeps: impl FnMut(&Piece) -> bool) -> Vec<Vec<Xy>> {
    let (mut lines, mut is_open) = (Vec::<Vec<Xy>>::new(), false);
    for piece in pieces {
        let is_kept = keeps(&piece);
        match lines.last_mut() {
            _ if !is_kept => {}
            Some(line) if is_open => line.push(piece.edge[1]),
            _ => lines.push(piece.edge.into()),
        }
        is_open = is_kept && !piece.ends_at_node;
    }
    lines
}

pub fn first_meeting(one: &[[Vertex; 2]], other: &[[Vertex; 2]]) -> Option<Xy> {
    let others = Vec::from_iter(other.iter().map(|edge| edge.map(xy).to_vec()));
    let (index, mut found) = (EdgeIndex::new(&others), None);
    one.iter().any(|edge| {
        index.any_meeting(edge.map(xy), |_, (Meeting::Point { at, .. } | Meeting::Stretch([at, _]))| {
            found.replace(at).is_none()
        })
    });
    found
}
