//! Integers, by frame of reference and bit-packing: each is its distance from the least, in as many bits as the
//! greatest distance needs. Low bits that are zero in every distance are left out.

use std::ops::Range;

use meander_feature::Malformed;
use meander_feature::encoding::{Sink, unzigzag, zigzag};
use tantivy_bitpacker::{BitPacker, BitUnpacker, compute_num_bits};

use super::Input;
use crate::{Mask, Result};

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    base: i64,
    shift: u8,
    unpacker: BitUnpacker,
    /// It runs on past the array, since unpacking is quickest where eight bytes can be read.
    data: &'a [u8],
    len: usize,
}

impl<'a> Integers<'a> {
    pub fn write(values: &[i64], out: &mut Vec<u8>) {
        let first = values.first().copied().unwrap_or(0);
        let (least, greatest, differing) = values.iter().fold((first, first, 0), |(least, greatest, bits), value| {
            (least.min(*value), greatest.max(*value), bits | (value ^ first))
        });
        let shift = differing.trailing_zeros() % 64;
        let width = compute_num_bits(greatest.abs_diff(least) >> shift);
        out.push(width);
        out.extend((width > 0).then_some(shift as u8));
        out.varint(zigzag(least));
        pack(values.iter().map(|value| value.abs_diff(least) >> shift), width, out);
    }

    #[inline]
    pub fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let width = input.byte()?;
        let shift = if width > 0 { input.byte()? } else { 0 };
        if !matches!(width, 0..=56 | 64) || shift >= 64 || u32::try_from(len).is_err() {
            return Err(Malformed);
        }
        let (base, data) = (unzigzag(input.varint()?), input.0);
        input.take(packed_len(len, width))?;
        Ok(Self { base, shift, unpacker: BitUnpacker::new(width), data, len })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// No value is farther from zero than this.
    #[inline]
    pub(super) fn magnitude(&self) -> u64 {
        let bits = u32::from(self.unpacker.bit_width() + self.shift);
        self.base.unsigned_abs().saturating_add(1u64.checked_shl(bits).unwrap_or(u64::MAX))
    }

    /// The value, if they are all the same.
    #[inline]
    pub(super) fn constant(&self) -> Option<i64> {
        (self.unpacker.bit_width() == 0).then_some(self.base)
    }

    /// Beyond the end, it gives the least value.
    #[inline]
    pub fn get(&self, at: usize) -> i64 {
        self.decode(if at < self.len { self.unpacker.get(at as u32, self.data) } else { 0 })
    }

    /// For an array of where things end: where the one at `at` starts and ends.
    #[inline]
    pub(super) fn span(&self, at: usize) -> Range<usize> {
        at.checked_sub(1).map_or(0, |before| self.get(before) as usize)..self.get(at) as usize
    }

    /// For an array of where things end: where the last one does.
    #[inline]
    pub(super) fn end(&self) -> usize {
        self.len.checked_sub(1).map_or(0, |last| self.get(last) as usize)
    }

    pub fn to_vec(&self) -> Vec<i64> {
        self.range(0..self.len, |value| value)
    }

    /// The values at some positions.
    pub fn gather(&self, positions: &Mask) -> Vec<i64> {
        self.gather_with(positions, |value| value)
    }

    #[inline]
    pub(super) fn gather_with<T>(&self, positions: &Mask, convert: impl Fn(i64) -> T) -> Vec<T> {
        if let Some(span) = positions.as_span().filter(|span| span.end <= self.len) {
            return self.range(span, convert);
        }
        let mut values = Vec::with_capacity(positions.len());
        positions.iter().for_each(|at| values.push(convert(self.get(at))));
        values
    }

    #[inline]
    fn range<T>(&self, span: Range<usize>, convert: impl Fn(i64) -> T) -> Vec<T> {
        let mut codes = vec![0; span.len()];
        self.unpacker.get_range(span.start as u32, self.data, &mut codes);
        // Copies, so that the compiler knows that writing a value does not change them.
        let (base, shift) = (self.base, self.shift);
        codes.into_iter().map(move |code| convert(base.wrapping_add((code << shift) as i64))).collect()
    }

    /// The first position whose value is not `early`, in an array in which the early ones come first.
    #[inline]
    pub fn partition_point(&self, early: impl Fn(i64) -> bool) -> usize {
        let mut span = 0..self.len;
        while !span.is_empty() {
            let middle = span.start.midpoint(span.end);
            if early(self.get(middle)) { span.start = middle + 1 } else { span.end = middle }
        }
        span.start
    }

    #[inline]
    fn decode(&self, code: u64) -> i64 {
        self.base.wrapping_add((code << self.shift) as i64)
    }
}

#[inline]
pub(super) fn packed_len(count: usize, width: u8) -> usize {
    (count * usize::from(width)).div_ceil(8)
}

#[inline]
pub(super) fn pack(codes: impl Iterator<Item = u64>, width: u8, out: &mut Vec<u8>) {
    if width > 0 {
        // Writing to a vector cannot fail.
        let mut packer = BitPacker::new();
        codes.for_each(|code| _ = packer.write(code, width, out));
        _ = packer.close(out);
    }
}
