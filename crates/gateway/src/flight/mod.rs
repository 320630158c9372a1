//! Arrow Flight, on the same port as the rest of gRPC. `docs/guides/python.md` has the commands.

mod actions;
mod changes;
mod command;
mod compression;
pub mod info;
pub mod methods;
mod read;
mod sql;
mod tables;
mod write;

use arrow_flight::{Action, Ticket};
use meander_rpc::Routes;
use meander_wire::Method;

use self::changes::Exchange;
use self::methods::Flight;
use crate::Services;

pub fn add_routes(routes: &mut Routes, services: &Services) {
    let router = &services.router;
    routes.stream(router, info::list);
    routes.unary(services, info::info);
    routes.unary(services, info::schema);
    routes.duplex(Flight::<Ticket>::PATH, services, read::get);
    routes.sink(services, write::put);
    routes.stream(router, actions::list);
    routes.duplex(Flight::<Action>::PATH, services, actions::act);
    routes.duplex(Exchange::PATH, router, changes::follow);
    routes.mark_long_lived::<Exchange>();
}
