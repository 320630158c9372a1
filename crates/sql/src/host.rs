//! The node that statements run on.

use std::sync::Arc;

use futures::FutureExt;
use meander_catalog::{ClusterError, Map, NodeId};
use meander_router::Router;
use meander_rpc::{ForCaller, Identity};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::error::{Result, cluster, internal};
use crate::write::Serials;

pub struct Host {
    router: Router,
    /// The node's own runtime. Connections must live there, where no statement can keep them from answering pings.
    network: Handle,
    id: Arc<dyn Fn() -> NodeId + Send + Sync>,
    pub serials: Arc<Serials>,
}

impl ForCaller for Host {
    fn for_caller(&self, caller: &Identity) -> Self {
        let Self { router, network, id, serials } = self;
        Self { router: router.for_caller(caller), network: network.clone(), id: id.clone(), serials: serials.clone() }
    }
}

impl std::fmt::Debug for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Host")
    }
}

impl Host {
    pub fn new(router: Router, id: impl Fn() -> NodeId + Send + Sync + 'static) -> Self {
        Self { router, network: Handle::current(), id: Arc::new(id), serials: Arc::default() }
    }

    pub fn id(&self) -> NodeId {
        (self.id)()
    }

    pub fn caller(&self) -> &Identity {
        self.router.cluster().caller()
    }

    pub fn map(&self) -> Arc<Map> {
        self.router.cluster().map()
    }

    /// Runs a call to the cluster, until it ends or this is dropped.
    pub async fn call<T, F>(&self, call: impl FnOnce(Router) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = std::result::Result<T, ClusterError>> + Send + 'static,
    {
        if Handle::current().id() == self.network.id() {
            return call(self.router.clone()).boxed().await.map_err(cluster);
        }
        let mut task = JoinSet::new();
        task.spawn_on(call(self.router.clone()), &self.network);
        task.join_next().await.ok_or_else(|| internal("a call was lost"))?.map_err(internal)?.map_err(cluster)
    }
}
