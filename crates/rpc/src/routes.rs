//! The methods that a daemon serves.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use meander_catalog::Fault;
use meander_wire::{Method, Packet, Payload, Role};
use tonic::body::Body;
use tonic::server::Grpc;
use tonic::{Request, Response, Streaming};
use tower::ServiceExt;

use crate::codec::Raw;
use crate::{Access, Inbound, status};

type Replies = BoxStream<'static, Result<Packet, Fault>>;
type Handler = Box<dyn Fn(Streaming<Bytes>) -> BoxFuture<'static, Result<Replies, Fault>> + Send + Sync>;

struct Route {
    role: Role,
    limit: usize,
    handler: Handler,
}

/// Handlers by path. Each is given its own clone of a state, and is dropped if its caller leaves.
#[derive(Default)]
pub struct Routes {
    routes: HashMap<&'static str, Route>,
}

impl Routes {
    /// One request, one reply.
    pub fn unary<S, M, F>(&mut self, state: &S, handler: impl Fn(S, M) -> F + Copy + Send + Sync + 'static)
    where
        S: Clone + Send + Sync + 'static,
        M: Method,
        F: Future<Output = Result<M::Reply, Fault>> + Send + 'static,
    {
        self.duplex::<S, M, _, _>(M::PATH, state, move |state, requests| async move {
            Ok(stream::iter([handler(state, requests.only().await?).await?.to_packet()]))
        });
    }

    /// One request, a stream of replies. These are `M::Reply`, or packets that encode one.
    pub fn stream<S, M, F, R, P>(&mut self, state: &S, handler: impl Fn(S, M) -> F + Copy + Send + Sync + 'static)
    where
        S: Clone + Send + Sync + 'static,
        M: Method,
        F: Future<Output = Result<R, Fault>> + Send + 'static,
        R: Stream<Item = Result<P, Fault>> + Send + 'static,
        P: Payload,
    {
        self.duplex::<S, M, _, _>(M::PATH, state, move |state, requests| async move {
            Ok(handler(state, requests.only().await?).await?.map(|reply| reply?.to_packet()))
        });
    }

    /// A stream of requests, one reply.
    pub fn sink<S, M, F>(&mut self, state: &S, handler: impl Fn(S, Inbound<M>) -> F + Copy + Send + Sync + 'static)
    where
        S: Clone + Send + Sync + 'static,
        M: Method,
        F: Future<Output = Result<M::Reply, Fault>> + Send + 'static,
    {
        self.duplex(M::PATH, state, move |state, requests| {
            handler(state, requests).map_ok(|reply| stream::iter([reply.to_packet()]))
        });
    }

    /// A stream each way, at `path`.
    pub fn duplex<S, M, F, R>(
        &mut self,
        path: &'static str,
        state: &S,
        handler: impl Fn(S, Inbound<M>) -> F + Send + Sync + 'static,
    ) where
        S: Clone + Send + Sync + 'static,
        M: Method,
        F: Future<Output = Result<R, Fault>> + Send + 'static,
        R: Stream<Item = Result<Packet, Fault>> + Send + 'static,
    {
        let state = state.clone();
        let handler: Handler =
            Box::new(move |requests| handler(state.clone(), Inbound::new(requests)).map_ok(StreamExt::boxed).boxed());
        self.routes.insert(path, Route { role: M::ROLE, limit: M::LIMIT, handler });
    }

    pub fn paths(&self) -> impl Iterator<Item = &'static str> {
        self.routes.keys().copied()
    }
}

/// Routes, behind the check of who may call them.
pub(crate) struct Dispatcher {
    pub routes: Routes,
    pub access: Access,
    /// Health and reflection.
    pub standard: tonic::service::Routes,
}

impl Dispatcher {
    pub async fn dispatch(self: Arc<Self>, request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
        let path = request.uri().path();
        let route = self.routes.routes.get(path);
        if !path.starts_with("/grpc.health.v1.Health/")
            && let Err(fault) = self.access.admit(request.headers(), route.map_or(Role::Read, |route| route.role))
        {
            return Ok(status::from_fault(fault).into_http());
        }
        let Some(route) = route else { return self.standard.clone().oneshot(request).await };
        let service = tower::service_fn(|request: Request<Streaming<Bytes>>| {
            let replies = (route.handler)(request.into_inner());
            replies.map_ok(|replies| Response::new(replies.map_err(status::from_fault))).map_err(status::from_fault)
        });
        Ok(Grpc::new(Raw).max_decoding_message_size(route.limit).streaming(service, request).await)
    }
}
