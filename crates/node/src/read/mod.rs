//! A node's part in each kind of query.

pub mod aggregate;
pub mod join;
pub mod parallel;
pub mod queries;
pub mod render_tile;
pub mod request;
pub mod scan;
pub mod sort;
pub mod usage;
mod view_at;
