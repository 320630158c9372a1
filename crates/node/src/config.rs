//! How a node is started.

use std::path::PathBuf;

use meander_rpc::{Ports, SessionHandler};
use meander_sql::Engine;

/// How a node is started.
#[derive(Clone)]
pub struct Config {
    pub data: PathBuf,
    pub ports: Ports,
    /// Makes what serves the PostgreSQL port.
    pub postgres: Option<fn(Engine) -> SessionHandler>,
    /// Coordinators.
    pub join: Vec<String>,
    pub name: Option<String>,
    pub weight: Option<f64>,
    pub zone: Option<String>,
}
