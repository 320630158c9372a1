//! The change feed, beside any other workload. One caller at a time follows that workload's collection, from the cursor
//! that the last one left.
//!
//! A change's `before` is read from the store, so each must be the `after` of the change before it: a write that is
//! missed, out of order or invented breaks that chain. In the end the changes must add up to the collection.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use meander_feature::{Id, Position, Records, Value};
use meander_geometry::wkt;
use meander_router::{
    Alteration, ChangeBatch, ChangeCursor, Error, ErrorKind, NewCollection, Router, Start, Watch, Writes,
};

use super::Workload;
use super::features::IDS;
use super::hook::Receiver;
use crate::determinism::{chance, elapsed, millis, random};

const HOUR: Duration = Duration::from_secs(3600);
/// A collection whose features expire, and whose changes may be trimmed before they are read.
const BEACONS: &str = "beacons";

pub struct Feed {
    inner: Box<dyn Workload>,
    follower: Follower,
    /// Until this time the collection keeps no changes.
    start: Duration,
    is_on: Cell<bool>,
    beacons: Option<Follower>,
    hook: Option<Receiver>,
}

/// A feature's record, or nothing.
type State = Option<Vec<u8>>;

struct Follower {
    collection: &'static str,
    may_fall_behind: bool,
    is_busy: Cell<bool>,
    /// Absent until it has a snapshot.
    cursor: Cell<Option<ChangeCursor>>,
    snapshot: RefCell<BTreeMap<i64, Vec<u8>>>,
    changes: RefCell<BTreeMap<i64, Vec<Seen>>>,
}

#[derive(Debug, PartialEq)]
struct Seen {
    version: Position,
    states: [State; 2],
}

impl Feed {
    pub fn beside(inner: Box<dyn Workload>, collection: &'static str) -> Self {
        let start = if chance(0.5) { Duration::ZERO } else { millis(3000..22_000) };
        let beacons = chance(0.3).then(|| Follower::new(BEACONS, chance(0.5)));
        let hook = (start.is_zero() && chance(0.4)).then(Receiver::default);
        Self { inner, follower: Follower::new(collection, false), start, is_on: Cell::new(false), beacons, hook }
    }

    async fn turn_on(&self, router: &Router) -> Result<(), Error> {
        if !self.is_on.get() {
            router.alter(self.follower.collection, Alteration::default().keep_changes(HOUR)).await?;
            self.is_on.set(true);
        }
        Ok(())
    }
}

impl Workload for Feed {
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            self.inner.prepare(router).await;
            if self.start.is_zero() {
                self.turn_on(router).await.unwrap();
            }
            if let Some(hook) = &self.hook {
                hook.add(router, self.follower.collection).await;
            }
            if let Some(beacons) = &self.beacons {
                let mut new = NewCollection::default();
                new.keep_changes = Some(if beacons.may_fall_behind { Duration::from_secs(1) } else { HOUR });
                new.expire_after = Some(Duration::from_secs(2));
                router.create_collection(BEACONS, new).await.unwrap();
            }
        }
        .boxed_local()
    }

    fn call<'a>(&'a self, client: usize, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async move {
            let outcome = match &self.beacons {
                _ if elapsed() >= self.start && !self.follower.is_busy.replace(true) => {
                    let outcome =
                        async { self.turn_on(router).await.map(|()| self.follower.read(router))?.await }.await;
                    self.follower.is_busy.set(false);
                    outcome
                }
                Some(beacons) if chance(0.1) && !beacons.is_busy.replace(true) => {
                    let outcome = beacons.read(router).await;
                    beacons.is_busy.set(false);
                    outcome
                }
                Some(_) if chance(0.15) => signal(router).await,
                _ => return self.inner.call(client, router).await,
            };
            if let Err(error) = outcome {
                super::check_failure(&error);
            }
        }
        .boxed_local()
    }

    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            self.turn_on(router).await.unwrap();
            self.follower.catch_up(router).await.unwrap();
            self.inner.check(router).await;
            self.follower.check(router).await;
            if let Some(beacons) = &self.beacons {
                router.alter(BEACONS, Alteration::default().expire_after(Duration::ZERO)).await.unwrap();
                beacons.check(router).await;
            }
            if let Some(hook) = &self.hook {
                hook.check(router, self.follower.collection).await;
            }
        }
        .boxed_local()
    }
}

