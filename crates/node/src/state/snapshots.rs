//! Tables as they were at the times of long reads. A read that asks this node again and again, as a join or an export in
//! order does, then depends neither on the undo log nor on how much has been written since it began.

use std::time::Duration;

use meander_catalog::TableId;
use meander_feature::{KeyRange, Position};
use meander_runtime::Instant;
use meander_store::View;
use parking_lot::Mutex;

/// Each keeps files from being freed, so they are few and go soon after their last use.
const MOST: usize = 16;
const IDLE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Snapshots(Mutex<Vec<Snapshot>>);

struct Snapshot {
    table: TableId,
    time: Position,
    /// With the ranges in which it holds, in order. Absent while it is being made, or if that failed.
    view: Option<(View, Vec<KeyRange>)>,
    used: Instant,
}

impl Snapshots {
    pub fn get(&self, table: TableId, time: Position, ranges: &[KeyRange]) -> Option<View> {
        let mut all = self.0.lock();
        let snapshot = all.iter_mut().find(|own| (own.table, own.time) == (table, time))?;
        let (view, held) = snapshot.view.as_ref()?;
        let is_held = |range: &KeyRange| {
            held.get(held.partition_point(|own| !own.ends_after(&range.start))).is_some_and(|own| own.covers(range))
        };
        snapshot.used = Instant::now();
        ranges.iter().all(is_held).then(|| view.clone())
    }

    /// Says whether the caller is to make this one.
    pub fn reserve(&self, table: TableId, time: Position) -> bool {
        let mut all = self.0.lock();
        let is_wanted = all.len() < MOST && all.iter().all(|own| (own.table, own.time) != (table, time));
        all.extend(is_wanted.then(|| Snapshot { table, time, view: None, used: Instant::now() }));
        is_wanted
    }

    pub fn fill(&self, table: TableId, time: Position, view: View, ranges: Vec<KeyRange>) {
        if let Some(snapshot) = self.0.lock().iter_mut().find(|own| (own.table, own.time) == (table, time)) {
            snapshot.view = Some((view, ranges));
        }
    }

    pub fn trim(&self) {
        self.0.lock().retain(|snapshot| snapshot.used.elapsed() < IDLE);
    }
}
