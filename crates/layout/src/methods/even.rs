//! Cutting a line of weighted ranks into even parts, which most partitioners come down to.

/// Where each of at most `parts` parts starts, but the first. No part is empty, and equal ranks stay together.
pub(crate) fn even_starts(ranked: Vec<(u64, u64)>, parts: u32) -> Vec<u64> {
    let line = in_line(ranked);
    let mut left: u64 = line.iter().map(|(_, weight)| weight).sum();
    let (mut starts, mut held) = (Vec::new(), 0);
    for (at, pair) in line.windows(2).enumerate() {
        let open = u64::from(parts).saturating_sub(starts.len() as u64);
        held += pair[0].1;
        let ranks_run_short = ((line.len() - at - 1) as u64) < open;
        if open > 1 && ((2 * held + pair[1].1) * open > 2 * left || ranks_run_short) {
            starts.push(edge(pair[0].0, pair[1].0));
            left -= std::mem::take(&mut held);
        }
    }
    starts
}

/// Each rank once and in order, with the sum of its weights.
pub(super) fn in_line(mut ranked: Vec<(u64, u64)>) -> Vec<(u64, u64)> {
    ranked.sort_unstable_by_key(|(rank, _)| *rank);
    ranked.dedup_by(|(rank, weight), (kept, sum)| {
        *sum += if rank == kept { *weight } else { 0 };
        rank == kept
    });
    ranked
}

/// The roundest rank after `before` and up to `after`. On a curve, that is the edge of the coarsest cell between them.
pub(super) fn edge(before: u64, after: u64) -> u64 {
    (before ^ after).checked_ilog2().map_or(after, |bit| after >> bit << bit)
}
