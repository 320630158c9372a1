//! A port's connections. When there are too many, the one that has been idle longest makes way for the newcomer.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::{AbortHandle, Abortable};
use meander_runtime::Instant;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use crate::{Identity, RequestId};

tokio::task_local! {
    static TASK: AbortHandle;
}

/// Runs the tasks that serve calls, so that each can be ended from outside. Over HTTP/2 a call has a task of its own,
/// and over HTTP/1 it has its connection's.
#[derive(Clone, Copy)]
pub(crate) struct Tasks;

impl Tasks {
    fn spawn(task: impl Future + Send + 'static) -> AbortHandle {
        let (end, registration) = AbortHandle::new_pair();
        let task = Abortable::new(async { drop(task.await) }, registration);
        meander_runtime::spawn(TASK.scope(end.clone(), RequestId::serving(task)));
        end
    }

    pub fn current() -> Option<AbortHandle> {
        TASK.try_with(Clone::clone).ok()
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        Self::spawn(task);
    }
}

pub(crate) struct Connections {
    most: usize,
    open: Arc<Mutex<HashMap<u64, (Activity, AbortHandle)>>>,
    last: u64,
    gauge: Gauge,
    /// Whether they are closed when this is dropped.
    pub are_temporary: bool,
}

impl Drop for Connections {
    fn drop(&mut self) {
        self.open.lock().values().filter(|_| self.are_temporary).for_each(|(_, end)| end.abort());
    }
}

#[derive(Clone)]
pub(crate) struct Activity(Arc<Mutex<ActivityState>>);

struct ActivityState {
    /// In progress.
    calls: usize,
    last_ended: Instant,
    /// The named token that was last used on the connection.
    token: Option<Identity>,
}

/// Keeps a connection from counting as idle.
pub(crate) struct InUse(Activity);

impl Activity {
    pub fn begin(&self) -> InUse {
        self.0.lock().calls += 1;
        InUse(self.clone())
    }

    /// Has the connection closed if the token is dropped.
    pub fn note(&self, identity: &Identity) {
        if identity.is_named() && !identity.is_forwarded {
            self.0.lock().token = Some(identity.clone());
        }
    }

    fn idle_since(&self) -> Option<Instant> {
        let state = self.0.lock();
        (state.calls == 0).then_some(state.last_ended)
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        (state.calls, state.last_ended) = (state.calls - 1, Instant::now());
    }
}

impl Connections {
    pub fn new(most: usize, gauge: Gauge) -> Self {
        Self { most, open: Arc::default(), last: 0, gauge, are_temporary: false }
    }

    /// Serves a new connection, or drops it if every other is in use.
    pub fn admit<F: Future + Send + 'static>(&mut self, serve: impl FnOnce(Activity) -> F) {
        let is_full = self.open.lock().len() >= self.most;
        if is_full && !self.close_idlest() {
            return;
        }
        self.last += 1;
        let (number, open, gauge) = (self.last, self.open.clone(), self.gauge.clone());
        let activity =
            Activity(Arc::new(Mutex::new(ActivityState { calls: 0, last_ended: Instant::now(), token: None })));
        let serving = serve(activity.clone());
        let mut listed = self.open.lock();
        // The inner task is the one that may be ended, so this one always gets to strike it off.
        let (alive, ended) = tokio::sync::oneshot::channel::<()>();
        listed.insert(number, (activity, Tasks::spawn(async move { (serving.await, alive) })));
        meander_runtime::spawn(async move {
            gauge.inc();
            ended.await.ok();
            open.lock().remove(&number);
            gauge.dec();
        });
    }

    pub fn close_of_dropped_tokens(&self) {
        let is_dropped = |activity: &Activity| activity.0.lock().token.as_ref().is_some_and(Identity::is_dropped);
        self.open.lock().values().filter(|(activity, _)| is_dropped(activity)).for_each(|(_, end)| end.abort());
    }

    /// Says whether there was an idle one.
    pub fn close_idlest(&self) -> bool {
        let mut open = self.open.lock();
        let idlest = open.iter().filter_map(|(number, (activity, _))| Some((activity.idle_since()?, *number))).min();
        idlest.and_then(|(_, number)| open.remove(&number)).map(|(_, end)| end.abort()).is_some()
    }
}
