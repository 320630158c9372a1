//! The Rust client of Meander. It keeps a copy of the cluster's map and asks the nodes that hold the data, one
//! request a node, in parallel. Moves and failovers are ridden out within each call. Dropping a future or
//! a stream stops its work on every node, so `tokio::time::timeout` gives any call a deadline.
//!
//! ```no_run
//! use meander_client::{Client, Options, Query, Rect};
//!
//! # async fn run() -> Result<(), meander_client::Error> {
//! let client = Client::connect(&["127.0.0.1:7400"], Options::default()).await?;
//! let mut features = client.query(&Query::new("towns").window(Rect::new(5.9, 45.8, 10.5, 47.8))).await?;
//! while let Some(batch) = features.next().await? {
//!     for feature in batch.iter() {
//!         println!("{}", feature?.id());
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod client;

pub use meander_balance::Placement;
pub use meander_catalog::ChangeKind;
pub use meander_feature::{Field, FieldType, Id, Value};
pub use meander_geometry::{Crs, Predicate, Rect, wkt};
pub use meander_layout::Method as LayoutMethod;
pub use meander_loader::{Load, LoadOptions, LoadProgress, Loaded};
pub use meander_query::{Aggregation, Group, Grouping, JoinCondition, Measure, Projection, Row, SortKey};
pub use meander_router::{
    Aggregated, Alteration, Batch, Change, ChangeBatch, ChangeCursor, Changes, CollectionInfo, Contribution, Count,
    Cursor, Edited, Error, ErrorKind, Feature, Features, HookInfo, IndexInfo, Join, JoinCount, LeftCounts,
    NewCollection, Pairs, Precondition, Query, Role, RunningQuery, Shortfall, SqlColumn, SqlEvent, SqlResults, Start,
    TokenInfo, Update, Watch, Writes, Written, ZoneEvent,
};

pub use client::{Client, Options};
