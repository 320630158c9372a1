//! Exact sums of floats by group, in fixed point.
//!
//! Adding a large constant to a float rounds it to a multiple of some unit, and leaves that multiple in the low bits of
//! the result. Doing so twice cuts a float into two integers, with no branch and no conversion, and integers add up
//! exactly. The rare float that is too large or too fine for the two is handed back, to be added the slow way.

/// The bits in each of the two integers. The other 23 are for the count.
const BITS: i32 = 40;
/// How many times larger than the first floats that were seen, as a power of two, others may be.
const HEADROOM: i32 = 7;

#[derive(Default)]
pub struct FloatSums {
    /// What the high integer counts, once a float has been seen.
    unit: Option<f64>,
    sums: Vec<Sum>,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    pieces: [i64; 2],
    /// How many of the group's rows are in the pieces, and how many are not.
    added: u64,
    passed_over: u64,
}

impl FloatSums {
    pub fn resize(&mut self, groups: usize) {
        self.sums.resize(groups, Sum::default());
    }

    /// Every row must come either here or to [`FloatSums::pass_over`]. NaNs are left out.
    pub fn add(&mut self, values: &[f64], groups: &[u32], mut hand_back: impl FnMut(usize, f64)) {
        self.unit = self.unit.or_else(|| unit_for(values));
        // With no unit yet, only zeros fit.
        let (unit, limit) = self.unit.map_or((1.0, f64::MIN_POSITIVE), |unit| (unit, unit * power(BITS)));
        let biases = [unit, unit * power(-BITS)].map(|unit| unit * 1.5 * power(52));
        let rest = |value: f64| value - (value + biases[0] - biases[0]);
        let add = |sum: &mut Sum, value: f64| {
            let count = |value: f64, bias: f64| (value + bias).to_bits().wrapping_sub(bias.to_bits()) as i64;
            sum.pieces = [sum.pieces[0] + count(value, biases[0]), sum.pieces[1] + count(rest(value), biases[1])];
            sum.added += 1;
        };
        // From this size on, a float's last bit is not finer than the low integer's.
        let coarse = unit * power(52 - BITS);
        let is_plain = |value: f64| (value.abs() < limit) & ((value.abs() >= coarse) | (value == 0.0));
        let (sums, rows) = (&mut self.sums[..], values.iter().zip(groups));
        if values.iter().fold(true, |all, value| all & is_plain(*value)) {
            return rows.for_each(|(value, group)| add(&mut sums[*group as usize], *value));
        }
        for (&value, &group) in rows {
            let sum = &mut sums[group as usize];
            if value.abs() < limit && rest(value) + biases[1] - biases[1] == rest(value) {
                add(sum, value);
            } else {
                sum.passed_over += 1;
                if !value.is_nan() {
                    hand_back(group as usize, value);
                }
            }
        }
    }

    pub fn pass_over(&mut self, groups: &[u32]) {
        groups.iter().for_each(|group| self.sums[*group as usize].passed_over += 1);
    }

    /// Each group's number of rows.
    pub fn counts(&self) -> Vec<u64> {
        self.sums.iter().map(|sum| sum.added + sum.passed_over).collect()
    }

    /// Floats whose exact sum is that of a group's own, and how many of its own there were.
    pub fn finish(&self, group: usize) -> ([f64; 4], u64) {
        let (Sum { pieces: [high, low], added, .. }, unit) = (self.sums[group], self.unit.unwrap_or(1.0));
        let halves = |sum: i64, unit: f64| [(sum >> 32 << 32) as f64 * unit, f64::from(sum as u32) * unit];
        let ([a, b], [c, d]) = (halves(high, unit), halves(low, unit * power(-BITS)));
        ([a, b, c, d], added)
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
