//! The public methods that the leader answers. A follower passes them on, since a plain gRPC client would not.

mod advice;
mod balance;
mod collections;
mod nodes;
mod recover;
mod status;
mod verify;

use std::sync::Arc;

use meander_catalog::{Fault, FaultKind};
use meander_rpc::Routes;
use meander_wire::Method;

use crate::office::{Coordinator, Office};

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    macro_rules! serve {
        ($($handler:path),*) => { $(serve(routes, coordinator, $handler);)* };
    }
    serve!(status::status, verify::verify, recover::recover, advice::advise);
    serve!(collections::list, collections::partitions, collections::create, collections::update, collections::drop);
    serve!(
        balance::settings,
        balance::set,
        balance::plan,
        balance::run,
        balance::wait,
        balance::history,
        balance::move_partition
    );
    serve!(nodes::update, nodes::remove, nodes::reseat);
}

fn serve<M: Method + Sync, F>(routes: &mut Routes, coordinator: &Arc<Coordinator>, handler: fn(Arc<Office>, M) -> F)
where
    F: Future<Output = Result<M::Reply, Fault>> + Send + 'static,
{
    routes.unary(coordinator, move |coordinator: Arc<Coordinator>, request: M| async move {
        match coordinator.office().await {
            Ok(office) => handler(office, request).await,
            Err(Fault { kind: FaultKind::NotLeader(Some(leader)), .. }) => {
                coordinator.peers.call(&leader, &request).await
            }
            Err(fault) => Err(fault),
        }
    });
}
