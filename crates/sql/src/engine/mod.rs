//! Running a request's statements, on threads of their own and within the cluster's limits.

mod sessions;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use meander_catalog::{ClusterError, NodeId};
use meander_router::Router;
use meander_rpc::{ForCaller, Identity};
use meander_wire::Role;
use meander_wire::internal::{RunFragmentRequest, RunFragmentResponse};
use meander_wire::v1::SqlRequest;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

pub use self::sessions::CopyRows;
use crate::caller::Caller;
use crate::cancellation::{CancelOnDrop, Cancellation};
use crate::context::Context;
use crate::error::{Result, internal, invalid, to_cluster_error};
use crate::host::Host;
use crate::plan::ResultColumns;
use crate::{remote, session, statement, syntax};

/// Plans are walked by recursion, in code that is not optimised. Only the part of a stack that is used takes memory.
const STACK_BYTES: usize = 256 << 20;

/// One for the process, started by its first statement.
static THREADS: OnceLock<std::io::Result<Runtime>> = OnceLock::new();

/// A node's SQL engine. Clones are the same one.
#[derive(Clone)]
pub struct Engine {
    host: Arc<Host>,
    spill: Arc<Path>,
    /// With the memory limit that it was made for.
    session: Arc<Mutex<Option<(u64, SessionState)>>>,
    parsed: Arc<sessions::Cache>,
}

impl ForCaller for Engine {
    fn for_caller(&self, caller: &Identity) -> Self {
        Self { host: Host::for_caller(&self.host, caller).into(), ..self.clone() }
    }
}

/// Each statement has a header, any number of rows, and an outcome.
pub enum Event {
    /// A statement that gives no rows has no columns.
    Header {
        columns: SchemaRef,
        described: ResultColumns,
        is_last: bool,
    },
    Rows(RecordBatch),
    Outcome {
        command: &'static str,
        rows: Option<u64>,
    },
}

pub struct Description {
    pub columns: SchemaRef,
    /// Whether it only reads.
    pub is_query: bool,
}

type Replies<T> = BoxStream<'static, std::result::Result<T, ClusterError>>;

pub(crate) struct Sender<T>(mpsc::Sender<T>);

impl<T> Sender<T> {
    pub async fn send(&self, item: T) -> Result<()> {
        self.0.send(item).await.map_err(|_| invalid("the caller has left"))
    }
}

impl Engine {
    /// `spill` is a folder of its own, for what does not fit in memory. It is emptied now.
    pub fn new(router: Router, node: impl Fn() -> NodeId + Send + Sync + 'static, spill: PathBuf) -> Self {
        std::fs::remove_dir_all(&spill).ok();
        Self {
            host: Host::new(router, node).into(),
            spill: spill.into(),
            session: Arc::default(),
            parsed: sessions::cache().into(),
        }
    }

    /// Runs statements one after another, until one fails or the stream is dropped.
    pub fn run(&self, request: SqlRequest, role: Role) -> Replies<Event> {
        let events = self.start(move |engine, cancellation, out| async move {
            let statements = parse(&request)?;
            let (count, caller) = (statements.len(), Caller::new(role).into());
            for (number, own) in (1..).zip(statements) {
                statement::run(&engine.context(&cancellation, &caller)?, own, number == count, &out).await?;
            }
            Ok(())
        });
        within(self.time_limit(), events)
    }

    /// For one statement.
    pub fn time_limit(&self) -> Option<Duration> {
        Some(self.host.map().settings().sql_timeout).filter(|own| !own.is_zero())
    }

    /// What a request of one statement would give, if that can be told without running it. Nothing is read or written.
    pub async fn describe(&self, request: SqlRequest) -> std::result::Result<Option<Description>, ClusterError> {
        self.known_or(None, move |engine| {
            let statements =
                if request.parameters.is_empty() { syntax::statements(&request.sql)? } else { parse(&request)? };
            let Ok([only]) = <[_; 1]>::try_from(statements) else { return Ok(None) };
            statement::describe(&engine.context(&Cancellation::default(), &Caller::new(Role::Read).into())?, only)
        })
        .await
    }

    /// Runs part of another node's plan.
    pub fn run_fragment(&self, request: RunFragmentRequest) -> Replies<RunFragmentResponse> {
        self.start(move |engine, cancellation, out| async move {
            remote::serve(&*engine.context(&cancellation, &Caller::new(Role::Read).into())?, request, &out).await
        })
    }

    fn start<T, F>(&self, work: impl FnOnce(Self, Cancellation, Sender<T>) -> F) -> Replies<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let threads = THREADS.get_or_init(|| {
            let mut builder = Builder::new_multi_thread();
            builder
                .worker_threads(meander_runtime::cores())
                .thread_name("sql")
                .thread_stack_size(STACK_BYTES)
                .enable_time()
                .build()
        });
        let threads = match threads {
            Ok(threads) => threads,
            Err(error) => {
                return stream::iter([Err(ClusterError::internal(format!("SQL cannot start its threads: {error}")))])
                    .boxed();
            }
        };
        let ((out, items), guard, mut task) = (mpsc::channel(2), CancelOnDrop::default(), JoinSet::new());
        task.spawn_on(work(self.clone(), guard.0.clone(), Sender(out)), threads.handle());
        let next = |(mut items, mut task, guard): (mpsc::Receiver<T>, JoinSet<Result<()>>, _)| async move {
            if let Some(item) = items.recv().await {
                return Ok(Some((item, (items, task, guard))));
            }
            let ended = task.join_next().await.unwrap_or(Ok(Ok(())));
            ended.map_err(internal).flatten().map(|()| None).map_err(|error| to_cluster_error(&error))
        };
        stream::try_unfold((items, task, guard), next).boxed()
    }

    fn context(&self, cancellation: &Cancellation, caller: &Arc<Caller>) -> Result<Arc<Context>> {
        let memory = self.host.map().settings().sql_memory;
        let mut state = match &mut *self.session.lock() {
            Some((limit, state)) if *limit == memory => state.clone(),
            session => session.insert((memory, session::state(memory as usize, &self.spill)?)).1.clone(),
        };
        state.config_mut().options_mut().extensions.insert(cancellation.clone());
        state.mark_start_execution();
        Ok(Context::new(self.host.clone(), state, caller.clone()))
    }
}

fn parse(request: &SqlRequest) -> Result<Vec<datafusion::sql::sqlparser::ast::Statement>> {
    let mut statements = syntax::statements(&request.sql)?;
    statements.iter_mut().try_for_each(|own| syntax::bind(own, &request.parameters))?;
    Ok(statements)
}

/// Gives each statement so long. The clock is the caller's, since every thread of the engine may be busy.
fn within(limit: Option<Duration>, events: Replies<Event>) -> Replies<Event> {
    let Some(limit) = limit else { return events };
    let next = move |(mut events, began): (Replies<Event>, Instant)| async move {
        let left = limit.saturating_sub(began.elapsed());
        let event = tokio::time::timeout(left, events.next()).await.ok().filter(|_| !left.is_zero());
        let event = event.ok_or_else(|| timed_out(limit, "sql.timeout"))?;
        let began = if let Some(Ok(Event::Outcome { .. })) = event { Instant::now() } else { began };
        Ok(event.transpose()?.map(|event| (event, (events, began))))
    };
    stream::try_unfold((events, Instant::now()), next).boxed()
}

pub fn timed_out(limit: Duration, setting: &str) -> ClusterError {
    let advice = format!("Any rows that it wrote stay written. The limit is the setting {setting}.");
    ClusterError::conflict(format!("the statement was cancelled at its time limit of {limit:?}\n  {advice}"))
}
