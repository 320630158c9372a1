//! The planner: from the catalog and the volumes to the tasks that should begin.
//!
//! It remembers nothing between calls but `Catalog::balancing`. Nodes are given work in this order: repair, drain,
//! zones, size, skew, primaries. A table's skew is left until its copies are right and its merges are done, since
//! those change what is fair.

mod aims;
mod choice;
mod copies;
mod crew;
mod even;
mod primaries;
mod resize;
mod sheet;

use std::collections::BTreeSet;

use meander_catalog::{Catalog, Command, NodeId, PartitionId, Reason, TableId, Work};

use self::crew::Crew;
use self::even::Evener;
use self::sheet::Sheet;
use crate::Volumes;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// What to propose now, in this order. One may be refused if the map has changed since.
    pub commands: Vec<Command>,
    /// Whether any task is running, or anything is left to do.
    pub due: bool,
    /// Why a skew cannot be improved, or why copies are missing.
    pub notes: Vec<String>,
}

/// One task that the planner would begin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub table: TableId,
    /// For a partition that an earlier step is yet to make, the one that it is made from.
    pub partition: PartitionId,
    pub work: Work,
    pub reason: Reason,
    pub bytes: u64,
    /// The table's skew afterwards, or the cluster's if the step is for the sake of that.
    pub skew_after: f64,
}

/// What to do now. `overdue` nodes have been down for longer than the grace time, and partitions to `avoid` are left
/// alone although their work stays due.
pub fn plan(catalog: &Catalog, volumes: &Volumes, overdue: &BTreeSet<NodeId>, avoid: &BTreeSet<PartitionId>) -> Plan {
    let settings = catalog.map.settings();
    let crew = Crew::new(&catalog.map, overdue, settings.concurrency);
    let mut planner = Planner::new(catalog, crew, volumes, avoid);
    let due = planner.round(settings.enabled || catalog.running, true);
    let Planner { crew, balancing, .. } = planner;
    let running = catalog.running && due;
    let changed = balancing != catalog.balancing || running != catalog.running;
    let mut commands = Vec::from_iter(changed.then_some(Command::Balancing { tables: balancing, running }));
    commands.extend(crew.retired.into_iter().map(|(table, partition, node)| Command::Retire {
        table,
        partition,
        node,
    }));
    let begin = |Step { table, partition, work, reason, .. }| Command::Begin { table, partition, work, reason };
    commands.extend(crew.steps.into_iter().map(begin));
    Plan { commands, due, notes: crew.notes }
}

/// Every task that is yet to begin if the data stays still and the balancer is on, supposing that splits come out even.
pub fn preview(catalog: &Catalog, volumes: &Volumes, overdue: &BTreeSet<NodeId>) -> Vec<Step> {
    let mut planner = Planner::new(catalog, Crew::new(&catalog.map, overdue, u32::MAX), volumes, &BTreeSet::new());
    loop {
        planner.sheets = planner.sheets.into_iter().map(|sheet| sheet.finished(&planner.crew)).collect();
        let done = |crew: &Crew<'_>| crew.steps.len() + crew.retired.len();
        let before = done(&planner.crew);
        planner.round(true, false);
        if done(&planner.crew) == before {
            return planner.crew.steps;
        }
    }
}

struct Planner<'a> {
    crew: Crew<'a>,
    sheets: Vec<Sheet<'a>>,
    balancing: BTreeSet<TableId>,
}

impl<'a> Planner<'a> {
    fn new(catalog: &'a Catalog, mut crew: Crew<'a>, volumes: &Volumes, avoid: &BTreeSet<PartitionId>) -> Self {
        let sheets = catalog.map.tables.iter().filter_map(|(id, table)| {
            let collection = catalog.map.collections.get(&id.collection())?;
            Some(Sheet::new(&mut crew, (*id, table), collection, volumes, avoid))
        });
        let sheets = sheets.collect();
        Self { crew, sheets, balancing: catalog.balancing.clone() }
    }

