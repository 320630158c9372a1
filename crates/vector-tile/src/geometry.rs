//! A geometry in a viewport's whole units, and making it simpler.

use std::collections::HashSet;

use meander_geometry::Rect;
use meander_geometry::clip::{self, Limit};
use meander_geometry::lon_lat_trace::{Part, ToDegrees, Tracer, Xy, distance_to_edge};
use meander_geometry::wkb::Geometry;
use serde::{Deserialize, Serialize};

use crate::point::{TilePoint, area};
use crate::repair::{valid_rings, wound};
use crate::viewport::{MARGIN, SIDE, Viewport};

/// Simplifying goes a stretch at a time, since its worst case is quadratic.
const STRETCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dimension {
    Points,
    Lines,
    Polygons,
}

/// Points are one path. A ring does not repeat its start; a shell runs clockwise as seen, and its holes follow it and
/// run the other way.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TileGeometry(pub Dimension, pub Vec<Vec<TilePoint>>);

impl TileGeometry {
    /// What is on the viewport of each dimension that the geometry has. `window` is the viewport's, and a tile
    /// of a projected geometry needs `to_degrees`.
    pub fn trace(
        geometry: Geometry<'_>,
        viewport: &Viewport,
        window: &Rect,
        to_degrees: Option<ToDegrees<'_>>,
    ) -> Vec<Self> {
        let ([west, east], [south, north]) =
            (Limit::between(0, [window.west, window.east]), Limit::between(1, [window.south, window.north]));
        let limits = [west, east, south, north];
        let draw = |path: Vec<Xy>| -> Vec<TilePoint> { viewport.project_path(&path).into_iter().map(round).collect() };
        let draw_ring = |ring| {
            let mut ring = clip::ring(ring, &limits);
            ring.extend(ring.first().copied());
            let mut ring = draw(ring);
            ring.pop();
            ring
        };
        let (mut points, mut lines, mut rings) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |part| match part {
            Part::Point(point) => {
                points.extend(clip::is_inside(&point, &limits).then(|| round(viewport.project(point))))
            }
            Part::Line(line) => lines.extend(clip::line(line, &limits).into_iter().map(draw)),
            Part::Polygon { shells, holes } => {
                let mut has_shell = false;
                for shell in shells.into_iter().map(draw_ring).filter(|shell| !shell.is_empty()) {
                    // The halves of a figure of eight cancel out. With no area at all, a shell still marks the place.
                    let halves =
                        (shell.len() > 3 && area(&shell) == 0).then(|| valid_rings(std::slice::from_ref(&shell)));
                    has_shell |= area(&shell) != 0;
                    match halves.flatten().filter(|halves| !halves.is_empty()) {
                        Some(halves) => rings.extend(halves),
                        None => rings.push(wound(shell, true)),
                    }
                }
                let holes = holes.into_iter().filter(|_| has_shell).map(draw_ring).filter(|hole| area(hole) != 0);
                rings.extend(holes.map(|hole| wound(hole, false)));
            }
        };
        match viewport {
            Viewport::Plane(_) => Part::all(geometry).for_each(add),
            Viewport::Tile { .. } => {
                let tracer =
                    Tracer::for_drawing(to_degrees, window.intersection(&Rect::WORLD), Viewport::tolerance(window));
                Part::all(geometry).for_each(|part| tracer.trace(&part, &mut add));
            }
        }
        let points = Vec::from_iter((!points.is_empty()).then_some(points));
        let all = [Self(Dimension::Points, points), Self(Dimension::Lines, lines), Self(Dimension::Polygons, rings)];
        all.into_iter().filter(|outline| !outline.1.is_empty()).collect()
    }

    /// The top left and bottom right corners of its box.
    pub fn corners(&self) -> [TilePoint; 2] {
        self.1.iter().flatten().fold([[i16::MAX; 2], [i16::MIN; 2]], |[low, high], point| {
            [[0, 1].map(|axis| low[axis].min(point[axis])), [0, 1].map(|axis| high[axis].max(point[axis]))]
        })
    }

    pub fn points(&self) -> usize {
        self.1.iter().map(Vec::len).sum()
    }

    /// Leaves out detail that is much smaller than `cell`, but never all of the outline.
    pub fn simplify(&mut self, cell: i16) {
        let (start, tolerance) = (self.1.iter().flatten().next().copied(), (f64::from(cell) / 4.0).max(0.5));
        match self.0 {
            Dimension::Points => {
                let mut seen = HashSet::new();
                for points in self.1.iter_mut().filter(|points| points.len() > 1) {
                    points.retain(|point| seen.insert(point.map(|at| at.div_euclid(cell.max(1)))));
                }
            }
            Dimension::Lines => self.1.retain_mut(|line| {
                thin(line, tolerance);
                line.len() > 2 || matches!(line[..], [[x, y], [u, v]] if (x - u).abs().max((y - v).abs()) > cell / 4)
            }),
            Dimension::Polygons => {
                let mut has_shell = false;
                self.1.retain_mut(|ring| {
                    let before = area(ring);
                    ring.extend(ring.first().copied());
                    thin(ring, tolerance);
                    ring.pop();
                    let survives = before.signum() * area(ring).signum() > 0;
                    has_shell = if before < 0 { has_shell } else { survives };
                    survives && has_shell
                });
            }
        }
        if let Some(start) = start.filter(|_| self.1.is_empty()) {
            self.shrink(start, cell.max(1));
        }
    }

    /// Makes polygons valid, but never leaves out all of them.
    pub fn repair(&mut self) {
        let Some(start) = self.1.iter().flatten().next().copied() else { return };
        if self.0 == Dimension::Polygons
            && let Some(rings) = valid_rings(&self.1)
        {
            self.1 = rings;
            if self.1.is_empty() {
                self.shrink(start, 1);
            }
        }
    }

    /// Becomes the least outline of its dimension that shows in the cell of `point`.
    pub fn shrink(&mut self, point: TilePoint, cell: i16) {
        let [x, y] = point.map(|at| at - at.rem_euclid(cell));
        self.1 = vec![match self.0 {
            Dimension::Points => vec![point],
            Dimension::Lines => vec![[x, y], [x + cell, y + cell]],
            Dimension::Polygons => vec![[x, y], [x + cell, y], [x + cell, y + cell], [x, y + cell]],
        }];
    }
}

#[inline]
pub(crate) fn round(point: [f64; 2]) -> TilePoint {
    point.map(|at| at.clamp(-MARGIN, f64::from(SIDE) + MARGIN).round() as i16)
}

/// Douglas and Peucker's method.
fn thin(path: &mut Vec<TilePoint>, tolerance: f64) {
    path.dedup();
    let last = path.len().saturating_sub(1);
    let mut kept: Vec<bool> = (0..path.len()).map(|at| at % STRETCH == 0 || at == last).collect();
    let mut spans: Vec<_> = (0..last).step_by(STRETCH).map(|start| (start, last.min(start + STRETCH))).collect();
    let place = |at: usize| path[at].map(f64::from);
    while let Some((start, end)) = spans.pop() {
        let gaps = (start + 1..end).map(|at| (distance_to_edge(place(at), [place(start), place(end)]), at));
        if let Some((_, at)) = gaps.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(gap, _)| *gap > tolerance) {
            kept[at] = true;
            spans.extend([(start, at), (at, end)]);
        }
    }
    let mut kept = kept.into_iter();
    path.retain(|_| kept.next() == Some(true));
    path.dedup();
}
