//! Exact sums of floats by group, in fixed point.
//!
//! Adding a large constant to a float rounds it to a multiple of some unit, and leaves that multiple in the low bits of
//! the result. Doing so twice cuts a float into two integers, with no branch and no conversion, and integers add up
//! exactly. The rare float that is too large or too fine for the two is handed back, to be added the slow way.

use meander_columns::BLOCK_ROWS;

/// The bits in each of the two integers. The other 23 are for the count.
const BITS: i32 = 40;
/// How many times larger than the first floats that were seen, as a power of two, others may be.
const HEADROOM: i32 = 7;

#[derive(Default)]
pub struct FloatSums {
    /// What the high integer counts, once a float has been seen.
    unit: Option<f64>,
    sums: Vec<[i64; 2]>,
    /// How many of each group's rows are not in its sum. Most are, so this takes less counting than the opposite.
    passed_over: Vec<u64>,
}

impl FloatSums {
    pub fn resize(&mut self, groups: usize) {
        self.sums.resize(groups, [0; 2]);
        self.passed_over.resize(groups, 0);
    }

    /// Every row must come either here or to [`FloatSums::pass_over`]. NaNs are left out.
    pub fn add(&mut self, values: &[f64], groups: &[u32], mut hand_back: impl FnMut(usize, f64)) {
        self.unit = self.unit.or_else(|| unit_for(values));
        // With no unit yet, only zeros fit.
        let (unit, limit) = self.unit.map_or((1.0, f64::MIN_POSITIVE), |unit| (unit, unit * power(BITS)));
        let biases = [unit, unit * power(-BITS)].map(|unit| unit * 1.5 * power(52));
        let cut = |value: f64| {
            let high = value + biases[0];
            let rest = value - (high - biases[0]);
            let low = rest + biases[1];
            let count = |sum: f64, bias: f64| sum.to_bits().wrapping_sub(bias.to_bits()) as i64;
            ([count(high, biases[0]), count(low, biases[1])], (value.abs() < limit) & (low - biases[1] == rest))
        };
        let (mut pieces, mut misfits) = ([[0; 2]; BLOCK_ROWS], 0u64);
        for (piece, value) in pieces.iter_mut().zip(values) {
            let fits;
            (*piece, fits) = cut(*value);
            misfits |= u64::from(!fits);
        }
        if misfits != 0 {
            for ((piece, value), group) in
                pieces.iter_mut().zip(values).zip(groups).filter(|((_, own), _)| !cut(**own).1)
            {
                *piece = [0; 2];
                self.passed_over[*group as usize] += 1;
                if !value.is_nan() {
                    hand_back(*group as usize, *value);
                }
            }
        }
        let sums = &mut self.sums[..];
        for (piece, group) in pieces.iter().zip(groups) {
            let sum = &mut sums[*group as usize];
            *sum = [sum[0] + piece[0], sum[1] + piece[1]];
        }
    }

    pub fn pass_over(&mut self, groups: &[u32]) {
        groups.iter().for_each(|group| self.passed_over[*group as usize] += 1);
    }

    /// For a group of so many rows: floats whose exact sum is that of its own, and how many of its own there were.
    pub fn finish(&self, group: usize, rows: u64) -> ([f64; 4], u64) {
        let ([high, low], unit) = (self.sums[group], self.unit.unwrap_or(1.0));
        let halves = |sum: i64, unit: f64| [(sum >> 32 << 32) as f64 * unit, f64::from(sum as u32) * unit];
        let ([a, b], [c, d]) = (halves(high, unit), halves(low, unit * power(-BITS)));
        ([a, b, c, d], rows - self.passed_over[group])
    }
}

fn power(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

/// It is kept far from where floats overflow or lose digits.
fn unit_for(values: &[f64]) -> Option<f64> {
    let greatest = values.iter().filter(|value| value.is_normal()).map(|value| value.abs()).reduce(f64::max)?;
    Some(power(((greatest.to_bits() >> 52) as i32 - 1023).clamp(-800, 800) + 1 + HEADROOM - BITS))
}
