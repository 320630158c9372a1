//! Making one connection to another process.

use std::io;
use std::time::Duration;

use http::uri::{Authority, Scheme};
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_runtime::net::Socket;
use tokio_rustls::rustls::pki_types::ServerName;

use super::connection::Connection;
use crate::Tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Refuses what is not `HOST:PORT`.
pub fn check_address(address: &str) -> Result<(), ClusterError> {
    authority(address).map(drop)
}

pub(crate) fn authority(address: &str) -> Result<Authority, ClusterError> {
    match address.parse::<Authority>() {
        Ok(parsed) if parsed.port_u16().is_some() && !parsed.host().is_empty() && !address.contains('@') => Ok(parsed),
        _ => Err(ClusterError::invalid(format!(
            "{address:?} is not an address: write HOST:PORT, such as 127.0.0.1:7400"
        ))),
    }
}

pub(super) async fn connect(address: Authority, tls: Option<Tls>) -> Result<Connection, ClusterError> {
    let late = |_| ClusterError::unavailable(format!("no connection in {CONNECT_TIMEOUT:?}"));
    let scheme = if tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP };
    let socket = tokio::time::timeout(CONNECT_TIMEOUT, open(&address, tls)).await.map_err(late)??;
    Connection::start(socket, scheme, address).await
}

async fn open(address: &Authority, tls: Option<Tls>) -> Result<Box<dyn Socket>, ClusterError> {
    let socket = meander_runtime::net::connect(address.as_str()).await.map_err(ClusterError::unavailable)?;
    let Some(tls) = tls else { return Ok(socket) };
    let name =
        ServerName::try_from(address.host().trim_matches(['[', ']']).to_owned()).map_err(ClusterError::invalid)?;
    match tls.connector.connect(name, socket).await {
        Ok(secured) => Ok(Box::new(secured)),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(ClusterError::new(
            ClusterErrorKind::Unauthenticated,
            format!("TLS with {address} failed: {error}; it needs a certificate for that name from --tls-ca"),
        )),
        Err(error) => Err(ClusterError::unavailable(format!("TLS failed: {error}"))),
    }
}
