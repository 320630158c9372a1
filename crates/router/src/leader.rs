//! Calls to whichever coordinator leads.

use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_runtime::Instant;
use meander_wire::v1::ListSettingsRequest;
use meander_wire::{Method, Packet, Payload};

use crate::retry::LIMIT;
use crate::{Cluster, RetryPolicy};

/// Until a call has been tried for this long, it has lost no time to speak of.
const PROMPT: Duration = Duration::from_millis(100);
/// With less time than this left, another try would only hide why the last one failed.
const LAST_TRY: Duration = Duration::from_millis(500);

/// How long each coordinator is given.
#[derive(Clone, Copy)]
enum Wait {
    AtMost(Duration),
    /// As long as it answers pings, for a call that was first tried at this moment.
    UntilSilent(Instant),
}

impl Cluster {
    /// Calls the leader, and waits out an election.
    pub async fn call_leader<M: Method>(&self, request: &M) -> Result<M::Reply, ClusterError> {
        M::Reply::from_bytes(self.relay(M::PATH, request.to_packet()?).await?)
    }

    /// Like [`Cluster::call_leader`], for a message that is encoded already.
    pub async fn relay(&self, path: &'static str, request: Packet) -> Result<Bytes, ClusterError> {
        let (mut began, mut retry_policy) = (Instant::now(), RetryPolicy::default());
        loop {
            let tried = Instant::now();
            match self.seek(path, &request, Wait::UntilSilent(began)).await {
                // A call that ran for longer than any failure takes was being served.
                Err(error) if is_leaderless(&error) && tried.elapsed() > LIMIT + Duration::from_secs(1) => {
                    began = Instant::now()
                }
                Err(error) if is_leaderless(&error) && began.elapsed() < LIMIT - LAST_TRY => retry_policy.pause().await,
                outcome => return outcome,
            }
        }
    }

    /// Tries each coordinator once, for at most `limit`.
    pub async fn try_leader<M: Method>(&self, request: &M, limit: Duration) -> Result<M::Reply, ClusterError> {
        M::Reply::from_bytes(self.seek(M::PATH, &request.to_packet()?, Wait::AtMost(limit)).await?)
    }

    async fn seek(&self, path: &'static str, request: &Packet, wait: Wait) -> Result<Bytes, ClusterError> {
        let mut tried: Vec<String> = Vec::new();
        let mut hint = self.leader.lock().clone();
        let (mut cause, mut deferred) = (String::new(), None);
        loop {
            let map = self.map();
            // A node's seeds are the coordinators that it was told to join, and outrank those that its directory recalls.
            let (listed, seeds) = (&map.roster.coordinators[..], &self.seeds[..]);
            let (first, then) = if self.is_pushed { (seeds, listed) } else { (listed, seeds) };
            let mut known = hint.iter().chain(first).chain(then);
            let in_time = !matches!(wait, Wait::UntilSilent(began) if began.elapsed() >= LIMIT && !tried.is_empty());
            let Some(address) = known.find(|address| in_time && !tried.contains(address)).cloned() else {
                let cause = format!("no coordinator is leading the cluster ({cause})");
                return Err(deferred.unwrap_or(ClusterError::new(ClusterErrorKind::NotLeader(None), cause)));
            };
            let outcome = self.ask(&address, path, request, wait).await;
            match outcome {
                Err(error) if is_leaderless(&error) => {
                    cause = format!("{address}: {error}");
                    hint = if let ClusterErrorKind::NotLeader(leader) = error.kind { leader } else { None };
                    self.leader.lock().take_if(|leader| *leader == address);
                    tried.push(address);
                }
                // It may be one that has lost its directory, and with it the knowledge that there are others.
                Err(error) if error.kind == ClusterErrorKind::Deferred => {
                    deferred.get_or_insert(error);
                    tried.push(address);
                }
                outcome => {
                    *self.leader.lock() = Some(address);
                    return outcome;
                }
            }
        }
    }

    async fn ask(
        &self,
        address: &str,
        path: &'static str,
        request: &Packet,
        wait: Wait,
    ) -> Result<Bytes, ClusterError> {
        let call = self.peers.relay(address, path, request.clone());
        match wait {
            Wait::AtMost(limit) => {
                tokio::time::timeout(limit, call).await.unwrap_or(Err(ClusterError::unavailable("no answer")))
            }
            Wait::UntilSilent(began) => {
                // A call may take any time, and a node that passes one on has a retry policy of its own. So once time has
                // been lost, a quick call first shows that there is a leader to be reached this way.
                if began.elapsed() > PROMPT
                    && let Err(error) = self
                        .peers
                        .call_within(LIMIT.saturating_sub(began.elapsed()), address, &ListSettingsRequest {})
                        .await
                    && is_leaderless(&error)
                {
                    return Err(error);
                }
                call.await
            }
        }
    }
}

fn is_leaderless(error: &ClusterError) -> bool {
    matches!(error.kind, ClusterErrorKind::NotLeader(_) | ClusterErrorKind::Unavailable)
}
