//! Calling other processes, over one connection to each.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt};
use http::{HeaderMap, HeaderValue};
use meander_catalog::ClusterError;
use meander_wire::{Method, Packet};
use parking_lot::Mutex;

use super::connect::{authority, connect};
use super::connection::Connection;
use crate::auth::identity::{CALLER, ITSELF};
use crate::in_process::{self, InProcess};
use crate::{Access, ForCaller, Identity, Inbound, RequestId, protocol};

/// A call has no more than this many headers.
const HEADERS: usize = 6;

/// Connections by address. Each is made when it is first needed, and again after it breaks.
#[derive(Clone)]
pub struct Peers {
    access: Arc<Access>,
    links: Arc<Mutex<HashMap<String, Link>>>,
    pub(crate) in_process: Arc<OnceLock<InProcess>>,
    /// Whom a daemon calls for, if not itself.
    caller: Option<HeaderValue>,
}

/// One attempt to connect, which every call that comes meanwhile waits for.
type Link = Shared<BoxFuture<'static, Result<Arc<Connection>, ClusterError>>>;

fn is_broken(link: &Link) -> bool {
    let outcome = link.peek().cloned().or_else(|| link.clone().now_or_never());
    outcome.is_some_and(|outcome| outcome.map_or(true, |connection| connection.is_closed()))
}

impl Peers {
    pub fn new(access: Access) -> Self {
        Self { access: access.into(), links: Arc::default(), in_process: Arc::default(), caller: None }
    }

    /// Whether it presents a token.
    pub fn has_token(&self) -> bool {
        self.access.has_token()
    }

    pub fn has_tls(&self) -> bool {
        self.access.tls.is_some()
    }

    /// In a node, the address by which it is known.
    pub fn own_address(&self) -> Option<&str> {
        self.in_process.get().map(|own| own.address.as_str())
    }

    /// One request, one reply.
    pub async fn call<M: Method>(&self, address: &str, request: &M) -> Result<M::Reply, ClusterError> {
        self.open(address, request).await?.only().await
    }

    /// Like [`Peers::call`], but gives up after `limit`.
    pub async fn call_within<M: Method>(
        &self,
        limit: Duration,
        address: &str,
        request: &M,
    ) -> Result<M::Reply, ClusterError> {
        let late = |_| ClusterError::unavailable(format!("no answer in {limit:.1?}"));
        tokio::time::timeout(limit, self.call(address, request)).await.map_err(late)?
    }

    /// One request, a stream of replies. It returns once the other side has accepted the request.
    pub async fn open<M: Method>(&self, address: &str, request: &M) -> Result<Inbound<M::Reply>, ClusterError> {
        let packet = request.to_packet()?;
        let replies = match self.in_process.get().and_then(|own| own.handler::<M>(address)) {
            Some(handler) => in_process::call(handler, packet).await,
            None => self.link(address)?.await?.call(M::PATH, self.headers(), packet).await,
        };
        replies.map(Inbound::new)
    }

    /// A stream of requests, one reply.
    pub async fn send<M: Method>(
        &self,
        address: &str,
        requests: impl Stream<Item = M> + Send + 'static,
    ) -> Result<M::Reply, ClusterError> {
        // A request that cannot be encoded ends the stream early, which every receiver refuses.
        let packets = requests.scan((), |(), request| std::future::ready(request.to_packet().ok()));
        Inbound::new(self.link(address)?.await?.send(M::PATH, self.headers(), packets).await?).only().await
    }

    /// One request and one reply, neither of them decoded.
    pub async fn relay(
        &self,
        address: &str,
        path: &'static str,
        request: Packet,
    ) -> Result<bytes::Bytes, ClusterError> {
        let replies = self.link(address)?.await?.call(path, self.headers(), request).await?;
        Ok(Inbound::<Packet>::new(replies).only().await?.tail)
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(HEADERS);
        self.access.present(&mut headers);
        protocol::state(&mut headers);
        let caller = self.caller.clone().or_else(|| self.own_address().map(|_| ITSELF));
        headers.extend(caller.map(|caller| (CALLER, caller)));
        RequestId::in_scope().into_iter().for_each(|id| id.write(&mut headers));
        headers
    }

    fn link(&self, address: &str) -> Result<Link, ClusterError> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(address).filter(|link| !is_broken(link)) {
            return Ok(link.clone());
        }
        let attempt = meander_runtime::spawn(connect(authority(address)?, self.access.tls.clone()).map_ok(Arc::new));
        let link = attempt.map(|ended| ended.map_err(ClusterError::unavailable)?).boxed().shared();
        links.insert(address.into(), link.clone());
        Ok(link)
    }
}

/// The same connections, for calls that name the caller to the daemons that get them.
impl ForCaller for Peers {
    fn for_caller(&self, caller: &Identity) -> Self {
        Self { caller: caller.header(), ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use futures::stream;
    use meander_wire::internal::{LookupRequest, LookupResponse};
    use tokio::sync::Notify;

    use super::*;
    use crate::{Ports, Routes};

    #[tokio::test]
    async fn calls_that_are_dropped_together_leave_the_others_on_their_connection_alone() {
        let (finish, mut routes) = (Arc::new(Notify::new()), Routes::default());
        routes.stream(&finish, |finish: Arc<Notify>, _: LookupRequest| async move {
            Ok(stream::once(async move {
                finish.notified().await;
                Ok(LookupResponse { served: Default::default(), lengths: vec![3], records: "one".into() })
            }))
        });
        let listener = Ports { listen: "127.0.0.1:0".into(), ..Ports::default() }.bind().await.unwrap();
        let (peers, address) = (Peers::new(Access::default()), &listener.address);
        let table = meander_catalog::CollectionId(1).features();
        let request = LookupRequest { version: Default::default(), table, keys: Vec::new(), as_stored: false };
        let call = async {
            let kept = peers.open(address, &request).await?;
            for _ in 0..50 {
                assert!(peers.open(address, &request).now_or_never().is_none());
            }
            // The daemon has read all of those by the time that it accepts this one.
            peers.open(address, &request).await?;
            finish.notify_waiters();
            kept.only().await
        };
        assert_eq!(listener.serve(routes, call).await.unwrap().unwrap().records, "one");
    }
}
