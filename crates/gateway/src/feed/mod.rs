//! The change feed as JSON: for server-sent events, for hooks, and for the command line.

mod delivery;
pub mod event_stream;
pub mod hook_runner;
pub mod json;
