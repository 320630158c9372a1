//! Buffers with the vertices that PostGIS gives them, which `geo`'s lack: each arc is cut into equal pieces, as near in
//! size as can be to a quarter circle divided by the number of segments.
//!
//! A buffer is the union of a strip along each edge, a wedge at each bend, and a cap at each end.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::str::FromStr;

use i_overlay::core::fill_rule::FillRule;
use i_overlay::core::overlay_rule::OverlayRule;

use super::Xy;
use super::overlay::{Parts, Polygon, areas, merge, wound};
use super::plane::between;
use super::shape::Shape;
use crate::error::{Result, invalid};

const MOST_SEGMENTS: i64 = 10_000;

#[derive(Clone, Copy)]
pub struct Style {
    /// In a quarter circle.
    segments: f64,
    cap: Cap,
    join: Join,
    mitre_limit: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Cap {
    Round,
    Flat,
    Square,
}

#[derive(Clone, Copy, PartialEq)]
enum Join {
    Round,
    Mitre,
    Bevel,
}

impl Default for Style {
    fn default() -> Self {
        Self { segments: 8.0, cap: Cap::Round, join: Join::Round, mitre_limit: 5.0 }
    }
}

impl Style {
    pub fn with_segments(self, segments: i64) -> Self {
        Self { segments: segments.clamp(1, MOST_SEGMENTS) as f64, ..self }
    }
}

impl FromStr for Style {
    type Err = datafusion::common::DataFusionError;

    fn from_str(text: &str) -> Result<Self> {
        text.split_whitespace().try_fold(Self::default(), |style, word| {
            Ok(match word.split_once('=').unwrap_or_default() {
                ("quad_segs", count) if let Ok(count) = count.parse() => style.with_segments(count),
                ("endcap", "round") => Self { cap: Cap::Round, ..style },
                ("endcap", "flat" | "butt") => Self { cap: Cap::Flat, ..style },
                ("endcap", "square") => Self { cap: Cap::Square, ..style },
                ("join", "round") => Self { join: Join::Round, ..style },
                ("join", "mitre" | "miter") => Self { join: Join::Mitre, ..style },
                ("join", "bevel") => Self { join: Join::Bevel, ..style },
                ("mitre_limit" | "miter_limit", limit) if let Ok(mitre_limit) = limit.parse() => {
                    Self { mitre_limit, ..style }
                }
                ("side", "both") => style,
                _ => {
                    return Err(invalid(format!(
                        "a buffer takes quad_segs, endcap, join and mitre_limit, not {word:?}"
                    )));
                }
            })
        })
    }
}

pub fn buffer(shape: &Shape, distance: f64, style: Style) -> Result<Shape> {
    if !(distance * distance).is_finite() {
        return Err(invalid("a buffer's distance must be a finite number"));
    }
    let (parts, mut pieces) = (Parts::of(shape), Pieces { radius: distance.abs(), style, polygons: Vec::new() });
    if distance > 0.0 {
        parts.points.iter().for_each(|point| pieces.around_point(*point));
        parts.lines.iter().for_each(|line| pieces.along(line));
    }
    if distance != 0.0 {
        parts.rings().for_each(|ring| pieces.along(ring));
    }
    let margin = if pieces.polygons.len() > 1 { merge(&pieces.polygons, false) } else { pieces.polygons };
    let rule = if distance < 0.0 { OverlayRule::Difference } else { OverlayRule::Union };
    let polygons = if parts.polygons.is_empty() {
        margin
    } else {
        areas(&parts.polygons, &margin, rule, FillRule::NonZero, false)
    };
    Ok(Parts { polygons, ..Parts::default() }.into_shape(2))
}

struct Pieces {
    radius: f64,
    style: Style,
    polygons: Vec<Polygon>,
}

fn moved([x, y]: Xy, [dx, dy]: Xy, times: f64) -> Xy {
    [x + dx * times, y + dy * times]
}

impl Pieces {
    fn add(&mut self, ring: impl IntoIterator<Item = Xy>) {
        self.polygons.push(wound(vec![ring.into_iter().collect()]));
    }

