//! Making an id directory again from the features, after part of it was lost with a node.
//!
//! No write by id runs meanwhile. An id has two copies only if a write stopped between putting the new one and
//! removing the old, which is marked; so marked features come last, and give way to any other copy.

use std::sync::Arc;

use meander_catalog::{Fault, Listing, Map, Place, TableId, Version};
use meander_space::{Action, Change, Changes, Key, Record};
use meander_wire::internal::{Apply, Done, Reindex};

use super::session::{deliver, fence};
use crate::node::Node;

const CHUNK_BYTES: usize = 4 << 20;

pub async fn reindex(node: Arc<Node>, Reindex { version, collection, range, marked }: Reindex) -> Result<Done, Fault> {
    node.map_at(version).await?;
    let (features, directory) = (collection.features(), collection.directory());
    let (map, view) = node.pin(features);
    for partition in map.table(features)?.meeting(&range) {
        map.admit_primary(&node.standing(), features, partition)?;
    }
    let marks = view.marks(&range);
    if marked {
        let listings: Vec<Key<'_>> = marks.iter().map(|key| Listing::key(key.id.borrowed())).collect();
        let mut actions = Vec::new();
        for (key, record) in marks.iter().zip(node.cluster.lookup(directory, &listings, &mut Version(0)).await?) {
            let listing = record.map(|record| Listing::read(&Record::read(&record)?)).transpose()?;
            actions.push(if listing.is_none_or(|listing| listing == listed_at(key)) {
                Action::Unmark
            } else {
                Action::Remove
            });
        }
        let kept = marks.iter().zip(&actions).filter(|(_, action)| **action == Action::Unmark);
        list(&node, directory, &kept.map(|(key, _)| key.clone()).collect::<Vec<_>>()).await?;
        return send(&node, features, &marks, |out, at| Change::at(out, actions[at], &marks[at])).await;
    }
    let mut entries = Some(view.entries(&range));
    while let Some(chunk) = node.next_chunk(&mut entries, CHUNK_BYTES).await? {
        let mut keys = Changes(&chunk).map(|change| Ok(change?.entry.key())).collect::<Result<Vec<_>, Fault>>()?;
        keys.retain(|key| marks.binary_search_by(|mark| mark.cmp(key)).is_err());
        list(&node, directory, &keys).await?;
    }
    Ok(Done {})
}

fn listed_at(key: &Key<'_>) -> Listing {
    Listing::Settled(Some(Place { tile: key.tile, curve: key.curve }))
}

async fn list(node: &Arc<Node>, directory: TableId, keys: &[Key<'_>]) -> Result<Done, Fault> {
    let listings: Vec<Key<'_>> = keys.iter().map(|key| Listing::key(key.id.borrowed())).collect();
    send(node, directory, &listings, |out, at| listed_at(&keys[at]).write(out, &keys[at].id)).await
}

async fn send(
    node: &Arc<Node>,
    table: TableId,
    keys: &[Key<'_>],
    change: impl Fn(&mut Vec<u8>, usize),
) -> Result<Done, Fault> {
    let send = |map: Arc<Map>, primary, group: Arc<[usize]>| {
        let mut changes = Vec::new();
        group.iter().for_each(|at| change(&mut changes, *at));
        let apply = Apply { fence: fence(node, &map, None), table, probe: false, changes: changes.into() };
        async move { deliver(node, &map, primary, apply).await }
    };
    node.cluster.scatter(table, keys, send).await.map(|_| Done {})
}
