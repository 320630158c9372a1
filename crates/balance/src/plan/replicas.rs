//! Keeps the right copies: rebuilds missing ones, gives up surplus ones, empties drained nodes, makes room on full
//! disks, and spreads over zones.
//!
//! Each function says whether the table has such work to do, begun or not.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use meander_catalog::Reason;

use super::candidate::company;
use super::node_budgets::NodeBudgets;
use super::table_state::{PlannedPartition, TableState};

/// The most copies that one plan gives up.
const RETIREMENTS: usize = 256;

pub(super) fn repair(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>, bounded: bool) -> bool {
    let wanted = table_state.collection.replicas as usize;
    let (mut due, mut awaited, mut homeless) = (false, 0, 0);
    let level = level(budgets, table_state);
    for at in 0..table_state.parts.len() {
        let part = &table_state.parts[at];
        if let Some((_, reason)) = part.task {
            due |= reason == Reason::Repair;
            continue;
        }
        if !budgets.nodes[part.primary()].up {
            continue;
        }
        let kept = part.nodes.iter().filter(|node| !budgets.overdue[**node]).count();
        let may_return =
            |node: &&usize| !budgets.nodes[**node].up && !budgets.overdue[**node] && !budgets.nodes[**node].drained;
        let returned = part.stale.iter().copied().find(|node| budgets.nodes[*node].receives());
        let missing = kept + part.stale.iter().filter(may_return).count() < wanted;
        if let Some(to) = returned.filter(|_| kept < wanted) {
            due = true;
            table_state.begin(budgets, at, budgets.copy(None, to), Reason::Repair);
        } else if missing && place(budgets, table_state, at, None, level, Reason::Repair) {
            due = true;
        } else if let Some(node) = surplus(budgets, table_state, &table_state.parts[at], kept) {
            due = true;
            if !table_state.parts[at].held && (!bounded || budgets.retired.len() < RETIREMENTS) {
                table_state.retire(budgets, at, node);
            }
        } else if missing {
            homeless += 1;
        } else if kept < wanted || table_state.parts[at].nodes.iter().any(|node| !budgets.nodes[*node].up) {
            awaited += 1;
        }
    }
    let reasons = [
        (homeless, "too few copies, and no other node is up and has room"),
        (awaited, "a copy on a node that is down, which is rebuilt elsewhere after replicas.grace"),
    ];
    for (count, reason) in reasons.into_iter().filter(|(count, _)| *count > 0) {
        budgets.notes.push(format!("{} {reason}", some_of(table_state, count)));
    }
    due
}

/// A copy that is no longer worth keeping. `kept` in-sync ones are on nodes that are not overdue.
fn surplus(
    budgets: &NodeBudgets<'_>,
    table_state: &TableState<'_>,
    part: &PlannedPartition,
    kept: usize,
) -> Option<usize> {
    let wanted = table_state.collection.replicas as usize;
    let stale = part.stale.iter().copied().find(|node| kept >= wanted || budgets.nodes[*node].drained);
    if stale.is_some() || kept < wanted || part.nodes.len() <= wanted.max(1) {
        return stale;
    }
    part.nodes.iter().copied().max_by_key(|node| {
        let held = budgets.nodes[*node];
        let fill = (table_state.loads[*node] / held.weight) as u64;
        (budgets.overdue[*node], !held.up, held.drained, budgets.doubles(&part.nodes, None, *node), fill)
    })
}

pub(super) fn drain(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>) -> bool {
    let mut due = table_state.parts.iter().any(|part| matches!(part.task, Some((_, Reason::Drain))));
    let level = level(budgets, table_state);
    for from in 0..budgets.nodes.len() {
        if !budgets.nodes[from].drained {
            continue;
        }
        let mut homeless = 0;
        for at in table_state.holds[from].clone() {
            if budgets.nodes[table_state.parts[at].primary()].up {
                let placed = place(budgets, table_state, at, Some(from), level, Reason::Drain);
                due |= placed;
                homeless += usize::from(!placed);
            }
        }
        if homeless > 0 {
            let (some, name) = (some_of(table_state, homeless), &budgets.nodes[from].name);
            budgets.notes.push(format!("{some} to stay on the drained node {name}: no other node is up and has room"));
        }
    }
    due
}

