//! A daemon's ports: binding them, and serving the connections that arrive.

pub mod call;
pub mod connections;
pub mod deadline;
pub mod endpoints;
pub mod metrics;
pub mod middleware;
pub mod permits;
mod query_log;
mod replies;
pub mod routes;
pub mod running;
pub mod session;

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use meander_catalog::ClusterError;
use meander_runtime::net::{self, Incoming, Socket};
use tokio_rustls::TlsAcceptor;

use self::connections::{Activity, Connections, Tasks};
use self::middleware::{Caller, Middleware, Trust};
use self::session::Admission;
use crate::limits::{
    CONNECTION_WINDOW, FRAME_BYTES, HANDSHAKE_TIMEOUT, HEAD_BYTES, STREAM_WINDOW, STREAMS_PER_CONNECTION,
};
use crate::transport::coalesce::CoalescingSocket;
use crate::{Access, Limits, Routes, check_address};

/// The first byte of a TLS handshake.
const HELLO: u8 = 0x16;

/// Where a daemon listens, and to whom.
#[derive(Clone, Default)]
pub struct Ports {
    pub listen: String,
    /// The address by which others reach it, if not the one it listens on.
    pub advertise: Option<String>,
    pub http: Option<String>,
    pub postgres: Option<String>,
    pub access: Access,
    pub limits: Limits,
    /// Allows an address beyond loopback without TLS and a token.
    pub insecure: bool,
}

/// Ports that are held but not yet served.
pub struct Listener {
    grpc: Arc<net::Listener>,
    http: Option<Arc<net::Listener>>,
    postgres: Option<Arc<net::Listener>>,
    access: Access,
    limits: Limits,
    /// The address by which others are to reach the daemon.
    pub address: String,
    /// The URL of its HTTP port.
    pub url: Option<String>,
    pub postgres_address: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Grpc,
    Http,
    Postgres,
}

impl Ports {
    pub async fn bind(&self) -> Result<Listener, ClusterError> {
        let grpc = self.bind_one(&self.listen).await?;
        let own = grpc.local_addr().map_err(ClusterError::internal)?;
        let address = match &self.advertise {
            Some(address) => check_address(address).map(|()| address.clone())?,
            None if own.ip().is_unspecified() => {
                let advice = "say where they can with --advertise HOST:PORT";
                return Err(ClusterError::invalid(format!("others cannot reach a daemon at {own}: {advice}")));
            }
            None => own.to_string(),
        };
        let (mut http, mut url) = (None, None);
        if let Some(address) = &self.http {
            let own = http.insert(self.bind_one(address).await?).local_addr().map_err(ClusterError::internal)?;
            url = Some(format!("{}://{own}", if self.access.tls.is_some() { "https" } else { "http" }));
        }
        let (mut postgres, mut postgres_address) = (None, None);
        if let Some(address) = &self.postgres {
            let own = postgres.insert(self.bind_one(address).await?).local_addr().map_err(ClusterError::internal)?;
            postgres_address = Some(own.to_string());
        }
        Ok(Listener {
            postgres: postgres.map(Arc::new),
            postgres_address,
            grpc: grpc.into(),
            http: http.map(Arc::new),
            access: self.access.clone(),
            limits: self.limits,
            address,
            url,
        })
    }