    /// The vertices between the ends of an arc that turns clockwise through `angle`.
    fn arc(&self, centre: Xy, from: Xy, angle: f64) -> Vec<Xy> {
        let (start, count) = (from[1].atan2(from[0]), (angle / (FRAC_PI_2 / self.style.segments) + 0.5).floor());
        let angles = (1..count as usize).map(|step| start - step as f64 * (angle / count));
        angles.map(|angle| moved(centre, [angle.cos(), angle.sin()], self.radius)).collect()
    }

    fn around_point(&mut self, centre: Xy) {
        let radius = self.radius;
        match self.style.cap {
            Cap::Round => {
                self.add([moved(centre, [1.0, 0.0], radius)].into_iter().chain(self.arc(centre, [1.0, 0.0], TAU)))
            }
            Cap::Square => {
                self.add([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0], [-1.0, 1.0]].map(|way| moved(centre, way, radius)))
            }
            Cap::Flat => {}
        }
    }

    fn along(&mut self, path: &[Xy]) {
        let radius = self.radius;
        let to_left = |&[a, b]: &[Xy; 2]| [a[1] - b[1], b[0] - a[0]].map(|own| radius * own / between(a, b));
        let lefts = Vec::from_iter(path.array_windows().map(to_left));
        let (Some(&first), Some(&last)) = (lefts.first(), lefts.last()) else { return };
        for (at, (&[a, b], &left)) in path.array_windows().zip(&lefts).enumerate() {
            self.add([a, moved(a, left, 1.0), moved(b, left, 1.0), b, moved(b, left, -1.0), moved(a, left, -1.0)]);
            match lefts.get(at + 1) {
                Some(next) => self.bend(b, left, *next),
                None if b == path[0] => self.bend(b, last, first),
                None => {
                    self.cap(b, last);
                    self.cap(path[0], first.map(|own| -own));
                }
            }
        }
    }

    /// `left` is square to the edge that ends there.
    fn cap(&mut self, end: Xy, left: Xy) {
        let (from, to, ahead) = (moved(end, left, 1.0), moved(end, left, -1.0), [left[1], -left[0]]);
        match self.style.cap {
            Cap::Round => self.add([end, from].into_iter().chain(self.arc(end, left, PI)).chain([to])),
            Cap::Square => self.add([end, from, moved(from, ahead, 1.0), moved(to, ahead, 1.0), to]),
            Cap::Flat => {}
        }
    }

    /// Fills the gap on the outer side.
    fn bend(&mut self, corner: Xy, before: Xy, after: Xy) {
        let (cross, dot) = (before[0] * after[1] - before[1] * after[0], before[0] * after[0] + before[1] * after[1]);
        let [from, to] = if cross <= 0.0 { [before, after] } else { [after, before].map(|way| way.map(|own| -own)) };
        let angle = cross.abs().atan2(dot);
        let between = match self.style.join {
            Join::Round => self.arc(corner, from, angle),
            Join::Mitre if (angle / 2.0).cos() * self.style.mitre_limit >= 1.0 => {
                vec![moved(corner, [from[0] + to[0], from[1] + to[1]], 1.0 / (1.0 + dot / (self.radius * self.radius)))]
            }
            // It is cut off where it is as far from the corner as the limit allows.
            Join::Mitre => {
                let on = (self.style.mitre_limit - (angle / 2.0).cos()).max(0.0) / (angle / 2.0).sin();
                vec![
                    moved(moved(corner, from, 1.0), [from[1], -from[0]], on),
                    moved(moved(corner, to, 1.0), [-to[1], to[0]], on),
                ]
            }
            Join::Bevel => Vec::new(),
        };
        if angle > 0.0 {
            self.add([corner, moved(corner, from, 1.0)].into_iter().chain(between).chain([moved(corner, to, 1.0)]));
        }
    }
}
