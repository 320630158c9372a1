//! Authentication and admission. Every call on any port is checked here before it is routed, so no route can lack the
//! check.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Method, Request};
use hyper::body::Incoming;
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_runtime::Instant;
use meander_wire::Role;
use tokio::sync::watch;
use tonic::Code;
use tonic::body::Body;
use tonic::server::Grpc;
use tonic_health::ServingStatus;
use tower::{Layer, ServiceExt};
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::call::{Call, RequestBody, ResponseBody};
use super::connections::{Activity, Tasks};
use super::endpoints::{LAST_EVENT_ID, Outcome, marked, refusal};
use super::permits::{Permit, Permits};
use super::query_log::QueryLog;
use super::replies;
use super::routes::{Advice, CallContext, Route};
use super::running::{Running, Subject, until_ended};
use crate::auth::named::{NamedTokens, not_accepted};
use crate::in_process::Handlers;
use crate::limits::{
    ABANDONED, ENDING_GRACE, HTTP_BODY_BYTES, LONG_LIVED_SHARE, ROUTED_SHARE, SHUTDOWN_GRACE, SMALL_REQUEST_BYTES,
    STALLED,
};
use crate::transport::codec::Raw;
use crate::{Access, Endpoints, Limits, Metrics, RequestId, Routes, SessionHandler, check_role, protocol, status};

const HEALTH: &str = "grpc.health.v1.Health";
/// What the metrics call a route that is not the daemon's own, or was not reached.
const OTHER: &str = "other";
/// What the list of running queries calls the route of a page.
const HTTP: &str = "http";

/// What is known of a caller from its connection.
#[derive(Clone)]
pub(crate) struct Caller {
    pub trust: Trust,
    pub activity: Activity,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// It did not start TLS on a port that has it. It is answered only to be told so.
    Unencrypted,
    Anonymous,
    /// It showed a certificate from the cluster's authority.
    Certified,
}

pub(crate) struct Middleware {
    routes: HashMap<&'static str, Route>,
    _in_process: Arc<Handlers>,
    /// Health and reflection.
    standard: tonic::service::Routes,
    endpoints: Endpoints,
    pub postgres: Option<SessionHandler>,
    cors: CorsLayer,
    pub access: Access,
    pub tokens: NamedTokens,
    /// Tells the ports to close the connections of tokens that have been dropped.
    pub dropped_tokens: watch::Sender<()>,
    log: Arc<QueryLog>,
    public: Arc<Permits>,
    /// Apart from the public ones, which hold theirs while they wait for these.
    routed: Arc<Permits>,
    /// The same two for calls that mostly wait, which would otherwise leave none for queries.
    long_lived: [Arc<Permits>; 2],
    refusal: Option<ClusterError>,
    advise_unserved: Option<Advice>,
    stopping: AtomicBool,
    pub metrics: Arc<Metrics>,
}

impl Middleware {
    pub async fn new(
        Routes { routes, in_process, endpoints, postgres, metrics, map, running, refusal, advise_unserved }: Routes,
        access: Access,
        limits: Limits,
    ) -> Result<Self, ClusterError> {
        for (route, own) in &routes {
            tracing::debug!(route, role = %own.role, "serving");
        }
        for (method, route) in &endpoints.routes {
            tracing::debug!(route, role = %role_for(method), %method, "serving");
        }
        let allows = endpoints.allows_origin.clone();
        let origins = AllowOrigin::predicate(move |origin, _| {
            allows.as_ref().zip(origin.to_str().ok()).is_some_and(|(allows, origin)| allows(origin))
        });
        let middleware = Self {
            tokens: NamedTokens::new(map.clone()),
            dropped_tokens: watch::Sender::new(()),
            log: QueryLog::new(map.clone()).into(),
            standard: standard(routes.keys().filter_map(|path| path.split('/').nth(1)).collect()).await?,
            cors: CorsLayer::new()
                .allow_origin(origins)
                .allow_methods(Method::GET)
                .allow_headers([AUTHORIZATION, LAST_EVENT_ID]),
            public: Permits::new(limits.calls, &metrics),
            routed: Permits::new(limits.calls * ROUTED_SHARE, &metrics),
            long_lived: [1, ROUTED_SHARE].map(|share| Permits::new(limits.calls * LONG_LIVED_SHARE * share, &metrics)),
            stopping: AtomicBool::new(false),
            refusal,
            advise_unserved,
            routes,
            _in_process: in_process,
            endpoints,
            postgres,
            access,
            metrics,
        };
        running.0.get_or_init(|| (middleware.permits().cloned().collect(), map));
        Ok(middleware)
    }

