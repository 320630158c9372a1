//! Puts, deletes, gets and windows on a few points, so that calls often meet on one id. An index comes and goes
//! meanwhile, and no read may show it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use meander_feature::{Id, Value};
use meander_geometry::{Crs, Rect, wkb, wkt};
use meander_router::{Batch, Error, ErrorKind, NewCollection, Query, Router, Writes};

use super::history::{History, Point, Scope, Seen};
use super::{Workload, give_up_by_chance};
use crate::determinism::{chance, choose, random};

pub const COLLECTION: &str = "points";
const INDEXED: &str = "write";
pub const IDS: i64 = 48;
/// With these bytes in each feature, and partitions as small as they can be, there are several that split and merge.
const PADDING: std::ops::Range<usize> = 100..900;
const PARTITION_BYTES: u64 = 4 << 10;
/// Stands for the operator's router among the clients.
const OPERATOR: usize = usize::MAX;

pub struct Features {
    history: RefCell<History>,
    /// On the plane there is always room beyond the partitions' reaches, so writes keep widening them.
    is_planar: bool,
    /// How far from the crowd the last outlier could go.
    radius: Cell<f64>,
}

impl Default for Features {
    fn default() -> Self {
        Self { history: RefCell::default(), is_planar: chance(0.6), radius: Cell::new(85.0) }
    }
}

impl Workload for Features {
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            let mut collection = NewCollection::default();
            collection.partition_bytes = Some(PARTITION_BYTES);
            if self.is_planar {
                (collection.crs, collection.extent) = (Some(Crs::planar()), Some(around([0.0; 2], 5.0)));
            }
            router.create_collection(COLLECTION, collection).await.unwrap();
            self.write(OPERATOR, router, (0..IDS).map(|id| (id, Some(near([0.0; 2], 5.0)))).collect()).await.unwrap();
        }
        .boxed_local()
    }

    fn call<'a>(&'a self, client: usize, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async move {
            let ids: BTreeSet<i64> = (0..random(1..4)).map(|_| random(0..IDS)).collect();
            let latest = self.history.borrow().farthest_of_latest(*choose(&[1, 8]));
            // The first client only reads, and never waits long. So it goes on asking whichever nodes it can reach.
            let (first_kind, impatience) = if client == 0 { (4, 1.0) } else { (0, 0.7) };
            let outcome = match random(first_kind..10) {
                0..4 => self.write(client, router, ids.into_iter().map(|id| (id, self.next_point(id))).collect()).await,
                4..6 => give_up_by_chance(impatience, self.get(router, ids)).await.map(drop),
                // Where a write has just gone is where an old map or an old replica shows.
                6..8 => give_up_by_chance(impatience, self.query(router, around(latest, 0.01))).await.map(drop),
                8 => {
                    give_up_by_chance(impatience, self.query(router, around(near([0.0; 2], 5.0), 4.0))).await.map(drop)
                }
                _ if client != 0 && chance(0.15) => give_up_by_chance(impatience, change_index(router)).await,
                _ => give_up_by_chance(impatience, self.query(router, self.everywhere())).await.map(drop),
            };
            if let Err(error) = outcome {
                super::check_failure(&error);
            }
        }
        .boxed_local()
    }

    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            let by_id = self.get(router, (0..IDS).collect()).await.unwrap();
            assert_eq!(by_id, self.query(router, self.everywhere()).await.unwrap(), "get and query differ at rest");
            assert_eq!(router.count(&Query::new(COLLECTION)).await.unwrap().features, by_id.len() as u64);
            router.start_index(COLLECTION, INDEXED, false).await.unwrap();
            router.await_index(COLLECTION, INDEXED, |_| {}).await.unwrap();
            for write in by_id.iter().map(|seen| seen.write).take(8) {
                let query = Query::new(COLLECTION).filter(format!("{INDEXED} = {write}"));
                let expected = by_id.iter().filter(|seen| seen.write == write).count() as u64;
                assert_eq!(router.count(&query).await.unwrap().features, expected, "the index changes an answer");
            }
            // The cluster takes writes again, for every id.
            self.write(OPERATOR, router, (0..IDS).map(|id| (id, self.next_point(id))).collect()).await.unwrap();
            self.query(router, self.everywhere()).await.unwrap();
        }
        .boxed_local()
    }
}

