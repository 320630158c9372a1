//! The calls that nodes and loaders make to the leader.

mod append;
mod hooks;
pub mod loading;
pub mod membership;
pub mod registration;
