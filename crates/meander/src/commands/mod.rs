//! One file for each command, or for a few that belong together.

pub mod admin;
pub mod aggregate;
pub mod alter;
pub mod backup;
pub mod balance;
pub mod bench;
pub mod certs;
pub mod collections;
pub mod daemons;
pub mod demo;
pub mod edit;
pub mod hook;
pub mod index;
pub mod join;
pub mod load;
pub mod local;
pub mod plan;
pub mod queries;
pub mod query;
pub mod sql;
pub mod status;
pub mod token;
pub mod watch;
