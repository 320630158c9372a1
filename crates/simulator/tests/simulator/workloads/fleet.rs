//! Points that keep moving and are never deleted, so that every kind of read must take each of them exactly once.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use meander_feature::Id;
use meander_query::SortKey;
use meander_router::{Error, Join, Query, Router};

use super::features::{COLLECTION, Features, IDS, near};
use super::{Workload, give_up_by_chance};
use crate::determinism::{chance, choose, millis, random};

#[derive(Default)]
pub struct Fleet(Features);

impl Workload for Fleet {
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        self.0.prepare(router)
    }

    fn call<'a>(&'a self, client: usize, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        async move {
            let outcome = match client != 0 && chance(0.7) {
                true => self.drive(client, router).await,
                false => give_up_by_chance(0.1, self.read(router)).await,
            };
            if let Err(error) = outcome {
                super::check_failure(&error);
            }
        }
        .boxed_local()
    }

    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()> {
        self.0.check(router)
    }
}

impl Fleet {
    /// A large write, or a stream of small ones.
    async fn drive(&self, client: usize, router: &Router) -> Result<(), Error> {
        let (writes, size) = *choose(&[(1, 30), (1, 6), (4, 1)]);
        for _ in 0..writes {
            let ids: BTreeSet<i64> = (0..size).map(|_| random(0..IDS)).collect();
            let point = |id| Some(self.0.next_point(id).unwrap_or_else(|| near([0.0; 2], 5.0)));
            self.0.write(client, router, ids.into_iter().map(|id| (id, point(id))).collect()).await?;
        }
        Ok(())
    }

    async fn read(&self, router: &Router) -> Result<(), Error> {
        let (all, everywhere) = (Query::new(COLLECTION), self.0.everywhere());
        let (query, pause) = match random(0..8) {
            0 | 1 => {
                assert_eq!(router.count(&all).await?.features, IDS as u64, "a count is wrong");
                return Ok(());
            }
            2 => return join_with_itself(router).await,
            3 => (all.ordered(true), millis(0..400)),
            4 => (all.limit(IDS as u64), millis(0..400)),
            5 => (all.nearest(near([0.0; 2], 5.0), IDS as u64), Duration::ZERO),
            6 => (all.order_by([SortKey::ascending("write")]), Duration::ZERO),
            _ => (all, Duration::ZERO),
        };
        self.0.query_as(router, everywhere, query, pause).await.map(drop)
    }
}

/// A point meets itself only if both sides see it in one state.
async fn join_with_itself(router: &Router) -> Result<(), Error> {
    let (mut pairs, mut met) = (router.join(&Join::new(COLLECTION, COLLECTION)).await?, Vec::new());
    while let Some(found) = pairs.next().await? {
        met.extend(found.into_iter().filter(|(left, right)| left == right).map(|(id, _)| id));
    }
    met.sort();
    assert_eq!(met, Vec::from_iter((0..IDS).map(Id::Integer)), "a join is wrong");
    Ok(())
}
