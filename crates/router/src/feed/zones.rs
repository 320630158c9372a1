//! Zone events: a join of each change with a collection of zones, by the feature before it and after it.
//!
//! The zones are kept in memory, once for all the readers in a process. Before changes are judged, the nodes are asked which
//! of the zones' partitions have been written to, and those are read again at one time. So a change is judged by a
//! single state of the zones, which has every edit that was acknowledged before the change was made.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures::{StreamExt, TryStreamExt, stream};
use meander_catalog::{ClusterError, Collection, CollectionId, LoggedChange, humanize};
use meander_feature::{Id, KeyRange, Position, Record, Records};
use meander_geometry::{BoxTree, Predicate, Rect, wkb};
use meander_query::{JoinCondition, JoinTable, Probe, Projection, Selection};
use meander_wire::internal::{CountRequest, ReadScope};
use parking_lot::Mutex;

use crate::join::check_crs;
use crate::read::routing::ReadRouting;
use crate::{Error, ErrorKind, Query, RetryPolicy, Router, ZoneEvent};

/// The most that the ids and geometries of a collection of zones may take.
const MOST_BYTES: usize = 256 << 20;
const PARTITIONS_AT_ONCE: usize = 4;

/// The latest state of a collection of zones. Its lock is held during a refresh.
type Latest = tokio::sync::Mutex<Arc<Zones>>;

/// The zones that a process's readers are using, by the name of their collection.
#[derive(Default)]
pub(crate) struct ZoneCache(Mutex<HashMap<String, Weak<Latest>>>);

#[derive(Default)]
struct Zones {
    collection: CollectionId,
    parts: Vec<Arc<Part>>,
    /// Of the parts' boxes.
    tree: BoxTree,
}

/// The zones of one partition, as they were at a time.
struct Part {
    range: KeyRange,
    time: Position,
    table: JoinTable,
    bounds: Rect,
    bytes: usize,
}

pub(super) struct ZoneIndex {
    router: Router,
    name: String,
    latest: Arc<Latest>,
    zones: Arc<Zones>,
    probe: Probe,
}

pub(super) fn check(zones: &Collection, watched: &Collection) -> Result<(), ClusterError> {
    if zones.id == watched.id {
        return Err(ClusterError::invalid("the zones must be in another collection than the one that is watched"));
    }
    check_crs(watched, zones)
}

impl ZoneIndex {
    pub async fn open(router: &Router, name: &str, watched: &Collection) -> Result<Self, Error> {
        let latest = {
            let mut cache = router.cluster.zones.0.lock();
            cache.retain(|_, own| own.strong_count() > 0);
            let latest = cache.get(name).and_then(Weak::upgrade).unwrap_or_default();
            cache.insert(name.into(), Arc::downgrade(&latest));
            latest
        };
        let mut index =
            Self { router: router.clone(), name: name.into(), latest, zones: Arc::default(), probe: Probe::default() };
        index.refresh(watched).await.map(|()| index)
    }

    /// Takes in every edit of the zones that has been acknowledged.
    pub async fn refresh(&mut self, watched: &Collection) -> Result<(), Error> {
        // On a task of its own, since a reader that is not being read must not keep the lock from the others.
        let (router, name, latest, watched) =
            (self.router.clone(), self.name.clone(), self.latest.clone(), watched.clone());
        let refresh = async move {
            let (mut latest, mut retry_policy) = (latest.lock().await, RetryPolicy::default());
            loop {
                match latest.refreshed(&router, &name, &watched).await {
                    Ok(zones) => *latest = zones,
                    // The zones were replaced meanwhile, or a node could no longer serve their time.
                    Err(error)
                        if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Unavailable)
                            && !retry_policy.is_exhausted(true) =>
                    {
                        retry_policy.pause().await;
                        continue;
                    }
                    Err(error) => return Err(error),
                }
                return Ok(latest.clone());
            }
        };
        self.zones = meander_runtime::spawn(refresh).await.map_err(ClusterError::internal)??;
        Ok(())
    }

    /// The exits, and then the entries.
    pub fn events(&mut self, change: &LoggedChange<'_>) -> Result<Vec<ZoneEvent>, Error> {
        if change.before.as_ref().map(Record::geometry) == change.after.as_ref().map(Record::geometry) {
            return Ok(Vec::new());
        }
        let [before, after] =
            [&change.before, &change.after].map(|own| self.zones.meeting(own.as_ref(), &mut self.probe));
        let (before, after) = (before?, after?);
        let only = |own: &[(usize, usize)], other: &[(usize, usize)], event: fn(Id<'static>) -> ZoneEvent| {
            let left = own.iter().filter(|zone| other.binary_search(zone).is_err());
            Vec::from_iter(left.map(|(part, zone)| event(self.zones.parts[*part].table.ids()[*zone].clone())))
        };
        let mut events = only(&before, &after, ZoneEvent::Exit);
        events.append(&mut only(&after, &before, ZoneEvent::Enter));
        Ok(events)
    }
}

