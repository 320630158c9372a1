//! Meander tested from outside: real processes, real gRPC and real disks. One binary, to keep builds quick.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod accidents;
mod backups;
mod chaos;
mod commands;
mod crashes;
mod damage;
mod disasters;
mod disks;
mod failover;
mod files;
mod growth;
mod heat;
mod indexes;
mod layouts;
mod loading;
mod monitoring;
mod network;
mod overload;
mod queries;
mod security;
mod stalls;
mod support;
mod upgrade;
mod web;
mod writes;
