//! What the parts of one statement share: above all, the time at which it reads every table.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::future::try_join_all;
use meander_feature::Position;
use meander_router::Query;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::caller::Caller;
use crate::error::Result;
use crate::host::Host;
use crate::syntax::HIDDEN;
use crate::system::System;

#[derive(Debug)]
pub struct Context {
    pub host: Arc<Host>,
    pub state: SessionState,
    pub caller: Arc<Caller>,
    system: OnceLock<Arc<System>>,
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
    pub fn new(host: Arc<Host>, state: SessionState, caller: Arc<Caller>) -> Arc<Self> {
        let memory = MemoryConsumer::new("rows that a statement keeps").register(&state.runtime_env().memory_pool);
        let (system, has_join, tables, time, names) = Default::default();
        Arc::new(Self { host, state, caller, system, memory, has_join, tables, time, names })
    }

    /// The catalog, as it was when the statement first needed it.
    pub fn system(&self) -> Result<Arc<System>> {
        if let Some(system) = self.system.get() {
            return Ok(system.clone());
        }
        let system = System::new(&self.host.map(), self.caller.clone())?;
        Ok(self.system.get_or_init(|| system.into()).clone())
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
