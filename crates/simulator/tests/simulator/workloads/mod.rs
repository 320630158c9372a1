//! What clients do during the faults, and how that is checked afterwards. To add a workload, add it to [`of_seed`].

mod appends;
mod edits;
mod features;
mod feed;
mod fleet;
mod history;
mod hook;

use futures::future::LocalBoxFuture;
use meander_catalog::ClusterError;
use meander_router::{Error, Router};

use crate::determinism::{chance, millis};

/// It keeps its own record of what its calls did and saw. A check that fails panics.
pub trait Workload {
    /// Makes its collections, before any fault.
    fn prepare<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()>;

    /// One call by the client with this number. Several are under way at once, also from one client.
    fn call<'a>(&'a self, client: usize, router: &'a Router) -> LocalBoxFuture<'a, ()>;

    /// Runs once every call has ended and the cluster has settled.
    fn check<'a>(&'a self, router: &'a Router) -> LocalBoxFuture<'a, ()>;
}

/// A run has one workload, so that its calls are dense enough to meet each other and the faults. The feed follows it,
/// unless appends run beside it.
pub fn of_seed(seed: u64) -> Box<dyn Workload> {
    if seed % 8 == 1 {
        return Box::new(appends::Appends::beside(Box::new(features::Features::default())));
    }
    Box::new(match seed % 4 {
        2 => feed::Feed::beside(Box::new(fleet::Fleet::default()), features::COLLECTION),
        3 => feed::Feed::beside(Box::new(edits::Edits::default()), edits::COLLECTION),
        _ => feed::Feed::beside(Box::new(features::Features::default()), features::COLLECTION),
    })
}

/// A caller with a deadline drops its call wherever that has got to.
async fn give_up_by_chance<T>(probability: f64, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    if !chance(probability) {
        return call.await;
    }
    let outcome = tokio::time::timeout(millis(10..1000), call).await;
    outcome.unwrap_or_else(|_| Err(ClusterError::unavailable("the caller gave up").into()))
}

/// A fault may make a call fail only in these two ways.
fn check_failure(error: &meander_router::Error) {
    use meander_router::ErrorKind::{Full, Unavailable};
    assert!(matches!(error.kind(), Unavailable | Full), "a call failed: {error}");
}
