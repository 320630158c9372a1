//! Posting to one URL outside the cluster. It follows no redirect, and uses no proxy.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{HOST, USER_AGENT};
use http::{HeaderMap, Request, StatusCode, Uri};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use meander_catalog::ClusterError;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::transport::tls::public_connector;
use crate::{RELEASE, status};

const URL_BYTES: usize = 2048;
/// An answer's body is read only so that its connection can be used again, which is not worth more than this.
const ANSWER_BYTES: usize = 64 << 10;
const ANSWER_TIME: Duration = Duration::from_millis(100);

pub struct HttpClient {
    url: Uri,
    connector: Option<TlsConnector>,
    /// With the task that drives it, which ends when this is dropped.
    connection: Option<(SendRequest<Body>, JoinSet<()>)>,
}

fn failed(error: impl std::error::Error + 'static) -> ClusterError {
    ClusterError::unavailable(status::root_cause(&error))
}

impl HttpClient {
    pub fn new(url: &str) -> Result<Self, ClusterError> {
        let is_fit = |url: &Uri| {
            let is_plain =
                |own: &str| url.host().is_some_and(|host| !host.is_empty() && (own == host || url.port().is_some()));
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.authority().is_some_and(|own| !own.as_str().contains('@') && is_plain(own.as_str()))
        };
        let unfit =
            || ClusterError::invalid("the URL must be http:// or https:// and a host, with no user or password");
        let url = url.parse().ok().filter(|own| url.len() <= URL_BYTES && is_fit(own)).ok_or_else(unfit)?;
        Ok(Self { url, connector: None, connection: None })
    }

    pub fn host(&self) -> &str {
        self.url.host().unwrap_or_default()
    }

    pub fn port(&self) -> u16 {
        self.url.port_u16().unwrap_or(if self.is_secure() { 443 } else { 80 })
    }

    fn is_secure(&self) -> bool {
        self.url.scheme_str() == Some("https")
    }

    pub async fn post(
        &mut self,
        headers: &HeaderMap,
        body: &Bytes,
        limit: Duration,
    ) -> Result<StatusCode, ClusterError> {
        let post = async {
            // The server may have closed a connection that was idle.
            if self.connection.is_some()
                && let Ok(status) = self.send(headers, body).await
            {
                return Ok(status);
            }
            self.send(headers, body).await
        };
        tokio::time::timeout(limit, post)
            .await
            .map_err(|_| ClusterError::unavailable(format!("no answer in {limit:?}")))?
    }

    async fn send(&mut self, headers: &HeaderMap, body: &Bytes) -> Result<StatusCode, ClusterError> {
        let (mut sender, driver) = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let query = self.url.query().map(|query| format!("?{query}")).unwrap_or_default();
        let request = Request::post(format!("{}{query}", self.url.path()))
            .header(HOST, self.url.authority().map_or("", |own| own.as_str()))
            .header(USER_AGENT, format!("meander/{RELEASE}"));
        let mut request = request.body(Body::from(body.clone())).map_err(ClusterError::invalid)?;
        request.headers_mut().extend(headers.clone());
        sender.ready().await.map_err(failed)?;
        let response = sender.send_request(request).await.map_err(failed)?;
        let (status, rest) = (response.status(), axum::body::to_bytes(Body::new(response.into_body()), ANSWER_BYTES));
        if let Ok(Ok(_)) = tokio::time::timeout(ANSWER_TIME, rest).await {
            self.connection = Some((sender, driver));
        }
        Ok(status)
    }

    async fn connect(&mut self) -> Result<(SendRequest<Body>, JoinSet<()>), ClusterError> {
        let mut socket =
            meander_runtime::net::connect(&format!("{}:{}", self.host(), self.port())).await.map_err(failed)?;
        if self.is_secure() {
            let name =
                ServerName::try_from(self.host().trim_matches(['[', ']']).to_owned()).map_err(ClusterError::invalid)?;
            let connector = match self.connector.take() {
                Some(connector) => connector,
                None => meander_runtime::blocking(public_connector).await.map_err(ClusterError::internal)??,
            };
            socket = Box::new(self.connector.insert(connector).connect(name, socket).await.map_err(failed)?);
        }
        let (sender, connection) = http1::handshake(TokioIo::new(socket)).await.map_err(failed)?;
        let mut driver = JoinSet::new();
        driver.spawn(meander_runtime::task(async { drop(connection.await) }));
        Ok((sender, driver))
    }
}
