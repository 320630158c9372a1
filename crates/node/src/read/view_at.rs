//! Finding a table as it was at a read's time.
//!
//! The node's clock is first moved past that time, so a write that it has yet to prepare commits later. One that it has
//! prepared may commit at any time, so the read waits until its marks are gone. Then what is later is undone, in a view
//! of the read's own. With no recent write to the ranges, none of this is any work.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, Collection, Map, ReadContext, Version};
use meander_feature::{Action, Change, Id, Key, KeyRange, Position, RangeSet};
use meander_geometry::Rect;
use meander_query::Selection;
use meander_store::{Mark, View};
use meander_wire::internal::{ReadInfo, ReadScope, TimeSpan};

use super::request::{prepare, read_error};
use crate::state::Node;
use crate::state::undo_log::{Undo, rewind};

/// A mark that lasts longer than this may belong to a write that nobody is seeing through.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often a waiting read looks for a change of the map.
const POLL: Duration = Duration::from_millis(100);
/// The most marks about which the id directory is asked at once: to hurry their writes, and to resolve them.
const HURRIED: usize = 64;
const RESOLVED: usize = 4096;
/// A read that is behind by this many bytes of undo records gets a snapshot.
const FAR_BEHIND: usize = 1 << 20;

/// The table as it is now.
struct Pinned {
    map: Arc<Map>,
    collection: Arc<Collection>,
    view: View,
    stale: bool,
    /// The view has every write up to this time, and perhaps later ones.
    visible: Position,
}

impl Pinned {
    fn served(&self, times: Option<TimeSpan>) -> ReadInfo {
        ReadInfo { fields: self.collection.stamp, stale: self.stale, times }
    }
}

struct Reader<'a> {
    node: &'a Arc<Node>,
    scope: &'a ReadScope,
    /// A feature that meets none of these does not matter.
    boxes: Option<Vec<Rect>>,
}

/// Admits a read, and gives the view that it is to read.
pub async fn pin(
    node: &Arc<Node>,
    scope: &ReadScope,
    selection: &Selection,
) -> Result<(Arc<Collection>, View, ReadInfo), ClusterError> {
    let mut reader = Reader { node, scope, boxes: None };
    let mut pinned = reader.admit().await?;
    if !reader.is_timed(&pinned) {
        let pinned = reader.untimed(pinned).await?;
        return Ok((pinned.collection.clone(), pinned.view.clone(), pinned.served(None)));
    }
    if let Some(view) = scope.time.and_then(|time| node.snapshots.get(scope.table, time, &scope.ranges)) {
        let times = TimeSpan { earliest: reader.position(&pinned), latest: pinned.visible };
        return Ok((pinned.collection.clone(), view, pinned.served(Some(times))));
    }
    let mut horizon = pinned.visible;
    pinned = reader.await_resolution(pinned, horizon, selection).await?;
    let mut position = reader.position(&pinned);
    // A write that has committed meanwhile may have been acknowledged before, at a time from a clock that is ahead.
    if scope.time.is_none() && position > horizon {
        pinned = reader.pin()?;
        horizon = pinned.visible;
        pinned = reader.await_resolution(pinned, horizon, selection).await?;
        position = reader.position(&pinned);
    }
    let (view, times) = match scope.time {
        None if position <= horizon => (pinned.view.clone(), TimeSpan { earliest: position, latest: horizon }),
        None => (reader.rewound(&pinned, horizon).await?.0, TimeSpan::at(horizon)),
        Some(time) => {
            let (view, behind) = reader.rewound(&pinned, time).await?;
            if behind >= FAR_BEHIND && node.snapshots.reserve(scope.table, time) {
                meander_runtime::spawn(take_snapshot(node.clone(), scope.clone(), time));
            }
            (view, TimeSpan { earliest: position, latest: pinned.visible.max(position) })
        }
    };
    Ok((pinned.collection.clone(), view, pinned.served(Some(times))))
}

