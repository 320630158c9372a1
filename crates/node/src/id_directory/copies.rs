//! Changing the copies of locked features, wherever they are.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{ClusterError, ClusterErrorKind, CollectionId, Command, KeyPrefix, Map, NodeId, Version};
use meander_feature::{Action, Bounds, Change, Key, Position, Reach};
use meander_geometry::Rect;
use meander_wire::internal::{ApplyRequest, ProposeRequest, TimeSpan, WriteTime};

use super::session::{Session, deliver};
use crate::state::Node;

#[derive(Clone)]
pub(super) struct Put {
    pub place: KeyPrefix,
    pub bounds: Bounds,
    /// As it is stored.
    pub record: Bytes,
}

pub(super) enum Operation {
    Mark,
    Unmark,
    Remove,
    Put(Put),
    PutMarked(Put),
}

/// The position of an id in its session, the place of one of its copies, and what is done there.
pub(super) type CopyChange = (usize, KeyPrefix, Operation);

/// Where the new copy of a feature that keeps its key waits for the commit, since it must not replace the old one yet.
pub(super) fn beside(place: KeyPrefix) -> KeyPrefix {
    KeyPrefix { curve: place.curve ^ 1, ..place }
}

/// Makes the changes, all at once, and gives the greatest time that they were given.
pub(super) async fn apply(
    session: &Session,
    changes: &[CopyChange],
    time: WriteTime,
) -> Result<Position, ClusterError> {
    let table = session.collection.features();
    let keys = &Vec::from_iter(changes.iter().map(|(position, place, _)| session.key(*position, *place)));
    let send = |map: Arc<Map>, primary: NodeId, group: Arc<[usize]>| async move {
        let (mut bytes, mut puts) = (Vec::new(), Vec::new());
        for (key, (_, _, operation)) in group.iter().map(|at| (&keys[*at], &changes[*at])) {
            if let Operation::Put(put) | Operation::PutMarked(put) = operation {
                Change::put(&mut bytes, key.tile, key.curve, put.bounds, &put.record);
                puts.push((key.borrowed(), put));
            }
            match operation {
                Operation::Mark | Operation::PutMarked(_) => Change::at(&mut bytes, Action::Mark, key),
                Operation::Unmark => Change::at(&mut bytes, Action::Unmark, key),
                Operation::Remove => Change::at(&mut bytes, Action::Remove, key),
                Operation::Put(_) => {}
            }
        }
        cover(session, &map, puts).await?;
        deliver(&session.node, &map, primary, ApplyRequest { time, ..session.request(&map, table, bytes)? }).await
    };
    Ok(session.scatter(table, keys, send).await?.into_iter().map(|(_, applied)| applied.time).max().unwrap_or_default())
}

/// Says which keys are marked, in a way that holds on every replica and fences off what is still on its way to them.
pub(super) async fn are_marked(session: &Session, keys: &[Key<'_>]) -> Result<(Vec<bool>, Position), ClusterError> {
    let table = session.collection.features();
    let send = |map: Arc<Map>, primary: NodeId, group: Arc<[usize]>| async move {
        let mut bytes = Vec::new();
        group.iter().for_each(|at| Change::at(&mut bytes, Action::Mark, &keys[*at]));
        deliver(&session.node, &map, primary, ApplyRequest { probe: true, ..session.request(&map, table, bytes)? })
            .await
    };
    let (mut marked, mut time) = (vec![false; keys.len()], Position::default());
    for (group, applied) in session.scatter(table, keys, send).await? {
        group.iter().zip(applied.present).for_each(|(at, is_marked)| marked[*at] = is_marked);
        time = time.max(applied.time);
    }
    Ok((marked, time))
}

/// Ends prepared writes at their commit time, after which any write that this node orders has a later one.
pub(super) async fn commit(session: &Session, changes: &[CopyChange], time: TimeSpan) -> Result<(), ClusterError> {
    if changes.is_empty() {
        return Ok(());
    }
    session.node.map_at(Version(time.latest.version)).await?;
    session.node.clock.observe(time.latest)?;
    apply(session, changes, WriteTime::Committed(time)).await.map(drop)
}

/// Fails as stale if reaches had to be widened to hold these puts, or the coordinator told that they are the first.
pub(super) async fn cover(session: &Session, map: &Map, puts: Vec<(Key<'_>, &Put)>) -> Result<(), ClusterError> {
    let (partitions, mut outside) = (map.table(session.collection.features())?, Vec::new());
    let is_first_write = map.collection(session.collection)?.is_unwritten && !puts.is_empty();
    for (key, put) in puts {
        if !partitions.holding(&key)?.reach.contains(&put.bounds.rect()) {
            outside.push((key, put.bounds.rect()));
        }
    }
    if outside.is_empty() && !is_first_write {
        return Ok(());
    }
    Err(widen(&session.node, map, session.collection, outside).await.map_err(|error| match error.kind {
        // A load has taken the collection's place. Going on under this map would lose the write.
        ClusterErrorKind::Stale(_) if is_first_write => ClusterError::unavailable(error),
        _ => error,
    })?)
}

/// Widens reaches to hold these boxes, and gives the error that has the write routed again under the new map.
pub(super) async fn widen(
    node: &Node,
    map: &Map,
    id: CollectionId,
    outside: Vec<(Key<'_>, Rect)>,
) -> Result<ClusterError, ClusterError> {
    let (collection, partitions) = (map.collection(id)?, map.table(id.features())?);
    let mut added: BTreeMap<usize, (Key<'static>, Vec<Rect>)> = BTreeMap::new();
    for (key, bounds) in outside {
        let (_, rects) =
            added.entry(partitions.position(&key)).or_insert_with(|| (key.clone().into_owned(), Vec::new()));
        if !rects.iter().rev().take(64).any(|rect| rect.contains(&bounds)) {
            rects.push(collection.layout.slack(&partitions.holding(&key)?.range, &key, &bounds));
        }
    }
    let mut boxes = Vec::new();
    for (key, rects) in added.into_values() {
        boxes.extend(Reach::from_iter(rects).boxes().iter().map(|rect| (key.clone(), *rect)));
    }
    let command = Command::Widen { collection: collection.id, boxes };
    let changed = node.cluster.call_leader(&ProposeRequest { cluster: map.cluster, command }).await?;
    node.map_at(changed.version).await?;
    Ok(ClusterError::stale(changed.version))
}
