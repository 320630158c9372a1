//! Which handler answers each call.

use std::sync::Arc;

use meander_router::Router;
use meander_rpc::{Identity, Listener, MapSource, Routes, RunningCalls};
use meander_wire::Method;
use meander_wire::internal::{
    AwaitChangesRequest, LocateRequest, LookupRequest, NearestRequest, ScanRequest, WriteRequest,
};

use crate::cluster::report;
use crate::read::{aggregate, join, queries, render_tile, request, scan, sort};
use crate::replication::{follower, group_commit, staleness_check};
use crate::state::Node;
use crate::{Config, append, change_log, id_directory, tasks, upload, verify};

/// `address` is that by which the node is known.
pub fn routes(node: &Arc<Node>, config: &Config, listener: &Listener) -> Routes {
    let mut routes = Routes::default();
    routes.map = MapSource::Node(node.applied.subscribe());
    routes.unary(&(node.clone(), Identity::default()), request::get_map);
    routes.stream(node, scan::scan);
    routes.unary(node, aggregate::count);
    routes.unary(node, queries::search);
    routes.unary(node, sort::sort);
    routes.unary(node, aggregate::aggregate);
    routes.stream(node, join::pair);
    routes.unary(node, queries::sample);
    routes.unary(node, render_tile::draw);
    routes.unary(node, request::lookup);
    routes.unary(node, id_directory::locate);
    routes.unary(node, id_directory::write);
    routes.unary(node, id_directory::edit);
    routes.unary(node, id_directory::get_versions);
    routes.sink(node, upload::upload);
    routes.unary(node, change_log::read_changes);
    routes.unary(node, change_log::log_span);
    routes.unary(node, change_log::await_changes);
    routes.mark_long_lived::<AwaitChangesRequest>();
    // The calls that are short enough for a socket to be much of their time.
    let short = [ScanRequest::PATH, NearestRequest::PATH, LocateRequest::PATH, LookupRequest::PATH, WriteRequest::PATH];
    routes.serve_in_process(&node.cluster.peers, &listener.address, &short);

    routes.unary(node, group_commit::apply);
    routes.unary(node, follower::replicate);
    routes.unary(node, tasks::prepare);
    routes.unary(node, tasks::finish);
    routes.unary(node, append::check);
    routes.unary(node, tasks::offer);
    routes.sink(node, tasks::receive);
    routes.unary(node, report::report);
    routes.unary(node, staleness_check::describe);
    routes.unary(node, verify::inspect);
    routes.unary(node, id_directory::confirm);
    routes.unary(node, id_directory::reindex);
    routes.unary(&routes.running.clone(), RunningCalls::list);

    let (router, own) = (Router::new(node.cluster.clone()), node.clone());
    let engine = meander_sql::Engine::new(router.clone(), move || own.id(), config.data.join("spill"));
    routes.postgres = config.postgres.map(|handler| handler(engine.clone()));
    meander_gateway::add_routes(&mut routes, &router, engine, listener.postgres_address.clone());
    let advice = "this is a node, which has no such method. Administration is served by the coordinators";
    routes.advise_unserved = Some(Box::new(|| advice.into()));
    let node = node.clone();
    routes.endpoints.ready_when(move || node.map().is_current(&node.lease_state()));
    routes
}
