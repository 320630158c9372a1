//! Arrow Flight, on the same port as the rest of gRPC. `docs/guides/python.md` has the commands.

mod actions;
mod command;
mod compression;
pub mod info;
pub mod methods;
mod read;
mod tables;
mod write;

use meander_router::Router;
use meander_rpc::Routes;

pub fn add_routes(routes: &mut Routes, router: &Router) {
    routes.stream(router, info::list);
    routes.unary(router, info::info);
    routes.unary(router, info::schema);
    routes.stream(router, read::get);
    routes.sink(router, write::put);
    routes.stream(router, actions::list);
    routes.unary(router, actions::act);
}
