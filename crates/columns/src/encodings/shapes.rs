//! Any WKB, taken apart into its structure (type codes and counts) and its coordinates.
//!
//! A geometry's x and y are packed as distances from the corner of its own box, which is stored anyway. So each
//! geometry takes only as many bits as its own size needs, and can be read without the others.

use std::ops::Range;

use meander_feature::encoding::Sink;
use meander_feature::{Bounds, Malformed};
use tantivy_bitpacker::{BitUnpacker, compute_num_bits};

use super::floats::{Conversion, Scale, from_ordered, to_ordered};
use super::integers::{pack, packed_len};
use super::{FloatWriter, Floats, Input, Integers};
use crate::{ByteList, Result};

/// The most WKB in one block. It bounds what a few stored bytes can stand for.
pub const MOST_BYTES: usize = 32 << 20;
const LITTLE_ENDIAN: u8 = 1;
/// How many positions are unpacked at once.
const STEP: usize = 32;

/// What follows a type code.
enum Body {
    Position,
    Positions,
    Rings,
    /// A count. The parts follow as geometries of their own.
    Parts,
}

/// The body, and how many numbers make a position.
#[inline]
fn describe(code: u32) -> Option<(Body, usize)> {
    let body = match code % 1000 {
        1 => Body::Position,
        2 => Body::Positions,
        3 => Body::Rings,
        4..=7 => Body::Parts,
        _ => return None,
    };
    Some((body, *[2, 3, 3, 4].get(code as usize / 1000)?))
}

/// The integers between which one axis of a geometry's box lies.
#[derive(Clone, Copy)]
struct Frame {
    base: i64,
    size: u64,
}

impl Frame {
    #[inline]
    fn new(scale: Scale, bounds: Bounds, axis: usize) -> Self {
        let [base, top] = [axis, axis + 2].map(|edge| scale.encode(bounds.0[edge].into()));
        Self { base, size: if top > base { top.abs_diff(base).min(u64::MAX - 1) } else { 0 } }
    }

    /// More than its size for a value that is outside it, or has no integer.
    #[inline]
    fn distance(self, code: Option<i64>) -> u64 {
        code.map_or(u64::MAX, |code| code.wrapping_sub(self.base) as u64)
    }

    #[inline]
    fn width(self) -> u8 {
        compute_num_bits(self.size)
    }
}

/// Geometries that have been taken apart.
#[derive(Default)]
struct Pieces {
    /// How many numbers make a position, once that is known.
    axes: Option<usize>,
    words: Vec<i64>,
    ordinates: [Vec<f64>; 4],
    /// For each geometry: how many type codes it has, and where its words and its positions end.
    headers: Vec<i64>,
    word_ends: Vec<i64>,
    position_ends: Vec<i64>,
}

impl Pieces {
    fn clear(&mut self) {
        self.axes = None;
        self.ordinates.iter_mut().for_each(Vec::clear);
        [&mut self.words, &mut self.headers, &mut self.word_ends, &mut self.position_ends]
            .into_iter()
            .for_each(Vec::clear);
    }

    /// `None` for bytes that are not WKB as it is stored, or that have other dimensions than those before.
    fn push(&mut self, mut wkb: &[u8]) -> Option<()> {
        let mut headers = 0;
        while let Some(order) = wkb.split_off_first() {
            let (body, axes) = describe(self.word(&mut wkb)?)?;
            if *order != LITTLE_ENDIAN || *self.axes.get_or_insert(axes) != axes {
                return None;
            }
            headers += 1;
            match body {
                Body::Position => self.positions(&mut wkb, 1, axes)?,
                Body::Positions => self.path(&mut wkb, axes)?,
                Body::Rings => (0..self.word(&mut wkb)?).try_for_each(|_| self.path(&mut wkb, axes))?,
                Body::Parts => drop(self.word(&mut wkb)?),
            }
        }
        self.headers.push(headers);
        self.word_ends.push(self.words.len() as i64);
        self.position_ends.push(self.ordinates[0].len() as i64);
        Some(())
    }

    fn word(&mut self, wkb: &mut &[u8]) -> Option<u32> {
        let word = u32::from_le_bytes(*wkb.split_off(..4)?.first_chunk()?);
        self.words.push(word.into());
        Some(word)
    }

    fn path(&mut self, wkb: &mut &[u8], axes: usize) -> Option<()> {
        let count = self.word(wkb)?;
        self.positions(wkb, count as usize, axes)
    }

