//! Calling other processes, over one connection to each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use http::uri::{Authority, PathAndQuery};
use meander_catalog::Fault;
use meander_wire::{Method, Packet};
use parking_lot::RwLock;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};

use crate::codec::Raw;
use crate::server::{CONNECTION_WINDOW, FRAME_BYTES, STREAM_WINDOW};
use crate::{Access, Inbound, status};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that is paused or cut off fails its calls after these two, however long the calls would take.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// Refuses what is not `HOST:PORT`.
pub fn check_address(address: &str) -> Result<(), Fault> {
    match address.parse::<Authority>() {
        Ok(parsed) if parsed.port_u16().is_some() && !parsed.host().is_empty() && !address.contains('@') => Ok(()),
        _ => Err(Fault::invalid(format!("{address:?} is not an address: write HOST:PORT, such as 127.0.0.1:7400"))),
    }
}

/// Connections by address. Each is made when it is first needed, and again after it breaks.
#[derive(Clone)]
pub struct Peers {
    access: Access,
    channels: Arc<RwLock<HashMap<String, Channel>>>,
}

impl Peers {
    pub fn new(access: Access) -> Self {
        Self { access, channels: Arc::default() }
    }

    /// One request, one reply.
    pub async fn call<M: Method>(&self, address: &str, request: &M) -> Result<M::Reply, Fault> {
        self.open(address, request).await?.only().await
    }

    /// Like [`Peers::call`], but gives up after `limit`.
    pub async fn call_within<M: Method>(&self, limit: Duration, address: &str, request: &M) -> Result<M::Reply, Fault> {
        let late = |_| Fault::unavailable(format!("no answer in {limit:?}"));
        tokio::time::timeout(limit, self.call(address, request)).await.map_err(late)?
    }

    /// One request, a stream of replies. It returns once the other side has accepted the request.
    pub async fn open<M: Method>(&self, address: &str, request: &M) -> Result<Inbound<M::Reply>, Fault> {
        self.start(address, M::PATH, stream::iter([request.to_packet()?]).boxed()).await.map(Inbound::new)
    }

    /// A stream of requests, one reply.
    pub async fn send<M: Method>(
        &self,
        address: &str,
        requests: impl Stream<Item = M> + Send + 'static,
    ) -> Result<M::Reply, Fault> {
        // A request that cannot be encoded ends the stream early, which every receiver refuses.
        let packets = requests.scan((), |(), request| std::future::ready(request.to_packet().ok()));
        Inbound::new(self.start(address, M::PATH, packets.boxed()).await?).only().await
    }

    /// One request and one reply, neither of them decoded.
    pub async fn relay(&self, address: &str, path: &'static str, request: Packet) -> Result<bytes::Bytes, Fault> {
        let reply: Packet =
            Inbound::new(self.start(address, path, stream::iter([request]).boxed()).await?).only().await?;
        Ok(reply.tail)
    }

    async fn start(
        &self,
        address: &str,
        path: &'static str,
        packets: BoxStream<'static, Packet>,
    ) -> Result<tonic::Streaming<bytes::Bytes>, Fault> {
        let mut grpc = Grpc::new(self.channel(address)?).max_decoding_message_size(1 << 30);
        grpc.ready().await.map_err(|error| Fault::unavailable(status::root_cause(&error)))?;
        let mut request = tonic::Request::new(packets);
        self.access.present(&mut request);
        let response = grpc.streaming(request, PathAndQuery::from_static(path), Raw).await;
        response.map(tonic::Response::into_inner).map_err(status::to_fault)
    }

    fn channel(&self, address: &str) -> Result<Channel, Fault> {
        if let Some(channel) = self.channels.read().get(address) {
            return Ok(channel.clone());
        }
        check_address(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(Fault::invalid)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES);
        Ok(self.channels.write().entry(address.into()).or_insert_with(|| endpoint.connect_lazy()).clone())
    }
}
