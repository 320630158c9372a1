//! The one router, behind the Rust client, the command line and every node's public services.
//!
//! It keeps a copy of the map, asks the nodes that hold the data, one request a node and in parallel, and tries again
//! under a newer map when a partition has moved or a node has failed. Dropping a future or a stream stops its work.

mod cluster;
mod collections;
mod error;
mod feed;
mod indexes;
mod join;
mod leader;
mod read;
mod retry;
mod running;
mod scatter;
mod sql;
mod tokens;
mod write;

use std::sync::Arc;

use meander_rpc::{ForCaller, Identity};

pub use cluster::Cluster;
pub use collections::{Alteration, CollectionInfo, NewCollection};
pub use error::{Error, ErrorKind};
pub use feed::Changes;
pub use feed::change::{Change, ChangeBatch, ZoneEvent};
pub use feed::cursor::ChangeCursor;
pub use feed::hooks::{HookInfo, hook_key, new_hook_secret};
pub use feed::watch::{Start, Watch};
pub use indexes::IndexInfo;
pub use join::spec::{Join, JoinCount};
pub use join::{LeftCounts, Pairs};
pub use read::aggregate::Aggregated;
pub use read::batch::{Batch, Feature};
pub use read::count::Count;
pub use read::cursor::Cursor;
pub use read::features::Features;
pub use read::parallel_scan::QuerySplits;
pub use read::query::{Contribution, Query, Shortfall};
pub use read::routing::may_match;
pub use retry::RetryPolicy;
pub use running::RunningQuery;
pub use sql::{SqlColumn, SqlEvent, SqlResults};
pub use tokens::{Role, TokenInfo};
pub use write::Written;
pub use write::batch::Writes;
pub use write::edit::{Edited, Precondition};
pub use write::update::Update;
pub use write::values::{from_json, retyped};

/// Reads from a cluster and writes to it. Clones share their connections and their map.
#[derive(Clone)]
pub struct Router {
    cluster: Arc<Cluster>,
}

impl Router {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster }
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }
}

impl ForCaller for Router {
    fn for_caller(&self, caller: &Identity) -> Self {
        match caller.is_own() && self.cluster.caller().is_own() {
            true => self.clone(),
            false => Self::new(Cluster::for_caller(&self.cluster, caller).into()),
        }
    }
}