    /// Begins all that can begin now, and says whether anything is running or due.
    fn round(&mut self, on: bool, bounded: bool) -> bool {
        let mut unsettled = vec![false; self.sheets.len()];
        self.each(&mut unsettled, |crew, sheet, _| copies::repair(crew, sheet, bounded));
        self.each(&mut unsettled, |crew, sheet, _| copies::drain(crew, sheet));
        let mut due = vec![false; self.sheets.len()];
        if on {
            self.each(&mut unsettled, |crew, sheet, _| copies::spread_over_zones(crew, sheet));
            self.each(&mut due, |crew, sheet, _| resize::split(crew, sheet));
            self.each(&mut unsettled, |crew, sheet, unsettled| !unsettled && resize::merge(crew, sheet));
            self.even_tables(&mut unsettled);
            self.even_cluster(&mut unsettled);
            self.each(&mut unsettled, |crew, sheet, unsettled| !unsettled && primaries::even_primaries(crew, sheet));
        }
        self.explain(on, &unsettled);
        let running = self.sheets.iter().flat_map(|sheet| &sheet.parts).any(|part| part.task.is_some());
        running || unsettled.contains(&true) || due.contains(&true)
    }

    /// Runs a stage on every table, and raises the flags of those that it has work for.
    fn each(&mut self, flags: &mut [bool], stage: impl Fn(&mut Crew<'a>, &mut Sheet<'a>, bool) -> bool) {
        for (sheet, flag) in self.sheets.iter_mut().zip(flags) {
            *flag |= stage(&mut self.crew, sheet, *flag);
        }
    }

    /// Whether a table is under the floor wherever it lies, so that only the cluster's skew can move it.
    fn is_small(&self, sheet: &Sheet<'_>) -> bool {
        !sheet.table.is_directory() && sheet.volume < self.crew.settings.floor
    }

    fn even_tables(&mut self, unsettled: &mut [bool]) {
        for (at, unsettled) in unsettled.iter_mut().enumerate() {
            if *unsettled || self.is_small(&self.sheets[at]) {
                continue;
            }
            let (crew, sheet) = (&mut self.crew, &mut self.sheets[at]);
            if self.balancing.remove(&sheet.table) || is_skewed(crew, sheet) {
                let aims = aims::aims(crew, sheet);
                *unsettled = Evener { crew, sheet, aims, may_split: true }.run() || sheet.is_evening();
                self.balancing.extend(unsettled.then_some(sheet.table));
            }
        }
    }

    /// Moves small collections to even out the sum of all collections, once each of the others is even.
    fn even_cluster(&mut self, unsettled: &mut [bool]) {
        let features = || (0..self.sheets.len()).filter(|at| !self.sheets[*at].table.is_directory());
        let (small, large): (Vec<usize>, Vec<usize>) = features().partition(|at| self.is_small(&self.sheets[*at]));
        let Some(first) = small.first().map(|at| &self.sheets[*at]) else { return };
        if features().any(|at| unsettled[at]) {
            return;
        }
        let parts = small.iter().flat_map(|at| self.sheets[*at].parts.iter().cloned()).collect();
        let mut pool = Sheet::of(&self.crew, first.table, first.collection, parts);
        for at in large {
            pool.loads.iter_mut().zip(&self.sheets[at].loads).for_each(|(sum, load)| *sum += load);
        }
        let started = small.iter().filter(|at| self.balancing.remove(&self.sheets[**at].table)).count() > 0;
        if !started && !is_skewed(&self.crew, &pool) {
            return;
        }
        let aims = pool.fair(&self.crew);
        if (Evener { crew: &mut self.crew, sheet: &mut pool, aims, may_split: false }).run() || pool.is_evening() {
            self.balancing.insert(pool.table);
            let mut parts = pool.parts.into_iter();
            for at in small {
                unsettled[at] = true;
                let sheet = &mut self.sheets[at];
                (0..sheet.parts.len()).zip(&mut parts).for_each(|(at, part)| sheet.edit(at, |old| *old = part));
            }
        }
    }

    fn explain(&mut self, on: bool, unsettled: &[bool]) {
        for (sheet, _) in self.sheets.iter().zip(unsettled).filter(|(_, unsettled)| !**unsettled) {
            let skew = sheet.skew(&self.crew);
            if skew >= self.crew.settings.threshold && !sheet.table.is_directory() {
                let why = match !on && is_skewed(&self.crew, sheet) {
                    true => "the balancer is off".into(),
                    false => aims::obstacle(&self.crew, sheet),
                };
                self.crew.notes.push(format!("the skew of {} stays at {skew:.2}: {why}", sheet.name()));
            }
        }
    }
}

/// Whether a node is far enough from its fair share for balancing to start.
fn is_skewed(crew: &Crew<'_>, sheet: &Sheet<'_>) -> bool {
    let fair = sheet.fair(crew);
    crew.sharing().any(|node| (sheet.loads[node] - fair[node]).abs() >= crew.band(fair[node], crew.settings.threshold))
}
