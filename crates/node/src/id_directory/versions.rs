//! Reading versions, and having a collection keep them.

use std::sync::Arc;

use meander_catalog::{ClusterError, Collection, CollectionId, Command, DirectoryEntry, Version};
use meander_feature::Record;
use meander_query::Projector;
use meander_wire::internal::{EDIT_IDS, GetVersionsRequest, GetVersionsResponse, ProposeRequest};

use super::session::{Session, detached, directory_entries};
use crate::read::request::FOUND_BYTES;
use crate::state::Node;

pub(super) fn check_count(ids: usize) -> Result<(), ClusterError> {
    if ids > EDIT_IDS { Err(ClusterError::invalid(format!("a request has over {EDIT_IDS} ids"))) } else { Ok(()) }
}

/// Gives a collection once it keeps versions.
///
/// A write takes its id's lock and then looks whether to give a new version. So none that follows a read of a version
/// can leave that unchanged, here or at a later primary.
pub(super) async fn keep(
    node: &Node,
    routed: Version,
    collection: CollectionId,
) -> Result<Arc<Collection>, ClusterError> {
    let mut map = node.map_at(routed).await?;
    if !map.collection(collection)?.keeps_versions() {
        let proposal = ProposeRequest { cluster: map.cluster, command: Command::KeepVersions { collection } };
        map = node.map_at(node.cluster.call_leader(&proposal).await?.version).await?;
    }
    map.admit_names(routed, collection).cloned()
}

pub async fn get_versions(node: Arc<Node>, request: GetVersionsRequest) -> Result<GetVersionsResponse, ClusterError> {
    let GetVersionsRequest { version, collection, ids, with_features } = request;
    check_count(ids.len())?;
    let fields = keep(&node, version, collection).await?.stamp;
    if !with_features {
        let (_, listings) = directory_entries(&node, collection, &ids.into()).await?;
        let versions = listings
            .into_iter()
            .map(|own| (own.entry != DirectoryEntry::Settled(None)).then_some(own.revision.version));
        return Ok(GetVersionsResponse { fields, versions: versions.collect(), records: Default::default() });
    }
    detached(async move {
        let (session, places) = Session::open(node, collection, ids).await?;
        let (features, collection) = (
            session.features(&Vec::from_iter(places.into_iter().enumerate()), FOUND_BYTES, 0).await?,
            session.map.admit_names(version, collection)?,
        );
        let (projector, mut versions, mut records) =
            (Projector::default().without(&collection.dropped), Vec::new(), Vec::new());
        for (feature, revision) in features.iter().zip(&session.revisions) {
            if let Some(record) = feature {
                projector.write(&Record::read(record)?, &mut records).map_err(ClusterError::internal)?;
            }
            versions.push(feature.as_ref().map(|_| revision.version));
        }
        Ok(GetVersionsResponse { fields: collection.stamp, versions, records: records.into() })
    })
    .await
}
