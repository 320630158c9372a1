//! The record of every write, and the check of each read against it.
//!
//! A read may show a feature as any write left it, unless an acknowledged write had surely replaced that one before the
//! read began. So a lost write, a stale answer and a feature that was never written all fail. So does a feature that
//! shows twice, or not at all though every state that it may be in matches.
//!
//! A write that failed may take effect at any later time, but never after a later write by the same client.

use std::collections::{BTreeMap, BTreeSet};

use meander_geometry::Rect;
use meander_router::Error;

pub type Point = [f64; 2];
/// Counts the beginnings and ends of calls, on all clients together.
type Moment = u64;

#[derive(Debug)]
pub enum Scope {
    Ids(BTreeSet<i64>),
    Window(Rect),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seen {
    pub id: i64,
    pub write: usize,
    pub point: Point,
}

struct Write {
    client: usize,
    began: Moment,
    ended: Option<Moment>,
    is_acknowledged: bool,
}

impl Write {
    /// Whether this write took effect after `earlier`, and was acknowledged before `moment`.
    fn had_replaced(&self, earlier: &Self, moment: Moment) -> bool {
        self.is_acknowledged
            && self.ended.is_some_and(|ended| ended < moment)
            && earlier.ended.is_some_and(|ended| ended < self.began)
            && (earlier.is_acknowledged || earlier.client == self.client)
    }
}

/// A write's number, and where it put one feature. `None` is a delete.
type State = (usize, Option<Point>);

#[derive(Default)]
pub struct History {
    now: Moment,
    writes: Vec<Write>,
    /// Every id's first write is acknowledged before any read begins.
    states: BTreeMap<i64, Vec<State>>,
    /// Where the acknowledged puts went, in order.
    acknowledged_points: Vec<Point>,
}

impl History {
    pub fn begin_write(&mut self, client: usize, changes: &[(i64, Option<Point>)]) -> usize {
        let (number, began) = (self.writes.len(), self.tick());
        tracing::info!("write {number} begins: {changes:?}");
        self.writes.push(Write { client, began, ended: None, is_acknowledged: false });
        changes.iter().for_each(|(id, point)| self.states.entry(*id).or_default().push((number, *point)));
        number
    }

    /// Notes that an id which has had no write has no feature, as if it had been deleted before anything else.
    pub fn add_absent(&mut self, id: i64) {
        if !self.states.contains_key(&id) {
            self.states.insert(id, vec![(self.writes.len(), None)]);
            self.writes.push(Write { client: usize::MAX, began: 0, ended: Some(0), is_acknowledged: true });
        }
    }

    pub fn end_write(&mut self, number: usize, outcome: &Result<(), Error>) {
        (self.writes[number].ended, self.writes[number].is_acknowledged) = (Some(self.tick()), outcome.is_ok());
        match outcome {
            Ok(()) => tracing::info!("write {number} is acknowledged"),
            Err(error) => return tracing::info!("write {number} fails: {error}"),
        }
        let own = self.states.values().flatten().filter(|(write, _)| *write == number);
        self.acknowledged_points.extend(own.filter_map(|(_, point)| *point));
    }

    /// Of the last `count` acknowledged puts, the point that is farthest from the origin.
    pub fn farthest_of_latest(&self, count: usize) -> Point {
        let latest = self.acknowledged_points.iter().rev().take(count).copied();
        latest.max_by(|[a, b], [c, d]| a.hypot(*b).total_cmp(&c.hypot(*d))).unwrap_or_default()
    }

    pub fn last_point_of(&self, id: i64) -> Option<Point> {
        self.states.get(&id)?.last()?.1
    }

    pub fn begin_read(&mut self, scope: &Scope) -> Moment {
        let began = self.tick();
        tracing::info!("read {began} begins: {scope:?}");
        began
    }

    /// Checks a read that ends now.
    pub fn check_read(&self, began: Moment, scope: &Scope, found: &[Seen]) {
        tracing::info!("read {began} finds {:?}", Vec::from_iter(found.iter().map(|seen| (seen.id, seen.write))));
        assert!(found.iter().all(|seen| self.states.contains_key(&seen.id)), "read {began} finds an unknown id");
        for id in self.states.keys().copied() {
            let possible = self.possible_states(id, began);
            let is_asked = |point: Option<Point>| match scope {
                Scope::Ids(ids) => ids.contains(&id) && point.is_some(),
                Scope::Window(window) => point.is_some_and(|[x, y]| window.meets(&Rect::point(x, y))),
            };
            let shown: Vec<State> =
                found.iter().filter(|seen| seen.id == id).map(|seen| (seen.write, Some(seen.point))).collect();
            let is_right = shown.iter().all(|state| possible.contains(state) && is_asked(state.1))
                && match shown.len() {
                    0 => possible.iter().any(|(_, point)| !is_asked(*point)),
                    1 => true,
                    _ => false,
                };
            assert!(
                is_right,
                "read {began} of {scope:?} shows id {id} as {shown:?}, but it can only be one of {possible:?}"
            );
        }
    }

    /// What a read that began at `moment` may find of an id.
    fn possible_states(&self, id: i64, moment: Moment) -> Vec<State> {
        let states = &self.states[&id];
        let is_replaced = |earlier: usize| {
            states.iter().rev().any(|(later, _)| self.writes[*later].had_replaced(&self.writes[earlier], moment))
        };
        states.iter().copied().filter(|(write, _)| !is_replaced(*write)).collect()
    }

    fn tick(&mut self) -> Moment {
        self.now += 1;
        self.now
    }
}
