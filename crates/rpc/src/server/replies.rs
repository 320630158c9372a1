//! Answers to Meander's own processes. tonic would copy each message into a buffer to put five bytes before it, so
//! here a message's features are handed to the connection as they are.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use meander_wire::Packet;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::server::StreamingService;
use tonic::{Status, Streaming};

use super::call::RequestBody;
use super::routes::Route;
use crate::status;
use crate::transport::codec::{Raw, framed};

pub(crate) async fn answer(mut route: Route, request: Request<RequestBody>) -> Response<Body> {
    let request = request.map(|body| Streaming::new_request(Raw, body, None, Some(route.limit)));
    let mut response = match route.call(tonic::Request::from_http(request)).await {
        Ok(packets) => Response::new(Body::new(Replies { packets: Some(packets.into_inner()), tail: None })),
        Err(status) => return status.into_http(),
    };
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

struct Replies {
    /// `None` once the trailers have been sent.
    packets: Option<BoxStream<'static, Result<Packet, Status>>>,
    /// The rest of the message that was begun last.
    tail: Option<Bytes>,
}

impl http_body::Body for Replies {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let Some(tail) = self.tail.take() {
            return Poll::Ready(Some(Ok(Frame::data(tail))));
        }
        let Some(packets) = &mut self.packets else { return Poll::Ready(None) };
        let status = match ready!(packets.poll_next_unpin(cx)).map(|packet| framed(packet?).map_err(status::from_error))
        {
            Some(Ok((start, tail))) => {
                self.tail = tail;
                return Poll::Ready(Some(Ok(Frame::data(start))));
            }
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.packets = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.packets.is_none()
    }
}
