//! Appends of files beside ordinary writes to the same ids. The loader has threads and temporary files, so this makes its
//! calls itself.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use futures::future::LocalBoxFuture;
use futures::{FutureExt, stream};
use meander_catalog::{
    ClusterError, CollectionSpec, DirectoryEntry, KeyPrefix, Map, NodeId, PartitionInfo, PlacedPartition, Size, TableId,
};
use meander_feature::{Bounds, Change, Id, Record, Value};
use meander_geometry::{Rect, wkt};
use meander_router::{Error, NewCollection, Query, Router, Writes};
use meander_wire::internal::{AbandonLoadRequest, OpenLoadRequest, OpenLoadResponse, PublishRequest, UploadRequest};

use super::features::{near, seen};
use super::history::{History, Point, Scope};
use super::{Workload, give_up_by_chance};
use crate::determinism::{chance, random};

const COLLECTION: &str = "appended";
const FIRST_IDS: i64 = 24;
/// An append takes ids from here on, and so do the writes that race with it.
const RACE: i64 = 6;

pub struct Appends {
    others: Box<dyn Workload>,
    history: RefCell<History>,
    next_id: Cell<i64>,
    is_appending: Cell<bool>,
}

impl Appends {
    pub fn beside(others: Box<dyn Workload>) -> Self {
        Self { others, history: RefCell::default(), next_id: Cell::new(FIRST_IDS), is_appending: Cell::new(false) }
    }

    fn begin(&self, client: usize, points: &[(i64, Point)]) -> usize {
        let mut history = self.history.borrow_mut();
        points.iter().for_each(|(id, _)| history.add_absent(*id));
        history.begin_write(client, &Vec::from_iter(points.iter().map(|(id, point)| (*id, Some(*point)))))
    }

    async fn put(&self, client: usize, router: &Router, ids: std::ops::Range<i64>) -> Result<(), Error> {
        let points = Vec::from_iter(ids.map(|id| (id, near([0.0; 2], 5.0))));
        let (number, mut writes) = (self.begin(client, &points), Writes::default());
        for (id, point) in points {
            writes.put(id, &geometry(point), ["write", "padding"].into_iter().zip(values(number)))?;
        }
        let outcome = router.write(COLLECTION, &writes).await.map(drop);
        self.history.borrow_mut().end_write(number, &outcome);
        outcome
    }

    /// One that fails may commit at any later time, so it counts as a client of its own.
    async fn append(&self, router: &Router) -> Result<(), Error> {
        let first = self.next_id.get();
        let points = Vec::from_iter((first..first + RACE).map(|id| (id, near([0.0; 2], 20.0))));
        let number = self.begin(1000 + first as usize, &points);
        let outcome = append(router, &points, number).await.map_err(Error::from);
        self.history.borrow_mut().end_write(number, &outcome);
        self.next_id.set(first + RACE);
        outcome
    }

    async fn read(&self, router: &Router) -> Result<usize, Error> {
        let scope = Scope::Window(Rect::WORLD);
        let began = self.history.borrow_mut().begin_read(&scope);
        let (mut features, mut found) = (router.query(&Query::new(COLLECTION).window(Rect::WORLD)).await?, Vec::new());
        while let Some(batch) = features.next().await? {
            found.extend(seen(&batch));
        }
        self.history.borrow().check_read(began, &scope, &found);
        Ok(found.len())
    }
}

impl Workload for Appends {
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            self.others.prepare(router).await;
            let mut collection = NewCollection::default();
            collection.partition_bytes = Some(4 << 10);
            router.create_collection(COLLECTION, collection).await.unwrap();
            self.put(usize::MAX, router, 0..FIRST_IDS).await.unwrap();
        }
        .boxed_local()
    }

    fn call<'a>(&'a self, client: usize, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async move {
            let id = if chance(0.3) { self.next_id.get() + random(0..RACE) } else { random(0..self.next_id.get()) };
            let outcome = match random(0..10) {
                0..2 if client != 0 && !self.is_appending.replace(true) => {
                    // It has many reasons to be refused, and the checks are of what it leaves.
                    self.append(router).await.ok();
                    return self.is_appending.set(false);
                }
                2..4 if client != 0 => self.put(client, router, id..id + 1).await,
                4..6 => give_up_by_chance(0.7, self.read(router)).await.map(drop),
                _ => return self.others.call(client, router).await,
            };
            if let Err(error) = outcome {
                super::check_failure(&error);
            }
        }
        .boxed_local()
    }

    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            let ids = Vec::from_iter((0..self.next_id.get() + RACE).map(Id::Integer));
            let by_id = router.get(COLLECTION, &ids).await.unwrap().len();
            assert_eq!(by_id, self.read(router).await.unwrap(), "get and query differ at rest");
            self.others.check(router).await;
        }
        .boxed_local()
    }
}

