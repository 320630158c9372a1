//! The heads of `meander.routing.v1` and `meander.internal.v1`, a file for each service. The proto files say what each
//! method is for.
//!
//! A `Frame` is for what the first release speaks and for bulk bytes. Give any other new call protobuf messages, so that
//! `proto/` shows it and `tests/promised.rs` guards it. The names of a frame's fields and variants are on the wire.

mod calls;
mod changes;
mod edits;
mod loading;
mod membership;
mod queries;
mod routing;
mod sql;
mod storage;

use meander_catalog::Version;
use serde::{Deserialize, Serialize};

pub use calls::*;
pub use changes::*;
pub use edits::*;
pub use loading::*;
pub use membership::*;
pub use queries::*;
pub use routing::*;
pub use sql::*;
pub use storage::*;

/// A reply with nothing to say.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Done {}

/// The map has changed as asked, by this version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changed {
    pub version: Version,
}

crate::frames!(Done, Changed);
