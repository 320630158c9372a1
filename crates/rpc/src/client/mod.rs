//! Calling other processes.

pub mod connect;
mod connection;
pub mod http;
mod keepalive;
pub mod peers;
