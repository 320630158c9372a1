//! SQL in PostgreSQL's dialect, with PostGIS's functions. `docs/internals/sql.md` is the guide.
//!
//! Apache DataFusion parses, plans and runs it. This crate gives it the collections as tables, the geometry types and their
//! functions, a spatial join, and a way to run part of a plan on the nodes that hold the data. It reads and writes only
//! through the router.

mod caller;
mod cancellation;
mod command;
mod context;
mod engine;
mod error;
mod functions;
mod geometry;
mod host;
mod join;
mod memory;
pub mod output;
mod plan;
mod prepared;
mod remote;
mod session;
mod spatial_test;
mod sqlstate;
mod statement;
mod syntax;
mod system;
mod table;
mod types;
mod write;

pub use caller::Caller;
pub use command::{Assignment, Command, CopyFormat, CopyInto, CopyOptions};
pub use engine::{CopyRows, Description, Engine, Event, timed_out};
pub use plan::{ResultColumn, ResultColumns};
pub use prepared::{ParameterTypes, Prepared};
pub use sqlstate::sqlstate;
pub use types::postgres::PgType;
