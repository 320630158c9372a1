//! Whether two polygons touch, for the usual case that their outlines meet only at vertices that both have.
//!
//! An edge is then shared, or all of it but its ends is inside the other polygon or outside. So the interiors meet only if
//! an edge that is not shared is inside, or a whole ring is shared with both polygons on one side of it. An outline can
//! pass between inside and outside only at a shared vertex, so it is enough to test the edges that start at one.

use std::cmp::Ordering;

use super::locate::Holders;
use super::prepared::PreparedGeometry;
use crate::plane::{Xy, edges_meet, side};

/// A vertex of both polygons, and where each one's ring goes next.
struct Junction {
    at: Xy,
    next: [Xy; 2],
}

fn order(a: &Xy, b: &Xy) -> Ordering {
    a.partial_cmp(b).unwrap_or(Ordering::Equal)
}

/// `None` in any other case.
pub(super) fn polygons_touch(polygons: [&PreparedGeometry; 2]) -> Option<bool> {
    let junctions = polygons.iter().all(|own| own.is_polygon()).then(|| junctions(polygons))??;
    if junctions.is_empty() {
        return Some(false);
    }
    let junction = |at: Xy| junctions.binary_search_by(|own| order(&own.at, &at)).ok().map(|found| &junctions[found]);
    for own in [0, 1] {
        let (polygon, other) = (polygons[own], polygons[1 - own]);
        let is_shared = |from: &Junction, to: &Junction| from.next[1 - own] == to.at || to.next[1 - own] == from.at;
        let leads_inside = |from: &Junction| match junction(from.next[own]) {
            None => other.covers(from.next[own]),
            Some(to) => !is_shared(from, to) && other.beside([from.at, to.at]).iter().any(Holders::any),
        };
        let is_ring_inside = |edge @ [from, to]: [Xy; 2]| match (junction(from), junction(to)) {
            (None, _) => other.covers(from),
            (Some(from), Some(to)) if own == 0 && is_shared(from, to) => {
                polygon.beside(edge).iter().zip(&other.beside(edge)).any(|(one, another)| one.any() && another.any())
            }
            _ => false,
        };
        if polygon.first_edges().any(is_ring_inside) || junctions.iter().any(leads_inside) {
            return Some(false);
        }
    }
    Some(true)
}

/// In order. `None` if the outlines meet anywhere else, or one of them comes to a junction twice.
fn junctions([a, b]: [&PreparedGeometry; 2]) -> Option<Vec<Junction>> {
    let mut junctions = Vec::with_capacity(32);
    let is_unusual = a.any_edge_pair(b, |[p, q], [r, s]| {
        junctions.extend((p == r).then_some(Junction { at: p, next: [q, s] }));
        match () {
            () if p == r => run_together(p, q, s),
            () if p == s => run_together(p, q, r),
            () if q == r => run_together(q, p, s),
            () if q == s => run_together(q, p, r),
            () => edges_meet([p, q], [r, s]),
        }
    });
    junctions.sort_unstable_by(|one, other| order(&one.at, &other.at));
    (!is_unusual && junctions.array_windows().all(|[one, next]| one.at != next.at)).then_some(junctions)
}

/// Whether one of two edges from a vertex is a part of the other, and not the whole.
#[inline]
fn run_together(from: Xy, one: Xy, other: Xy) -> bool {
    one != other && side(from, one, other) == 0 && (one < from) == (other < from)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relate::matrix::Relation;
    use crate::relate::seeded_random;
    use crate::wkb::Geometry;
    use crate::wkt;

    /// Rings on a small lattice, so that they often share vertices and edges. Many cross themselves.
    #[test]
    fn it_agrees_with_the_full_walk_wherever_it_answers() {
        let mut draw = seeded_random();
        let mut answers = [0; 2];
        for _ in 0..60_000 {
            let mut ring = || {
                let vertices: Vec<_> = (0..3 + draw(3)).map(|_| format!("{} {}", draw(3), draw(4))).collect();
                format!("({}, {})", vertices.join(", "), vertices[0])
            };
            let rings = [ring(), ring(), ring(), "(-1 -1, 5 -1, 5 5, -1 5, -1 -1)".into()];
            let texts = [&[0][..], [&[1][..], &[1], &[1, 2], &[3, 1], &[3, 0]][draw(5) as usize]]
                .map(|own| format!("POLYGON ({})", Vec::from_iter(own.iter().map(|at| &*rings[*at])).join(", ")));
            let [Ok(one), Ok(other)] = texts.each_ref().map(|text| wkt::parse(text)) else { continue };
            let [a, b] = [one, other].map(|own| PreparedGeometry::new(Geometry::read(&own.bytes).unwrap().unwrap()));
            for pair in [[&a, &b], [&b, &a]] {
                let Some(touch) = polygons_touch(pair) else { continue };
                let Relation { meet, shared, .. } = Relation::between(pair, |_| false);
                assert_eq!(touch, meet && shared.is_none(), "{texts:?}");
                answers[usize::from(touch)] += 1;
            }
        }
        assert!(answers.iter().all(|count| *count > 1000), "{answers:?}");
    }
}
