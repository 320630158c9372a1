//! Which of the partitions that could move does: the one least likely to be read together with its new neighbours.

use meander_catalog::Rule;

use super::node_budgets::NodeBudgets;
use super::table_state::TableState;
use crate::proximity;

/// Sizes within this share of the best one tie with it. Otherwise proximity would never get to choose.
const TIE: f64 = 0.25;
/// A partition is compared with this many of a node's, those nearest to it in key order.
const NEIGHBOURS: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub at: usize,
    pub cost: f64,
}

/// All of `positions` in a table of ordinary size, and an evenly spaced few in a vast one, which keeps planning linear.
pub(super) fn sample<'a>(
    table_state: &TableState<'_>,
    positions: &'a [usize],
) -> impl Iterator<Item = usize> + use<'a> {
    let most = ((1 << 19) / table_state.parts.len().max(1)).max(8);
    positions.iter().copied().step_by(positions.len().div_ceil(most).max(1))
}

/// The best of the candidates that are nearest in volume to `need`.
pub(super) fn choose(
    budgets: &NodeBudgets<'_>,
    table_state: &TableState<'_>,
    candidates: &[usize],
    need: f64,
    (from, to): (usize, usize),
) -> Option<Candidate> {
    let miss = |at: usize| (table_state.parts[at].volume() - need).abs();
    let nearest = candidates.iter().copied().min_by(|a, b| miss(*a).total_cmp(&miss(*b)))?;
    let ties =
        candidates.iter().copied().filter(|at| miss(*at) <= miss(nearest) + TIE * table_state.parts[nearest].volume());
    let cost = |at: usize| match budgets.settings.rule {
        _ if table_state.table.is_directory() => miss(at) / need.max(1.0),
        Rule::Classic => {
            let near = neighbours(table_state, at, to).iter();
            near.map(|other| proximity(&table_state.parts[at].rect, &table_state.parts[*other].rect, 1.0))
                .fold(0.0, f64::max)
        }
        Rule::Spread => company(table_state, at, to) - company(table_state, at, from),
    };
    ties.map(|at| Candidate { at, cost: cost(at) }).min_by(|a, b| a.cost.total_cmp(&b.cost))
}

/// The volume on a node that a query reads besides a partition, on average over all queries.
pub(super) fn company(table_state: &TableState<'_>, at: usize, node: usize) -> f64 {
    let others =
        neighbours(table_state, at, node).iter().filter(|other| **other != at).map(|other| &table_state.parts[*other]);
    others
        .map(|other| other.volume() * proximity(&table_state.parts[at].rect, &other.rect, table_state.query_side))
        .sum()
}

fn neighbours<'a>(table_state: &'a TableState<'_>, at: usize, node: usize) -> &'a [usize] {
    let held = &table_state.holds[node];
    let start = held.partition_point(|other| *other < at).saturating_sub(NEIGHBOURS / 2);
    let end = (start + NEIGHBOURS).min(held.len());
    &held[end.saturating_sub(NEIGHBOURS)..end]
}
