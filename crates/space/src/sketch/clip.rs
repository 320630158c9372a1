//! Cutting lines and rings at the edge of the canvas's margin.

use super::canvas::{MARGIN, SIDE};

type Point = [f64; 2];

const FAR: f64 = SIDE as f64 + MARGIN;
/// Each edge as an axis, a place on it, and the direction that is inside.
const EDGES: [Edge; 4] = [Edge(0, -MARGIN, 1.0), Edge(0, FAR, -1.0), Edge(1, -MARGIN, 1.0), Edge(1, FAR, -1.0)];

struct Edge(usize, f64, f64);

impl Edge {
    fn keeps(&self, point: &Point) -> bool {
        (point[self.0] - self.1) * self.2 >= 0.0
    }

    fn crossing(&self, from: &Point, to: &Point) -> Point {
        let share = (self.1 - from[self.0]) / (to[self.0] - from[self.0]);
        let mut point = [0, 1].map(|axis| from[axis] + (to[axis] - from[axis]) * share);
        point[self.0] = self.1;
        point
    }
}

pub fn is_inside(point: &Point) -> bool {
    EDGES.iter().all(|edge| edge.keeps(point))
}

/// Sutherland and Hodgman's method. Where the ring was outside, the result runs along the edge.
pub fn ring(mut points: Vec<Point>) -> Vec<Point> {
    for edge in &EDGES {
        let Some(mut last) = points.last().copied().filter(|_| !points.iter().all(|point| edge.keeps(point))) else {
            continue;
        };
        for point in std::mem::take(&mut points) {
            points.extend((edge.keeps(&last) != edge.keeps(&point)).then(|| edge.crossing(&last, &point)));
            points.extend(edge.keeps(&point).then_some(point));
            last = point;
        }
    }
    points
}

/// The stretches of a line that are inside.
pub fn line(points: Vec<Point>) -> Vec<Vec<Point>> {
    EDGES.iter().fold(vec![points], |lines, edge| {
        let mut kept = Vec::new();
        for line in lines {
            let mut stretch = Vec::new();
            for (at, point) in line.iter().enumerate() {
                let last = &line[at.saturating_sub(1)];
                stretch.extend((edge.keeps(last) != edge.keeps(point)).then(|| edge.crossing(last, point)));
                if edge.keeps(point) {
                    stretch.push(*point);
                } else if !stretch.is_empty() {
                    kept.push(std::mem::take(&mut stretch));
                }
            }
            kept.extend((!stretch.is_empty()).then_some(stretch));
        }
        kept
    })
}
