//! A block's geometries and their boxes: as two columns of floats if they are all plain points, else as
//! [shapes](super::shapes), else as the bytes that they are. An id directory keeps its entries here too.
//!
//! A block that is in memory or on its way may also have its shapes unpacked, as WKB end to end.

use std::ops::Range;

use meander_feature::{Bounds, Malformed};
use meander_geometry::{Rect, wkb};

use super::shapes::{MOST_BYTES, ShapeWriter, Shapes};
use super::{FloatWriter, Floats, Input, Integers, StringWriter, Strings};
use crate::{ByteList, Mask, Result};

const POINTS: u8 = 0;
const SHAPES: u8 = 1;
const BYTES: u8 = 2;
const UNPACKED: u8 = 3;

const POINT_HEADER: [u8; 5] = [1, 1, 0, 0, 0];
const POINT_BYTES: usize = 21;

/// Collects one block's geometries after another.
#[derive(Default)]
pub struct GeometryWriter {
    /// For as long as all are points with the box that a point has. Only after that are the others filled.
    points: [Vec<f64>; 2],
    wkbs: ByteList,
    boxes: Vec<Bounds>,
    axes: [FloatWriter; 4],
    shapes: ShapeWriter,
    strings: StringWriter,
}

impl GeometryWriter {
    #[inline]
    pub fn push(&mut self, geometry: &[u8], bounds: Bounds) {
        if self.are_points() {
            if let Some([x, y]) =
                wkb::as_point(geometry).filter(|[x, y]| bounds == Bounds::around(&Rect::point(*x, *y)))
            {
                self.points[0].push(x);
                self.points[1].push(y);
                return;
            }
            let [xs, ys] = &mut self.points;
            for (x, y) in xs.drain(..).zip(ys.drain(..)) {
                self.wkbs.push(&point_wkb(x, y));
                self.boxes.push(Bounds::around(&Rect::point(x, y)));
            }
        }
        self.wkbs.push(geometry);
        self.boxes.push(if bounds.is_box() { bounds } else { Bounds::EMPTY });
    }

    #[inline]
    fn are_points(&self) -> bool {
        self.boxes.is_empty()
    }

    /// The coordinates, if all are points.
    pub fn points(&self) -> Option<&[Vec<f64>; 2]> {
        self.are_points().then_some(&self.points)
    }

    /// Writes what it has collected, and forgets it.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        if self.are_points() {
            out.push(POINTS);
            self.axes.iter_mut().zip(&self.points).for_each(|(writer, values)| writer.write(values, out));
        } else {
            let form = out.len();
            out.push(SHAPES);
            for edge in 0..4 {
                let edges = self.boxes.iter().map(|bounds| flip(bounds.0[edge].to_bits() as i32).into());
                Integers::write(&edges.collect::<Vec<_>>(), out);
            }
            if self.shapes.write(&self.wkbs, &self.boxes, &mut self.axes, out).is_none() {
                out[form] = BYTES;
                self.strings.write_distinct(&self.wkbs, out);
            }
        }
        self.wkbs.clear();
        self.boxes.clear();
        self.points.iter_mut().for_each(Vec::clear);
    }
}

#[inline(always)]
fn point_wkb(x: f64, y: f64) -> [u8; POINT_BYTES] {
    let mut wkb = [0; POINT_BYTES];
    wkb[..5].copy_from_slice(&POINT_HEADER);
    wkb[5..13].copy_from_slice(&x.to_le_bytes());
    wkb[13..].copy_from_slice(&y.to_le_bytes());
    wkb
}

/// Between the bits of an `f32` and an integer that is greater for a greater one.
#[inline]
fn flip(bits: i32) -> i32 {
    bits ^ ((bits >> 31) as u32 >> 1) as i32
}

#[inline]
fn edge(code: i64) -> f32 {
    f32::from_bits(flip(code as i32) as u32)
}

