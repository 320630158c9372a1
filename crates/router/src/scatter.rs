//! Requests by key: each key goes to its partition's primary, and again to the right one if that changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use meander_catalog::{
    ClusterError, ClusterErrorKind, CollectionId, DirectoryEntry, KeyPrefix, Map, NodeId, TableId, Version,
};
use meander_feature::{Id, Key, Malformed};
use meander_rpc::RequestId;
use meander_wire::internal::{LocateRequest, LocateResponse};

use crate::cluster::unreachable;
use crate::{Cluster, RetryPolicy};

impl Cluster {
    /// Calls `send` once a node, with the positions of the keys that are that node's, until every key has been
    /// answered for. It fails as stale if the table is gone.
    pub async fn scatter<R, F>(
        &self,
        table: TableId,
        keys: &[Key<'_>],
        send: impl Fn(Arc<Map>, NodeId, Arc<[usize]>) -> F,
    ) -> Result<Vec<(Arc<[usize]>, R)>, ClusterError>
    where
        F: Future<Output = Result<R, ClusterError>>,
    {
        let mut pending: Vec<usize> = (0..keys.len()).collect();
        let mut answered = Vec::new();
        let (mut retry_policy, request) = (RetryPolicy::default(), RequestId::current());
        while !pending.is_empty() {
            let map = self.map();
            let partitions = map.table(table)?;
            let mut groups: BTreeMap<NodeId, Vec<usize>> = BTreeMap::new();
            for position in pending.drain(..) {
                groups.entry(partitions.holding(&keys[position])?.primary()).or_default().push(position);
            }
            let groups: Vec<(NodeId, Arc<[usize]>)> =
                groups.into_iter().map(|(node, group)| (node, group.into())).collect();
            let calls: Vec<F> = groups.iter().map(|(node, group)| send(map.clone(), *node, group.clone())).collect();
            let mut failure: Option<(NodeId, usize, ClusterError)> = None;
            for (outcome, (node, group)) in request.scope(join_all(calls)).await.into_iter().zip(groups) {
                match outcome {
                    Ok(reply) => answered.push((group, reply)),
                    Err(error) => {
                        pending.extend(group.iter());
                        if failure.as_ref().is_none_or(|(_, _, earlier)| earlier.is_retryable()) {
                            failure = Some((node, group[0], error));
                        }
                    }
                }
            }
            if let Some((node, position, error)) = failure {
                let partition = partitions.holding(&keys[position])?.id;
                let name = |error: ClusterError| {
                    if error.is_retryable() { unreachable(&map, table, node, &[partition], error) } else { error }
                };
                let is_stale = matches!(error.kind, ClusterErrorKind::Stale(_));
                self.recover(&mut retry_policy, &map, node, Some(table), error).await.map_err(name)?;
                // A large write can be overtaken by one split after another, in a cluster that is well.
                if is_stale && self.map().version > map.version {
                    retry_policy.reset();
                }
                pending.sort_unstable();
            }
        }
        Ok(answered)
    }

    /// Where each id's feature is. Any write to one of them that was left unfinished is first finished or undone.
    pub async fn locate(
        &self,
        collection: CollectionId,
        ids: &[Id<'_>],
    ) -> Result<Vec<Option<KeyPrefix>>, ClusterError> {
        Ok(self.ask_directory(collection, ids, &[], false).await?.places)
    }

    /// Has the writes that marked these keys finished or undone, and their marks cleared.
    pub async fn resolve(&self, collection: CollectionId, marked: &[Key<'_>]) -> Result<(), ClusterError> {
        let (ids, places): (Vec<_>, Vec<_>) =
            marked.iter().map(|key| (key.id.borrowed(), KeyPrefix { tile: key.tile, curve: key.curve })).unzip();
        self.ask_directory(collection, &ids, &places, false).await.map(drop)
    }

    pub(crate) async fn ask_directory(
        &self,
        collection: CollectionId,
        ids: &[Id<'_>],
        marked: &[KeyPrefix],
        with_features: bool,
    ) -> Result<Located, ClusterError> {
        let keys: Vec<Key<'_>> = ids.iter().map(|id| DirectoryEntry::key(id.borrowed())).collect();
        let replies = self.scatter(collection.directory(), &keys, |map, node, group| async move {
            let ids = group.iter().map(|position| ids[*position].clone().into_owned()).collect();
            let marked = group.iter().filter_map(|position| marked.get(*position).copied()).collect();
            let request = LocateRequest { version: map.version, collection, ids, marked, with_features };
            self.peers.call(&map.node(node)?.address, &request).await
        });
        let mut located = Located { places: vec![None; ids.len()], records: Vec::new(), fields: Version(0) };
        for (group, LocateResponse { places, found, fields, mut records }) in replies.await? {
            group.iter().zip(places).for_each(|(position, place)| located.places[*position] = place);
            for (at, length) in found {
                let position = group.get(at).filter(|_| length as usize <= records.len()).ok_or(Malformed)?;
                located.records.push((*position, records.split_to(length as usize)));
            }
            located.fields = located.fields.max(fields);
        }
        Ok(located)
    }
}

/// What an id directory says of some ids.
pub(crate) struct Located {
    pub places: Vec<Option<KeyPrefix>>,
    /// The features that came with that, each with the position of its id, and the version of the map that has their fields.
    pub records: Vec<(usize, Bytes)>,
    pub fields: Version,
}
