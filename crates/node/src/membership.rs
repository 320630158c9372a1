//! Joining the cluster and holding a lease.
//!
//! This has a thread and connections of its own, so that no query, load or slow disk can cost the node its lease.

use std::sync::Arc;
use std::time::{Duration, Instant};

use meander_catalog::{Applicant, Fault, FaultKind, LEASE};
use meander_client::internal::Cluster;
use meander_rpc::Peers;
use meander_wire::internal::{Heartbeat, Join, Leave, Member};
use tokio::sync::oneshot;

use crate::Config;
use crate::kept::Identity;
use crate::node::Node;

/// How long one coordinator is given. The leader holds a heartbeat for less than half of this.
const ANSWER: Duration = Duration::from_millis(1500);
/// The same for the first map, which comes whole.
const FIRST_ANSWER: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(100);

pub struct Membership {
    leave: oneshot::Sender<()>,
    ended: oneshot::Receiver<Result<(), Fault>>,
}

pub fn start(node: &Arc<Node>, config: &Config, identity: Identity, applicant: Applicant) -> Result<Membership, Fault> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Fault::internal)?;
    let cluster = Cluster::fed(Peers::new(config.ports.access.clone()), config.join.clone(), node.received.clone());
    let mut holder = Holder { node: node.clone(), cluster, identity, applicant, member: None, trouble: None };
    let ((leave, leaving), (end, ended)) = (oneshot::channel(), oneshot::channel());
    let hold = async move {
        tokio::select! {
            fault = holder.hold() => return Err(fault),
            _ = leaving => {}
        }
        holder.leave().await;
        Ok(())
    };
    let thread = std::thread::Builder::new().name("lease".into());
    thread.spawn(move || end.send(runtime.block_on(hold))).map_err(Fault::internal)?;
    Ok(Membership { leave, ended })
}

impl Membership {
    /// Stays a member until `stop`, or until the cluster refuses the node.
    pub async fn until(mut self, stop: impl Future<Output = Result<(), Fault>>) -> Result<(), Fault> {
        let stopped = tokio::select! {
            outcome = &mut self.ended => return outcome.map_err(Fault::internal)?,
            stopped = stop => stopped,
        };
        self.leave.send(()).ok();
        stopped.and(self.ended.await.map_err(Fault::internal)?)
    }
}

struct Holder {
    node: Arc<Node>,
    cluster: Cluster,
    identity: Identity,
    applicant: Applicant,
    member: Option<Member>,
    /// Since when the node has gone unanswered, and when it last said so.
    trouble: Option<(Instant, Option<Instant>)>,
}

impl Holder {
    async fn hold(&mut self) -> Fault {
        loop {
            let outcome = match self.member {
                Some(member) => self.renew(member).await,
                None => self.join().await,
            };
            match outcome {
                Ok(()) if self.trouble.take().is_some_and(|(_, said)| said.is_some()) => {
                    tracing::info!("reached a coordinator")
                }
                Ok(()) => {}
                Err(fault) if fault.kind == FaultKind::NotFound && self.member.take().is_some() => {}
                Err(fault) if self.member.is_none() && !fault.is_passing() => return fault,
                Err(fault) => {
                    let (since, said) = self.trouble.get_or_insert((Instant::now(), None));
                    if since.elapsed() > ANSWER && said.is_none_or(|said| said.elapsed() > Duration::from_secs(30)) {
                        tracing::warn!("waiting to be let into the cluster: {fault}");
                        *said = Some(Instant::now());
                    }
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn join(&mut self) -> Result<(), Fault> {
        let applicant =
            Applicant { cluster: self.identity.member.map(|(cluster, _)| cluster), ..self.applicant.clone() };
        let member = self.cluster.try_leader(&Join { applicant }, ANSWER).await?;
        if self.identity.member.is_none() {
            self.identity.member = Some((member.cluster, member.node));
            self.identity.save(&self.node.store)?;
        }
        self.node.lease.send_modify(|lease| (lease.node, lease.joined) = (member.node, member.joined));
        self.member = Some(member);
        tracing::info!("joined the cluster");
        Ok(())
    }

    async fn renew(&self, member: Member) -> Result<(), Fault> {
        let node = &self.node;
        let mut applied = node.applied.subscribe();
        let (have, settled) = (node.received.borrow().version, node.lease.borrow().settled);
        let heartbeat = Heartbeat { member, have, applied: applied.borrow_and_update().version, settled };
        let (sent, patience) = (Instant::now(), if have.0 == 0 { FIRST_ANSWER } else { ANSWER });
        let renewed = tokio::select! {
            renewed = self.cluster.try_leader(&heartbeat, patience) => renewed?,
            // Others are waiting to hear that this node has applied the map.
            _ = applied.changed() => return Ok(()),
        };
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
            self.cluster.try_leader(&Leave { member }, ANSWER).await.ok();
        }
    }
}