    fn permits(&self) -> impl Iterator<Item = &Arc<Permits>> {
        [&self.public, &self.routed].into_iter().chain(&self.long_lived)
    }

    pub async fn grpc(&self, caller: &Caller, request: Request<Incoming>) -> http::Response<ResponseBody> {
        let path = request.uri().path();
        let found = self.routes.get_key_value(path).map(|(path, route)| (*path, route.clone()));
        let is_public = !(path.starts_with("/meander.routing.") || path.starts_with("/meander.internal."));
        let mut call = self.call(caller, request.headers(), found.as_ref().map_or(OTHER, |(path, _)| path), is_public);
        let role = match &found {
            None if path.split('/').nth(1) == Some(HEALTH) => None,
            None => Some(Role::Read),
            Some((_, route)) => Some(route.role),
        };
        call.is_long_lived = found.as_ref().is_some_and(|(_, route)| route.is_long_lived);
        let response = match (self.admit(caller, request.headers(), role, &mut call).await, found) {
            (Err(error), _) => status::from_error(error).into_http(),
            (Ok(()), None) if let Some(error) = role.and(self.refusal.clone()) => status::from_error(error).into_http(),
            (Ok(()), None) if !path.starts_with("/grpc.") => {
                let advice = self.advise_unserved.as_ref().map(|advise| advise());
                tonic::Status::unimplemented(advice.unwrap_or("this daemon has no such method".into())).into_http()
            }
            (Ok(()), found) => {
                let found = found.map(|(path, mut route)| {
                    let identity = call.identity.clone().unwrap_or_default();
                    route.context = CallContext { identity, running: call.running.clone() };
                    (path, route)
                });
                let limit = found.as_ref().map_or(SMALL_REQUEST_BYTES, |(_, route)| route.limit);
                let request = request.map(|body| RequestBody::new(body, call.permit.clone(), limit));
                match found {
                    Some((_, route)) if !is_public => replies::answer(route, request).await,
                    Some((_, route)) => Grpc::new(Raw).max_decoding_message_size(limit).streaming(route, request).await,
                    None => self.standard.clone().oneshot(request).await.unwrap_or_else(|never| match never {}),
                }
            }
        };
        call.answer(response)
    }

    pub async fn http(&self, caller: &Caller, request: Request<Incoming>) -> http::Response<ResponseBody> {
        let mut call = self.call(caller, request.headers(), HTTP, true);
        if request.headers().get(CONTENT_TYPE).is_some_and(|own| own.as_bytes().starts_with(b"application/grpc")) {
            let advice = "give the gRPC port instead, which for a coordinator is 7400 unless it was changed";
            let error = ClusterError::invalid(format!("this is a daemon's HTTP port, for browsers and maps: {advice}"));
            return call.answer(status::from_error(error).into_http());
        }
        // A browser asks whether it may send a token before it sends one, so CORS comes first.
        let mut unused = Some(&mut call);
        let page = tower::service_fn(|request| {
            let call = unused.take();
            async move {
                let page = async {
                    self.page(caller, request, call.ok_or(ClusterError::internal("a page was asked for twice"))?).await
                };
                Ok::<_, Infallible>(page.await.unwrap_or_else(|error| refusal(OTHER, &error)))
            }
        });
        let is_plain_options = request.method() == Method::OPTIONS && !request.headers().contains_key(ORIGIN);
        let Ok(mut response) =
            if is_plain_options { page.oneshot(request).await } else { self.cors.layer(page).oneshot(request).await };
        let Outcome(route, error) = response.extensions_mut().remove().unwrap_or(Outcome(OTHER, None));
        (call.route, call.code) = (route, Some(Code::Ok));
        error.iter().for_each(|error| call.failed(status::code(&error.kind), &error.message));
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        call.answer(response.map(Body::new))
    }