async fn signal(router: &Router) -> Result<(), Error> {
    let (mut writes, place) =
        (Writes::default(), wkt::parse(if chance(0.5) { "POINT (1 2)" } else { "POINT (3 4)" }).unwrap().bytes);
    writes.put(random(0..6), &place, [("strength", Value::Integer(random(0..i64::from(i32::MAX))))])?;
    router.write(BEACONS, &writes).await.map(drop)
}

impl Follower {
    fn new(collection: &'static str, may_fall_behind: bool) -> Self {
        let (is_busy, cursor, snapshot, changes) = Default::default();
        Self { collection, may_fall_behind, is_busy, cursor, snapshot, changes }
    }

    /// Each feature as its last write has left it.
    async fn features(&self, router: &Router) -> Result<BTreeMap<i64, Vec<u8>>, Error> {
        let batch = router.get_with_versions(self.collection, &Vec::from_iter((0..IDS).map(Id::Integer))).await?;
        Ok(Records(batch.records()?).map(Result::unwrap).map(|own| (number(&own.id()), own.bytes().to_vec())).collect())
    }

    /// Reads for a while, or up to now and then checks that it has seen all that had happened.
    async fn read(&self, router: &Router) -> Result<(), Error> {
        if chance(0.7) {
            return tokio::time::timeout(millis(300..4000), self.follow(router, false)).await.unwrap_or(Ok(()));
        }
        let (had_cursor, features) = (self.cursor.get().is_some(), self.features(router).await?);
        self.follow(router, true).await?;
        for (id, record) in features.iter().filter(|_| had_cursor && self.cursor.get().is_some()) {
            let (snapshot, changes) = (self.snapshot.borrow(), self.changes.borrow());
            let states = changes.get(id).into_iter().flatten().flat_map(|seen| seen.states.iter().flatten());
            assert!(states.chain(snapshot.get(id)).any(|own| own == record), "a watch until now lacks a write of {id}");
        }
        Ok(())
    }

    async fn follow(&self, router: &Router, until_now: bool) -> Result<(), Error> {
        let follow = async {
            let start = self.cursor.get().map_or(Start::Now, Start::After);
            let mut changes = router.watch(&Watch::new(self.collection).from(start).until_now(until_now)).await?;
            if start == Start::Now {
                let snapshot = self.features(router).await?;
                self.snapshot.replace(snapshot);
                self.changes.take();
            }
            while let Some(batch) = changes.next().await? {
                self.take(&batch);
            }
            Ok::<_, Error>(())
        };
        match follow.await {
            Err(error) if error.kind() == ErrorKind::Conflict && self.may_fall_behind => {
                self.cursor.take();
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn take(&self, batch: &ChangeBatch) {
        let mut all = self.changes.borrow_mut();
        for change in batch.iter().map(Result::unwrap) {
            let (id, logged) = (number(&change.id()), change.logged());
            let states = [&logged.before, &logged.after].map(|own| own.as_ref().map(|record| record.bytes().to_vec()));
            let (seen, earlier) = (Seen { version: logged.version, states }, all.entry(id).or_default());
            tracing::info!(
                "the feed of {} has {} of {id} at {:?}",
                self.collection,
                change.kind().name(),
                seen.version
            );
            if let Some(last) = earlier.last() {
                assert!(last.version < seen.version, "a change of {id} is out of order, or has come twice");
                assert!(last.states[1] == seen.states[0], "a change of {id} does not follow from the one before it");
            }
            earlier.push(seen);
        }
        self.cursor.set(Some(batch.cursor()));
    }

    async fn catch_up(&self, router: &Router) -> Result<(), Error> {
        self.follow(router, true).await?;
        self.follow(router, true).await
    }

    async fn check(&self, router: &Router) {
        self.catch_up(router).await.unwrap();
        let mut rebuilt = self.snapshot.borrow().clone();
        for (id, changes) in self.changes.borrow().iter() {
            match changes.last().and_then(|last| last.states[1].clone()) {
                Some(record) => rebuilt.insert(*id, record),
                None => rebuilt.remove(id),
            };
        }
        let is_same = self.cursor.get().is_none() || rebuilt == self.features(router).await.unwrap();
        assert!(is_same, "the changes of {} do not add up to its features", self.collection);
    }
}

fn number(id: &Id<'_>) -> i64 {
    id.to_string().parse().unwrap()
}
