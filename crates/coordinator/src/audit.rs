//! The log of administrative acts. Each ends at the leader, whichever port it came in by, so that is where it is written.

use meander_catalog::ClusterError;
use meander_rpc::{Identity, RequestId};

/// Runs an act and logs it, also if its caller leaves before it has ended.
pub async fn logged<T>(
    caller: &Identity,
    act: &str,
    what: String,
    work: impl Future<Output = Result<T, ClusterError>>,
) -> Result<T, ClusterError> {
    let mut line =
        Line { caller, act, what, request: RequestId::current(), outcome: "unknown: the caller left".into() };
    let outcome = work.await;
    line.outcome = outcome.as_ref().map_or_else(|error| format!("failed: {error}"), |_| "done".into());
    outcome
}

struct Line<'a> {
    caller: &'a Identity,
    act: &'a str,
    what: String,
    request: RequestId,
    outcome: String,
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        let Self { caller, act, what, request, outcome } = &*self;
        tracing::info!(%request, token = caller.name(), act, what, outcome, "audit");
    }
}
