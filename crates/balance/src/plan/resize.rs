//! Splits partitions that have grown, and merges ones that have shrunk.
//!
//! A merge never makes more than a third of the narrowest band that balancing aims for, and a split for balance makes
//! parts of at least half of it. So neither undoes the other. What is often read is not merged either.

use std::ops::Range;

use meander_catalog::{CollectionState, Reason, TaskKind};

use super::node_budgets::NodeBudgets;
use super::table_state::{PlannedPartition, TableState};
use crate::partition_size::target_size;

/// The most parts that one split makes.
pub(super) const MOST_PARTS: f64 = 64.0;

fn target(budgets: &NodeBudgets<'_>, table_state: &TableState<'_>) -> f64 {
    target_size(
        table_state.volume,
        budgets.sharing().count(),
        table_state.collection.replicas,
        table_state.collection.partition_bytes,
        table_state.table.is_directory(),
    )
}

/// Says whether any partition is too large. One that must wait for its split is held, so that it is not moved whole.
pub(super) fn split(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>) -> bool {
    let target = target(budgets, table_state);
    let mut due = false;
    for at in 0..table_state.parts.len() {
        let part = &table_state.parts[at];
        if part.volume() > 1.5 * target && part.can_split() && budgets.nodes[part.primary()].up {
            let parts = (part.volume() / target - 0.25).ceil().min(MOST_PARTS).min(part.size.features as f64) as u32;
            table_state.parts[at].held |= !table_state.begin(budgets, at, TaskKind::Split { parts }, Reason::Size);
            due = true;
        }
    }
    due
}

/// Says whether any partitions are to be merged. Each run of them gathers on the nodes of its largest.
pub(super) fn merge(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>) -> bool {
    // A partition that has gone back to an older copy must stay apart until its ids have been settled, and one with
    // a change log for good.
    let has_log = table_state.table.is_directory() && table_state.collection.log_since.is_some();
    let stay_apart = has_log || table_state.collection.stage == CollectionState::Indexing;
    let runs = if stay_apart { Vec::new() } else { runs(budgets, table_state) };
    for run in &runs {
        let Some(largest) = table_state.parts[run.clone()].iter().rev().max_by_key(|part| part.size.volume) else {
            continue;
        };
        let home = largest.nodes.clone();
        for at in run.clone() {
            let is_home = |part: &PlannedPartition| {
                part.primary() == home[0] && part.nodes.iter().all(|node| home.contains(node))
            };
            if !table_state.parts[at].is_idle() {
                continue;
            }
            if at + 1 < run.end && table_state.parts[at..at + 2].iter().all(is_home) {
                table_state.begin(budgets, at, TaskKind::Merge, Reason::Size);
            } else if let Some(work) = towards(budgets, &table_state.parts[at].nodes, &home) {
                table_state.begin(budgets, at, work, Reason::Size);
            }
        }
    }
    !runs.is_empty()
}

/// The stretches of neighbours that are each to become one partition. Merging within one changes none of them, so a
/// partition is never sent one way and then another.
fn runs(budgets: &NodeBudgets<'_>, table_state: &TableState<'_>) -> Vec<Range<usize>> {
    let least_share = table_state.fair(budgets).into_iter().filter(|fair| *fair > 0.0).reduce(f64::min).unwrap_or(0.0);
    let limit = (target(budgets, table_state) / 2.0)
        .min(budgets.target_band(least_share, budgets.floor(table_state.table)) / 3.0);
    let is_sound = |part: &PlannedPartition| {
        part.nodes.len() == table_state.collection.replicas as usize
            && part.stale.is_empty()
            && !(part.warm && part.size.volume > 0)
            && part.left.iter().all(|(_, reason)| !matches!(reason, Reason::Skew | Reason::Zone | Reason::Heat))
            && part.nodes.iter().all(|node| budgets.has_room(*node, 0))
    };
    // A directory takes writes on every node from its first id on.
    let least_count = if table_state.table.is_directory() { budgets.sharing().count() } else { 1 };
    let mut spare = table_state.parts.len().saturating_sub(least_count);
    let mut runs = Vec::new();
    let (mut start, mut sum) = (0, f64::INFINITY);
    for (at, part) in table_state.parts.iter().enumerate() {
        let volume = if is_sound(part) { part.volume() } else { f64::INFINITY };
        if spare > 0 && sum + volume < limit && part.home == table_state.parts[start].home {
            (sum, spare) = (sum + volume, spare - 1);
        } else {
            runs.extend((at - start > 1).then_some(start..at));
            (start, sum) = (at, volume);
        }
    }
    runs.extend((table_state.parts.len() - start > 1).then_some(start..table_state.parts.len()));
    runs
}

/// The next task that brings `copies` nearer to being `home`, with the same primary.
pub(super) fn towards(budgets: &NodeBudgets<'_>, copies: &[usize], home: &[usize]) -> Option<TaskKind> {
    let leaving = copies.iter().copied().filter(|node| !home.contains(node));
    let moves = leaving.flat_map(|from| home.iter().filter(|to| !copies.contains(to)).map(move |to| (from, *to)));
    match moves.min_by_key(|(from, to)| !budgets.may_move(copies, *from, *to)) {
        Some((from, to)) => Some(budgets.copy(Some(from), to)),
        None => (copies[0] != home[0]).then(|| TaskKind::Promote { to: budgets.nodes[home[0]].id }),
    }
}
