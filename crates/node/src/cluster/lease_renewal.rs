//! Joining the cluster and holding a lease.
//!
//! This has a thread and connections of its own, so that no query, load or slow disk can cost the node its lease.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, ClusterErrorKind, JoiningNode, LEASE, PROTOCOL, Version, Watermark};
use meander_router::Cluster;
use meander_rpc::Peers;
use meander_runtime::Instant;
use meander_wire::internal::{
    DirectoryState, HeartbeatRequest, JoinClusterRequest, JoinClusterResponse, LeaveRequest, Member,
};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::disk::metadata::Identity;
use crate::state::Node;

/// How long one coordinator is given. The leader holds a heartbeat for less than half of this.
pub const ANSWER: Duration = Duration::from_millis(1500);
/// The same for the first map, which comes whole.
const FIRST_ANSWER: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(100);

pub struct Membership {
    leave: oneshot::Sender<()>,
    ended: oneshot::Receiver<Result<(), ClusterError>>,
}

pub fn start(
    node: &Arc<Node>,
    config: &Config,
    identity: Identity,
    joining: JoiningNode,
) -> Result<Membership, ClusterError> {
    let cluster =
        Cluster::with_pushed_map(Peers::new(config.ports.access.clone()), config.join.clone(), node.received.clone());
    let reported = Watermark { generation: identity.generation, sequence: node.store.sequence() };
    let mut holder = LeaseHolder {
        node: node.clone(),
        cluster,
        identity,
        joining,
        member: None,
        reported,
        trouble: JoinFailureLog::default(),
    };
    let ((leave, leaving), (end, ended)) = (oneshot::channel(), oneshot::channel());
    let hold = async move {
        tokio::select! {
            error = holder.hold() => return Err(error),
            _ = leaving => {}
        }
        holder.leave().await;
        Ok(())
    };
    meander_runtime::dedicated("lease", async move { drop(end.send(hold.await)) }).map_err(ClusterError::internal)?;
    Ok(Membership { leave, ended })
}

impl Membership {
    /// Stays a member until `stop`, or until the cluster refuses the node.
    pub async fn until(mut self, stop: impl Future<Output = Result<(), ClusterError>>) -> Result<(), ClusterError> {
        let stopped = tokio::select! {
            outcome = &mut self.ended => return outcome.map_err(ClusterError::internal)?,
            stopped = stop => stopped,
        };
        self.leave.send(()).ok();
        stopped.and(self.ended.await.map_err(ClusterError::internal)?)
    }
}

/// Logs that the node is not let in: once that has lasted a moment, and then now and again.
#[derive(Default)]
pub struct JoinFailureLog {
    since: Option<Instant>,
    said: Option<Instant>,
}

impl JoinFailureLog {
    pub fn note(&mut self, error: &ClusterError) {
        let since = self.since.get_or_insert_with(Instant::now);
        if since.elapsed() > ANSWER && self.said.is_none_or(|said| said.elapsed() > Duration::from_secs(30)) {
            tracing::warn!("waiting to be let into the cluster: {error}");
            self.said = Some(Instant::now());
        }
    }
}

struct LeaseHolder {
    node: Arc<Node>,
    cluster: Cluster,
    identity: Identity,
    joining: JoiningNode,
    member: Option<Member>,
    /// What the last heartbeat said, or else how far the directory had got when it was opened.
    reported: Watermark,
    trouble: JoinFailureLog,
}