    async fn page(
        &self,
        caller: &Caller,
        mut request: Request<Incoming>,
        call: &mut Call,
    ) -> Result<Response, ClusterError> {
        let health = ["/healthz", "/readyz"].into_iter().find(|path| *path == request.uri().path());
        let role = role_for(request.method());
        let writes = role == Role::Write;
        // A browser names the page's site in every write, and may add the user's password. No page has any need to write.
        if writes && request.headers().contains_key(ORIGIN) {
            return Err(ClusterError::new(ClusterErrorKind::Forbidden, "a web page may not write"));
        }
        call.is_long_lived = self.endpoints.is_event_stream(request.uri().path());
        self.admit(caller, request.headers(), (writes || health.is_none()).then_some(role), call).await?;
        match health {
            Some(path @ "/readyz") if !self.is_ready() => {
                return Ok(refusal(path, &ClusterError::unavailable("not ready")));
            }
            Some(path) => return Ok(marked("ok\n".into_response(), Outcome(path, None))),
            None if let Some(error) = &self.refusal => return Err(error.clone()),
            None => {}
        }
        call.running.iter().for_each(|running| *running.subject.lock() = Subject::Url(request.uri().clone()));
        call.identity.clone().map(|identity| request.extensions_mut().insert(identity));
        // HTTP/2 has the host in its URI instead.
        if let Some(Ok(host)) = request.uri().authority().map(|host| host.as_str().parse()) {
            request.headers_mut().insert(HOST, host);
        }
        let (head, body) = request.into_parts();
        let body = match call.permit.as_deref().filter(|_| writes) {
            Some(permit) => read_body(body, permit).await?,
            None => Bytes::new(),
        };
        let page = self.endpoints.router.clone().oneshot(Request::from_parts(head, axum::body::Body::from(body)));
        let Ok(response) = until_ended(call.running.clone(), page).await?;
        if response.status() == http::StatusCode::NOT_FOUND && response.extensions().get::<Outcome>().is_none() {
            return Err(ClusterError::not_found("there is no such page"));
        }
        Ok(response)
    }

    fn is_ready(&self) -> bool {
        !self.stopping.load(Relaxed)
            && self.refusal.is_none()
            && self.endpoints.is_ready.as_ref().is_none_or(|is_ready| is_ready())
    }

    pub fn call(&self, caller: &Caller, headers: &HeaderMap, route: &'static str, is_public: bool) -> Call {
        let (request, began, metrics) = (RequestId::adopt(headers), Instant::now(), self.metrics.clone());
        Call {
            route,
            request,
            permit: None,
            identity: None,
            running: None,
            is_public,
            is_long_lived: false,
            log: self.log.clone(),
            code: None,
            began,
            metrics,
            _connection: caller.activity.begin(),
        }
    }

    /// Health checks need no role. Neither they nor the daemons' own calls, which keep the cluster alive, need a permit.
    async fn admit(
        &self,
        caller: &Caller,
        headers: &HeaderMap,
        role: Option<Role>,
        call: &mut Call,
    ) -> Result<(), ClusterError> {
        if caller.trust == Trust::Unencrypted {
            let why = "the cluster needs TLS: give --tls-ca or set MEANDER_TLS_CA, or use https";
            return Err(ClusterError::new(ClusterErrorKind::Unauthenticated, why));
        }
        let Some(role) = role else { return Ok(()) };
        let identity = self.access.identify(&self.tokens, headers, caller.trust == Trust::Certified).await?;
        caller.activity.note(&identity);
        check_role(call.identity.insert(identity).role, role)?;
        protocol::check(headers)?;
        if role == Role::Member { Ok(()) } else { self.admit_in_session(call).await }
    }

