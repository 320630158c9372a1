//! The heads of `meander.routing.v1` and `meander.internal.v1`, a file for each service. The proto files say what each
//! method is for.

mod loading;
mod membership;
mod queries;
mod routing;
mod storage;

pub use loading::*;
use meander_catalog::Version;
pub use membership::*;
pub use queries::*;
pub use routing::*;
use serde::{Deserialize, Serialize};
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
