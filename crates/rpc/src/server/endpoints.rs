//! What a daemon serves over plain HTTP. The middleware demands the write role of any method but those that read.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::{QueryRejection, RawPathParamsRejection};
use axum::extract::{DefaultBodyLimit, Extension, Query, RawPathParams};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use meander_catalog::{ClusterError, ClusterErrorKind};

use crate::{ForCaller, Identity, status};

pub type HttpResponse = http::Response<Bytes>;

pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// The body of a page of server-sent events.
pub struct EventStream(BoxStream<'static, Bytes>);

impl EventStream {
    /// Each piece is whole events.
    pub fn response(pieces: BoxStream<'static, Bytes>) -> http::Response<Self> {
        let mut page = http::Response::new(Self(pieces));
        // The last keeps nginx from holding events back.
        let headers = [
            (CONTENT_TYPE, "text/event-stream"),
            (CACHE_CONTROL, "no-store"),
            (HeaderName::from_static("x-accel-buffering"), "no"),
        ];
        page.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        page
    }
}

impl From<EventStream> for Body {
    fn from(events: EventStream) -> Self {
        Self::from_stream(events.0.map(Ok::<_, std::convert::Infallible>))
    }
}

type Origins = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// A request for a page, with its parts decoded.
pub struct HttpRequest {
    /// What stood for each `{name}` of the route, in order.
    pub segments: Vec<String>,
    pub parameters: Vec<(String, String)>,
    pub headers: HeaderMap,
    pub method: Method,
    /// Empty unless the method writes.
    pub body: Bytes,
}

/// Which route answered, and how.
#[derive(Clone)]
pub(crate) struct Outcome(pub &'static str, pub Option<ClusterError>);

#[derive(Default)]
pub struct Endpoints {
    pub(crate) router: Router,
    pub(crate) routes: Vec<(Method, &'static str)>,
    event_streams: Vec<&'static str>,
    pub(crate) is_ready: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    pub(crate) allows_origin: Option<Origins>,
}

impl Endpoints {
    /// A page that is read with GET.
    pub fn add<S, F>(&mut self, path: &'static str, state: &S, handler: fn(S, HttpRequest) -> F)
    where
        S: ForCaller,
        F: Future<Output = Result<HttpResponse, ClusterError>> + Send + 'static,
    {
        self.add_methods(&[Method::GET], path, state, handler);
    }

    /// A page of server-sent events, which takes a permit apart from those of queries and writes.
    pub fn add_event_stream<S, F>(&mut self, path: &'static str, state: &S, handler: fn(S, HttpRequest) -> F)
    where
        S: ForCaller,
        F: Future<Output = Result<http::Response<EventStream>, ClusterError>> + Send + 'static,
    {
        self.add_methods(&[Method::GET], path, state, handler);
        self.event_streams.push(path);
    }

    pub(crate) fn is_event_stream(&self, path: &str) -> bool {
        self.event_streams.iter().any(|route| {
            let (mut given, mut wanted) = (path.split('/'), route.split('/'));
            wanted.all(|own| given.next().is_some_and(|given| own == given || own.starts_with('{')))
                && given.next().is_none()
        })
    }

    /// Other methods of a page.
    pub fn add_methods<S, F, B: Into<Body>>(
        &mut self,
        methods: &[Method],
        path: &'static str,
        state: &S,
        handler: fn(S, HttpRequest) -> F,
    ) where
        S: ForCaller,
        F: Future<Output = Result<http::Response<B>, ClusterError>> + Send + 'static,
    {
        type Segments = Result<RawPathParams, RawPathParamsRejection>;
        type Parameters = Result<Query<Vec<(String, String)>>, QueryRejection>;
        let state = Arc::new(state.for_caller(&Identity::default()));
        self.routes.extend(methods.iter().map(|method| (method.clone(), path)));
        let serve = move |Extension(caller): Extension<Identity>,
                          segments: Segments,
                          parameters: Parameters,
                          headers: HeaderMap,
                          method: Method,
                          body: Bytes| async move {
            let page = async {
                let segments = segments.map_err(ClusterError::invalid)?.iter().map(|(_, value)| value.into()).collect();
                handler(
                    S::for_caller(&state, &caller),
                    HttpRequest {
                        segments,
                        parameters: parameters.map_err(ClusterError::invalid)?.0,
                        headers,
                        method,
                        body,
                    },
                )
                .await
            };
            match page.await {
                Ok(page) => marked(page.map(B::into), Outcome(path, None)),
                Err(error) => refusal(path, &error),
            }
        };
        let filter = methods.iter().filter_map(|method| MethodFilter::try_from(method.clone()).ok());
        if let Some(filter) = filter.reduce(MethodFilter::or) {
            // The middleware has read the body, within its own limit.
            self.router =
                std::mem::take(&mut self.router).route(path, on(filter, serve).layer(DefaultBodyLimit::disable()));
        }
    }

    /// What `/readyz` says while the daemon is not stopping.
    pub fn ready_when(&mut self, is_ready: impl Fn() -> bool + Send + Sync + 'static) {
        self.is_ready = Some(Arc::new(is_ready));
    }

    /// Which other sites' scripts may read the pages.
    pub fn allow_origins(&mut self, allows: impl Fn(&str) -> bool + Send + Sync + 'static) {
        self.allows_origin = Some(Arc::new(allows));
    }
}

pub(crate) fn marked(mut response: Response, outcome: Outcome) -> Response {
    response.extensions_mut().insert(outcome);
    response
}

/// An error in the form that OGC API clients expect.
pub(crate) fn refusal(route: &'static str, error: &ClusterError) -> Response {
    let (status, extra) = match error.kind {
        ClusterErrorKind::Invalid => (StatusCode::BAD_REQUEST, None),
        ClusterErrorKind::NotFound => (StatusCode::NOT_FOUND, None),
        ClusterErrorKind::Conflict => (StatusCode::CONFLICT, None),
        ClusterErrorKind::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, None),
        ClusterErrorKind::Unauthenticated => {
            (StatusCode::UNAUTHORIZED, Some((WWW_AUTHENTICATE, r#"Basic realm="Meander""#)))
        }
        ClusterErrorKind::Forbidden => (StatusCode::FORBIDDEN, None),
        _ if error.is_retryable() => (StatusCode::SERVICE_UNAVAILABLE, Some((RETRY_AFTER, "1"))),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, None),
    };
    let code = status::code(&error.kind);
    let body = serde_json::json!({"code": status::name(code), "description": error.message});
    let mut response = (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response();
    response.headers_mut().extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
    marked(response, Outcome(route, Some(error.clone())))
}

pub fn http_response(media_type: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut page = HttpResponse::new(body.into());
    page.headers_mut().insert(http::header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    page
}
