//! gRPC calls over one HTTP/2 connection.
//!
//! It uses h2 directly. hyper's client would pass each request to the connection's task and start two more tasks for it,
//! and tonic's would copy its message, which together take a good part of a small query's time.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::header::{CONTENT_TYPE, TE};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Request, Uri};
use http_body::Frame;
use meander_catalog::ClusterError;
use meander_runtime::net::Socket;
use meander_wire::Packet;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status, Streaming};

use super::keepalive::{Keepalive, OpenCall};
use crate::limits::{CONNECTION_WINDOW, FRAME_BYTES, STREAM_WINDOW, STREAMS_PER_CONNECTION};
use crate::status;
use crate::transport::coalesce::CoalescingSocket;
use crate::transport::codec::{MESSAGE_BYTES, Messages, Raw, framed};

const REPLY_HEADER_BYTES: u32 = 16 << 10;

pub(crate) struct Connection {
    sender: SendRequest<Bytes>,
    scheme: Scheme,
    address: Authority,
    keepalive: Keepalive,
    /// Calls wait here for a stream. One that waited in h2 would be sent, and then reset, even if it had been dropped.
    streams: Arc<Semaphore>,
}

struct Call {
    open: OpenCall,
    _stream: OwnedSemaphorePermit,
}

impl Connection {
    /// It stays open until it has been dropped and its calls have ended.
    pub async fn start(socket: Box<dyn Socket>, scheme: Scheme, address: Authority) -> Result<Self, ClusterError> {
        let socket = CoalescingSocket::new(socket);
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(STREAMS_PER_CONNECTION as usize)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(STREAM_WINDOW as usize)
            .max_frame_size(FRAME_BYTES)
            .max_header_list_size(REPLY_HEADER_BYTES)
            .handshake(socket.clone());
        let (sender, mut connection) = handshake.await.map_err(ClusterError::unavailable)?;
        let pings = connection.ping_pong().ok_or_else(|| ClusterError::internal("a connection cannot send pings"))?;
        let keepalive = Keepalive::default();
        let timeout = keepalive.clone().run(pings, socket.clone());
        meander_runtime::spawn(socket.drive(async move {
            tokio::select! {
                biased;
                _ = connection => {}
                () = timeout => {}
            }
        }));
        let streams = Semaphore::new(STREAMS_PER_CONNECTION as usize).into();
        Ok(Self { sender, scheme, address, keepalive, streams })
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    /// Sends one request, and returns once the other side has accepted it.
    pub async fn call(&self, path: &'static str, headers: HeaderMap, packet: Packet) -> Result<Messages, ClusterError> {
        let (mut requests, response, call) = self.open(path, headers).await?;
        // If the call has broken off, its response says why.
        write(&mut requests, framed(packet)?, true).ok();
        replies(response, call).await
    }

    /// Sends a stream of requests as the other side makes room for them, until it begins to answer.
    pub async fn send(
        &self,
        path: &'static str,
        headers: HeaderMap,
        packets: impl Stream<Item = Packet>,
    ) -> Result<Messages, ClusterError> {
        let (requests, response, call) = self.open(path, headers).await?;
        tokio::select! {
            biased;
            replies = replies(response, call) => replies,
            Err(error) = write_all(requests, packets) => Err(error),
        }
    }

    async fn open(
        &self,
        path: &'static str,
        mut headers: HeaderMap,
    ) -> Result<(SendStream<Bytes>, ResponseFuture, Call), ClusterError> {
        let uri = Uri::builder().scheme(self.scheme.clone()).authority(self.address.clone());
        let uri = uri.path_and_query(http::uri::PathAndQuery::from_static(path)).build();
        let mut request =
            Request::post(uri.map_err(ClusterError::internal)?).body(()).map_err(ClusterError::internal)?;
        headers.insert(TE, const { HeaderValue::from_static("trailers") });
        headers.insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
        *request.headers_mut() = headers;
        let stream = self.streams.clone().acquire_owned().await.map_err(ClusterError::internal)?;
        let open = self.keepalive.open_call();
        let (response, requests) = self.sender.clone().send_request(request, false).map_err(|own| open.error(&own))?;
        Ok((requests, response, Call { open, _stream: stream }))
    }
}

fn write(
    requests: &mut SendStream<Bytes>,
    (start, rest): (Bytes, Option<Bytes>),
    is_last: bool,
) -> Result<(), h2::Error> {
    requests.send_data(start, is_last && rest.is_none())?;
    rest.map_or(Ok(()), |rest| requests.send_data(rest, is_last))
}

/// It stops with no error if the call breaks off, since the response then says why.
async fn write_all(mut requests: SendStream<Bytes>, packets: impl Stream<Item = Packet>) -> Result<(), ClusterError> {
    let mut packets = pin!(packets);
    while has_room(&mut requests).await {
        let Some(packet) = packets.next().await else {
            requests.send_data(Bytes::new(), true).ok();
            break;
        };
        write(&mut requests, framed(packet)?, false).ok();
    }
    Ok(())
}

/// Waits until what has been written no longer fills the other side's window.
async fn has_room(requests: &mut SendStream<Bytes>) -> bool {
    requests.reserve_capacity(1);
    while requests.capacity() == 0 {
        let Some(Ok(_)) = poll_fn(|context| requests.poll_capacity(context)).await else { return false };
    }
    true
}

async fn replies(response: ResponseFuture, call: Call) -> Result<Messages, ClusterError> {
    let (head, stream) = response.await.map_err(|error| call.open.error(&error))?.into_parts();
    // A call that has no replies may put its status in the headers.
    match Status::from_header_map(&head.headers) {
        Some(status) if status.code() == Code::Ok => Ok(Messages::of(stream::empty().boxed())),
        Some(status) => Err(status::to_error(status)),
        None => {
            let body = ResponseBody { stream, call };
            Ok(Messages::Remote(Streaming::new_response(Raw, body, head.status, None, Some(MESSAGE_BYTES))))
        }
    }
}

struct ResponseBody {
    stream: RecvStream,
    call: Call,
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { stream, call } = &mut *self;
        let frame = match ready!(stream.poll_data(cx)) {
            Some(Ok(data)) => stream.flow_control().release_capacity(data.len()).map(|()| Some(Frame::data(data))),
            Some(Err(error)) => Err(error),
            None => ready!(stream.poll_trailers(cx)).map(|trailers| trailers.map(Frame::trailers)),
        };
        Poll::Ready(frame.map_err(|error| status::from_error(call.open.error(&error))).transpose())
    }
}