impl Features {
    /// A feature is deleted, changes in place, moves within the crowd, or leaves every partition's reach.
    pub fn next_point(&self, id: i64) -> Option<Point> {
        match self.history.borrow().last_point_of(id) {
            _ if chance(0.15) => None,
            Some(point) if chance(0.35) => Some(point),
            _ if chance(0.8) => Some(near([0.0; 2], 5.0)),
            _ => {
                self.radius.update(|radius| if self.is_planar { (radius * 1.5).min(1e12) } else { radius });
                Some(near([0.0; 2], self.radius.get()))
            }
        }
    }

    pub fn everywhere(&self) -> Rect {
        if self.is_planar { around([0.0; 2], 2e12) } else { Rect::WORLD }
    }

    /// Each put carries the number of its write, by which a read tells which one it saw.
    pub async fn write(&self, client: usize, router: &Router, changes: Vec<(i64, Option<Point>)>) -> Result<(), Error> {
        let (number, mut writes) = (self.history.borrow_mut().begin_write(client, &changes), Writes::default());
        for (id, point) in changes {
            let Some([x, y]) = point else {
                writes.delete(id);
                continue;
            };
            let padding = Value::Text("x".repeat(random(PADDING)).into());
            let geometry = wkt::parse(&format!("POINT ({x} {y})")).unwrap().bytes;
            writes.put(id, &geometry, [("write", Value::Integer(number as i64)), ("padding", padding)])?;
        }
        let outcome = give_up_by_chance(if client == OPERATOR { 0.0 } else { 0.1 }, router.write(COLLECTION, &writes));
        let outcome = outcome.await.map(drop);
        self.history.borrow_mut().end_write(number, &outcome);
        outcome
    }

    async fn get(&self, router: &Router, ids: BTreeSet<i64>) -> Result<Vec<Seen>, Error> {
        let asked: Vec<Id<'_>> = ids.iter().map(|id| Id::Integer(*id)).collect();
        self.read(Scope::Ids(ids), async { Ok(seen(&router.get(COLLECTION, &asked).await?).collect()) }).await
    }

    async fn query(&self, router: &Router, window: Rect) -> Result<Vec<Seen>, Error> {
        self.query_as(router, window, Query::new(COLLECTION), Duration::ZERO).await
    }

    /// Reads a window by a query that finds all of it, with a pause after each batch.
    pub async fn query_as(
        &self,
        router: &Router,
        window: Rect,
        query: Query,
        pause: Duration,
    ) -> Result<Vec<Seen>, Error> {
        let read = async {
            let (mut features, mut found) = (router.query(&query.window(window)).await?, Vec::new());
            while let Some(batch) = features.next().await? {
                found.extend(seen(&batch));
                tokio::time::sleep(pause).await;
            }
            Ok(found)
        };
        self.read(Scope::Window(window), read).await
    }

    async fn read(
        &self,
        scope: Scope,
        read: impl Future<Output = Result<Vec<Seen>, Error>>,
    ) -> Result<Vec<Seen>, Error> {
        let began = self.history.borrow_mut().begin_read(&scope);
        let mut found = read.await.inspect_err(|error| tracing::info!("read {began} fails: {error}"))?;
        found.sort_by_key(|seen| (seen.id, seen.write));
        self.history.borrow().check_read(began, &scope, &found);
        Ok(found)
    }
}

async fn change_index(router: &Router) -> Result<(), Error> {
    match router.drop_index(COLLECTION, INDEXED).await {
        Err(error) if error.kind() == ErrorKind::NotFound => router.start_index(COLLECTION, INDEXED, false).await,
        outcome => outcome,
    }
}

pub fn seen(batch: &Batch) -> impl Iterator<Item = Seen> {
    batch.iter().map(|feature| {
        let feature = feature.unwrap();
        let write = feature.properties().map(Result::unwrap).find(|(name, _)| *name == "write");
        let (Id::Integer(id), Some((_, Value::Integer(write)))) = (feature.id(), write) else {
            panic!("feature {} is not as it was written", feature.id());
        };
        Seen { id, write: write as usize, point: wkb::as_point(feature.geometry()).unwrap() }
    })
}

pub fn near(centre: Point, radius: f64) -> Point {
    centre.map(|at| ((at + random(-radius..radius)) * 1000.0).round() / 1000.0)
}

fn around([x, y]: Point, radius: f64) -> Rect {
    Rect::new(x - radius, y - radius, x + radius, y + radius)
}
