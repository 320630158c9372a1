//! What the leader keeps in memory for one term.

pub mod cluster_stats;
pub mod collect_stats;
pub mod failures;
pub mod hook_reports;
pub mod map_check;
pub mod state;
pub mod task_batches;
pub mod waiting_nodes;
pub mod watermarks;
