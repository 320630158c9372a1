//! Floats, as integers. Decimals are scaled by ALP (Afroozeh, Kuffó and Boncz, 2023), and other floats are their own
//! bits in an order that keeps neighbours close. A value that would not come back the same is kept whole, as a patch.

use alp::{ALPFloat, Exponents};
use meander_feature::Malformed;
use meander_feature::encoding::Sink;

use super::{Input, Integers};
use crate::{Mask, Result};

const SAMPLE: usize = 64;
/// A trial takes longer than encoding a block, so its outcome serves for this many. One that fits badly serves fewer.
const BLOCKS_PER_TRIAL: u32 = 64;
const BLOCKS_PER_RETRIAL: u32 = 4;
const PATCH_BITS: usize = 72;
const MOST_EXPONENT: u8 = 18;
const NO_EXPONENT: u8 = 0xff;

/// A float's bits, as an integer that is greater for a greater float.
#[inline]
pub fn to_ordered(value: f64) -> i64 {
    flip(value.to_bits() as i64)
}

#[inline]
pub fn from_ordered(code: i64) -> f64 {
    f64::from_bits(flip(code) as u64)
}

#[inline]
fn flip(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

const SMALL: u64 = 1 << 51;

/// For an integer nearer to zero than [`SMALL`]. Unlike a cast, it compiles to vector instructions on any x86-64.
#[inline]
fn small_to_float(number: i64) -> f64 {
    const BIAS: f64 = (3 * SMALL) as f64;
    f64::from_bits(BIAS.to_bits().wrapping_add_signed(number)) - BIAS
}

/// How floats become integers. A greater float never becomes a lesser integer.
#[derive(Clone, Copy, Default)]
pub(super) enum Scale {
    #[default]
    Bits,
    Decimal(Exponents),
}

impl Scale {
    #[inline]
    pub fn encode(self, value: f64) -> i64 {
        match self {
            Self::Bits => to_ordered(value),
            Self::Decimal(exponents) => alp::encode_single_unchecked(value, exponents),
        }
    }

    /// `None` if the value would not come back the same.
    #[inline]
    pub fn exact(self, value: f64) -> Option<i64> {
        Some(self.encode(value)).filter(|code| self.decode(*code).to_bits() == value.to_bits())
    }

    #[inline]
    pub fn decode(self, code: i64) -> f64 {
        match self {
            Self::Bits => from_ordered(code),
            Self::Decimal(exponents) => alp::decode_single(code, exponents),
        }
    }

    fn bits_for(self, values: &[f64]) -> usize {
        let codes = || values.iter().filter_map(|value| self.exact(*value));
        let spread = codes().max().zip(codes().min()).map_or(0, |(greatest, least)| greatest.abs_diff(least));
        let width = (u64::BITS - spread.leading_zeros()) as usize;
        values.len() * width + (values.len() - codes().count()) * PATCH_BITS
    }
}

/// What turns one array's integers back into floats.
#[derive(Clone, Copy)]
pub(super) struct Conversion<'a> {
    pub scale: Scale,
    /// Ascending.
    positions: Integers<'a>,
    patches: &'a [[u8; 8]],
}

impl<'a> Conversion<'a> {
    /// `patched` lists the positions of those `values` that are kept whole.
    pub fn write(scale: Scale, patched: &[i64], values: &[f64], out: &mut Vec<u8>) {
        match scale {
            Scale::Bits => out.push(NO_EXPONENT),
            Scale::Decimal(Exponents { e, f }) => out.extend([e, f]),
        }
        out.varint(patched.len() as u64);
        Integers::write(patched, out);
        patched.iter().for_each(|at| out.extend(values[*at as usize].to_le_bytes()));
    }

