//! Intersection, union and difference of any two geometries.
//!
//! Areas go through `i_overlay`, the engine under `geo`'s operations, but with 64-bit coordinates: `geo` rounds every
//! vertex to a grid of 31 bits. Lines are cut where they meet the other geometry, and each piece is kept or dropped.

use std::collections::HashSet;

use i_overlay::core::fill_rule::FillRule;
use i_overlay::core::overlay::ContourDirection;
use i_overlay::core::overlay_rule::OverlayRule;
use i_overlay::core::solver::Solver;
use i_overlay::float::overlay::{FloatOverlay, OverlayOptions};
use meander_geometry::wkb::{Dimensions, Kind};
use meander_geometry::{PreparedGeometry, Rect};

use super::noding::{EdgeIndex, Meeting, Piece, bits, join};
use super::shape::{Shape, signed_area, vertex, xy};
use super::{Geom, Xy};
use crate::error::Result;

/// Closed rings, the shell first. A shell runs clockwise, and a hole the other way.
pub type Polygon = Vec<Vec<Xy>>;

/// How many polygons are merged in one pass. Crossings inside the result are found too, so more would be quadratic.
const MERGED_AT_ONCE: usize = 64;
const KINDS: [Kind; 3] = [Kind::Point, Kind::LineString, Kind::Polygon];

/// A geometry by dimension.
#[derive(Default)]
pub struct Parts {
    pub points: Vec<Xy>,
    pub lines: Vec<Vec<Xy>>,
    pub polygons: Vec<Polygon>,
}

impl Parts {
    pub fn of(shape: &Shape) -> Self {
        let mut parts = Self::default();
        for primitive in shape.primitives() {
            let mut paths =
                Vec::from_iter(primitive.paths().into_iter().map(|path| Vec::from_iter(path.iter().copied().map(xy))));
            paths.iter_mut().for_each(Vec::dedup);
            paths.retain(|path| !path.is_empty());
            match (primitive, &paths[..]) {
                (_, []) => {}
                (Shape::Polygon(_), _) => parts.polygons.push(wound(paths)),
                (_, [path]) if path.len() == 1 => parts.points.push(path[0]),
                _ => parts.lines.extend(paths),
            }
        }
        parts
    }

    /// With nothing in it, it is empty and of that dimension.
    pub fn into_shape(self, dimension: usize) -> Shape {
        let rings = |polygon: Polygon| polygon.into_iter().map(|ring| ring.into_iter().map(vertex).collect()).collect();
        let polygons = self.polygons.into_iter().map(|polygon| Shape::Polygon(rings(polygon)));
        let all =
            polygons.chain(self.lines.into_iter().map(Shape::line)).chain(self.points.into_iter().map(Shape::point));
        Shape::simplest(all.collect(), KINDS[dimension])
    }

    pub fn rings(&self) -> impl Iterator<Item = &Vec<Xy>> {
        self.polygons.iter().flatten()
    }

    fn outline(&self) -> EdgeIndex {
        EdgeIndex::new(self.lines.iter().chain(self.rings()))
    }

    fn prepared(&self, with_points: bool, with_lines: bool) -> Result<PreparedGeometry> {
        let points = if with_points { self.points.clone() } else { Vec::new() };
        let lines = if with_lines { self.lines.clone() } else { Vec::new() };
        let shape = Self { points, lines, polygons: self.polygons.clone() }.into_shape(0);
        Geom::read(&shape.to_value(Dimensions::Xy, 0)?).prepared()
    }

    /// Adds each of the points that it does not cover yet.
    fn with_points(mut self, mut points: Vec<Xy>) -> Result<Self> {
        if !points.is_empty() {
            let covered = self.prepared(false, true)?;
            let ends = HashSet::<_>::from_iter(self.lines.iter().flatten().map(|own| bits(*own)));
            points.sort_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
            points.dedup();
            self.points.extend(points.into_iter().filter(|own| !ends.contains(&bits(*own)) && !covered.covers(*own)));
        }
        Ok(self)
    }

