//! Whether a geometry is valid or simple by OGC's rules, and making it valid.

use i_overlay::core::fill_rule::FillRule;
use i_overlay::core::overlay_rule::OverlayRule;
use meander_geometry::wkb::Kind;

use super::Xy;
use super::noding::{EdgeIndex, Meeting, bits};
use super::overlay::{Parts, Polygon, areas};
use super::print::{WKT_DIGITS, number};
use super::shape::{Shape, xy};

/// Why it is not valid, in PostGIS's words.
pub fn fault(shape: &Shape) -> Option<String> {
    if let Shape::Parts(Kind::GeometryCollection, parts) = shape {
        return parts.iter().find_map(fault);
    }
    let (reason, [x, y]) = too_few_points(shape).or_else(|| fault_of_rings(&Parts::of(shape)))?;
    Some(format!("{reason}[{} {}]", number(x, WKT_DIGITS), number(y, WKT_DIGITS)))
}

fn too_few_points(shape: &Shape) -> Option<(&'static str, Xy)> {
    let least = [1, 2, 4][shape.dimension()];
    shape.paths().into_iter().filter(|path| !path.is_empty()).find_map(|path| match path {
        [first, .., last] if least == 4 && xy(*first) != xy(*last) => Some(("Ring is not closed", xy(*first))),
        _ if path.chunk_by(|a, b| xy(*a) == xy(*b)).count() < least => {
            Some(("Too few points in geometry component", xy(path[0])))
        }
        _ => None,
    })
}

/// Offers each place where two edges meet, other than the vertex between neighbours, until `judge` gives something. It
/// is told the numbers of their paths.
fn find_meeting<T>(paths: &[&Vec<Xy>], mut judge: impl FnMut([usize; 2], Meeting) -> Option<T>) -> Option<T> {
    let (index, mut found) = (EdgeIndex::new(paths.iter().copied()), None);
    index.edges.iter().enumerate().any(|(at, (edge, path))| {
        index.any_meeting(*edge, |other, meeting| {
            let (own, other_path) = (paths[*path], index.edges[other].1);
            let closes = own.first() == own.last() && other == at + own.len() - 2;
            let are_neighbours = other_path == *path && (other == at + 1 || closes);
            if other > at && !(are_neighbours && matches!(meeting, Meeting::Point { .. })) {
                found = judge([*path, other_path], meeting);
            }
            found.is_some()
        })
    });
    found
}

fn fault_of_rings(parts: &Parts) -> Option<(&'static str, Xy)> {
    let (rings, mut touch, mut own_touch) = (Vec::from_iter(parts.rings()), None, None);
    let crossing = find_meeting(&rings, |[one, other], meeting| match meeting {
        Meeting::Point { at, is_crossing: true } | Meeting::Stretch([at, _]) => Some(("Self-intersection", at)),
        Meeting::Point { at, .. } if one == other => own_touch.replace(("Ring Self-intersection", at)).and(None),
        Meeting::Point { at, .. } => touch.replace(at).and(None),
    });
    if crossing.or(own_touch).is_some() || rings.len() < 2 {
        return crossing.or(own_touch);
    }
    // Rings that lie in each other as they should are still the same polygons once they have been sorted out afresh.
    let holes = |polygons: &[Polygon]| {
        let mut counts = Vec::from_iter(polygons.iter().map(Vec::len));
        counts.sort_unstable();
        counts
    };
    let sorted = even_odd(&parts.polygons);
    match touch {
        _ if holes(&sorted) == holes(&parts.polygons) => None,
        Some(at) if sorted.len() > parts.polygons.len() => Some(("Interior is disconnected", at)),
        _ if sorted.len() > parts.polygons.len() => Some(("Hole lies outside shell", rings[1][0])),
        _ => Some(("Nested shells", rings[1][0])),
    }
}

fn even_odd(polygons: &[Polygon]) -> Vec<Polygon> {
    areas(polygons, &[], OverlayRule::Subject, FillRule::EvenOdd, true)
}

/// A point is inside if it is inside an odd number of rings. A polygon with no such point becomes its outline.
pub fn make_valid(shape: Shape) -> Shape {
    match shape {
        _ if fault(&shape).is_none() => shape,
        Shape::Parts(kind @ Kind::GeometryCollection, parts) => {
            Shape::Parts(kind, parts.into_iter().map(make_valid).collect())
        }
        _ => {
            let mut parts = Parts::of(&shape);
            let given = std::mem::take(&mut parts.polygons);
            parts.polygons = even_odd(&given);
            for ring in given.into_iter().flatten().filter(|_| parts.polygons.is_empty()) {
                if let [point] = ring[..] { parts.points.push(point) } else { parts.lines.push(ring) }
            }
            match (parts.into_shape(shape.dimension()), shape) {
                (valid @ Shape::Polygon(_), Shape::Parts(..)) => Shape::collect(vec![valid]),
                (valid, _) => valid,
            }
        }
    }
}

/// No point comes twice, no ring touches itself, and lines meet only at their ends.
pub fn is_simple(shape: &Shape) -> bool {
    if let Shape::Parts(Kind::GeometryCollection, parts) = shape {
        return parts.iter().all(is_simple);
    }
    let parts = Parts::of(shape);
    let lines = Vec::from_iter(&parts.lines);
    let is_end = |line: &Vec<Xy>, at| line.first() != line.last() && [line.first(), line.last()].contains(&Some(&at));
    let fault = find_meeting(&lines, |[one, other], meeting| match meeting {
        Meeting::Point { at, .. } if one != other && is_end(lines[one], at) && is_end(lines[other], at) => None,
        _ => Some(()),
    });
    let distinct = std::collections::HashSet::<_>::from_iter(parts.points.iter().copied().map(bits)).len();
    fault.is_none()
        && distinct == parts.points.len()
        && parts.rings().all(|ring| find_meeting(&[ring], |_, _| Some(())).is_none())
}
