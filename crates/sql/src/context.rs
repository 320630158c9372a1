//! What the parts of one statement share: above all, the time at which it reads every table.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::future::try_join_all;
use meander_feature::Position;
use meander_router::Query;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::error::Result;
use crate::host::Host;
use crate::syntax::HIDDEN;

#[derive(Debug)]
pub struct Context {
    pub host: Arc<Host>,
    pub state: SessionState,
    /// For rows that are kept until the statement ends.
    pub memory: MemoryReservation,
    /// Whether the plan has a join, for which scans count their rows.
    pub has_join: AtomicBool,
    tables: Mutex<BTreeSet<String>>,
    /// Unset for a statement with one small read, which finds its own time and saves a round trip.
    time: OnceCell<Option<Position>>,
    names: AtomicUsize,
}

impl Context {
    pub fn new(host: Arc<Host>, state: SessionState) -> Arc<Self> {
        let memory = MemoryConsumer::new("rows that a statement keeps").register(&state.runtime_env().memory_pool);
        let (has_join, tables, time, names) = Default::default();
        Arc::new(Self { host, state, memory, has_join, tables, time, names })
    }

    pub fn note_table(&self, name: &str) {
        self.tables.lock().insert(name.into());
    }

    pub fn time(&self) -> Option<Option<Position>> {
        self.time.get().copied()
    }

    /// Fixes a time that holds for all of every table.
    pub async fn fix_time(&self) -> Result<()> {
        let queries = self.tables.lock().iter().map(Query::new).collect();
        self.fix_time_for(queries).await
    }

    /// Fixes one that holds for these queries, unless it is fixed already.
    pub async fn fix_time_for(&self, queries: Vec<Query>) -> Result<()> {
        let greatest = |router: meander_router::Router| async move {
            Ok(try_join_all(queries.iter().map(|query| router.read_time(query))).await?.into_iter().flatten().max())
        };
        self.time.get_or_try_init(|| self.host.call(greatest)).await.map(drop)
    }

    /// A name that no other column or table has.
    pub fn new_name(&self, shown: &str) -> String {
        format!("{shown}{HIDDEN}_{}", self.names.fetch_add(1, Ordering::Relaxed))
    }
}
