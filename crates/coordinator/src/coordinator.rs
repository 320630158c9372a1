//! What a coordinator's handlers share, whether or not it leads.

use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_rpc::{Identity, Peers, Routes};
use meander_wire::Method;
use parking_lot::Mutex;

use crate::consensus::Group;
use crate::leader::state::LeaderState;

pub struct Coordinator {
    pub group: Arc<Group>,
    pub peers: Peers,
    pub leader: Mutex<Option<Arc<LeaderState>>>,
}

impl Coordinator {
    pub fn new(group: Arc<Group>, peers: Peers) -> Self {
        Self { group, peers, leader: Mutex::default() }
    }

    /// The leader's state, once a majority has confirmed that this coordinator still leads.
    pub async fn leader(&self) -> Result<Arc<LeaderState>, ClusterError> {
        let leader = self.leader.lock().clone().ok_or_else(|| self.group.not_leader())?;
        self.group.confirm(leader.term).await.map(|()| leader)
    }

    /// Whether a majority has a leader, and that leader has no reason to doubt its map, as far as this one knows.
    pub fn is_ready(&self) -> bool {
        self.group.has_leader() && self.leader.lock().as_ref().is_none_or(|leader| leader.doubt().is_none())
    }

    /// Serves a method that only the leader answers. Others say who does.
    pub fn serve<M: Method, F>(self: &Arc<Self>, routes: &mut Routes, handler: fn(Arc<LeaderState>, M) -> F)
    where
        F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
    {
        routes.unary(self, move |coordinator: Arc<Self>, request| async move {
            handler(coordinator.leader().await?, request).await
        });
    }

    /// The same, for a handler that needs to know its caller.
    pub fn serve_for<M: Method, F>(
        self: &Arc<Self>,
        routes: &mut Routes,
        handler: fn(Arc<LeaderState>, Identity, M) -> F,
    ) where
        F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
    {
        let state = (self.clone(), Identity::default());
        routes.unary(&state, move |(coordinator, caller): (Arc<Self>, Identity), request| async move {
            handler(coordinator.leader().await?, caller, request).await
        });
    }
}
