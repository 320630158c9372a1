//! One call from its arrival to its last byte: its two bodies are watched, and its end is counted and logged.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use meander_runtime::Instant;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

use super::connections::InUse;
use super::permits::Permit;
use super::query_log::QueryLog;
use super::running::Running;
use crate::{Identity, Metrics, RequestId, status};

/// An answer to a user's program is handed over in pieces, so that it keeps its permit until nearly all has been read.
const PIECE_BYTES: usize = 64 << 10;
/// A gRPC message starts with a flag and its length.
const PREFIX_BYTES: usize = 5;

pub(crate) struct Call {
    pub route: &'static str,
    pub request: RequestId,
    pub permit: Option<Arc<Permit>>,
    /// Once it is known.
    pub identity: Option<Identity>,
    /// Once it has a permit.
    pub running: Option<Arc<Running>>,
    pub is_public: bool,
    pub is_long_lived: bool,
    /// How it ended, if it has.
    pub code: Option<Code>,
    pub began: Instant,
    pub metrics: Arc<Metrics>,
    pub log: Arc<QueryLog>,
    pub _connection: InUse,
}

impl Call {
    fn note(&mut self, headers: &HeaderMap) {
        let Some(code) = headers.get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes())) else { return };
        self.code = Some(code);
        if code != Code::Ok {
            self.failed(code, Status::from_header_map(headers).as_ref().map_or("", Status::message));
        }
    }

    pub fn failed(&mut self, code: Code, message: &str) {
        self.code = Some(code);
        let (request, route, identity) = (&self.request, self.route, self.identity.as_ref());
        let is_refusal = match code {
            Code::Unauthenticated | Code::PermissionDenied => true,
            // That is how a collection outside its list is refused.
            Code::NotFound => identity.is_some_and(|own| own.collections().is_some()),
            _ => false,
        };
        if is_refusal && !identity.is_some_and(|own| own.is_forwarded) {
            let token = identity.map_or("-", Identity::name);
            tracing::warn!(%request, token, route, reason = message, "refused");
        } else if matches!(code, Code::Internal | Code::DataLoss) {
            tracing::warn!(%request, route, "a call failed: {message}");
        }
    }

    pub fn answer(mut self, mut response: http::Response<Body>) -> http::Response<ResponseBody> {
        self.note(response.headers());
        if self.is_public {
            self.request.clone().write(response.headers_mut());
        }
        let is_grpc = response.headers().get(CONTENT_TYPE).is_some_and(|own| own == GRPC_CONTENT_TYPE);
        let page = self.running.clone().filter(|_| !is_grpc && self.code == Some(Code::Ok));
        response.map(|body| ResponseBody { body, rest: Bytes::new(), call: self, page })
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (code, time) = (status::name(self.code.unwrap_or(Code::Cancelled)), self.began.elapsed());
        self.metrics.record(self.route, code, time);
        if let Some(running) = self.running.as_ref().filter(|_| !self.is_long_lived) {
            self.log.note(running, code, time);
        }
        tracing::debug!(request = %self.request, route = self.route, code, ms = time.as_secs_f64() * 1000.0, "served");
    }
}

pub(crate) struct ResponseBody {
    body: Body,
    /// Of a frame that is being handed over in pieces.
    rest: Bytes,
    call: Call,
    /// A page has no way to end with an error, so it breaks off when its call is ended.
    page: Option<Arc<Running>>,
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, rest, call, page } = &mut *self;
        call.permit.iter().for_each(|permit| permit.set_waiting(false));
        if rest.is_empty() {
            let frame = match page {
                Some(page) => ready!(page.poll(cx, |cx| Pin::new(body).poll_frame(cx))).map_err(status::from_error)?,
                None => ready!(Pin::new(body).poll_frame(cx)),
            };
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => *rest = data,
                Some(Err(last)) => {
                    last.trailers_ref().into_iter().for_each(|trailers| call.note(trailers));
                    return Poll::Ready(Some(Ok(last)));
                }
                None => return Poll::Ready(None),
            }
        }
        call.permit.iter().for_each(|permit| permit.set_waiting(true));
        // A piece is a copy, since a slice would keep all of the frame in memory.
        let piece = match call.is_public {
            true => Bytes::copy_from_slice(&rest.split_to(rest.len().min(PIECE_BYTES))),
            false => std::mem::take(rest),
        };
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact().map(|bytes| bytes + self.rest.len() as u64);
        exact.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

/// A gRPC call's requests. Each is given room when its length arrives, before any memory is taken for it.
pub(crate) struct RequestBody {
    body: Incoming,
    permit: Option<Arc<Permit>>,
    limit: usize,
    prefix: Vec<u8>,
    /// Of the message that is arriving.
    bytes_left: usize,
}

impl RequestBody {
    pub fn new(body: Incoming, permit: Option<Arc<Permit>>, limit: usize) -> Self {
        Self { body, permit, limit, prefix: Vec::new(), bytes_left: 0 }
    }

    fn follow(&mut self, mut data: &[u8]) -> Result<(), Status> {
        while !data.is_empty() {
            let skipped = self.bytes_left.min(data.len());
            self.bytes_left -= skipped;
            data = &data[skipped..];
            let (start, rest) = data.split_at(data.len().min(PREFIX_BYTES - self.prefix.len()));
            self.prefix.extend_from_slice(start);
            data = rest;
            if let [_, a, b, c, d] = self.prefix[..] {
                let (length, limit) = (u32::from_be_bytes([a, b, c, d]), self.limit);
                if length as usize > limit {
                    return Err(Status::out_of_range(format!(
                        "a request of {length} bytes is over the limit of {limit}"
                    )));
                }
                self.permit.iter().try_for_each(|permit| permit.reserve(length)).map_err(status::from_error)?;
                self.bytes_left = length as usize;
                self.prefix.clear();
            }
        }
        Ok(())
    }
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.permit.iter().for_each(|permit| permit.set_waiting(polled.is_pending()));
        // tonic would take a cancellation for the stream's proper end.
        let frame = ready!(polled).transpose().map_err(|_| Status::unavailable("the caller broke off"))?;
        frame.iter().filter_map(Frame::data_ref).try_for_each(|data| self.follow(data))?;
        Poll::Ready(frame.map(Ok))
    }
}
