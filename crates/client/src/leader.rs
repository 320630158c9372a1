//! Calls to whichever coordinator leads.

use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{Fault, FaultKind};
use meander_wire::{Method, Packet, Payload};

use crate::cluster::Cluster;
use crate::patience::Patience;

impl Cluster {
    /// Calls the leader, and waits out an election.
    pub async fn call_leader<M: Method>(&self, request: &M) -> Result<M::Reply, Fault> {
        M::Reply::from_bytes(self.relay(M::PATH, request.to_packet()?).await?)
    }

    /// Like [`Cluster::call_leader`], for a message that is encoded already.
    pub async fn relay(&self, path: &'static str, request: Packet) -> Result<Bytes, Fault> {
        let mut patience = Patience::default();
        loop {
            match self.seek(path, &request, None).await {
                Err(fault) if is_leaderless(&fault) && !patience.is_spent(false) => patience.pause().await,
                outcome => return outcome,
            }
        }
    }

    /// Tries each coordinator once, for at most `limit`.
    pub async fn try_leader<M: Method>(&self, request: &M, limit: Duration) -> Result<M::Reply, Fault> {
        M::Reply::from_bytes(self.seek(M::PATH, &request.to_packet()?, Some(limit)).await?)
    }

    async fn seek(&self, path: &'static str, request: &Packet, limit: Option<Duration>) -> Result<Bytes, Fault> {
        let mut tried: Vec<String> = Vec::new();
        let mut hint = self.leader.lock().clone();
        let mut cause = String::new();
        loop {
            let map = self.map();
            // A node's seeds are the coordinators that it was told to join, and outrank those that its directory recalls.
            let (listed, seeds) = (&map.roster.coordinators, &self.seeds);
            let (first, then) = if self.fed { (seeds, listed) } else { (listed, seeds) };
            let mut known = hint.iter().chain(first).chain(then);
            let Some(address) = known.find(|address| !tried.contains(address)).cloned() else {
                return Err(Fault::new(
                    FaultKind::NotLeader(None),
                    format!("no coordinator is leading the cluster ({cause})"),
                ));
            };
            let call = self.peers.relay(&address, path, request.clone());
            let outcome = match limit {
                Some(limit) => tokio::time::timeout(limit, call).await.unwrap_or(Err(Fault::unavailable("no answer"))),
                None => call.await,
            };
            match outcome {
                Err(fault) if is_leaderless(&fault) => {
                    cause = format!("{address}: {fault}");
                    hint = if let FaultKind::NotLeader(leader) = fault.kind { leader } else { None };
                    self.leader.lock().take_if(|leader| *leader == address);
                    tried.push(address);
                }
                outcome => {
                    *self.leader.lock() = Some(address);
                    return outcome;
                }
            }
        }
    }
}

fn is_leaderless(fault: &Fault) -> bool {
    matches!(fault.kind, FaultKind::NotLeader(_) | FaultKind::Unavailable)
}
