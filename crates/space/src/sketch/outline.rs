//! A geometry in a canvas's whole units, and making it simpler.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::clip;
use crate::wkb::{Geometry, Positions, Primitive};

pub type Spot = [i16; 2];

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
pub struct Outline(pub Dimension, pub Vec<Vec<Spot>>);

impl Outline {
    /// What is on the canvas of each dimension that the geometry has. `project` may find no place for a position.
    pub fn trace(geometry: Geometry<'_>, project: impl Fn([f64; 2]) -> Option<[f64; 2]>) -> impl Iterator<Item = Self> {
        let project = |point| project(point).filter(|[x, y]| x.is_finite() && y.is_finite());
        let place = |positions: Positions<'_>| positions.xy().filter_map(project).collect::<Vec<_>>();
        let (mut points, mut lines, mut rings) = (Vec::new(), Vec::new(), Vec::new());
        for primitive in geometry.primitives() {
            match primitive {
                Primitive::Point(point) => points.extend(project(point).filter(clip::is_inside).map(round)),
                Primitive::Line(line) => {
                    lines.extend(clip::line(place(line)).into_iter().map(|line| line.into_iter().map(round).collect()));
                }
                Primitive::Polygon(polygon) => {
                    for (number, ring) in polygon.enumerate() {
                        let mut ring: Vec<Spot> = clip::ring(place(ring)).into_iter().map(round).collect();
                        let is_shell = number == 0;
                        if area(&ring) == 0 {
                            // A shell with no area still says where the feature is.
                            if is_shell {
                                rings.extend((!ring.is_empty()).then_some(ring));
                                break;
                            }
                            continue;
                        }
                        if (area(&ring) > 0) != is_shell {
                            ring.reverse();
                        }
                        rings.push(ring);
                    }
                }
            }
        }
        let points = Vec::from_iter((!points.is_empty()).then_some(points));
        let all = [Self(Dimension::Points, points), Self(Dimension::Lines, lines), Self(Dimension::Polygons, rings)];
        all.into_iter().filter(|outline| !outline.1.is_empty())
    }

    /// The top left and bottom right corners of its box.
    pub fn corners(&self) -> [Spot; 2] {
        self.1.iter().flatten().fold([[i16::MAX; 2], [i16::MIN; 2]], |[low, high], spot| {
            [[0, 1].map(|axis| low[axis].min(spot[axis])), [0, 1].map(|axis| high[axis].max(spot[axis]))]
        })
    }

    pub fn spots(&self) -> usize {
        self.1.iter().map(Vec::len).sum()
    }

    /// Leaves out detail that is much smaller than `cell`, but never all of the outline.
    pub fn simplify(&mut self, cell: i16) {
        let (start, tolerance) = (self.1.iter().flatten().next().copied(), (f64::from(cell) / 4.0).max(0.5));
        match self.0 {
            Dimension::Points => {
                let mut seen = HashSet::new();
                for points in self.1.iter_mut().filter(|points| points.len() > 1) {
                    points.retain(|spot| seen.insert(spot.map(|at| at.div_euclid(cell.max(1)))));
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

    /// Becomes the least outline of its dimension that shows in the cell of `spot`.
    pub fn shrink(&mut self, spot: Spot, cell: i16) {
        let [x, y] = spot.map(|at| at - at.rem_euclid(cell));
        self.1 = vec![match self.0 {
            Dimension::Points => vec![spot],
            Dimension::Lines => vec![[x, y], [x + cell, y + cell]],
            Dimension::Polygons => vec![[x, y], [x + cell, y], [x + cell, y + cell], [x, y + cell]],
        }];
    }
}

fn round(point: [f64; 2]) -> Spot {
    point.map(|at| at.round() as i16)
}

/// Twice the area, positive for a ring that is clockwise with y downward.
fn area(ring: &[Spot]) -> i64 {
    let cross = |(a, b): (&Spot, &Spot)| i64::from(a[0]) * i64::from(b[1]) - i64::from(b[0]) * i64::from(a[1]);
    ring.iter().zip(ring.iter().cycle().skip(1)).map(cross).sum()
}

/// Douglas and Peucker's method.
fn thin(path: &mut Vec<Spot>, tolerance: f64) {
    path.dedup();
    let last = path.len().saturating_sub(1);
    let mut kept: Vec<bool> = (0..path.len()).map(|at| at % STRETCH == 0 || at == last).collect();
    let mut spans: Vec<_> = (0..last).step_by(STRETCH).map(|start| (start, last.min(start + STRETCH))).collect();
    while let Some((start, end)) = spans.pop() {
        let gaps = (start + 1..end).map(|at| (squared_gap(path[at], path[start], path[end]), at));
        if let Some((_, at)) = gaps.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(gap, _)| *gap > tolerance * tolerance) {
            kept[at] = true;
            spans.extend([(start, at), (at, end)]);
        }
    }
    let mut kept = kept.into_iter();
    path.retain(|_| kept.next() == Some(true));
    path.dedup();
}

fn squared_gap(spot: Spot, from: Spot, to: Spot) -> f64 {
    let [[x, y], [u, v]] = [spot, to].map(|own| [0, 1].map(|axis| f64::from(own[axis]) - f64::from(from[axis])));
    let share = ((x * u + y * v) / (u * u + v * v).max(1.0)).clamp(0.0, 1.0);
    (x - share * u).powi(2) + (y - share * v).powi(2)
}
