//! Calling other processes.

pub mod connect;
pub mod http;
pub mod peers;
