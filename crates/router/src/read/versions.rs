//! Features with their versions. The id directory's primary reads both while it holds the id's lock, so they agree.

use bytes::Bytes;
use meander_catalog::{ClusterError, ClusterErrorKind, Collection, DirectoryEntry, Version};
use meander_feature::{Id, Key, Malformed, Position, Record};
use meander_wire::internal::GetVersionsRequest;

use crate::{Batch, Cluster, Error, Router};

/// Few, since no write to them can begin meanwhile.
const IDS: usize = 256;

/// A version, and the feature's record if that was asked for.
type Versioned = Option<(Position, Bytes)>;

impl Router {
    /// Like [`Router::get`], with [`Batch::versions`].
    pub async fn get_with_versions(&self, collection: &str, ids: &[Id<'_>]) -> Result<Batch, Error> {
        'generation: loop {
            let (_, held) = self.cluster.collection(collection).await?;
            let (mut found, mut fields) = (Vec::new(), Version(0));
            for ids in ids.chunks(IDS) {
                match self.cluster.versions(&held, ids, true).await {
                    Ok((some, version)) => {
                        found.extend(some.into_iter().flatten());
                        fields = fields.max(version);
                    }
                    Err(ClusterError { kind: ClusterErrorKind::Stale(_), .. }) => continue 'generation,
                    Err(error) => return Err(error.into()),
                }
            }
            let map = self.cluster.map_at(fields).await?;
            if let Ok(collection) = map.admit_names(held.altered, held.id) {
                let (versions, records): (Vec<_>, Vec<_>) = found
                    .into_iter()
                    .map(|(version, record)| (map.cluster.spell_version(held.id, version), record))
                    .unzip();
                let mut batch =
                    Batch::of_records(collection.clone(), records.concat().into(), records.len() as u64, Vec::new());
                batch.versions = versions;
                return Ok(batch);
            }
        }
    }
}

impl Cluster {
    /// For each id, and the version of the map that has the records' fields. See [`GetVersionsRequest::with_features`].
    pub(crate) async fn versions(
        &self,
        collection: &Collection,
        ids: &[Id<'_>],
        with_features: bool,
    ) -> Result<(Vec<Versioned>, Version), ClusterError> {
        let keys: Vec<Key<'_>> = ids.iter().map(|id| DirectoryEntry::key(id.borrowed())).collect();
        let replies = self.scatter(collection.id.directory(), &keys, |map, node, group| async move {
            let (mut found, mut fields) = (Vec::new(), Version(0));
            while found.len() < group.len() {
                let ids = group[found.len()..].iter().map(|position| ids[*position].clone().into_owned()).collect();
                let request =
                    GetVersionsRequest { version: map.version, collection: collection.id, ids, with_features };
                let mut reply = self.peers.call(&map.node(node)?.address, &request).await?;
                if reply.versions.is_empty() {
                    return Err(ClusterError::internal(Malformed));
                }
                fields = fields.max(reply.fields);
                for version in reply.versions {
                    let has_record = with_features && version.is_some();
                    let length = if has_record { Record::read(&reply.records)?.bytes().len() } else { 0 };
                    found.push(version.map(|version| (version, reply.records.split_to(length))));
                }
            }
            Ok((found, fields))
        });
        let (mut all, mut fields) = (vec![None; ids.len()], Version(0));
        for (group, (found, version)) in replies.await? {
            fields = fields.max(version);
            group.iter().zip(found).for_each(|(position, own)| all[*position] = own);
        }
        Ok((all, fields))
    }
}
