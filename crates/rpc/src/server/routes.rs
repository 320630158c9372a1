//! The methods that a daemon serves.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use meander_catalog::ClusterError;
use meander_wire::{Method, Packet, Payload, Role};
use tonic::server::StreamingService;
use tonic::{Request, Response, Status, Streaming};

use super::deadline::Deadline;
use super::running::{Running, RunningCalls, stream_until_ended, until_ended};
use crate::in_process::{Handlers, InProcess};
use crate::transport::codec::Messages;
use crate::{Endpoints, ForCaller, Identity, Inbound, MapSource, Metrics, Peers, SessionHandler, status};

pub(crate) type Advice = Box<dyn Fn() -> String + Send + Sync>;
type Replies = BoxStream<'static, Result<Packet, ClusterError>>;
pub(crate) type Handler =
    Arc<dyn Fn(Messages, CallContext) -> BoxFuture<'static, Result<Replies, ClusterError>> + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct CallContext {
    pub identity: Identity,
    pub running: Option<Arc<Running>>,
}

#[derive(Clone)]
pub(crate) struct Route {
    pub role: Role,
    /// In the copy that serves a call.
    pub context: CallContext,
    pub limit: usize,
    pub is_long_lived: bool,
    handler: Handler,
}

/// Handlers by path. Each is given a state that is made for its caller, and is dropped if its caller leaves.
#[derive(Default)]
pub struct Routes {
    pub(crate) routes: HashMap<&'static str, Route>,
    pub(crate) in_process: Arc<Handlers>,
    /// What the HTTP port serves, if the daemon has one.
    pub endpoints: Endpoints,
    /// What serves each connection to the PostgreSQL port, if the daemon has one.
    pub postgres: Option<SessionHandler>,
    pub metrics: Arc<Metrics>,
    /// Has the named tokens, and the settings.
    pub map: MapSource,
    pub running: Arc<RunningCalls>,
    /// The answer to every other method and page but health, for a daemon that cannot do its work.
    pub(crate) refusal: Option<ClusterError>,
    /// Says where to go with a method that this daemon does not serve.
    pub advise_unserved: Option<Advice>,
}

impl Routes {
    /// Routes that are never ready, and answer with `error` whatever is not added to them.
    pub fn refusing(error: ClusterError) -> Self {
        Self { refusal: Some(error), ..Self::default() }
    }

    /// Gives a method that mostly waits, and has been added, permits apart from those of queries and writes.
    pub fn mark_long_lived<M: Method>(&mut self) {
        self.routes.get_mut(M::PATH).into_iter().for_each(|route| route.is_long_lived = true);
    }

    /// Has `peers` call these methods, which have been added, directly when it calls `address`, for as long as they are served.
    /// Such a call is part of one that has been admitted, so it takes no permit and is not counted.
    pub fn serve_in_process(&mut self, peers: &Peers, address: &str, paths: &[&'static str]) {
        self.in_process =
            Arc::new(paths.iter().filter_map(|path| Some((*path, self.routes.get(path)?.handler.clone()))).collect());
        peers
            .in_process
            .get_or_init(|| InProcess { address: address.into(), handlers: Arc::downgrade(&self.in_process) });
    }

    /// One request, one reply.
    pub fn unary<S, M, F>(&mut self, state: &S, handler: impl Fn(S, M) -> F + Copy + Send + Sync + 'static)
    where
        S: ForCaller,
        M: Method,
        F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
    {
        self.duplex::<S, M, _, _>(M::PATH, state, move |state, requests| async move {
            Ok(stream::iter([handler(state, requests.only().await?).await?.to_packet()]))
        });
    }

    /// One request, a stream of replies. These are `M::Reply`, or packets that encode one.
    pub fn stream<S, M, F, R, P>(&mut self, state: &S, handler: impl Fn(S, M) -> F + Copy + Send + Sync + 'static)
    where
        S: ForCaller,
        M: Method,
        F: Future<Output = Result<R, ClusterError>> + Send + 'static,
        R: Stream<Item = Result<P, ClusterError>> + Send + 'static,
        P: Payload,
    {
        self.duplex::<S, M, _, _>(M::PATH, state, move |state, requests| async move {
            Ok(handler(state, requests.only().await?).await?.map(|reply| reply?.to_packet()))
        });
    }

    /// A stream of requests, one reply.
    pub fn sink<S, M, F>(&mut self, state: &S, handler: impl Fn(S, Inbound<M>) -> F + Copy + Send + Sync + 'static)
    where
        S: ForCaller,
        M: Method,
        F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
    {
        self.duplex(M::PATH, state, move |state, requests| {
            handler(state, requests).map_ok(|reply| stream::iter([reply.to_packet()]))
        });
    }

    /// One request of `M` and one reply, neither of them decoded. The daemon that it is passed on to checks the method's rule.
    pub fn relay<M, S, F>(&mut self, state: &S, handler: impl Fn(S, Packet) -> F + Copy + Send + Sync + 'static)
    where
        M: Method,
        S: ForCaller,
        F: Future<Output = Result<Bytes, ClusterError>> + Send + 'static,
    {
        let state = state.for_caller(&Identity::default());
        let handler: Handler = Arc::new(move |requests, context| {
            let state = state.for_caller(&context.identity);
            let reply = async move { handler(state, Inbound::new(requests).only().await?).await };
            reply.map_ok(|reply| stream::iter([Packet::from_bytes(reply)]).boxed()).boxed()
        });
        self.insert::<M>(M::PATH, handler);
    }

    /// A stream each way, at `path`.
    pub fn duplex<S, M, F, R>(
        &mut self,
        path: &'static str,
        state: &S,
        handler: impl Fn(S, Inbound<M>) -> F + Send + Sync + 'static,
    ) where
        S: ForCaller,
        M: Method,
        F: Future<Output = Result<R, ClusterError>> + Send + 'static,
        R: Stream<Item = Result<Packet, ClusterError>> + Send + 'static,
    {
        let state = state.for_caller(&Identity::default());
        let handler: Handler = Arc::new(move |requests, context| {
            let state = state.for_caller(&context.identity);
            handler(state, Inbound::of_call(requests, context)).map_ok(StreamExt::boxed).boxed()
        });
        self.insert::<M>(path, handler);
    }

    fn insert<M: Method>(&mut self, path: &'static str, handler: Handler) {
        let context = CallContext::default();
        self.routes.insert(path, Route { role: M::ROLE, context, limit: M::LIMIT, is_long_lived: false, handler });
    }
}

impl StreamingService<Bytes> for Route {
    type Response = Packet;
    type ResponseStream = BoxStream<'static, Result<Packet, Status>>;
    type Future = BoxFuture<'static, Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<Bytes>>) -> Self::Future {
        let deadline = Deadline::of(request.metadata());
        let running = self.context.running.clone();
        let replies = (self.handler)(Messages::Remote(request.into_inner()), std::mem::take(&mut self.context));
        Box::pin(async move {
            let replies = until_ended(running.clone(), replies).map(|own| own.flatten().map_err(status::from_error));
            let replies = stream_until_ended(running, deadline.bound(replies).await?);
            Ok(Response::new(deadline.bound_stream(replies.map_err(status::from_error).boxed())))
        })
    }
}