    /// Gives a permit to a call whose caller has been authenticated.
    pub async fn admit_in_session(&self, call: &mut Call) -> Result<(), ClusterError> {
        let permits = match call.is_public {
            true if self.stopping.load(Relaxed) => return Err(stopping()),
            is_public if call.is_long_lived => &self.long_lived[usize::from(!is_public)],
            true => &self.public,
            false => &self.routed,
        };
        let identity = call.identity.clone().ok_or_else(not_accepted)?;
        let running = Arc::new(Running::new(identity, call.route, call.request.clone(), call.began));
        call.permit = Some(permits.take(Tasks::current(), running.clone()).await?.into());
        // From here on it is among the calls that a dropped token ends.
        if call.running.insert(running).identity.is_dropped() { Err(not_accepted()) } else { Ok(()) }
    }

    /// Ends abandoned calls, for ever.
    pub async fn sweep(&self) -> Infallible {
        loop {
            tokio::time::sleep(ABANDONED / 60).await;
            self.permits().for_each(|permits| permits.evict_all(ABANDONED));
        }
    }

    /// Takes up new settings, and ends the calls and connections of tokens that are dropped, for ever.
    pub async fn follow_roster(&self) -> Infallible {
        let source = &self.tokens.source;
        loop {
            let seen = source.read(|map| map.roster.stamp);
            self.log.follow_settings();
            if self.tokens.forget_dropped() {
                let error = ClusterError::new(ClusterErrorKind::Unauthenticated, "the token has been dropped");
                self.permits().for_each(|permits| permits.end(|call| call.identity.is_dropped(), &error));
                let dropped_tokens = self.dropped_tokens.clone();
                meander_runtime::spawn(async move {
                    tokio::time::sleep(ENDING_GRACE).await;
                    dropped_tokens.send_replace(());
                });
            }
            source.until(|map| map.roster.stamp != seen).await;
        }
    }

    pub fn is_refusing(&self) -> bool {
        self.refusal.is_some()
    }

    /// Takes no more public calls, and gives those in progress some time to finish.
    pub async fn close(&self) {
        self.stopping.store(true, Relaxed);
        let began = Instant::now();
        while !self.public.is_empty() && began.elapsed() < SHUTDOWN_GRACE {
            self.public.evict_all(STALLED);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

fn role_for(method: &Method) -> Role {
    if method.is_safe() { Role::Read } else { Role::Write }
}

fn stopping() -> ClusterError {
    ClusterError::unavailable("the daemon is stopping: try another")
}

/// Room is set aside for it first, and a caller that is slow to send it is the first to lose its permit.
async fn read_body(body: Incoming, permit: &Permit) -> Result<Bytes, ClusterError> {
    let limit =
        || ClusterError::invalid(format!("the body broke off, or is over the limit of {} MiB", HTTP_BODY_BYTES >> 20));
    let most = http_body::Body::size_hint(&body).upper().unwrap_or(HTTP_BODY_BYTES as u64);
    permit.reserve(u32::try_from(most).ok().filter(|most| *most as usize <= HTTP_BODY_BYTES).ok_or_else(limit)?)?;
    permit.set_waiting(true);
    let read = axum::body::to_bytes(axum::body::Body::new(body), HTTP_BODY_BYTES).await;
    permit.set_waiting(false);
    read.map_err(|_| limit())
}

async fn standard(services: BTreeSet<&str>) -> Result<tonic::service::Routes, ClusterError> {
    let (reporter, health) = tonic_health::server::health_reporter();
    for service in &services {
        reporter.set_service_status(service, ServingStatus::Serving).await;
    }
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(meander_wire::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(HEALTH);
        let described = services.iter().filter(|service| service.starts_with("meander."));
        described.fold(builder, |builder, service| builder.with_service_name(*service))
    };
    Ok(tonic::service::Routes::new(health)
        .add_service(reflection().build_v1().map_err(ClusterError::internal)?)
        .add_service(reflection().build_v1alpha().map_err(ClusterError::internal)?))
}