    fn positions(&mut self, wkb: &mut &[u8], count: usize, axes: usize) -> Option<()> {
        let numbers = wkb.split_off(..count * axes * 8)?.as_chunks().0;
        if let ([x, y, ..], 2) = (&mut self.ordinates, axes) {
            // With a length that the compiler knows, this is several times quicker than the loop below.
            x.extend(numbers.as_chunks().0.iter().map(|[x, _]| f64::from_le_bytes(*x)));
            y.extend(numbers.as_chunks().0.iter().map(|[_, y]| f64::from_le_bytes(*y)));
            return Some(());
        }
        for (axis, ordinates) in self.ordinates[..axes].iter_mut().enumerate() {
            ordinates.extend(numbers.chunks_exact(axes).map(|position| f64::from_le_bytes(position[axis])));
        }
        Some(())
    }
}

/// Writes one block's geometries after another, and keeps its buffers.
#[derive(Default)]
pub(super) struct ShapeWriter {
    pieces: Pieces,
    packed: Vec<u8>,
    codes: Vec<u64>,
}

impl ShapeWriter {
    /// Writes nothing, and gives `None`, if the geometries are not all WKB of the same dimensions.
    pub fn write(
        &mut self,
        wkbs: &ByteList,
        boxes: &[Bounds],
        writers: &mut [FloatWriter; 4],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let Self { pieces, packed, codes } = self;
        pieces.clear();
        wkbs.iter().try_for_each(|wkb| pieces.push(wkb))?;
        let scales = [0, 1].map(|axis| writers[axis].choose(&pieces.ordinates[axis]));
        let (mut packed_ends, mut patched, mut start) = (Vec::with_capacity(boxes.len()), [vec![], vec![]], 0);
        for (bounds, end) in boxes.iter().zip(&pieces.position_ends) {
            let positions = std::mem::replace(&mut start, *end as usize)..*end as usize;
            for (axis, scale) in scales.into_iter().enumerate() {
                let (frame, values) = (Frame::new(scale, *bounds, axis), &pieces.ordinates[axis][positions.clone()]);
                codes.clear();
                match scale {
                    Scale::Bits => codes.extend(values.iter().map(|value| frame.distance(Some(to_ordered(*value))))),
                    _ => codes.extend(values.iter().map(|value| frame.distance(scale.exact(*value)))),
                }
                // A code outside the frame has its top bit set, or takes more than the frame's size away.
                if codes.iter().fold(0, |signs, code| signs | code | frame.size.wrapping_sub(*code)) >> 63 != 0 {
                    for (at, code) in positions.clone().zip(codes.iter_mut()).filter(|(_, code)| **code > frame.size) {
                        patched[axis].push(at as i64);
                        *code = 0;
                    }
                }
                pack(codes.iter().copied(), frame.width(), packed);
            }
            packed_ends.push(packed.len() as i64);
        }
        let axes = pieces.axes.unwrap_or(2);
        out.byte(axes as u8);
        for array in [&pieces.headers, &pieces.word_ends, &pieces.position_ends, &packed_ends, &pieces.words] {
            Integers::write(array, out);
        }
        (0..2).for_each(|axis| Conversion::write(scales[axis], &patched[axis], &pieces.ordinates[axis], out));
        (2..axes).for_each(|axis| writers[axis].write(&pieces.ordinates[axis], out));
        out.append(packed);
        Some(())
    }
}

pub(super) struct Shapes<'a> {
    headers: Integers<'a>,
    word_ends: Integers<'a>,
    position_ends: Integers<'a>,
    packed_ends: Integers<'a>,
    words: Integers<'a>,
    conversions: [Conversion<'a>; 2],
    /// Z or M or both.
    further: Vec<Floats<'a>>,
    packed: &'a [u8],
}

/// One axis of one geometry.
struct Axis<'a> {
    scale: Scale,
    base: i64,
    unpacker: BitUnpacker,
    packed: &'a [u8],
}

impl Axis<'_> {
    #[inline(always)]
    fn code(&self, at: usize) -> i64 {
        self.base.wrapping_add(self.unpacker.get(at as u32, self.packed) as i64)
    }

    #[inline(always)]
    fn get(&self, at: usize) -> [u8; 8] {
        self.scale.decode(self.code(at)).to_le_bytes()
    }
}