impl Zones {
    /// The part and the number of each zone that a feature intersects, in order.
    fn meeting(&self, record: Option<&Record<'_>>, probe: &mut Probe) -> Result<Vec<(usize, usize)>, ClusterError> {
        let Some(record) = record else { return Ok(Vec::new()) };
        let (mut found, mut failure) = (Vec::new(), None);
        self.tree.any(&wkb::bounds(record.geometry()).map_err(ClusterError::internal)?, |part| {
            match self.parts[part].table.probe(record, probe) {
                Ok(zones) => found.extend(zones.iter().map(|zone| (part, *zone))),
                Err(error) => failure = Some(ClusterError::internal(error)),
            }
            failure.is_some()
        });
        failure.map_or(Ok(found), Err)
    }

    async fn refreshed(
        self: &Arc<Self>,
        router: &Router,
        name: &str,
        watched: &Collection,
    ) -> Result<Arc<Self>, Error> {
        let mut routing = ReadRouting::new(&router.cluster, &Query::new(name)).await?;
        let ask = |address: String, scope: ReadScope| async move {
            let request = CountRequest { only_written: true, ..CountRequest::new(scope, Selection::default()) };
            let answer = router.cluster.peers.call(&address, &request).await?;
            Ok((answer.served, Vec::from_iter(request.scope.ranges.into_iter().zip(answer.written))))
        };
        let mut written = routing.gather(|_, _| true, &Selection::default(), ask).await?.concat();
        written.sort_by(|(a, _), (b, _)| a.start.cmp(&b.start));
        let (collection, time) = (&routing.collection, routing.time.current().unwrap_or_default());
        check(collection, watched)?;

        let (partitions, mut parts) = (routing.map.table(routing.table())?, Vec::new());
        let held = if self.collection == collection.id { &self.parts[..] } else { &[] };
        for (range, written) in written {
            // A new epoch may have brought back an older copy.
            let epoch = partitions.meeting(&range).iter().map(|own| own.epoch.0).max().unwrap_or_default();
            let part = held.get(held.partition_point(|part| part.range.start < range.start));
            let part = part.filter(|part| part.range == range && written <= part.time && epoch <= part.time.version);
            parts.push(part.cloned().ok_or(range));
        }
        if parts.len() == held.len() && parts.iter().all(Result::is_ok) {
            return Ok(self.clone());
        }
        let take = |part: Result<Arc<Part>, KeyRange>| async move {
            match part {
                Ok(part) => Ok(part),
                Err(range) => Part::read(router, collection, range, time).await.map(Arc::new),
            }
        };
        let (mut read, mut bytes) =
            (stream::iter(Vec::from_iter(parts.into_iter().map(take))).buffered(PARTITIONS_AT_ONCE), 0);
        let mut zones = Self { collection: collection.id, ..Self::default() };
        while let Some(part) = read.try_next().await? {
            bytes += part.bytes;
            check_size(collection, bytes)?;
            zones.parts.push(part);
        }
        zones.tree.fill(zones.parts.iter().map(|part| part.bounds));
        Ok(zones.into())
    }
}

impl Part {
    async fn read(router: &Router, collection: &Collection, range: KeyRange, time: Position) -> Result<Self, Error> {
        let query =
            Query::new(&collection.name).projection(Projection { properties: Some(Vec::new()), omit_geometry: false });
        let query = query.keys(collection.id, vec![range.clone()].into()).at(Some(time));
        let (mut features, mut records) = (router.query(&query).await?, Vec::new());
        while let Some(batch) = features.next().await? {
            records.extend_from_slice(batch.records()?);
            check_size(collection, records.len())?;
        }
        let crs = collection.crs.clone();
        let index = move || {
            let zones = Records(&records).collect::<Result<Vec<_>, _>>()?;
            let table = JoinTable::new(JoinCondition::Predicate(Predicate::Intersects), &crs, zones)
                .map_err(ClusterError::internal)?;
            Ok(Self { range, time, bounds: Rect::around(table.boxes().iter().copied()), table, bytes: records.len() })
        };
        meander_runtime::blocking(index).await.map_err(ClusterError::internal)?
    }
}

fn check_size(zones: &Collection, bytes: usize) -> Result<(), ClusterError> {
    if bytes > MOST_BYTES {
        let (name, most) = (&zones.name, humanize::size(MOST_BYTES as u64));
        return Err(ClusterError::invalid(format!("the geometries of {name:?} take over {most}, too much for zones")));
    }
    Ok(())
}