/// Admits a read that wants only a time: one after every write to its features that has been acknowledged.
pub async fn times(node: &Arc<Node>, scope: &ReadScope, selection: &Selection) -> Result<ReadInfo, ClusterError> {
    let mut reader = Reader { node, scope, boxes: None };
    let pinned = reader.admit().await?;
    if !reader.is_timed(&pinned) {
        return Ok(pinned.served(None));
    }
    let horizon = pinned.visible;
    let earliest = reader.await_resolution(pinned, horizon, selection).await.map(|pinned| reader.position(&pinned))?;
    let pinned = reader.pin()?;
    Ok(pinned.served(Some(TimeSpan { earliest, latest: pinned.visible.max(earliest) })))
}

/// Keeps all that this node leads of the table, as it was at `time`. If that fails, the read goes on by the undo log.
async fn take_snapshot(node: Arc<Node>, scope: ReadScope, time: Position) -> Result<(), ClusterError> {
    let map = node.map();
    let led = map.table(scope.table)?.partitions().iter().filter(|partition| partition.primary() == node.id());
    let ranges = led.map(|partition| partition.range.clone()).collect::<RangeSet>().ranges().to_vec();
    let scope = ReadScope { ranges, seen: ReadContext { confirmed: true, allow_stale: false, ..scope.seen }, ..scope };
    let mut reader = Reader { node: &node, scope: &scope, boxes: None };
    let pinned = reader.admit().await?;
    let horizon = pinned.visible;
    let pinned = reader.await_resolution(pinned, horizon, &Selection::default()).await?;
    let (view, _) = reader.rewound(&pinned, time).await?;
    node.snapshots.fill(scope.table, time, view, scope.ranges);
    Ok(())
}