enum Form<'a> {
    Points([Floats<'a>; 2]),
    Shapes([Integers<'a>; 4], Box<Shapes<'a>>),
    Bytes([Integers<'a>; 4], Strings<'a>),
    /// With where each WKB ends.
    Unpacked([Integers<'a>; 4], Integers<'a>, &'a [u8]),
}

pub struct Geometries<'a>(Form<'a>);

/// The boxes of some rows, edge by edge. A point's is exact, and any other is rounded outward.
pub enum Boxes {
    Points([Vec<f64>; 2]),
    Rounded([Vec<f64>; 4]),
}

impl Boxes {
    /// West, south, east and north.
    #[inline]
    pub fn edges(&self) -> [&[f64]; 4] {
        match self {
            Self::Points([x, y]) => [x, y, x, y],
            Self::Rounded(edges) => edges.each_ref().map(Vec::as_slice),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Rect> {
        let [west, south, east, north] = self.edges();
        let edges = west.iter().zip(south).zip(east.iter().zip(north));
        edges.map(|((west, south), (east, north))| Rect::new(*west, *south, *east, *north))
    }

    #[inline]
    pub fn get(&self, at: usize) -> Rect {
        let [west, south, east, north] = self.edges().map(|edges| edges[at]);
        Rect::new(west, south, east, north)
    }
}

/// Some rows' geometries, ready to be written where the caller has made room for them.
pub(crate) enum Wkbs<'a> {
    Absent,
    Points([Vec<f64>; 2]),
    Shapes(&'a Geometries<'a>, Vec<(usize, usize)>),
    Bytes(super::Texts),
    Unpacked(&'a [u8], Vec<Range<usize>>),
}

impl<'a> Geometries<'a> {
    pub(crate) fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let form = input.byte()?;
        if form == POINTS {
            return Ok(Self(Form::Points([Floats::read(input, len)?, Floats::read(input, len)?])));
        }
        let mut next = || Integers::read(input, len);
        let edges = [next()?, next()?, next()?, next()?];
        match form {
            SHAPES => Ok(Self(Form::Shapes(edges, Box::new(Shapes::read(input, len)?)))),
            BYTES => Ok(Self(Form::Bytes(edges, Strings::read(input, len)?))),
            UNPACKED => {
                let ends = Integers::read(input, len)?;
                Ok(Self(Form::Unpacked(edges, ends, input.take(ends.end())?)))
            }
            _ => Err(Malformed),
        }
    }

    /// The same part with its shapes unpacked, if it has shapes.
    pub(crate) fn unpack(part: &[u8], len: usize) -> Result<Option<Vec<u8>>> {
        let Some(edges) = part.strip_prefix(&[SHAPES]) else { return Ok(None) };
        let mut rest = Input(edges);
        (0..4).try_for_each(|_| Integers::read(&mut rest, len).map(drop))?;
        let wkbs = Geometries::read(&mut Input(part), len)?.gather(&Mask::below(len))?;
        let mut out = [&[UNPACKED], &edges[..edges.len() - rest.0.len()]].concat();
        Integers::write(&wkbs.ends.iter().map(|end| *end as i64).collect::<Vec<_>>(), &mut out);
        out.extend_from_slice(&wkbs.bytes);
        Ok(Some(out))
    }

    pub fn boxes(&self, rows: &Mask) -> Boxes {
        match &self.0 {
            Form::Points(axes) => Boxes::Points(axes.each_ref().map(|axis| axis.gather(rows))),
            Form::Shapes(edges, _) | Form::Bytes(edges, _) | Form::Unpacked(edges, ..) => {
                Boxes::Rounded(edges.each_ref().map(|codes| codes.gather_with(rows, |code| edge(code).into())))
            }
        }
    }

    pub fn are_points(&self) -> bool {
        matches!(self.0, Form::Points(_))
    }

    /// The coordinates, if all are points.
    pub(crate) fn points(&self) -> Option<[Floats<'a>; 2]> {
        if let Form::Points(axes) = self.0 { Some(axes) } else { None }
    }

    /// One row's WKB, if all are points.
    #[inline]
    pub(crate) fn point(&self, row: usize) -> Option<[u8; POINT_BYTES]> {
        if let Form::Points([x, y]) = &self.0 { Some(point_wkb(x.get(row), y.get(row))) } else { None }
    }

    /// The WKB of each of some rows. One with no geometry has no bytes.
    pub fn gather(&self, rows: &Mask) -> Result<ByteList> {
        self.prepare(rows)?.into_list(rows.len())
    }

    /// Those of some rows whose WKB passes a test. What is stored as WKB is not copied.
    pub fn filter<E: From<Malformed>>(&self, rows: &Mask, test: impl Fn(&[u8]) -> Result<bool, E>) -> Result<Mask, E> {
        let list;
        let (bytes, spans) = match self.prepare(rows)? {
            Wkbs::Unpacked(bytes, spans) => (bytes, spans),
            wkbs => {
                list = wkbs.into_list(rows.len())?;
                (&list.bytes[..], (0..list.len()).map(|at| list.start(at)..list.ends[at]).collect())
            }
        };
        let mut passing = Mask::EMPTY;
        for (row, span) in rows.iter().zip(spans) {
            if test(&bytes[span])? {
                passing.insert(row);
            }
        }
        Ok(passing)
    }

    /// Those of some rows that lie in one of a few boxes, if all are points. Most are ruled out by x alone.
    pub fn points_in(&self, rows: &Mask, windows: &[Rect]) -> Option<Mask> {
        let between = |values: &[f64], rows: &Mask, low: f64, high: f64| {
            rows.select(&Mask::of(values.iter().map(|own| (*own >= low) & (*own <= high))))
        };
        let Form::Points([x, y]) = &self.0 else { return None };
        let xs = x.gather(rows);
        let within = |window: &Rect| match between(&xs, rows, window.west, window.east) {
            Mask::EMPTY => Mask::EMPTY,
            strip => between(&y.gather(&strip), &strip, window.south, window.north),
        };
        Some(windows.iter().map(within).fold(Mask::EMPTY, |all, own| all | own))
    }

    pub(crate) fn prepare(&self, rows: &Mask) -> Result<Wkbs<'_>> {
        Ok(match &self.0 {
            Form::Points(axes) => Wkbs::Points(axes.each_ref().map(|axis| axis.gather(rows))),
            Form::Bytes(_, strings) => Wkbs::Bytes(strings.gather(rows)?),
            Form::Unpacked(_, ends, bytes) => {
                let (mut spans, mut last) = (Vec::with_capacity(rows.len()), 0);
                for span in rows.iter().map(|row| ends.span(row)) {
                    if !(last..=bytes.len()).contains(&span.start) || !(span.start..=bytes.len()).contains(&span.end) {
                        return Err(Malformed);
                    }
                    last = span.end;
                    spans.push(span);
                }
                Wkbs::Unpacked(bytes, spans)
            }
            Form::Shapes(_, shapes) => {
                let mut lengths = Vec::with_capacity(rows.len());
                rows.iter().try_for_each(|row| shapes.length(row).map(|length| lengths.push((row, length))))?;
                if lengths.iter().map(|(_, length)| length).sum::<usize>() > MOST_BYTES {
                    return Err(Malformed);
                }
                Wkbs::Shapes(self, lengths)
            }
        })
    }
}

impl Wkbs<'_> {
    /// `len` is how many there are.
    pub fn into_list(self, len: usize) -> Result<ByteList> {
        if let Self::Points([x, y]) = &self {
            let bytes = x.iter().zip(y).map(|(x, y)| point_wkb(*x, *y)).collect::<Vec<_>>().into_flattened();
            return Ok(ByteList { bytes, ends: (0..x.len()).map(|at| (at + 1) * POINT_BYTES).collect() });
        }
        let mut end = 0;
        let advance = |at| {
            end += self.length(at);
            end
        };
        let ends = (0..len).map(advance).collect();
        let mut list = ByteList { bytes: vec![0; end], ends };
        for at in 0..len {
            let span = list.start(at)..list.ends[at];
            self.write(at, &mut list.bytes[span])?;
        }
        Ok(list)
    }

    #[inline(always)]
    pub fn length(&self, at: usize) -> usize {
        match self {
            Self::Absent => 0,
            Self::Points(_) => POINT_BYTES,
            Self::Shapes(_, lengths) => lengths[at].1,
            Self::Bytes(texts) => texts.get(at).len(),
            Self::Unpacked(_, spans) => spans[at].len(),
        }
    }

    /// `out` has the geometry's length.
    #[inline(always)]
    pub fn write(&self, at: usize, out: &mut [u8]) -> Result<()> {
        match self {
            Self::Points([x, y]) => *out.first_chunk_mut().ok_or(Malformed)? = point_wkb(x[at], y[at]),
            Self::Shapes(Geometries(Form::Shapes(edges, shapes)), lengths) => {
                let row = lengths[at].0;
                shapes.write(row, Bounds(edges.each_ref().map(|codes| edge(codes.get(row)))), out)?;
            }
            Self::Bytes(texts) => out.copy_from_slice(texts.get(at)),
            Self::Unpacked(bytes, spans) => out.copy_from_slice(&bytes[spans[at].clone()]),
            Self::Absent | Self::Shapes(..) => {}
        }
        Ok(())
    }
}
