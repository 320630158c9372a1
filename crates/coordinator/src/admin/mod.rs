//! The public methods that the leader answers. A follower passes them on, since a plain gRPC client would not.

mod advice;
mod balance;
mod collections;
pub mod data_loss;
mod hooks;
mod indexes;
mod nodes;
mod recover;
mod status;
mod verify;

use std::sync::Arc;

use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_rpc::Routes;
use meander_wire::Method;

pub use self::recover::{check_no_group, find_map};
use crate::coordinator::Coordinator;
use crate::leader::state::LeaderState;

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    macro_rules! serve {
        ($($handler:path),*) => { $(serve(routes, coordinator, $handler, true);)* };
    }
    // These two are how an operator learns of a map that is not to be believed, and mends it.
    serve(routes, coordinator, status::status, false);
    serve(routes, coordinator, recover::recover, false);
    serve!(verify::verify, advice::advise, data_loss::remove, data_loss::promote);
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
    serve!(collections::alter, indexes::add, indexes::drop, indexes::list);
    serve!(hooks::add, hooks::drop, hooks::list);
    serve!(nodes::update, nodes::change_voters);
}

fn serve<M: Method + Sync, F>(
    routes: &mut Routes,
    coordinator: &Arc<Coordinator>,
    handler: fn(Arc<LeaderState>, M) -> F,
    needs_map: bool,
) where
    F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
{
    routes.unary(coordinator, move |coordinator: Arc<Coordinator>, request: M| async move {
        match coordinator.leader().await {
            Ok(leader) => {
                if needs_map {
                    leader.admit_use().await?;
                }
                handler(leader, request).await
            }
            Err(ClusterError { kind: ClusterErrorKind::NotLeader(Some(leader)), .. }) => {
                coordinator.peers.call(&leader, &request).await
            }
            Err(error) => Err(error),
        }
    });
}
