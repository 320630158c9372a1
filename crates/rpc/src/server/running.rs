//! The calls that a daemon is serving to users: what each is, and ending one with an error.

use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use futures::{Stream, StreamExt, stream};
use meander_catalog::{ClusterError, CollectionId};
use meander_runtime::Instant;
use meander_wire::internal::{ListCallsRequest, ListCallsResponse, RunningCall};
use meander_wire::{Needs, Scoped};
use parking_lot::Mutex;

use super::permits::Permits;
use crate::{Identity, MapSource, RequestId};

/// What a call is about.
#[derive(Default)]
pub(crate) enum Subject {
    #[default]
    Unknown,
    Collection(CollectionId),
    Url(http::Uri),
    Text(String),
}

impl Subject {
    pub fn of(request: &impl Scoped) -> Self {
        request.text().map_or_else(|| Self::of_needs(&request.needs()), Self::Text)
    }

    fn of_needs(needs: &Needs<'_>) -> Self {
        match needs {
            Needs::Nothing | Needs::WholeCluster => Self::Unknown,
            Needs::Names(name, None) | Needs::NewName(name) => Self::text(name),
            Needs::Names(first, Some(second)) => Self::text(&format!("{first}, {second}")),
            Needs::Ids(_, id, _) => Self::Collection(*id),
            Needs::Both(both) => Self::of_needs(&both[0]),
        }
    }

    pub fn text(text: &str) -> Self {
        Self::Text(text[..text.floor_char_boundary(Needs::TEXT_LETTERS)].into())
    }
}

pub(crate) struct Running {
    pub identity: Identity,
    pub route: &'static str,
    pub request: RequestId,
    pub began: Instant,
    pub subject: Mutex<Subject>,
    ended: OnceLock<ClusterError>,
    waker: AtomicWaker,
}

impl Running {
    pub fn new(identity: Identity, route: &'static str, request: RequestId, began: Instant) -> Self {
        let (subject, ended, waker) = Default::default();
        Self { identity, route, request, began, subject, ended, waker }
    }

    /// Whether a user makes it, and it is not administration.
    pub fn is_query(&self) -> bool {
        !self.identity.is_forwarded && !self.route.starts_with("/meander.v1.AdminService/")
    }

    pub fn text(&self, source: &MapSource) -> String {
        match &*self.subject.lock() {
            Subject::Unknown => String::new(),
            Subject::Collection(id) => {
                let name = source.read(|map| map.collections.get(id).map(|own| own.name.clone()));
                name.filter(|name| self.identity.sees(name)).unwrap_or_default()
            }
            Subject::Url(url) => {
                url.path_and_query().map_or("", |own| own.as_str()).chars().take(Needs::TEXT_LETTERS).collect()
            }
            Subject::Text(text) => text.clone(),
        }
    }

    pub fn end(&self, error: ClusterError) {
        self.ended.get_or_init(|| error);
        self.waker.wake();
    }

    /// Polls `work` unless the call has been ended, and has the task woken when it is.
    pub fn poll<T>(
        &self,
        context: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, ClusterError>> {
        if self.ended.get().is_none() {
            match work(context) {
                Poll::Ready(output) => return Poll::Ready(Ok(output)),
                Poll::Pending => self.waker.register(context.waker()),
            }
        }
        self.ended.get().map_or(Poll::Pending, |error| Poll::Ready(Err(error.clone())))
    }
}

/// Drops `work` when the call is ended.
pub(crate) async fn until_ended<F: Future>(call: Option<Arc<Running>>, work: F) -> Result<F::Output, ClusterError> {
    let mut work: Pin<&mut F> = pin!(work);
    let Some(call) = call else { return Ok(work.await) };
    std::future::poll_fn(|context| call.poll(context, |context| work.as_mut().poll(context))).await
}

pub(crate) fn stream_until_ended<T>(
    call: Option<Arc<Running>>,
    mut replies: impl Stream<Item = Result<T, ClusterError>> + Unpin,
) -> impl Stream<Item = Result<T, ClusterError>> {
    stream::poll_fn(move |context| match &call {
        Some(call) => call
            .poll(context, |context| replies.poll_next_unpin(context))
            .map(|reply| reply.unwrap_or_else(|error| Some(Err(error)))),
        None => replies.poll_next_unpin(context),
    })
}

/// A daemon's calls, once its ports are served.
#[derive(Default)]
pub struct RunningCalls(pub(crate) OnceLock<(Vec<Arc<Permits>>, MapSource)>);

impl RunningCalls {
    pub async fn list(self: Arc<Self>, request: ListCallsRequest) -> Result<ListCallsResponse, ClusterError> {
        let Some((permits, source)) = self.0.get() else { return Ok(ListCallsResponse::default()) };
        let is_chosen = |call: &Running| {
            call.is_query()
                && request.token.as_ref().is_none_or(|name| name == call.identity.name())
                && request.cancel.as_ref().is_none_or(|id| *id == call.request.to_string())
        };
        let describe = |call: Arc<Running>| RunningCall {
            request: call.request.to_string(),
            token: call.identity.name().into(),
            route: call.route.into(),
            text: call.text(source),
            seconds: call.began.elapsed().as_secs_f64(),
        };
        let calls = permits.iter().flat_map(|own| own.running()).filter(|call| is_chosen(call)).map(describe).collect();
        if request.cancel.is_some() {
            let error = ClusterError::conflict("the query was cancelled on request; what it wrote stays written");
            permits.iter().for_each(|own| own.end(is_chosen, &error));
        }
        Ok(ListCallsResponse { calls })
    }
}
