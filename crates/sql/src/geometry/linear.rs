//! Linear referencing: places on a line, as shares of its length. And joining lines end to end.

use std::collections::HashMap;

use super::Xy;
use super::noding::bits;
use super::plane::{between, foot, interpolate};
use super::shape::{Path, Vertex, xy};

/// The share of the length at each vertex.
fn shares(line: &[Vertex]) -> Vec<f64> {
    let mut lengths = vec![0.0];
    for [a, b] in line.array_windows() {
        lengths.push(lengths[lengths.len() - 1] + between(xy(*a), xy(*b)));
    }
    let total = lengths[lengths.len() - 1];
    lengths.into_iter().map(|own| if total > 0.0 { own / total } else { 0.0 }).collect()
}

fn at(line: &[Vertex], shares: &[f64], share: f64) -> Option<Vertex> {
    match shares.partition_point(|own| *own <= share) {
        next @ 1.. if next < line.len() => Some(interpolate(
            line[next - 1],
            line[next],
            (share - shares[next - 1]) / (shares[next] - shares[next - 1]),
        )),
        _ => line.last().copied(),
    }
}

pub fn points_at(line: &[Vertex], wanted: impl Iterator<Item = f64>) -> Path {
    let shares = shares(line);
    wanted.filter_map(|share| at(line, &shares, share)).collect()
}

pub fn substring(line: &[Vertex], from: f64, to: f64) -> Path {
    let shares = shares(line);
    let inner = line.iter().zip(&shares).filter(|(_, share)| from < **share && **share < to).map(|(own, _)| *own);
    let mut part = Vec::from_iter(at(line, &shares, from).into_iter().chain(inner).chain(at(line, &shares, to)));
    part.dedup();
    part
}

pub fn locate(line: &[Vertex], point: Xy) -> Option<f64> {
    let shares = shares(line);
    let feet = line.array_windows().zip(shares.array_windows()).map(|(&[a, b], [from, to])| {
        let share = foot(point, xy(a), xy(b));
        (between(point, xy(interpolate(a, b, share))), from + (to - from) * share)
    });
    feet.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, share)| share)
}

/// Cuts each edge into equal pieces of at most that length.
pub fn segmentize(path: &[Vertex], longest: f64) -> Path {
    let pieces = path.array_windows().flat_map(|&[a, b]| {
        let count = (between(xy(a), xy(b)) / longest).ceil().max(1.0);
        (0..count as usize).map(move |piece| interpolate(a, b, piece as f64 / count))
    });
    pieces.chain(path.last().copied()).collect()
}

/// Joins lines wherever exactly two of them end. Each result runs the way that most of its lines did.
pub fn merge(lines: &[&[Vertex]]) -> Vec<Path> {
    let lines = Vec::from_iter(lines.iter().filter(|line| line.len() > 1));
    let end = |line: usize, is_last: bool| bits(xy(lines[line][if is_last { lines[line].len() - 1 } else { 0 }]));
    let mut ends: HashMap<_, Vec<(usize, bool)>> = HashMap::new();
    let all = Vec::from_iter((0..lines.len()).flat_map(|line| [(line, false), (line, true)]));
    all.iter().for_each(|&(line, is_last)| ends.entry(end(line, is_last)).or_default().push((line, is_last)));
    // Closed loops have no end to start from, and come last.
    let starts = all.iter().filter(|&&(line, is_last)| ends[&end(line, is_last)].len() != 2).chain(&all);
    let (mut is_used, mut merged) = (vec![false; lines.len()], Vec::new());
    for start in starts {
        let (mut path, mut next, mut forwards) = (Path::new(), Some(*start), 0);
        while let Some((line, is_reversed)) = next.filter(|(line, _)| !is_used[*line]) {
            let from = path.len().saturating_sub(1);
            path.truncate(from);
            path.extend_from_slice(lines[line]);
            if is_reversed {
                path[from..].reverse();
            }
            (is_used[line], forwards) = (true, forwards + if is_reversed { -1 } else { 1 });
            let meeting = &ends[&end(line, !is_reversed)];
            next = meeting.iter().find(|other| meeting.len() == 2 && **other != (line, !is_reversed)).copied();
        }
        if forwards < 0 {
            path.reverse();
        }
        merged.extend(Some(path).filter(|path| !path.is_empty()));
    }
    merged
}
