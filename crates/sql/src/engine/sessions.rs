//! What the engine does for a session, which parses a statement, may ask about it, and then runs it any number of times.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use meander_catalog::ClusterError;
use quick_cache::Weighter;
use tokio::sync::mpsc;

use super::{Engine, Event, Replies, Sender};
use crate::caller::Caller;
use crate::cancellation::Cancellation;
use crate::command::{Command, CopyInto};
use crate::context::Context;
use crate::error::{Result, invalid, to_cluster_error};
use crate::plan::ResultColumns;
use crate::prepared::{BoundScan, Compiled, ParameterTypes, Prepared};
use crate::types::postgres::PgType;
use crate::write::Copy;
use crate::{statement, syntax};

/// About what a parsed and compiled statement takes of memory, besides so much for each byte of its text.
const STATEMENT_BYTES: u64 = 64 << 10;
const BYTES_PER_LETTER: u64 = 200;
const CACHE_BYTES: u64 = 64 << 20;

/// Requests that have been parsed, for all of a node's sessions.
pub(super) type Cache = quick_cache::sync::Cache<Key, Arc<[Command]>, TextWeighter>;

/// A request's text, its parameters' oids, and its token. What is compiled for one token reads with that token's map.
type Key = (String, Vec<u32>, String);

#[derive(Clone)]
pub(super) struct TextWeighter;

impl Weighter<Key, Arc<[Command]>> for TextWeighter {
    fn weight(&self, (text, ..): &Key, _: &Arc<[Command]>) -> u64 {
        STATEMENT_BYTES + BYTES_PER_LETTER * text.len() as u64
    }
}

pub(super) fn cache() -> Cache {
    Cache::with_weighter((CACHE_BYTES / STATEMENT_BYTES) as usize, CACHE_BYTES, TextWeighter)
}

/// Some rows for COPY, with each column as [`CopyInto::given_as`] says. `None` ends them.
pub type CopyRows = Option<Vec<ArrayRef>>;

type Pending<T> = BoxFuture<'static, std::result::Result<T, ClusterError>>;

impl Engine {
    /// An oid that is 0, or not known, leaves its parameter's type open.
    pub fn parse(&self, text: String, oids: Vec<u32>) -> Pending<Arc<[Command]>> {
        let key = (text, oids, self.host.caller().key().to_string());
        self.known_or(self.parsed.get(&key), move |engine| {
            let types = Vec::from_iter(key.1.iter().map(|own| PgType::with_oid(*own)));
            let commands = syntax::statements(&key.0)?.into_iter().map(|own| Command::of(own, &types));
            commands.collect::<Result<Arc<[_]>>>().inspect(|own| engine.parsed.insert(key, own.clone()))
        })
    }

    pub fn parameter_types(&self, prepared: &Arc<Prepared>, caller: &Arc<Caller>) -> Pending<ParameterTypes> {
        let (analysis, prepared, caller) = (prepared.analysis(&self.host.map()), prepared.clone(), caller.clone());
        self.known_or(analysis.parameters.get().cloned(), move |engine| {
            Ok(prepared.parameters(&engine.lasting_context(&caller)?, &analysis))
        })
    }

    /// None if it gives no rows. Nothing is read or written.
    pub fn result_columns(&self, prepared: &Arc<Prepared>, caller: &Arc<Caller>) -> Pending<ResultColumns> {
        let (analysis, prepared, caller) = (prepared.analysis(&self.host.map()), prepared.clone(), caller.clone());
        self.known_or(analysis.columns.get().cloned(), move |engine| {
            prepared.columns(&engine.lasting_context(&caller)?, &analysis)
        })
    }

    /// Runs it until it ends or the stream is dropped. The caller keeps it to [`Engine::time_limit`], since a cursor may
    /// rightly be left unread for longer.
    pub fn execute(
        &self,
        prepared: &Arc<Prepared>,
        values: Vec<Option<String>>,
        caller: &Arc<Caller>,
    ) -> Replies<Event> {
        let analysis = prepared.analysis(&self.host.map());
        if let Some(Some(Compiled::Scan(scan))) = analysis.compiled.get()
            && scan.is_light()
            && let Ok(Some(bound)) = scan.bind(&values)
            && bound.is_light
        {
            return events(bound).map_err(|error| to_cluster_error(&error)).boxed();
        }
        let (prepared, caller) = (prepared.clone(), caller.clone());
        self.start(move |engine, cancellation, out| async move {
            let compile = || prepared.compile(&engine.lasting_context(&caller).ok()?, &analysis);
            let compiled = if prepared.is_repeated() { analysis.compiled.get_or_init(compile).as_ref() } else { None };
            if let Some(Compiled::Scan(scan)) = compiled
                && let Some(bound) = scan.bind(&values)?
            {
                return events(bound).try_for_each(|event| out.send(event)).await;
            }
            let context = engine.context(&cancellation, &caller)?;
            match compiled {
                Some(Compiled::Insert(insert)) => {
                    statement::send(insert.run(&context, &values).await?, true, &out).await
                }
                _ => statement::run(&context, prepared.bound(&context, &analysis, &values)?, true, &out).await,
            }
        })
    }

    /// The header has the columns that it takes. If `rows` closes before its end, nothing is written.
    pub fn copy(&self, into: &Arc<CopyInto>, rows: mpsc::Receiver<CopyRows>, caller: &Arc<Caller>) -> Replies<Event> {
        let (into, caller) = (into.clone(), caller.clone());
        self.start(move |engine, cancellation, out| async move {
            let copy = Copy::new(&engine.context(&cancellation, &caller)?, &into)?;
            out.send(Event::Header { columns: Schema::empty().into(), described: copy.columns.clone(), is_last: true })
                .await?;
            let next = |mut rows: mpsc::Receiver<CopyRows>| async move {
                Ok(rows.recv().await.ok_or_else(|| invalid("the statement was cancelled"))?.map(|own| (own, rows)))
            };
            let count = copy.run(stream::try_unfold(rows, next)).await?;
            out.send(Event::Outcome { command: "COPY", rows: Some(count) }).await
        })
    }

    /// For what is kept beyond one statement, and so must not be cancelled with it.
    fn lasting_context(&self, caller: &Arc<Caller>) -> Result<Arc<Context>> {
        self.context(&Cancellation::default(), caller)
    }

    /// Changes threads only if it must.
    pub(super) fn known_or<T: Send + 'static>(
        &self,
        known: Option<T>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        if let Some(known) = known {
            return std::future::ready(Ok(known)).boxed();
        }
        let mut outcome = self.start(move |engine, _, out: Sender<T>| async move { out.send(work(&engine)?).await });
        async move { outcome.next().await.unwrap_or_else(|| Err(ClusterError::internal("a statement was lost"))) }
            .boxed()
    }
}

fn events(bound: BoundScan) -> BoxStream<'static, Result<Event>> {
    let header =
        Event::Header { columns: bound.scan.schema.clone(), described: bound.scan.columns.clone(), is_last: true };
    let next = |state: Option<(BoxStream<'static, Result<RecordBatch>>, u64)>| async move {
        let Some((mut rows, count)) = state else { return Ok(None) };
        Ok(Some(match rows.try_next().await? {
            Some(batch) => {
                let count = count + batch.num_rows() as u64;
                (Event::Rows(batch), Some((rows, count)))
            }
            None => (Event::Outcome { command: "SELECT", rows: Some(count) }, None),
        }))
    };
    stream::iter([Ok(header)]).chain(stream::try_unfold(Some((bound.rows(), 0)), next)).boxed()
}
