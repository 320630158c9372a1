//! Meander tested from outside: real processes, real gRPC and real disks. One binary, to keep builds quick.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod chaos;
mod commands;
mod crashes;
mod disasters;
mod disks;
mod failover;
mod files;
mod growth;
mod heat;
mod layouts;
mod loading;
mod network;
mod queries;
mod support;
mod writes;