    #[inline]
    pub fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let scale = match input.byte()? {
            NO_EXPONENT => Scale::Bits,
            e => match input.byte()? {
                f if e.max(f) <= MOST_EXPONENT => Scale::Decimal(Exponents { e, f }),
                _ => return Err(Malformed),
            },
        };
        let count = input.count(len)?;
        Ok(Self { scale, positions: Integers::read(input, count)?, patches: input.take(count * 8)?.as_chunks().0 })
    }

    #[inline]
    pub fn has_patches(&self) -> bool {
        !self.patches.is_empty()
    }

    /// The patches from position `start` on, each with its position.
    #[inline]
    pub fn patches_from(&self, start: usize) -> impl Iterator<Item = (usize, f64)> {
        let first = if start == 0 { 0 } else { self.positions.partition_point(|at| (at as usize) < start) };
        (first..self.patches.len()).map(|at| (self.positions.get(at) as usize, f64::from_le_bytes(self.patches[at])))
    }
}

/// Writes one column of block after block, and remembers how it is best scaled.
#[derive(Default)]
pub struct FloatWriter {
    scale: Scale,
    /// How many blocks have been written since the last trial, if there has been one.
    age: Option<u32>,
}

impl FloatWriter {
    pub(super) fn choose(&mut self, values: &[f64]) -> Scale {
        let sample = || values.iter().copied().step_by(values.len().div_ceil(SAMPLE).max(1));
        let misses = |scale: Scale| sample().filter(|value| scale.exact(*value).is_none()).count();
        let (size, mut missed) = (sample().len(), misses(self.scale));
        self.age = self.age.map(|age| age + 1);
        if self.age.is_none_or(|age| age >= BLOCKS_PER_TRIAL || age >= BLOCKS_PER_RETRIAL && missed * 16 > size) {
            let sample: Vec<f64> = sample().collect();
            let decimal = Scale::Decimal(alp::find_best_exponents(&sample));
            self.scale = if decimal.bits_for(&sample) <= Scale::Bits.bits_for(&sample) { decimal } else { Scale::Bits };
            (self.age, missed) = (Some(0), misses(self.scale));
        }
        if missed * 2 > size { Scale::Bits } else { self.scale }
    }

    pub fn write(&mut self, values: &[f64], out: &mut Vec<u8>) {
        let (scale, mut patched) = (self.choose(values), Vec::new());
        // In a patch's place stands a value that widens nothing.
        let filler = values.iter().find_map(|value| scale.exact(*value)).unwrap_or(0);
        let encode = |(at, value): (usize, &f64)| {
            scale.exact(*value).unwrap_or_else(|| {
                patched.push(at as i64);
                filler
            })
        };
        let codes: Vec<i64> = values.iter().enumerate().map(encode).collect();
        Conversion::write(scale, &patched, values, out);
        Integers::write(&codes, out);
    }
}

#[derive(Clone, Copy)]
pub struct Floats<'a> {
    conversion: Conversion<'a>,
    codes: Integers<'a>,
}

impl<'a> Floats<'a> {
    #[inline]
    pub fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        Ok(Self { conversion: Conversion::read(input, len)?, codes: Integers::read(input, len)? })
    }

    #[inline]
    pub fn get(&self, at: usize) -> f64 {
        match self.conversion.patches_from(at).next() {
            Some((patched, value)) if patched == at => value,
            _ => self.conversion.scale.decode(self.codes.get(at)),
        }
    }

    pub fn gather(&self, positions: &Mask) -> Vec<f64> {
        // Each scale gets a loop of its own, with no branch in it.
        let mut values = match self.conversion.scale {
            Scale::Bits => self.codes.gather_with(positions, from_ordered),
            Scale::Decimal(Exponents { e, f }) if self.codes.magnitude() < SMALL => {
                let (up, down) = (f64::F10[usize::from(f)], f64::IF10[usize::from(e)]);
                self.codes.gather_with(positions, move |code| small_to_float(code) * up * down)
            }
            Scale::Decimal(exponents) => {
                self.codes.gather_with(positions, move |code| alp::decode_single(code, exponents))
            }
        };
        for (at, value) in self.conversion.patches_from(0).filter(|(at, _)| positions.contains(*at)) {
            values[positions.rank(at)] = value;
        }
        values
    }
}