/// Unpacks x and y a few at a time, into memory that stays in the processor's cache, and interleaves them.
#[inline(always)]
fn write_pairs([x, y]: &[Axis<'_>; 2], start: usize, out: &mut [[[u8; 8]; 2]], decode: impl Fn(Scale, i64) -> f64) {
    let (mut xs, mut ys) = ([0; STEP], [0; STEP]);
    for (start, out) in (start..).step_by(STEP).zip(out.chunks_mut(STEP)) {
        x.unpacker.get_range(start as u32, x.packed, &mut xs[..out.len()]);
        y.unpacker.get_range(start as u32, y.packed, &mut ys[..out.len()]);
        let value = |axis: &Axis<'_>, code: u64| decode(axis.scale, axis.base.wrapping_add(code as i64)).to_le_bytes();
        out.iter_mut()
            .zip(xs.iter().zip(&ys))
            .for_each(|(out, (east, north))| *out = [value(x, *east), value(y, *north)]);
    }
}

impl<'a> Shapes<'a> {
    pub fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let axes = Some(input.byte()?).filter(|axes| (2..=4).contains(axes)).ok_or(Malformed)?;
        let mut next = || Integers::read(input, len);
        let (headers, word_ends, position_ends, packed_ends) = (next()?, next()?, next()?, next()?);
        let (words, positions) = (Integers::read(input, word_ends.end())?, position_ends.end());
        if words.len().max(positions) > MOST_BYTES / 4 {
            return Err(Malformed);
        }
        let conversions = [Conversion::read(input, positions)?, Conversion::read(input, positions)?];
        let further = (2..axes).map(|_| Floats::read(input, positions)).collect::<Result<_>>()?;
        Ok(Self { headers, word_ends, position_ends, packed_ends, words, conversions, further, packed: input.0 })
    }

    /// The length of one geometry's WKB.
    #[inline]
    pub fn length(&self, row: usize) -> Result<usize> {
        let (words, positions) = (self.word_ends.span(row).len(), self.position_ends.span(row).len());
        let counts = [self.headers.get(row) as usize, words, positions];
        if counts.iter().any(|count| *count > MOST_BYTES) {
            return Err(Malformed);
        }
        Ok(counts[0] + words * 4 + positions * 8 * (2 + self.further.len()))
    }

    /// Writes one geometry's WKB into room of its [`Shapes::length`].
    pub fn write(&self, row: usize, bounds: Bounds, mut out: &mut [u8]) -> Result<()> {
        let (mut words, all) = (self.word_ends.span(row), self.position_ends.span(row));
        let mut packed = Input(self.packed.get(self.packed_ends.span(row).start..).ok_or(Malformed)?);
        let mut axis = |axis: usize| {
            let scale = self.conversions[axis].scale;
            let (frame, start) = (Frame::new(scale, bounds, axis), packed.0);
            packed.take(packed_len(all.len(), frame.width()))?;
            Ok(Axis { scale, base: frame.base, unpacker: BitUnpacker::new(frame.width()), packed: start })
        };
        let (axes, mut done) = ([axis(0)?, axis(1)?], 0);
        let mut word = |out: &mut &mut [u8]| {
            let word = self.words.get(words.next().ok_or(Malformed)?) as u32;
            out.split_off_mut(..4).ok_or(Malformed)?.copy_from_slice(&word.to_le_bytes());
            Ok(word)
        };
        let mut positions = |count: u32, out: &mut &mut [u8]| {
            let span = Some(done..done + count as usize).filter(|span| span.end <= all.len()).ok_or(Malformed)?;
            done = span.end;
            let room = out.split_off_mut(..span.len() * 8 * (2 + self.further.len())).ok_or(Malformed)?;
            self.write_positions(&axes, all.start, span, room.as_chunks_mut().0);
            Ok(())
        };
        while let Some(order) = out.split_off_first_mut() {
            *order = LITTLE_ENDIAN;
            match describe(word(&mut out)?).ok_or(Malformed)?.0 {
                Body::Position => positions(1, &mut out)?,
                Body::Positions => positions(word(&mut out)?, &mut out)?,
                Body::Rings => (0..word(&mut out)?).try_for_each(|_| positions(word(&mut out)?, &mut out))?,
                Body::Parts => drop(word(&mut out)?),
            }
        }
        Ok(())
    }

    /// `span` counts from the geometry's first position, which is the block's position number `first`.
    #[inline]
    fn write_positions(&self, axes @ [x, y]: &[Axis<'_>; 2], first: usize, span: Range<usize>, out: &mut [[u8; 8]]) {
        let (stride, start) = (2 + self.further.len(), first + span.start);
        if self.further.is_empty() && matches!((x.scale, y.scale), (Scale::Bits, Scale::Bits)) {
            write_pairs(axes, span.start, out.as_chunks_mut().0, |_, code| from_ordered(code));
        } else if self.further.is_empty() {
            write_pairs(axes, span.start, out.as_chunks_mut().0, Scale::decode);
        } else {
            for (position, at) in out.chunks_exact_mut(stride).zip(span.clone()) {
                let further = self.further.iter().map(|axis| axis.get(first + at).to_le_bytes());
                position
                    .iter_mut()
                    .zip([x.get(at), y.get(at)].into_iter().chain(further))
                    .for_each(|(out, own)| *out = own);
            }
        }
        for (axis, conversion) in self.conversions.iter().enumerate().filter(|(_, own)| own.has_patches()) {
            let patches = conversion.patches_from(start).take_while(|(at, _)| (start..first + span.end).contains(at));
            patches.for_each(|(at, value)| out[(at - start) * stride + axis] = value.to_le_bytes());
        }
    }
}
