//! Sharing one query out among readers that work in parallel.

use std::collections::BTreeMap;
use std::sync::Arc;

use meander_catalog::{Collection, NodeId, Version};
use meander_feature::{Position, RangeSet};

use super::cursor::Rest;
use super::routing::{ReadRouting, may_match};
use crate::{Cursor, Error, Query, Router};

/// The most partitions with matches in one share.
const PARTITIONS: usize = 16;

/// A query in shares, which between them have every key once and are read at one time. So they stay right however the
/// map changes, and however features move.
pub struct QuerySplits {
    pub collection: Arc<Collection>,
    pub version: Version,
    /// Each with the address of the node that holds it now.
    pub cursors: Vec<(String, Cursor)>,
}

impl Router {
    /// A time at which to read the query, that is after every write to its features that has been acknowledged.
    pub async fn read_time(&self, query: &Query) -> Result<Option<Position>, Error> {
        let mut routing = ReadRouting::new(&self.cluster, query).await?;
        routing.hear_rest(&query.selection).await?;
        Ok(routing.time.greatest())
    }

    pub async fn split(&self, query: &Query) -> Result<QuerySplits, Error> {
        let mut routing = ReadRouting::new(&self.cluster, query).await?;
        let (mut splits, mut time) = (shares(&mut routing, query).await?, None);
        // A single share finds its own time.
        if splits.len() > 1 {
            routing.hear_rest(&query.selection).await?;
            time = routing.time.greatest();
            routing.read_at(time).await?;
            splits = shares(&mut routing, query).await?;
        }
        let map = &routing.map;
        let cursor = |(node, _, keys)| {
            let cursor =
                Cursor { collection: routing.collection.id, query: query.fingerprint(), rest: Rest::Keys(keys), time };
            Ok((map.node(node)?.address.clone(), cursor))
        };
        let cursors = splits.into_iter().map(cursor).collect::<Result<_, Error>>()?;
        Ok(QuerySplits { collection: routing.collection.clone(), version: map.version, cursors })
    }
}

/// Each share's node, how many partitions with matches it has, and its keys.
async fn shares(routing: &mut ReadRouting, query: &Query) -> Result<Vec<(NodeId, usize, RangeSet)>, Error> {
    let matcher = routing.matcher(&query.selection).await?;
    let (map, mut splits) = (&routing.map, Vec::<(NodeId, usize, RangeSet)>::new());
    let (mut open, mut current) = (BTreeMap::<NodeId, usize>::new(), 0);
    let partitions = map.table(routing.table())?.partitions();
    let first = partitions.iter().position(|partition| may_match(&matcher, &partition.reach)).unwrap_or(0);
    // A partition with no matches goes with the one before it, where its keys add no range.
    for (at, partition) in partitions[first..].iter().chain(&partitions[..first]).enumerate() {
        if at == 0 || may_match(&matcher, &partition.reach) {
            let node = partition.primary();
            current = open.get(&node).copied().filter(|at| splits[*at].1 < PARTITIONS).unwrap_or_else(|| {
                splits.push((node, 0, RangeSet::default()));
                splits.len() - 1
            });
            open.insert(node, current);
            splits[current].1 += 1;
        }
        splits[current].2.insert(partition.range.clone());
    }
    Ok(splits)
}
