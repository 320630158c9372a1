//! TLS from PEM files. One authority signs every daemon's certificate, and a daemon shows its own both as a server
//! and as a caller.

use std::path::Path;
use std::sync::Arc;

use meander_catalog::ClusterError;
use tokio_rustls::rustls::client::WantsClientCert;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

#[derive(Clone)]
pub struct Tls {
    pub(crate) connector: TlsConnector,
    pub(crate) acceptors: Option<Acceptors>,
}

#[derive(Clone)]
pub(crate) struct Acceptors {
    /// Asks for a certificate, which only daemons have.
    pub grpc: TlsAcceptor,
    /// Asks for none, since a browser would put the question to its user.
    pub http: TlsAcceptor,
    pub postgres: TlsAcceptor,
}

impl Tls {
    /// For a caller that trusts the authorities in this file.
    pub fn client(authority: &Path) -> Result<Self, ClusterError> {
        let config = client(roots(authority)?)?.with_no_client_auth();
        Ok(Self { connector: connector(config), acceptors: None })
    }

    pub fn daemon(authority: &Path, certificate: &Path, key: &Path) -> Result<Self, ClusterError> {
        let (roots, chain) = (roots(authority)?, certificates(certificate)?);
        let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable("a private key", key, error))?;
        let unfit = |error| {
            ClusterError::invalid(format!("{} and {} are not a pair: {error}", certificate.display(), key.display()))
        };
        let members =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).allow_unauthenticated().build();
        let members = members.map_err(ClusterError::invalid)?;
        // Otherwise the other daemons would hang up on this one without saying why.
        if let Some((own, issuers)) = chain.split_first() {
            members.verify_client_cert(own, issuers, UnixTime::now()).map_err(|error| {
                let (certificate, authority) = (certificate.display(), authority.display());
                ClusterError::invalid(format!("{certificate} is not a daemon's certificate from {authority}: {error}"))
            })?;
        }
        let acceptor = |verifier, protocols: &[&str]| {
            let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
            let builder = builder.map_err(ClusterError::internal)?.with_client_cert_verifier(verifier);
            let mut config = builder.with_single_cert(chain.clone(), secret.clone_key()).map_err(unfit)?;
            config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
            Ok::<_, ClusterError>(TlsAcceptor::from(Arc::new(config)))
        };
        let grpc = acceptor(members, &["h2"])?;
        let http = acceptor(WebPkiClientVerifier::no_client_auth(), &["h2", "http/1.1"])?;
        let postgres = acceptor(WebPkiClientVerifier::no_client_auth(), &["postgresql"])?;
        let config = client(roots)?.with_client_auth_cert(chain, secret);
        Ok(Self { connector: connector(config.map_err(unfit)?), acceptors: Some(Acceptors { grpc, http, postgres }) })
    }
}

/// For calling servers outside the cluster, by HTTP/1 and with the authorities that the machine trusts.
pub(crate) fn public_connector() -> Result<TlsConnector, ClusterError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Ok(Arc::new(client(roots.into())?.with_no_client_auth()).into())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but aws-lc would add minutes of C to every build")]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn client(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, ClusterError> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(ClusterError::internal)?.with_root_certificates(roots))
}

fn connector(mut config: ClientConfig) -> TlsConnector {
    config.alpn_protocols = vec![b"h2".into()];
    Arc::new(config).into()
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>, ClusterError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| unreadable("an authority", path, error))?;
    }
    Ok(roots.into())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ClusterError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unreadable("a certificate", path, "it holds none in PEM form")),
        found => found.map_err(|error| unreadable("a certificate", path, error)),
    }
}

fn unreadable(what: &str, path: &Path, cause: impl std::fmt::Display) -> ClusterError {
    ClusterError::invalid(format!("cannot read {what} from {}: {cause}", path.display()))
}