    async fn bind_one(&self, address: &str) -> Result<net::Listener, ClusterError> {
        check_address(address)?;
        let refuse = |error: io::Error| match error.kind() {
            ErrorKind::AddrInUse => ClusterError::conflict(format!("cannot listen on {address}: the port is in use")),
            _ => ClusterError::conflict(format!("cannot listen on {address}: {error}")),
        };
        let is_secure = self.access.has_token() && self.access.tls.is_some();
        let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
        for own in tokio::net::lookup_host(address).await.map_err(refuse)? {
            if !(own.ip().to_canonical().is_loopback() || is_secure || self.insecure) {
                return Err(ClusterError::invalid(format!(
                    "{address} is open to other machines, so the daemon needs a token and TLS\n  Give --token, --tls-ca, \
                     --tls-cert and --tls-key (`meander certs` makes the files), or --insecure on a network you trust."
                )));
            }
            outcome = net::Listener::bind(own).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map_err(refuse)
    }
}

impl Listener {
    /// Serves the routes until `stop`, and then until the public calls in progress have had time to finish. The
    /// connections that are open by then go on serving other daemons. Those of [refusing](Routes::refusing) routes are
    /// closed instead, so that other routes can be served next.
    pub async fn serve<T>(&self, routes: Routes, stop: impl Future<Output = T>) -> Result<T, ClusterError> {
        let acceptors = self.access.tls.as_ref().and_then(|tls| tls.acceptors.clone());
        let [grpc_tls, http_tls, postgres_tls] =
            acceptors.map(|own| [own.grpc, own.http, own.postgres].map(Some)).unwrap_or_default();
        let middleware = Arc::new(Middleware::new(routes, self.access.clone(), self.limits).await?);
        let accepting = [
            (Some(self.grpc.clone()), Protocol::Grpc, grpc_tls),
            (self.http.clone(), Protocol::Http, http_tls),
            (self.postgres.clone(), Protocol::Postgres, postgres_tls),
        ];
        let mut tasks = tokio::task::JoinSet::new();
        for (listener, protocol, tls) in accepting {
            let port = Port { middleware: middleware.clone(), protocol, tls };
            listener.map(|listener| tasks.spawn(meander_runtime::task(port.accept(listener, self.limits.connections))));
        }
        let stopped = tokio::select! {
            never = middleware.sweep() => match never {},
            never = middleware.follow_roster() => match never {},
            stopped = stop => stopped,
        };
        middleware.close().await;
        tasks.shutdown().await;
        Ok(stopped)
    }
}

#[derive(Clone)]
struct Port {
    middleware: Arc<Middleware>,
    protocol: Protocol,
    tls: Option<TlsAcceptor>,
}

impl Port {
    async fn accept(self, listener: Arc<net::Listener>, most: usize) {
        let mut connections = Connections::new(most, self.middleware.metrics.connections.clone());
        connections.are_temporary = self.middleware.is_refusing();
        let mut dropped = self.middleware.dropped_tokens.subscribe();
        loop {
            let accepted = tokio::select! {
                biased;
                accepted = listener.accept() => accepted,
                _ = dropped.changed() => {
                    connections.close_of_dropped_tokens();
                    continue;
                }
            };
            match accepted {
                Ok(socket) => connections.admit(|activity| self.clone().serve(socket, activity)),
                // Most likely there are no file descriptors left.
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    connections.close_idlest();
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
    }

    async fn serve(self, socket: Incoming, activity: Activity) {
        if self.protocol == Protocol::Postgres {
            let (handler, admission) =
                (self.middleware.postgres.clone(), Admission::new(self.middleware, self.tls, activity));
            if let Some((handler, socket)) = handler.zip(socket.into_socket().ok()) {
                handler(socket, admission).await;
            }
            return;
        }
        let (socket, trust) = match tokio::time::timeout(HANDSHAKE_TIMEOUT, self.greet(socket)).await {
            Ok(Ok(greeted)) => greeted,
            Ok(Err(error)) => return tracing::debug!("a TLS handshake failed: {error}"),
            Err(_) => return,
        };
        let mut builder = Builder::new(Tasks);
        builder.http1().timer(TokioTimer::new()).header_read_timeout(HANDSHAKE_TIMEOUT).max_buf_size(HEAD_BYTES);
        builder
            .http2()
            .timer(TokioTimer::new())
            .auto_date_header(self.protocol != Protocol::Grpc)
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            // A caller may drop all of its calls at once. h2 would take more than 20 for an attack, and close the connection.
            .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .keep_alive_interval(Duration::from_secs(30))
            .keep_alive_timeout(Duration::from_secs(60));
        let protocol = self.protocol;
        let shared = Arc::new((self, Caller { trust, activity }));
        let service = hyper::service::service_fn(move |request| {
            let shared = shared.clone();
            Box::pin(async move {
                let (port, caller) = &*shared;
                Ok::<_, Infallible>(match port.protocol {
                    Protocol::Grpc => port.middleware.grpc(caller, request).await,
                    _ => Box::pin(port.middleware.http(caller, request)).await,
                })
            })
        });
        if protocol == Protocol::Grpc {
            let coalescer = CoalescingSocket::new(socket);
            coalescer.clone().drive(builder.http2_only().serve_connection(TokioIo::new(coalescer), service)).await.ok();
        } else {
            builder.serve_connection(TokioIo::new(socket), service).await.ok();
        }
    }

    async fn greet(&self, mut socket: Incoming) -> io::Result<(Box<dyn Socket>, Trust)> {
        let Some(tls) = &self.tls else { return Ok((socket.into_socket()?, Trust::Anonymous)) };
        if socket.peek().await? != HELLO {
            return Ok((socket.into_socket()?, Trust::Unencrypted));
        }
        let secured = tls.accept(socket.into_socket()?).await?;
        let trust = secured.get_ref().1.peer_certificates().map_or(Trust::Anonymous, |_| Trust::Certified);
        Ok((Box::new(secured), trust))
    }
}
