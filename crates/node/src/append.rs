//! A node's part in an [append](meander_catalog::Appending): checking the staged files, and taking them over.

use std::sync::Arc;

use meander_catalog::{AppendStep, ClusterError, ClusterErrorKind, CollectionId, Map, Version};
use meander_store::{View, Writer};
use meander_wire::internal::{CheckAppendRequest, Done};

use crate::replication::group_commit::submit;
use crate::state::Node;
use crate::state::commit_queue::Request;

pub async fn check(node: Arc<Node>, request: CheckAppendRequest) -> Result<Done, ClusterError> {
    let (id, staged) = (CollectionId(request.collection), CollectionId(request.staged));
    let step = node.map_at(Version(request.version)).await?.appending(id, staged)?.step;
    submit(&node, Request::Barrier).await?;
    if step == AppendStep::Draining {
        node.directory.await_commits().await;
    }
    let work = move |node: &Node| {
        node.admit_change()?;
        let [features, directory] = [0, 1].map(|at| views(node, id, staged, at));
        let ((features, added), (directory, listed)) = (features?, directory?);
        let checked = node.tasks.checked.lock().get(&staged).cloned().unwrap_or_default();
        let mut is_taken = directory.shares_key(&listed, &checked).map_err(|error| node.store_error(error))?;
        // A write that never happened may have left a marked copy, which the directory does not list.
        for key in added.replicas().flat_map(|(range, _)| features.marks(range)) {
            is_taken |= added.get(&key).map_err(|error| node.store_error(error))?.is_some();
        }
        if is_taken {
            return Err(ClusterError::new(ClusterErrorKind::PreconditionFailed, "an id of the load is taken"));
        }
        node.tasks.checked.lock().insert(staged, directory);
        Ok(Done {})
    };
    node.blocking(work).await
}

/// The collection's table at this position and the staged one, if both have each of this node's partitions, undamaged.
fn views(node: &Node, id: CollectionId, staged: CollectionId, at: usize) -> Result<(View, View), ClusterError> {
    let table = id.tables()[at];
    let ((map, own), added) = (node.pin(table), node.store.pin(staged.tables()[at].0));
    for partition in map.table(table)?.partitions().iter().filter(|partition| partition.nodes.contains(&node.id())) {
        if [&own, &added]
            .iter()
            .any(|view| view.digest(&partition.range).is_none() || view.is_damaged(&partition.range))
        {
            let (name, partition) = (map.node_name(node.id()), map.describe(table, partition.id));
            return Err(ClusterError::conflict(format!("node {name} cannot add files to {partition}")));
        }
    }
    Ok((own, added))
}

/// Moves the files of each append that `map` has committed to its collection, unless that has been done.
pub fn take_over(node: &Node, writer: &mut Writer<'_>, map: &Map) -> Result<(), ClusterError> {
    for (id, appended) in map.collections.values().filter_map(|own| Some((own.id, own.appended?))) {
        for (table, staged) in id.tables().into_iter().zip(appended.staged.tables()) {
            writer.append(table.0, staged.0, appended.time()).map_err(|error| node.store_error(error))?;
        }
    }
    Ok(())
}
