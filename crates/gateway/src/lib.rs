//! What a node offers to programs that do no routing of their own: gRPC, Arrow Flight, OGC API - Features, map tiles,
//! metrics and the console. All of it is built on the client.

mod console;
mod flight;
mod grpc;
mod metrics;
mod ogc;
mod page;
mod tiles;

use meander_client::Client;
use meander_rpc::Routes;
pub use metrics::add_metrics;

pub fn add_routes(routes: &mut Routes, client: &Client) {
    grpc::add_routes(routes, client);
    flight::add_routes(routes, client);
    ogc::add_pages(&mut routes.pages, client);
    tiles::add_pages(&mut routes.pages, client);
    console::add_pages(&mut routes.pages, client);
    add_metrics(routes, client);
    let cluster = client.cluster().clone();
    routes.pages.allow_origins(move |origin| cluster.map().settings().allows_origin(origin));
}
