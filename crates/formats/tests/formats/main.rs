//! Reads and writes files through the crate's public face.

#![allow(clippy::unwrap_used, reason = "helpers fail their test by panicking")]

mod samples;
mod support;
