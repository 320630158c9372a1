//! Connections whose protocol is not HTTP, and which log in once. Their calls share the tokens, permits and metrics of all others.

use std::io;
use std::sync::Arc;

use futures::future::BoxFuture;
use http::HeaderMap;
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_runtime::net::Socket;
use meander_wire::Role;
use tokio_rustls::TlsAcceptor;
use tonic::Code;

use super::call::Call;
use super::connections::Activity;
use super::middleware::{Caller, Middleware, Trust};
use crate::status;

/// Serves one connection to its end.
pub type SessionHandler = Arc<dyn Fn(Box<dyn Socket>, Admission) -> BoxFuture<'static, ()> + Send + Sync>;

/// What one such connection must pass.
pub struct Admission {
    middleware: Arc<Middleware>,
    tls: Option<TlsAcceptor>,
    caller: Caller,
}

/// A call in progress. It is counted when it is dropped.
pub struct SessionCall(Call);

impl Admission {
    pub(crate) fn new(middleware: Arc<Middleware>, tls: Option<TlsAcceptor>, activity: Activity) -> Self {
        let trust = if tls.is_some() { Trust::Unencrypted } else { Trust::Anonymous };
        Self { middleware, tls, caller: Caller { trust, activity } }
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
        self.middleware.access.role(None).is_err()
    }

    /// The role that a token has. The attempt is counted as a call of `route`.
    pub fn authenticate(&self, route: &'static str, token: Option<&[u8]>) -> Result<Role, ClusterError> {
        let role = match self.needs_tls() {
            true => Err(ClusterError::new(ClusterErrorKind::Unauthenticated, "the cluster needs TLS: set sslmode")),
            false => self.middleware.access.role(token),
        };
        let call = self.call(route);
        if let Err(error) = &role {
            call.failed(error);
        }
        role
    }

    /// Waits for a permit.
    pub async fn begin(&self, route: &'static str) -> Result<SessionCall, ClusterError> {
        let mut call = self.call(route);
        match self.middleware.admit_in_session().await {
            Ok(permit) => call.0.permit = Some(permit.into()),
            Err(error) => {
                call.failed(&error);
                return Err(error);
            }
        }
        Ok(call)
    }

    fn call(&self, route: &'static str) -> SessionCall {
        let mut call = self.middleware.call(&self.caller, &HeaderMap::new(), route, true);
        call.code = Some(Code::Ok);
        SessionCall(call)
    }
}

impl SessionCall {
    pub fn failed(mut self, error: &ClusterError) -> Self {
        self.0.code = Some(status::code(&error.kind));
        if matches!(self.0.code, Some(Code::Internal | Code::DataLoss)) {
            tracing::warn!(request = %self.0.request, route = self.0.route, "a call failed: {error}");
        }
        self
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
