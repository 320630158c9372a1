//! A set of rows of one page.

use std::ops::{BitAnd, BitOr, Range, Sub};

/// Rows of a block.
pub type Mask = RowSet<{ crate::BLOCK_ROWS / 64 }>;

/// A bit for each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowSet<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Default for RowSet<WORDS> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<const WORDS: usize> RowSet<WORDS> {
    pub const EMPTY: Self = Self([0; WORDS]);
    /// Every row is below this.
    pub const CAPACITY: usize = WORDS * 64;

    #[inline]
    pub fn span(rows: Range<usize>) -> Self {
        Self::below(rows.end) - Self::below(rows.start)
    }

    /// The first so many rows.
    #[inline]
    pub fn below(end: usize) -> Self {
        let mut words = [0; WORDS];
        let whole = (end / 64).min(WORDS);
        words.iter_mut().enumerate().for_each(|(at, word)| *word = if at < whole { u64::MAX } else { 0 });
        if let Some(word) = words.get_mut(whole) {
            *word = (1 << (end % 64)) - 1;
        }
        Self(words)
    }

    #[inline]
    pub fn only(row: usize) -> Self {
        let mut mask = Self::EMPTY;
        mask.insert(row);
        mask
    }

    /// The positions at which `flags` is true. With flags that come from slices, this compiles to vector instructions.
    #[inline(always)]
    pub fn of(flags: impl Iterator<Item = bool>) -> Self {
        let (mut bytes, mut mask) = ([[0u8; 64]; WORDS], Self::EMPTY);
        let count = flags.size_hint().1.unwrap_or(Self::CAPACITY);
        bytes.as_flattened_mut().iter_mut().zip(flags).for_each(|(byte, flag)| *byte = flag.into());
        // The product gathers the low bit of each of eight bytes into the top byte.
        let gather = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        for (word, bytes) in mask.0.iter_mut().zip(&bytes).take(count.div_ceil(64)) {
            *word = bytes.as_chunks().0.iter().rev().fold(0, |word, eight| word << 8 | gather(eight));
        }
        mask
    }

    /// The same rows in a set of another capacity, as far as they fit.
    #[inline]
    pub fn resize<const OTHER: usize>(&self) -> RowSet<OTHER> {
        RowSet(std::array::from_fn(|at| self.0.get(at).copied().unwrap_or(0)))
    }

    /// From a bit for each of `rows` rows.
    pub(crate) fn from_bytes(bytes: &[u8], rows: usize) -> Self {
        let mut mask = Self::EMPTY;
        for (at, byte) in bytes.iter().enumerate().take(WORDS * 8) {
            mask.0[at / 8] |= u64::from(*byte) << (at % 8 * 8);
        }
        mask & Self::below(rows)
    }

    pub(crate) fn write(&self, rows: usize, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|word| word.to_le_bytes()).take(rows.div_ceil(8)));
    }

    #[inline]
    pub fn insert(&mut self, row: usize) {
        self.0[row / 64] |= 1 << (row % 64);
    }

    #[inline]
    pub fn remove(&mut self, row: usize) {
        self.0[row / 64] &= !(1 << (row % 64));
    }

    #[inline]
    pub fn contains(&self, row: usize) -> bool {
        self.0.get(row / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |all, word| all | word) == 0
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| ones(*word)).sum()
    }

    /// How many of its rows come before `row`.
    #[inline]
    pub fn rank(&self, row: usize) -> usize {
        let before: usize = self.0.iter().take(row / 64).map(|word| ones(*word)).sum();
        before + self.0.get(row / 64).map_or(0, |word| ones(word & ((1 << (row % 64)) - 1)))
    }

    #[inline]
    pub fn first(&self) -> Option<usize> {
        let at = self.0.iter().position(|word| *word != 0)?;
        Some(at * 64 + self.0[at].trailing_zeros() as usize)
    }

    #[inline]
    pub fn last(&self) -> Option<usize> {
        let at = self.0.iter().rposition(|word| *word != 0)?;
        Some(at * 64 + self.0[at].ilog2() as usize)
    }

    /// Its rows, if there is no gap among them.
    #[inline]
    pub fn as_span(&self) -> Option<Range<usize>> {
        Some(self.first()?..self.last()? + 1).filter(|span| span.len() == self.len())
    }

    /// Its first so many rows.
    pub fn take(&self, count: usize) -> Self {
        if count >= self.len() { *self } else { self.iter().take(count).collect() }
    }

    /// Where its rows stand among those of `all`, which has each of them.
    #[inline]
    pub fn positions_in(&self, all: &Self) -> Self {
        match all.as_span() {
            Some(span) if span.start == 0 => *self,
            _ if self == all => Self::below(all.len()),
            _ => self.iter().map(|row| all.rank(row)).collect(),
        }
    }

    /// Those of its rows that stand at `positions`: the inverse of [`RowSet::positions_in`].
    #[inline]
    pub fn select(&self, positions: &Self) -> Self {
        match self.as_span() {
            _ if positions.is_empty() => Self::EMPTY,
            Some(span) if span.start == 0 => *positions & *self,
            _ => self.iter().enumerate().filter(|(at, _)| positions.contains(*at)).map(|(_, row)| row).collect(),
        }
    }

    /// In order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        let (mut at, mut word) = (0, self.0[0]);
        std::iter::from_fn(move || {
            while word == 0 {
                at += 1;
                word = *self.0.get(at)?;
            }
            let row = at * 64 + word.trailing_zeros() as usize;
            word &= word - 1;
            Some(row)
        })
    }

    #[inline]
    fn combine(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| combine(self.0[at], other.0[at])))
    }
}

/// Most words are empty or full, and the baseline x86-64 has no instruction to count bits.
#[inline]
fn ones(word: u64) -> usize {
    match word {
        0 => 0,
        u64::MAX => 64,
        _ => word.count_ones() as usize,
    }
}

impl<const WORDS: usize> FromIterator<usize> for RowSet<WORDS> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(rows: I) -> Self {
        let mut mask = Self::EMPTY;
        rows.into_iter().for_each(|row| mask.insert(row));
        mask
    }
}

impl<const WORDS: usize> BitAnd for RowSet<WORDS> {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl<const WORDS: usize> BitOr for RowSet<WORDS> {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl<const WORDS: usize> Sub for RowSet<WORDS> {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}
