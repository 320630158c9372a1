//! The public methods that the leader answers. A follower passes them on, since a plain gRPC client would not.

mod advice;
mod balance;
mod collections;
pub mod data_loss;
mod hooks;
mod indexes;
mod nodes;
mod queries;
mod recover;
mod status;
mod tokens;
mod verify;

use std::fmt::Debug;
use std::sync::Arc;

use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_rpc::{ForCaller, Identity, Routes};
use meander_wire::Method;

pub use self::recover::{check_no_group, find_map};
use crate::audit;
use crate::coordinator::Coordinator;
use crate::leader::state::LeaderState;

/// How a method is served.
#[derive(Clone, Copy)]
struct Manner {
    /// It changes something, and is logged.
    is_act: bool,
    needs_map: bool,
}

const READS: Manner = Manner { is_act: false, needs_map: true };
const ACTS: Manner = Manner { is_act: true, needs_map: true };

pub fn add_routes(routes: &mut Routes, coordinator: &Arc<Coordinator>) {
    // These are given their caller, and show it only what it may see.
    macro_rules! filtered {
        ($manner:expr => $($handler:path),*) => { $(serve(routes, coordinator, $manner, $handler);)* };
    }
    // The rules of these methods say who may call them.
    macro_rules! checked {
        ($manner:expr => $($handler:path),*) => {
            $(serve(routes, coordinator, $manner, |leader, _, request| $handler(leader, request));)*
        };
    }
    // These two are how an operator learns of a map that is not to be believed, and mends it.
    filtered!(Manner { needs_map: false, ..READS } => status::status);
    checked!(Manner { needs_map: false, ..ACTS } => recover::recover);

    filtered!(READS => collections::list, balance::plan, balance::wait, balance::history, hooks::list, queries::list);
    filtered!(ACTS => verify::verify, balance::move_partition, hooks::add, hooks::drop, queries::cancel);
    checked!(READS => advice::advise, collections::partitions, balance::settings, indexes::list, tokens::list);
    checked!(ACTS => collections::create, collections::update, collections::alter, collections::drop);
    checked!(ACTS => indexes::add, indexes::drop, tokens::add, tokens::drop, balance::set, balance::run);
    checked!(ACTS => nodes::update, nodes::change_voters, data_loss::remove, data_loss::promote);
}

fn serve<M: Method + Clone + Debug + Sync, F>(
    routes: &mut Routes,
    coordinator: &Arc<Coordinator>,
    manner: Manner,
    handler: fn(Arc<LeaderState>, Identity, M) -> F,
) where
    F: Future<Output = Result<M::Reply, ClusterError>> + Send + 'static,
{
    let state = (coordinator.clone(), Identity::default());
    routes.unary(&state, move |(coordinator, caller): (Arc<Coordinator>, Identity), request: M| async move {
        let leader = match coordinator.leader().await {
            Err(ClusterError { kind: ClusterErrorKind::NotLeader(Some(leader)), .. }) => {
                return coordinator.peers.for_caller(&caller).call(&leader, &request).await;
            }
            leader => leader?,
        };
        if manner.needs_map {
            leader.admit_use().await?;
        }
        let work = handler(leader.clone(), caller.clone(), request.clone());
        let outcome = match M::PATH.rsplit('/').next().filter(|_| manner.is_act) {
            Some(act) => {
                audit::logged(&caller, act, request.text().unwrap_or_else(|| format!("{request:?}")), work).await
            }
            None => work.await,
        };
        outcome.map_err(|error| caller.restrict_error(&request.needs(), &leader.catalog().map, error))
    });
}