    /// The pieces of its lines that are in `other`, or else those that are not.
    fn lines_by(&self, other: &Self, inside: bool) -> Result<Vec<Vec<Xy>>> {
        if self.lines.is_empty() {
            return Ok(Vec::new());
        }
        let (outline, area) = (other.outline(), other.prepared(false, false)?);
        let keeps = |piece: &Piece| (piece.along.is_some() || area.covers(piece.middle())) == inside;
        Ok(self.lines.iter().flat_map(|line| join(outline.cut(line, None), keeps)).collect())
    }

    fn points_by(&self, other: &Self, inside: bool) -> Result<Vec<Xy>> {
        if self.points.is_empty() {
            return Ok(Vec::new());
        }
        let other = other.prepared(true, true)?;
        Ok(self.points.iter().copied().filter(|point| other.covers(*point) == inside).collect())
    }
}

pub fn wound(mut rings: Polygon) -> Polygon {
    for (number, ring) in rings.iter_mut().enumerate() {
        ring.extend(ring.first().copied().filter(|first| Some(first) != ring.last()));
        if (signed_area(ring.iter().copied()) < 0.0) != (number == 0) {
            ring.reverse();
        }
    }
    rings
}

/// With `keeps_vertices` false, those on a straight line are dropped.
pub fn areas(
    subject: &[Polygon],
    clip: &[Polygon],
    rule: OverlayRule,
    fill: FillRule,
    keeps_vertices: bool,
) -> Vec<Polygon> {
    if subject.is_empty() && clip.is_empty() {
        return Vec::new();
    }
    let mut options = OverlayOptions::<f64, i64>::ogc();
    (options.preserve_input_collinear, options.preserve_output_collinear) = (keeps_vertices, keeps_vertices);
    (options.output_direction, options.clean_result) = (ContourDirection::Clockwise, false);
    let [open_subject, open_clip] = [subject, clip].map(|polygons| {
        Vec::from_iter(polygons.iter().flatten().filter_map(|ring| Some(ring.split_last()?.1.to_vec())))
    });
    let mut overlay =
        FloatOverlay::<Xy, i64>::from_subj_and_clip_custom(&open_subject, &open_clip, options, Solver::default());
    let mut polygons = overlay.overlay(rule, fill);
    // The way to integers and back can change an ordinate's last bits.
    for axis in 0..2 {
        let mut given = Vec::from_iter(open_subject.iter().chain(&open_clip).flatten().map(|own| own[axis]));
        given.sort_unstable_by(f64::total_cmp);
        let tolerance = 4.0
            * f64::EPSILON
            * given.first().into_iter().chain(given.last()).fold(0.0, |most, own| own.abs().max(most));
        for ordinate in polygons.iter_mut().flatten().flatten().map(|own| &mut own[axis]) {
            let next = given.partition_point(|own| *own < *ordinate);
            let near =
                given[next.saturating_sub(1)..].iter().take(2).filter(|own| (**own - *ordinate).abs() <= tolerance);
            *ordinate = near
                .copied()
                .min_by(|a, b| (a - *ordinate).abs().total_cmp(&(b - *ordinate).abs()))
                .unwrap_or(*ordinate);
        }
    }
    let has_area = |ring: &Vec<Xy>| signed_area(ring.iter().copied()) != 0.0;
    polygons.retain(|rings| rings.first().is_some_and(has_area));
    for rings in &mut polygons {
        rings.retain(has_area);
        rings.iter_mut().for_each(Vec::dedup);
    }
    polygons.into_iter().map(wound).collect()
}

/// Neighbours in the list should be neighbours in space. Only speed depends on it.
pub fn merge(polygons: &[Polygon], keeps_vertices: bool) -> Vec<Polygon> {
    if polygons.len() <= MERGED_AT_ONCE {
        return areas(polygons, &[], OverlayRule::Subject, FillRule::NonZero, keeps_vertices);
    }
    let (first, second) = polygons.split_at(polygons.len() / 2);
    let [first, second] = [first, second].map(|half| merge(half, keeps_vertices));
    areas(&first, &second, OverlayRule::Union, FillRule::NonZero, keeps_vertices)
}

