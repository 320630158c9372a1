//! What a node offers to programs that do no routing of their own: gRPC, SQL, Arrow Flight, OGC API - Features, map tiles,
//! the change feed and its hooks, metrics and the console. All of it is built on the client.

mod console;
mod endpoint;
mod feed;
mod flight;
mod grpc;
mod ogc;
mod vector_tiles;

use meander_router::Router;
use meander_rpc::{ForCaller, Identity, Routes};
use meander_sql::Engine;

pub use self::feed::hook_runner::run_hooks;
pub use self::feed::json::ChangeEncoder;

/// What the methods that may run SQL are given.
#[derive(Clone)]
struct Services {
    router: Router,
    sql: Engine,
}

impl ForCaller for Services {
    fn for_caller(&self, caller: &Identity) -> Self {
        Self { router: self.router.for_caller(caller), sql: self.sql.for_caller(caller) }
    }
}

/// `postgres` is the address of the node's PostgreSQL port, if it has one.
pub fn add_routes(routes: &mut Routes, router: &Router, sql: Engine, postgres: Option<String>) {
    let services = &Services { router: router.clone(), sql };
    grpc::add_routes(routes, services);
    flight::add_routes(routes, services);
    ogc::add_endpoints(&mut routes.endpoints, router);
    feed::event_stream::add_endpoints(&mut routes.endpoints, router);
    vector_tiles::add_endpoints(&mut routes.endpoints, router);
    console::add_endpoints(&mut routes.endpoints, services, postgres);
    meander_metrics::add_route(routes, router);
    let cluster = router.cluster().clone();
    routes.endpoints.allow_origins(move |origin| cluster.map().settings().allows_origin(origin));
}
