//! Binary splits at the median centre, on the axis that leaves the halves' areas more alike (Aji, Vo and Wang).
//!
//! An odd number of tiles is split beside the median, so that any number can be had and not only powers of two.

use crate::Item;
use crate::item::{Span, Spot, X, Y};
use crate::tiling::{Split, Splits, Tiling};

pub(super) fn build(items: &[Item], tiles: u32) -> Tiling {
    let mut centres: Vec<Spot> = items.iter().map(|item| item.centre).collect();
    let mut splits = Vec::new();
    split(&mut centres, Span::around(items), tiles, &mut splits);
    Tiling::Splits(Splits(splits))
}

/// Appends the splits of one region, and says how many tiles they make.
fn split(centres: &mut [Spot], region: Span, tiles: u32, splits: &mut Vec<Split>) -> u32 {
    if tiles < 2 || centres.len() < 2 {
        return 1;
    }
    let wanted = (centres.len() * (tiles / 2) as usize / tiles as usize).max(1);
    let unlike = |(axis, at): &(usize, u32)| {
        (f64::from(at.saturating_sub(region.low[*axis])) / region.length(*axis) as f64 - 0.5).abs()
    };
    let medians = [X, Y].map(|axis| Some((axis, median(centres, axis, wanted)?)));
    let Some((axis, at)) = medians.into_iter().flatten().min_by(|a, b| unlike(a).total_cmp(&unlike(b))) else {
        return 1;
    };

    let mut below = 0;
    for next in 0..centres.len() {
        centres.swap(below, next);
        below += usize::from(centres[below][axis] < at);
    }
    let (low, high) = centres.split_at_mut(below);
    let (mut low_region, mut high_region) = (region, region);
    (low_region.high[axis], high_region.low[axis]) = (at - 1, at);
    let own = splits.len();
    splits.push(Split(axis as u8, at, 0));
    let low_tiles = split(low, low_region, tiles / 2, splits);
    splits[own].2 = low_tiles;
    low_tiles + split(high, high_region, tiles - tiles / 2, splits)
}

/// A coordinate with about `wanted` centres below it, and some on each side.
fn median(centres: &mut [Spot], axis: usize, wanted: usize) -> Option<u32> {
    let (low, middle, high) = centres.select_nth_unstable_by_key(wanted, |centre| centre[axis]);
    let at = middle[axis];
    if low.iter().any(|centre| centre[axis] < at) {
        return Some(at);
    }
    high.iter().map(|centre| centre[axis]).filter(|next| *next > at).min()
}
