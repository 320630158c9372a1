//! Features by id: the id directory says where each is, and that partition's primary gives it.

use bytes::Bytes;
use meander_catalog::{ClusterError, ClusterErrorKind, CollectionId, KeyPrefix, TableId, Version};
use meander_feature::{Id, Key};
use meander_wire::internal::LookupRequest;

use crate::scatter::Located;
use crate::{Batch, Cluster, Error, RetryPolicy, Router};

/// How many ids are asked for at once.
const IDS: usize = 4096;

impl Router {
    /// The features with these ids, in the order asked. An id that names none is passed over.
    pub async fn get(&self, collection: &str, ids: &[Id<'_>]) -> Result<Batch, Error> {
        'generation: loop {
            let (_, held) = self.cluster.collection(collection).await?;
            let (mut records, mut features, mut fields) = (Vec::new(), 0, Version(0));
            for ids in ids.chunks(IDS) {
                match self.cluster.fetch_by_id(held.id, ids, &mut fields).await {
                    Ok(found) => found.into_iter().flatten().for_each(|record| {
                        records.extend_from_slice(&record);
                        features += 1;
                    }),
                    Err(ClusterError { kind: ClusterErrorKind::Stale(_), .. }) => continue 'generation,
                    Err(error) => return Err(error.into()),
                }
            }
            if let Ok(collection) = self.cluster.map_at(fields).await?.admit_names(held.altered, held.id) {
                return Ok(Batch::of_records(collection.clone(), records.into(), features, Vec::new()));
            }
        }
    }
}

impl Cluster {
    async fn fetch_by_id(
        &self,
        collection: CollectionId,
        ids: &[Id<'_>],
        fields: &mut Version,
    ) -> Result<Vec<Option<Bytes>>, ClusterError> {
        let mut records = vec![None; ids.len()];
        let mut pending: Vec<usize> = (0..ids.len()).collect();
        let mut retry_policy = RetryPolicy::default();
        loop {
            let asked: Vec<Id<'_>> = pending.iter().map(|position| ids[*position].borrowed()).collect();
            let Located { mut places, records: found, fields: known } =
                self.ask_directory(collection, &asked, &[], true).await?;
            *fields = known.max(*fields);
            for (at, record) in found {
                (places[at], records[pending[at]]) = (None, Some(record));
            }
            let listed: Vec<(usize, KeyPrefix)> =
                pending.drain(..).zip(places).filter_map(|(at, place)| Some((at, place?))).collect();
            let keys: Vec<Key<'_>> =
                listed.iter().map(|(position, place)| place.key(ids[*position].borrowed())).collect();
            for ((position, _), record) in
                listed.iter().zip(self.find(collection.features(), &keys, Some(&mut *fields)).await?)
            {
                // It was written to between the two questions.
                pending.extend(record.is_none().then_some(*position));
                records[*position] = record;
            }
            let Some(position) = pending.first() else { return Ok(records) };
            if retry_policy.is_exhausted(true) {
                return Err(ClusterError::unavailable(format!(
                    "feature {} is not where the id directory lists it",
                    ids[*position]
                )));
            }
            retry_policy.pause().await;
        }
    }

    /// The record at each key, as it is stored.
    pub async fn lookup(&self, table: TableId, keys: &[Key<'_>]) -> Result<Vec<Option<Bytes>>, ClusterError> {
        self.find(table, keys, None).await
    }

    /// With `fields`, the records are as users see them, and it is raised to the version of the map that has their fields.
    async fn find(
        &self,
        table: TableId,
        keys: &[Key<'_>],
        mut fields: Option<&mut Version>,
    ) -> Result<Vec<Option<Bytes>>, ClusterError> {
        let as_stored = fields.is_none();
        let replies = self.scatter(table, keys, |map, node, group| async move {
            let (mut records, mut fields) = (Vec::new(), Version(0));
            while records.len() < group.len() {
                let keys = group[records.len()..].iter().map(|position| keys[*position].clone().into_owned()).collect();
                let mut found = self
                    .peers
                    .call(&map.node(node)?.address, &LookupRequest { version: map.version, table, keys, as_stored })
                    .await?;
                if found.lengths.is_empty()
                    || found.lengths.iter().map(|length| *length as usize).sum::<usize>() != found.records.len()
                {
                    return Err(ClusterError::internal("a node's answer to a lookup is malformed"));
                }
                fields = fields.max(found.served.fields);
                records.extend(
                    found.lengths.iter().map(|length| (*length > 0).then(|| found.records.split_to(*length as usize))),
                );
            }
            Ok((records, fields))
        });
        let mut records = vec![None; keys.len()];
        for (group, (found, version)) in replies.await? {
            if let Some(fields) = fields.as_deref_mut() {
                *fields = version.max(*fields);
            }
            group.iter().zip(found).for_each(|(position, record)| records[*position] = record);
        }
        Ok(records)
    }
}