impl Reader<'_> {
    /// Pins the table once every write up to the read's time can be seen.
    async fn admit(&self) -> Result<Pinned, ClusterError> {
        let (node, ReadScope { seen, ranges, time, .. }) = (self.node, self.scope);
        if ranges.windows(2).any(|pair| pair[0].ends_after(&pair[1].start)) {
            return Err(ClusterError::invalid("a read's ranges must be in order"));
        }
        if !seen.allow_stale || time.is_some() && node.map().is_current(&node.lease_state()) {
            node.map_at(seen.version.max(Version(time.unwrap_or_default().version))).await?;
        }
        let Some(time) = *time else { return self.pin() };
        node.clock.observe_read(time, &node.map())?;
        self.pin_when(|pinned| pinned.stale || pinned.visible >= time).await
    }

    fn pin(&self) -> Result<Pinned, ClusterError> {
        let (node, ReadScope { seen, table, ranges, .. }) = (self.node, self.scope);
        let (map, view, visible) = loop {
            let visible = node.clock.visible(node.applied.borrow().version);
            let (map, view) = node.pin(*table);
            if map.version.0 == visible.version {
                break (map, view, visible);
            }
        };
        let stale = map.admit_read(&node.lease_state(), seen, *table, ranges).map_err(|error| node.explain(error))?;
        if !node.comparisons.are_done() && !stale {
            let partitions = map.table(*table)?;
            let mut read = ranges.iter().flat_map(|range| partitions.meeting(range));
            read.try_for_each(|partition| node.comparisons.admit_read(&map, *table, partition, node.id()))?;
        }
        Ok(Pinned { collection: map.collection(table.collection())?.clone(), map, view, stale, visible })
    }

    /// Looks again after each write, and now and then for a change of the map.
    async fn pin_when(&self, is_ready: impl Fn(&Pinned) -> bool) -> Result<Pinned, ClusterError> {
        loop {
            let written = self.node.clock.written.notified();
            let pinned = self.pin()?;
            if is_ready(&pinned) {
                return Ok(pinned);
            }
            drop(pinned);
            tokio::time::timeout(POLL, written).await.ok();
        }
    }

    /// A read is not if it is stale, of an id directory, or made during an upgrade.
    fn is_timed(&self, pinned: &Pinned) -> bool {
        pinned.map.roster.has_commit_times && !self.scope.table.is_directory() && !pinned.stale
    }

    async fn untimed(&self, mut pinned: Pinned) -> Result<Pinned, ClusterError> {
        // A marked feature may have a second copy elsewhere. Any that is marked after this is being written now.
        let marked: Vec<Id<'static>> = self.marks(&pinned.view).map(|(key, _)| key.id.clone()).collect();
        if marked.is_empty() {
            return Ok(pinned);
        }
        if !pinned.stale {
            self.node.cluster.locate(pinned.collection.id, &marked).await?;
            return self.pin();
        }
        pinned.view = self.without(&pinned, Vec::new(), Position::default()).await?;
        Ok(pinned)
    }

    /// That of the last write to the ranges.
    fn position(&self, pinned: &Pinned) -> Position {
        self.scope.ranges.iter().map(|range| pinned.view.position_of(range)).max().unwrap_or_default()
    }

    /// The marked features that matter.
    fn marks<'v>(&'v self, view: &'v View) -> impl Iterator<Item = (&'v Key<'static>, &'v Mark)> {
        let matters = |mark: &Mark| {
            let boxes = self.boxes.as_ref().filter(|_| mark.bounds.is_box());
            boxes.is_none_or(|boxes| boxes.iter().any(|own| own.meets(&mark.bounds.rect())))
        };
        self.scope.ranges.iter().flat_map(|range| view.marks_in(range)).filter(move |(_, mark)| matters(mark))
    }

    /// Pins the table once the marks that were made up to `horizon` are gone.
    async fn await_resolution(
        &mut self,
        pinned: Pinned,
        horizon: Position,
        selection: &Selection,
    ) -> Result<Pinned, ClusterError> {
        if self.marks(&pinned.view).next().is_none() {
            return Ok(pinned);
        }
        if self.boxes.is_none() {
            self.boxes = prepare(self.node, selection, &pinned.collection).await?.boxes().map(<[Rect]>::to_vec);
        }
        let unresolved = |view: &View, most: usize| -> Vec<Key<'static>> {
            self.marks(view).filter(|(_, mark)| mark.since <= horizon).take(most).map(|(key, _)| key.clone()).collect()
        };
        let ids: Vec<Id<'static>> = unresolved(&pinned.view, HURRIED).into_iter().map(|key| key.id).collect();
        if ids.is_empty() {
            return Ok(pinned);
        }
        let (cluster, collection) = (self.node.cluster.clone(), pinned.collection.id);
        drop(pinned);
        // A write takes its last steps at once when somebody asks for its id.
        meander_runtime::spawn(async move { cluster.locate(collection, &ids).await });
        let resolve = async {
            loop {
                tokio::time::sleep(PATIENCE).await;
                let keys = unresolved(&self.pin()?.view, RESOLVED);
                self.node.cluster.resolve(collection, &keys).await?;
            }
        };
        tokio::select! {
            biased;
            pinned = self.pin_when(|pinned| unresolved(&pinned.view, 1).is_empty()) => pinned,
            failure = resolve => failure,
        }
    }

    /// The view as it was at `time`, and how many bytes of undo records the table has had since.
    async fn rewound(&self, pinned: &Pinned, time: Position) -> Result<(View, usize), ClusterError> {
        let later = self.node.undo_log.after(self.scope.table, time)?;
        let behind = later.iter().map(Undo::bytes).sum();
        Ok((self.without(pinned, later, time).await?, behind))
    }

    /// The view without the writes that `later` undoes, and without the provisional copies that were put after `time`.
    async fn without(&self, pinned: &Pinned, later: Vec<Undo>, time: Position) -> Result<View, ClusterError> {
        let mut changes = Vec::new();
        for (key, _) in
            self.marks(&pinned.view).filter(|(_, mark)| mark.is_provisional == Some(true) && mark.since > time)
        {
            Change::at(&mut changes, Action::Remove, key);
        }
        let view = pinned.view.clone();
        if changes.is_empty() && later.is_empty() {
            return Ok(view);
        }
        let (map, table, ranges) = (pinned.map.clone(), self.scope.table, self.scope.ranges.clone());
        let change = move |node: &Node| {
            rewind(later, &ranges, time, &mut changes)?;
            let first = &ranges.first().cloned().unwrap_or(KeyRange::ALL);
            view.with_changes(&changes).map_err(|error| read_error(node, &map, table, first, error))
        };
        self.node.blocking(change).await
    }
}
