//! Arrow Flight, on the same port as the rest of gRPC. `docs/guides/python.md` has the commands.

mod actions;
mod changes;
mod command;
mod compression;
pub mod info;
pub mod methods;
mod read;
mod tables;
mod write;

use arrow_flight::Action;
use meander_router::Router;
use meander_rpc::Routes;
use meander_wire::Method;

use self::changes::Exchange;
use self::methods::Flight;

pub fn add_routes(routes: &mut Routes, router: &Router) {
    routes.stream(router, info::list);
    routes.unary(router, info::info);
    routes.unary(router, info::schema);
    routes.stream(router, read::get);
    routes.sink(router, write::put);
    routes.stream(router, actions::list);
    routes.duplex(Flight::<Action>::PATH, router, actions::act);
    routes.duplex(Exchange::PATH, router, changes::follow);
    routes.mark_long_lived::<Exchange>();
}