/// Moves partitions off each node whose disk is nearly full, largest first, to nodes that have room to spare.
pub(super) fn make_room(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>) -> bool {
    let mut due = false;
    for from in budgets.sharing().filter(|node| budgets.rooms[*node].excess > 0).collect::<Vec<_>>() {
        let mut held = table_state.holds[from].clone();
        held.sort_by_key(|at| Reverse(table_state.parts[*at].size.volume));
        for at in held {
            let part = &table_state.parts[at];
            if budgets.rooms[from].excess == 0 || part.size.volume == 0 {
                break;
            }
            let takers = budgets
                .sharing()
                .filter(|to| budgets.has_room(*to, part.size.volume) && part.may_move(budgets, from, *to));
            let emptiest = takers.min_by_key(|to| (table_state.loads[*to] / budgets.nodes[*to].weight) as u64);
            if let Some(to) = emptiest.filter(|_| budgets.nodes[part.primary()].up) {
                due = true;
                table_state.begin(budgets, at, budgets.copy(Some(from), to), Reason::Drain);
            }
        }
    }
    due
}

pub(super) fn spread_over_zones(budgets: &mut NodeBudgets<'_>, table_state: &mut TableState<'_>) -> bool {
    let mut due = table_state.parts.iter().any(|part| matches!(part.task, Some((_, Reason::Zone))));
    let zones: BTreeSet<usize> = budgets.receiving().map(|node| budgets.zones[node]).collect();
    let level = level(budgets, table_state);
    for at in 0..table_state.parts.len() {
        let copies = &table_state.parts[at].nodes;
        let doubled = copies.iter().copied().filter(|node| budgets.doubles(copies, None, *node));
        if let Some(from) = doubled.max_by_key(|node| (table_state.loads[*node] / budgets.nodes[*node].weight) as u64)
            && copies.iter().all(|node| budgets.nodes[*node].shares())
            && zones.iter().any(|zone| copies.iter().all(|node| budgets.zones[*node] != *zone))
        {
            due |= place(budgets, table_state, at, Some(from), level, Reason::Zone);
        }
    }
    due
}

/// The volume for each unit of weight once every copy is on a node that shares.
fn level(budgets: &NodeBudgets<'_>, table_state: &TableState<'_>) -> f64 {
    let weight: f64 = budgets.sharing().map(|node| budgets.nodes[node].weight).sum();
    table_state.volume as f64 * f64::from(table_state.collection.replicas) / weight
}

/// Sends a copy to a zone of its own if there is one. Of the nodes that stay within their share it takes the one that
/// holds least near the partition, and failing those the emptiest. Says whether any node can take it.
fn place(
    budgets: &mut NodeBudgets<'_>,
    table_state: &mut TableState<'_>,
    at: usize,
    from: Option<usize>,
    level: f64,
    why: Reason,
) -> bool {
    let part = &table_state.parts[at];
    let takers = || budgets.receiving().filter(|node| !part.nodes.contains(node));
    if !part.is_idle() || !budgets.is_free(part.primary()) {
        return takers().next().is_some();
    }
    let staying: Vec<usize> = part.nodes.iter().copied().filter(|node| !budgets.overdue[*node]).collect();
    let rank = |node: usize| {
        let fill = (table_state.loads[node] + part.volume()) / budgets.nodes[node].weight;
        // A busy node is passed over only for one that stays within its share.
        let ready = budgets.is_free(node) && fill <= level;
        (
            budgets.doubles(&staying, from, node),
            !budgets.has_room(node, part.size.volume),
            !ready,
            if ready && !table_state.table.is_directory() { company(table_state, at, node) as u64 } else { 0 },
            fill as u64,
            table_state.holds[node].len(),
        )
    };
    let Some(to) = takers().min_by_key(|node| rank(*node)) else { return false };
    table_state.begin(budgets, at, budgets.copy(from, to), why);
    true
}

fn some_of(table_state: &TableState<'_>, count: usize) -> String {
    match count {
        1 => format!("1 partition of {} has", table_state.name()),
        _ => format!("{count} partitions of {} have", table_state.name()),
    }
}
