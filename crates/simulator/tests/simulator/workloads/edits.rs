//! Additions and conditional writes to a few features that also move, beside plain puts and deletes.
//!
//! Each addition adds one to a digit of its own, so a read shows of each whether it was made never, once or twice.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use meander_feature::{Id, Value};
use meander_geometry::wkt;
use meander_router::{Error, ErrorKind, NewCollection, Precondition, Router, Update, Writes};

use super::{Workload, give_up_by_chance};
use crate::determinism::{chance, random};

pub const COLLECTION: &str = "counters";
/// These take additions. The ids after them take puts and deletes.
const COUNTERS: i64 = 2;
const IDS: i64 = 12;
const FIELDS: [&str; 20] =
    ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l", "m", "n", "o", "p", "q", "r", "s", "t"];
/// In base 4, so that a float holds them.
const DIGITS: usize = 26;
/// Enough for several partitions.
const PADDING: usize = 900;

#[derive(Default)]
pub struct Edits(RefCell<Log>);

#[derive(Default)]
struct Log {
    /// For each addition: its counter, and whether it is known to have been made, or not to have been.
    additions: Vec<(i64, Option<bool>)>,
    /// What each version of each id has been seen to be.
    states: BTreeMap<(i64, String), Vec<u8>>,
    /// The versions that a conditional write has replaced.
    replaced: BTreeSet<(i64, String)>,
}

impl Workload for Edits {
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            let (mut collection, mut writes) = (NewCollection::default(), Writes::default());
            collection.partition_bytes = Some(4 << 10);
            router.create_collection(COLLECTION, collection).await.unwrap();
            (0..IDS).for_each(|id| put(&mut writes, id));
            router.write(COLLECTION, &writes).await.unwrap();
        }
        .boxed_local()
    }

    fn call<'a>(&'a self, _: usize, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async move {
            let (counter, other) = (random(0..COUNTERS), random(COUNTERS..COUNTERS + 2));
            let call = async {
                match random(0..8) {
                    0..3 => self.add(router, counter, None).await,
                    3..5 => self.add(router, counter, self.read(router, counter).await?).await,
                    5 => self.write(router, other, None).await,
                    6 => self.write(router, other, self.read(router, other).await?).await,
                    _ => self.read(router, other).await.map(drop),
                }
            };
            if let Err(error) = give_up_by_chance(0.15, call).await {
                let kinds = [ErrorKind::Unavailable, ErrorKind::Full, ErrorKind::PreconditionFailed];
                assert!(kinds.contains(&error.kind()), "an edit failed: {error}");
            }
        }
        .boxed_local()
    }

    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async {
            for id in 0..IDS {
                let version = self.read(router, id).await.unwrap();
                if id < COUNTERS {
                    self.add(router, id, version).await.unwrap();
                    self.read(router, id).await.unwrap();
                }
            }
        }
        .boxed_local()
    }
}

impl Edits {
    async fn add(&self, router: &Router, id: i64, version: Option<String>) -> Result<(), Error> {
        let number = self.0.borrow().additions.len();
        let Some(field) = FIELDS.get(number / DIGITS) else { return Ok(()) };
        self.0.borrow_mut().additions.push((id, None));
        let update = Update::default().add(*field, Value::Integer(1 << (2 * (number % DIGITS))));
        let update = if chance(0.5) { update.geometry(somewhere()) } else { update };
        let outcome = router.update(COLLECTION, &[id.into()], &version.iter().fold(update, Update::if_version)).await;
        tracing::info!("addition {number} to {id} at {version:?} ends with {outcome:?}");
        self.0.borrow_mut().additions[number].1 = match &outcome {
            Ok(_) => Some(true),
            Err(error) => (error.kind() == ErrorKind::PreconditionFailed).then_some(false),
        };
        outcome.map(|_| self.note_replaced(id, version))
    }

    async fn write(&self, router: &Router, id: i64, version: Option<String>) -> Result<(), Error> {
        let mut writes = Writes::default();
        if chance(0.25) {
            writes.delete(id)
        } else {
            put(&mut writes, id)
        }
        match version.clone() {
            // As SQL writes. A delete that is sent again finds its feature gone, so only a put's outcome is certain.
            Some(version) if writes.bytes() > 0 && chance(0.5) => {
                let (held, versions) =
                    (router.cluster().collection(COLLECTION).await?.1, [(id.into(), version)].into());
                if !router.write_unchanged(&held, &writes, Some(&versions)).await?.is_empty() {
                    return Ok(());
                }
            }
            Some(version) => router.write_if(COLLECTION, &writes, Precondition::Version(version)).await.map(drop)?,
            None => router.write(COLLECTION, &writes).await.map(drop)?,
        }
        self.note_replaced(id, version);
        Ok(())
    }

    fn note_replaced(&self, id: i64, version: Option<String>) {
        if let Some(version) = version {
            assert!(
                self.0.borrow_mut().replaced.insert((id, version.clone())),
                "two writes replaced {version} of {id}"
            );
        }
    }

    /// Checks a feature against all that is known, and gives its version.
    async fn read(&self, router: &Router, id: i64) -> Result<Option<String>, Error> {
        let (before, replaced) = (self.0.borrow().additions.clone(), self.0.borrow().replaced.clone());
        let batch = router.get_with_versions(COLLECTION, &[Id::Integer(id)]).await?;
        let Some((feature, version)) = batch.iter().zip(batch.versions()).next() else {
            assert!(id >= COUNTERS, "counter {id} is gone");
            return Ok(None);
        };
        let (log, key, state) = (&mut *self.0.borrow_mut(), (id, version.clone()), batch.records()?.to_vec());
        assert!(!replaced.contains(&key), "{version} of {id} is read after it was replaced");
        assert!(*log.states.entry(key).or_insert(state.clone()) == state, "{version} of {id} names two states");
        let values: BTreeMap<_, _> = feature?.properties().map(Result::unwrap).collect();
        for (number, (_, is_made)) in log.additions.iter().enumerate().filter(|(_, own)| own.0 == id) {
            let Value::Integer(digits) = values[FIELDS[number / DIGITS]] else { panic!("{values:?}") };
            let (times, was_made) = (digits >> (2 * (number % DIGITS)) & 3, before.get(number).and_then(|own| own.1));
            let possible = i64::from(was_made == Some(true))..=i64::from(*is_made != Some(false));
            assert!(possible.contains(&times), "addition {number} to {id} was made {times} times, not {possible:?}");
        }
        Ok(Some(version.clone()))
    }
}

/// One of a few places, so that some writes keep their feature's key.
fn somewhere() -> Vec<u8> {
    wkt::parse(&format!("POINT ({} {})", random(-1..2) * 100, random(0..2) * 40 - 20)).unwrap().bytes.to_vec()
}

fn put(writes: &mut Writes, id: i64) {
    let padding = ("padding", Value::Text(format!("{:PADDING$}", random(0..1000)).into()));
    writes.put(id, &somewhere(), FIELDS.map(|name| (name, Value::Integer(0))).into_iter().chain([padding])).unwrap();
}