fn geometry([x, y]: Point) -> Vec<u8> {
    wkt::parse(&format!("POINT ({x} {y})")).unwrap().bytes.to_vec()
}

fn values(write: usize) -> [Value<'static>; 2] {
    [Value::Integer(write as i64), Value::Text("x".repeat(400).into())]
}

async fn append(router: &Router, points: &[(i64, Point)], number: usize) -> Result<(), ClusterError> {
    let cluster = router.cluster();
    let (_, held) = cluster.collection(COLLECTION).await?;
    let draft = CollectionSpec::new(COLLECTION, held.crs.clone(), held.layout.clone());
    let OpenLoadResponse { collection: staged, version } =
        cluster.call_leader(&OpenLoadRequest { draft, append_to: Some(held.id) }).await?;
    let [mut features, mut entries] = [(); 2].map(|()| Vec::new());
    for (id, point @ [x, y]) in points.iter().map(|(id, point)| (Id::Integer(*id), *point)) {
        let ((tile, curve), [mut record, mut put, mut entry]) =
            (held.layout.place(&Rect::point(x, y)), Default::default());
        Record::encode(&mut record, &id, &geometry(point), &Vec::from_iter((0..).zip(values(number))));
        Change::put(&mut put, tile, curve, Bounds::around(&Rect::point(x, y)), &record);
        DirectoryEntry::Settled(Some(KeyPrefix { tile, curve })).write(&mut entry, &id);
        features.push(put);
        entries.push(entry);
    }
    let commit = async {
        let map = cluster.map_at(version).await?;
        let features = upload(router, &map, held.id.features(), staged.features(), features).await?;
        let entries = upload(router, &map, held.id.directory(), staged.directory(), entries).await?;
        cluster.call_leader(&PublishRequest::append(held.id, staged, features, entries)).await.map(drop)
    };
    let outcome = commit.await;
    // A loader that dies leaves this to the lease.
    if outcome.is_err() && chance(0.8) {
        cluster.call_leader(&AbandonLoadRequest { collection: staged }).await.ok();
    }
    outcome
}

async fn upload(
    router: &Router,
    map: &Map,
    table: TableId,
    staged: TableId,
    puts: Vec<Vec<u8>>,
) -> Result<Vec<PlacedPartition>, ClusterError> {
    let puts: BTreeMap<_, _> =
        puts.iter().map(|put| Change::read(put).unwrap()).map(|put| (put.entry.key(), put)).collect();
    let (mut placed, mut uploads) = (Vec::new(), Vec::new());
    for partition in map.table(table)?.partitions() {
        let own = Vec::from_iter(puts.iter().filter(|(key, _)| partition.range.contains(key)).map(|(_, put)| put));
        let volume = own.iter().map(|put| put.entry.record.bytes().len() as u64).sum();
        let (range, size) = (partition.range.clone(), Size { features: own.len() as u64, volume });
        let changes = Vec::from_iter(own.iter().map(|put| put.bytes)).concat().into();
        uploads.push(UploadRequest {
            version: map.version,
            table: staged,
            range: Some(range.clone()),
            indexed: Vec::new(),
            changes,
        });
        let reach = own.iter().map(|put| put.entry.bounds.rect()).collect();
        placed.push(PlacedPartition { piece: PartitionInfo { range, reach, size }, nodes: partition.nodes.clone() });
    }
    for node in placed.iter().flat_map(|own| own.nodes.clone()).collect::<BTreeSet<NodeId>>() {
        let own = uploads.iter().zip(&placed).filter(|(_, placed)| placed.nodes.contains(&node));
        let own = Vec::from_iter(own.map(|(upload, _)| upload.clone()));
        router.cluster().peers.send(&map.node(node)?.address, stream::iter(own)).await?;
    }
    Ok(placed)
}
