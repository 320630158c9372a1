//! A daemon's port.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::Fault;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;

use crate::routes::{Dispatch, Dispatcher};
use crate::{Access, Routes, status};

/// What one stream may have in flight, and so what a reader that has stopped holds.
pub(crate) const STREAM_WINDOW: u32 = 2 << 20;
/// Far above what streams use, so that stalled ones cannot hold up the others on their connection.
pub(crate) const CONNECTION_WINDOW: u32 = 1 << 30;
pub(crate) const FRAME_BYTES: u32 = 1 << 20;

/// A port that is held but not yet served.
pub struct Listener {
    listener: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(address: &str) -> Result<Self, Fault> {
        crate::check_address(address)?;
        let refuse = |error: std::io::Error| match error.kind() {
            ErrorKind::AddrInUse => Fault::conflict(format!("cannot listen on {address}: the port is in use")),
            _ => Fault::conflict(format!("cannot listen on {address}: {error}")),
        };
        let listener = TcpListener::bind(address).await.map_err(refuse)?;
        Ok(Self { address: listener.local_addr().map_err(refuse)?, listener })
    }

    /// The address by which others are to reach the daemon: the one given, or else the one it listens on.
    pub fn advertised(&self, given: Option<&str>) -> Result<String, Fault> {
        match given {
            Some(address) => crate::check_address(address).map(|()| address.into()),
            None if self.address.ip().is_unspecified() => Err(Fault::invalid(format!(
                "others cannot reach a daemon at {}: say where they can with --advertise HOST:PORT",
                self.address
            ))),
            None => Ok(self.address.to_string()),
        }
    }

    /// Serves the routes, with gRPC health and reflection, until the future is dropped.
    pub async fn serve(self, routes: Routes, access: Access) -> Result<(), Fault> {
        let services: BTreeSet<&str> = routes.paths().filter_map(|path| path.split('/').nth(1)).collect();
        let (reporter, health) = tonic_health::server::health_reporter();
        for service in &services {
            reporter.set_service_status(service, ServingStatus::Serving).await;
        }
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(meander_wire::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name("grpc.health.v1.Health");
            services.iter().fold(builder, |builder, service| builder.with_service_name(*service))
        };
        let standard = tonic::service::Routes::new(health)
            .add_service(reflection().build_v1().map_err(Fault::internal)?)
            .add_service(reflection().build_v1alpha().map_err(Fault::internal)?);
        let dispatcher = Arc::new(Dispatcher { routes, access, standard });
        Server::builder()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .http2_keepalive_interval(Some(Duration::from_secs(30)))
            .http2_keepalive_timeout(Some(Duration::from_secs(60)))
            .serve_with_incoming(Dispatch(dispatcher), TcpIncoming::from(self.listener).with_nodelay(Some(true)))
            .await
            .map_err(|error| Fault::internal(status::root_cause(&error)))
    }
}
