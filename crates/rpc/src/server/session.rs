//! Connections whose protocol is not HTTP, and which log in once. Their calls share the tokens, permits and metrics of all others.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use http::HeaderMap;
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_runtime::net::Socket;
use tokio_rustls::TlsAcceptor;
use tonic::Code;

use super::call::Call;
use super::connections::Activity;
use super::middleware::{Caller, Middleware, Trust};
use super::running::{Subject, until_ended};
use crate::{Identity, status};

/// Serves one connection to its end.
pub type SessionHandler = Arc<dyn Fn(Box<dyn Socket>, Admission) -> BoxFuture<'static, ()> + Send + Sync>;

/// What one such connection must pass.
pub struct Admission {
    middleware: Arc<Middleware>,
    tls: Option<TlsAcceptor>,
    caller: Caller,
    /// Once it has logged in.
    identity: Option<Identity>,
}

/// A call in progress. It is counted when it is dropped.
pub struct SessionCall(Call);

impl Admission {
    pub(crate) fn new(middleware: Arc<Middleware>, tls: Option<TlsAcceptor>, activity: Activity) -> Self {
        let trust = if tls.is_some() { Trust::Unencrypted } else { Trust::Anonymous };
        Self { middleware, tls, caller: Caller { trust, activity }, identity: None }
    }

    /// Whether the port has TLS, and the connection has yet to start it.
    pub fn needs_tls(&self) -> bool {
        self.caller.trust == Trust::Unencrypted
    }

    pub async fn start_tls(&mut self, socket: Box<dyn Socket>) -> io::Result<Box<dyn Socket>> {
        let secured = self.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?.accept(socket).await?;
        self.caller.trust = Trust::Anonymous;
        Ok(Box::new(secured))
    }

    pub fn needs_token(&self) -> bool {
        self.middleware.access.needs_token()
    }

    /// Whose a token is. The attempt is counted as a call of `route`.
    pub async fn authenticate(&mut self, route: &'static str, token: Option<&[u8]>) -> Result<Identity, ClusterError> {
        let call = self.call(route);
        let identity = match self.needs_tls() {
            true => Err(ClusterError::new(ClusterErrorKind::Unauthenticated, "the cluster needs TLS: set sslmode")),
            false => self.middleware.access.authenticate(&self.middleware.tokens, token).await,
        };
        let identity = identity.inspect_err(|error| drop(call.failed(error)))?;
        self.caller.activity.note(&identity);
        Ok(self.identity.insert(identity).clone())
    }

    /// Waits for a permit.
    pub async fn begin(&self, route: &'static str) -> Result<SessionCall, ClusterError> {
        let mut call = self.call(route);
        match self.middleware.admit_in_session(&mut call.0).await {
            Ok(()) => Ok(call),
            Err(error) => {
                call.failed(&error);
                Err(error)
            }
        }
    }

    fn call(&self, route: &'static str) -> SessionCall {
        let mut call = self.middleware.call(&self.caller, &HeaderMap::new(), route, true);
        (call.code, call.identity) = (Some(Code::Ok), self.identity.clone());
        SessionCall(call)
    }
}

impl SessionCall {
    pub fn failed(mut self, error: &ClusterError) -> Self {
        self.0.failed(status::code(&error.kind), &error.message);
        self
    }

    /// Says what it runs, for the log of slow queries and the list of running ones.
    pub fn describe(&self, text: &str) {
        self.0.running.iter().for_each(|running| *running.subject.lock() = Subject::text(text));
    }

    /// Completes when it is cancelled, or its token is dropped.
    pub fn ended(&self) -> impl Future<Output = ClusterError> + use<> {
        let ended = until_ended(self.0.running.clone(), std::future::pending::<Infallible>());
        ended.map(|Err(error)| error)
    }

    /// While it waits for its caller, it may be ended, with its connection, to make way for others.
    pub fn set_waiting(&self, is_waiting: bool) {
        self.0.permit.iter().for_each(|permit| permit.set_waiting(is_waiting));
    }

    /// Makes room for its next message, in place of the last.
    pub fn reserve(&self, bytes: u32) -> Result<(), ClusterError> {
        self.0.permit.iter().try_for_each(|permit| permit.reserve(bytes))
    }
}