impl LeaseHolder {
    async fn hold(&mut self) -> ClusterError {
        loop {
            let outcome = match self.member {
                Some(member) => self.renew(member).await,
                None => self.join().await,
            };
            *self.node.trouble.lock() = outcome.clone().err();
            match outcome {
                Ok(()) if std::mem::take(&mut self.trouble).said.is_some() => tracing::info!("reached a coordinator"),
                Ok(()) => {}
                // Another process may be serving in its place.
                Err(error) if error.kind == ClusterErrorKind::NotFound && self.member.take().is_some() => {
                    self.node.lease.send_modify(|lease| lease.until = None);
                }
                // A disk that is full at the first join may have room later.
                Err(error)
                    if self.member.is_none() && !error.is_retryable() && error.kind != ClusterErrorKind::Full =>
                {
                    return error;
                }
                Err(error) => {
                    self.trouble.note(&error);
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    fn watermark(&self) -> Watermark {
        Watermark { generation: self.identity.generation, sequence: self.node.store.sequence() }
    }

    async fn join(&mut self) -> Result<(), ClusterError> {
        let (node, map) = (&self.node, self.node.received.borrow().clone());
        let joining = JoiningNode { cluster: self.identity.member.map(|(cluster, _)| cluster), ..self.joining.clone() };
        let directory = DirectoryState {
            watermark: self.reported,
            timeline: map.timeline,
            version: map.version,
            coordinators: map.roster.coordinators.clone(),
            is_empty: map.collections.is_empty() && node.store.tables().is_empty(),
        };
        let joined = Some(node.lease.borrow().joined).filter(|joined| *joined != Version(0));
        let JoinClusterResponse { member, generation } = self
            .cluster
            .try_leader(&JoinClusterRequest { joining, directory, joined, protocol: PROTOCOL }, ANSWER)
            .await?;
        let generation = generation.max(self.identity.generation);
        let identity = Identity { member: Some((member.cluster, member.node)), generation, ..self.identity };
        if identity != self.identity {
            identity.save(&node.store)?;
            (self.identity, self.reported.generation) = (identity, generation);
        }
        node.lease.send_modify(|lease| (lease.node, lease.joined) = (member.node, member.joined));
        self.member = Some(member);
        tracing::info!("joined the cluster");
        Ok(())
    }

    async fn renew(&mut self, member: Member) -> Result<(), ClusterError> {
        let watermark = self.watermark();
        let has_news = std::mem::replace(&mut self.reported, watermark) != watermark;
        let node = &self.node;
        let mut applied = node.applied.subscribe();
        let (map, settled) = (node.received.borrow().clone(), node.lease.borrow().settled);
        let own_map = Some(&map).filter(|map| map.cluster == member.cluster);
        let (have, timeline) = own_map.map(|map| (map.version, map.timeline)).unwrap_or_default();
        let heartbeat = HeartbeatRequest {
            member,
            have,
            applied: applied.borrow_and_update().version,
            settled,
            timeline,
            watermark: Some(watermark),
            address: self.joining.address.clone(),
        };
        let changed = async {
            while self.watermark() == watermark {
                node.synced.notified().await;
            }
        };
        let (sent, retry_policy) = (Instant::now(), if have.0 == 0 { FIRST_ANSWER } else { ANSWER });
        let renewed = tokio::select! {
            renewed = self.cluster.try_leader(&heartbeat, retry_policy) => renewed?,
            // Others are waiting to hear that this node has applied the map.
            _ = applied.changed() => return Ok(()),
            // The first write after a quiet spell is reported at once. Those that follow wait for the next heartbeat.
            () = changed, if !has_news => return Ok(()),
        };
        if renewed.abandoned {
            let reason = format!("the cluster was recovered without this node's map, at version {have}");
            node.store.set_aside(&reason).map_err(|error| node.store_error(error))?;
        }
        if let Some(update) = renewed.update {
            node.received.send_if_modified(|map| map.updated(update).map(|newer| *map = Arc::new(newer)).is_some());
        }
        let received = node.received.borrow().version;
        node.lease.send_modify(|lease| {
            if !lease.is_held() {
                lease.regained = received;
            }
            (lease.until, lease.settled) = (Some(sent + LEASE), lease.settled.max(renewed.settled));
        });
        Ok(())
    }

    async fn leave(&self) {
        self.node.lease.send_modify(|lease| lease.until = None);
        // If no leader hears this, the lease runs out by itself.
        if let Some(member) = self.member {
            self.cluster.try_leader(&LeaveRequest { member, watermark: Some(self.watermark()) }, ANSWER).await.ok();
        }
    }
}