/// Keeps the first of the pieces that have the same ends.
fn first_time() -> impl FnMut(&Piece) -> bool {
    let mut seen = HashSet::new();
    move |&Piece { edge: [a, b], .. }| seen.insert([bits(a).min(bits(b)), bits(a).max(bits(b))])
}

pub fn union(shape: &Shape) -> Result<Shape> {
    let Parts { points, lines, mut polygons } = Parts::of(shape);
    let bounds = |polygon: &Polygon| Rect::around(polygon[0].iter().map(|[x, y]| Rect::point(*x, *y)));
    let extent = Rect::around(polygons.iter().map(bounds));
    polygons.sort_by_cached_key(|polygon| meander_geometry::place(&bounds(polygon), &extent));
    let mut result = Parts { lines, polygons: merge(&polygons, true), points: Vec::new() };
    if !result.lines.is_empty() {
        let (outline, area, mut is_new) = (result.outline(), result.prepared(false, false)?, first_time());
        let (rings, mut first_edge) = (EdgeIndex::new(result.rings()), 0);
        let is_on_ring =
            |piece: &Piece| rings.any_meeting(piece.edge, |_, meeting| matches!(meeting, Meeting::Stretch(_)));
        for line in std::mem::take(&mut result.lines) {
            let keeps = |piece: &Piece| !is_on_ring(piece) && !area.covers(piece.middle()) && is_new(piece);
            result.lines.extend(join(outline.cut(&line, Some(first_edge)), keeps));
            first_edge += line.len() - 1;
        }
    }
    Ok(result.with_points(points)?.into_shape(shape.dimension()))
}

pub fn intersection(a: &Shape, b: &Shape) -> Result<Shape> {
    let (one, other) = (Parts::of(a), Parts::of(b));
    let mut result = Parts { lines: one.lines_by(&other, true)?, ..Parts::default() };
    if !one.polygons.is_empty() {
        result.polygons = areas(&one.polygons, &other.polygons, OverlayRule::Intersect, FillRule::NonZero, true);
        result.lines.extend(other.lines_by(&Parts { polygons: one.polygons.clone(), ..Parts::default() }, true)?);
        // Polygons on either side of a border share only that.
        let borders = EdgeIndex::new(other.rings());
        result
            .lines
            .extend(one.rings().flat_map(|ring| join(borders.cut(ring, None), |piece| piece.along == Some(false))));
    }
    let mut points = [one.points_by(&other, true)?, other.points_by(&one, true)?].concat();
    let (outline, areas_cross) = (other.outline(), !one.polygons.is_empty() || !other.polygons.is_empty());
    for edge in one.lines.iter().chain(one.rings()).flat_map(|path| path.array_windows()) {
        outline.any_meeting(*edge, |_, meeting| {
            // Where an area's edge is crossed, more than a point is shared.
            if let Meeting::Point { at, is_crossing } = meeting {
                points.extend((!(is_crossing && areas_cross)).then_some(at));
            }
            false
        });
    }
    Ok(result.with_points(points)?.into_shape(a.dimension().min(b.dimension())))
}

pub fn difference(a: &Shape, b: &Shape) -> Result<Shape> {
    let (one, other) = (Parts::of(a), Parts::of(b));
    let polygons = areas(&one.polygons, &other.polygons, OverlayRule::Difference, FillRule::NonZero, true);
    let result = Parts { polygons, lines: one.lines_by(&other, false)?, points: Vec::new() };
    Ok(result.with_points(one.points_by(&other, false)?)?.into_shape(a.dimension()))
}

pub fn symmetric_difference(a: &Shape, b: &Shape) -> Result<Shape> {
    union(&Shape::Parts(Kind::GeometryCollection, vec![difference(a, b)?, difference(b, a)?]))
}
