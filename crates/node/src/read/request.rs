//! Admitting a read, and the reads that have one answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::{ClusterError, ClusterErrorKind, Collection, Map, TableId};
use meander_feature::{KeyRange, Record};
use meander_query::{Matcher, Projection, Projector, Selection, Spatial};
use meander_rpc::Identity;
use meander_store::View;
use meander_wire::internal::{GetMapRequest, GetMapResponse, LookupRequest, LookupResponse, ReadInfo, ReadScope};

use super::view_at;
use crate::change_log;
use crate::state::Node;

/// About the most bytes in the answer to a lookup.
pub const FOUND_BYTES: usize = 4 << 20;

/// A filter of up to this many bytes is parsed in less time than a change of thread takes.
const SHORT_FILTER: usize = 1024;

/// An admitted read: one moment of one table, in ranges that this node may answer for.
pub struct AdmittedRead {
    pub node: Arc<Node>,
    pub collection: Arc<Collection>,
    pub table: TableId,
    pub ranges: Vec<KeyRange>,
    pub view: View,
    pub served: ReadInfo,
}

impl AdmittedRead {
    /// The view is right only for features that the selection may match.
    pub async fn admit(node: Arc<Node>, scope: ReadScope, selection: &Selection) -> Result<Self, ClusterError> {
        meander_runtime::priority::note_query();
        let (collection, view, served) = view_at::pin(&node, &scope, selection).await?;
        let (table, mut ranges) = (scope.table, scope.ranges);
        if table.is_directory() {
            ranges = change_log::without_rows(&node.map(), table, ranges);
        }
        Ok(Self { node, collection, table, ranges, view, served })
    }

    pub fn matcher(&self, selection: &Selection) -> Result<Matcher, ClusterError> {
        matcher(selection, &self.collection)
    }

    /// The same, on another thread if it may take long.
    pub async fn prepare(&self, selection: &Selection) -> Result<Matcher, ClusterError> {
        if self.table.is_directory() {
            return selection_matcher(selection, &self.collection);
        }
        prepare(&self.node, selection, &self.collection).await
    }

    pub fn projector(&self, projection: &Projection) -> Result<Projector, ClusterError> {
        let projector = Projector::new(projection, &self.collection.stored_fields()).map_err(ClusterError::invalid)?;
        Ok(if self.table.is_directory() { projector } else { projector.without(&self.collection.dropped) })
    }

    pub fn store_error(&self, range: &KeyRange, error: meander_store::Error) -> ClusterError {
        read_error(&self.node, &self.node.map(), self.table, range, error)
    }

    /// Runs `work` off the network's threads. It is told when the caller has left, and should then stop.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self, &AtomicBool) -> Result<T, ClusterError> + Send + 'static,
    ) -> Result<T, ClusterError> {
        struct Leaving(Arc<AtomicBool>);
        impl Drop for Leaving {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let caller = Leaving(Arc::default());
        let left = caller.0.clone();
        meander_runtime::blocking(move || work(&self, &left)).await.map_err(ClusterError::internal)?
    }
}

/// For the features that a selection picks, and that have not expired.
pub fn matcher(selection: &Selection, collection: &Collection) -> Result<Matcher, ClusterError> {
    let matcher = selection_matcher(selection, collection)?;
    let Some(times) = collection.write_times else { return Ok(matcher) };
    let latest = collection.expired_by(meander_runtime::unix_time());
    Ok(latest.map(|latest| matcher.with_limit(times.field, latest as i64, true)).unwrap_or(matcher))
}

pub fn selection_matcher(selection: &Selection, collection: &Collection) -> Result<Matcher, ClusterError> {
    meander_crs::LonLat::matcher(selection, &collection.crs, &collection.stored_fields()).map_err(ClusterError::invalid)
}

pub async fn prepare(
    node: &Arc<Node>,
    selection: &Selection,
    collection: &Arc<Collection>,
) -> Result<Matcher, ClusterError> {
    let is_plain =
        selection.spatial.as_ref().is_none_or(|own| own.is_like_window() || !matches!(own, Spatial::Geometry { .. }));
    if is_plain && is_short(selection) && selection.refinement.is_none() && !selection.filter_in_degrees {
        return matcher(selection, collection);
    }
    let (selection, collection) = (selection.clone(), collection.clone());
    node.blocking(move |_| matcher(&selection, &collection)).await
}

pub fn is_short(selection: &Selection) -> bool {
    let texts = selection.filter.iter().chain(selection.equal.iter().map(|(_, value)| value));
    texts.map(String::len).sum::<usize>() <= SHORT_FILTER
}

pub fn has_filter(selection: &Selection) -> bool {
    selection.filter.is_some() || !selection.equal.is_empty()
}

/// Names the partition. Damage is worth another try where a sound copy is about to take over.
pub fn read_error(
    node: &Node,
    map: &Map,
    table: TableId,
    range: &KeyRange,
    error: meander_store::Error,
) -> ClusterError {
    let error = node.store_error(error);
    let Ok(partition) = map.table(table).and_then(|table| table.holding(&range.start)) else { return error };
    let error = error.about(map.describe(table, partition.id));
    match error.kind {
        ClusterErrorKind::Damaged if partition.nodes.iter().any(|other| *other != node.id() && map.is_up(*other)) => {
            ClusterError::unavailable(error)
        }
        _ => error,
    }
}

pub async fn get_map(
    (node, caller): (Arc<Node>, Identity),
    request: GetMapRequest,
) -> Result<GetMapResponse, ClusterError> {
    let map = node.map_at(request.wanted).await.unwrap_or_else(|_| node.map());
    Ok(GetMapResponse { update: caller.map_update(&request, &map), current: map.is_current(&node.lease_state()) })
}

pub async fn lookup(
    node: Arc<Node>,
    LookupRequest { version, table, keys, as_stored }: LookupRequest,
) -> Result<LookupResponse, ClusterError> {
    node.map_at(version).await?;
    let count = keys.len();
    let find = move |node: &Node| {
        let ((map, view), lease_state) = (node.pin(table), node.lease_state());
        map.admit_serving(&lease_state).map_err(|error| node.explain(error))?;
        let (partitions, mut lengths, mut records) = (map.table(table)?, Vec::new(), Vec::new());
        let collection = map.collection(table.collection())?;
        let projector = Projector::default().without(if as_stored { &[] } else { &collection.dropped });
        for key in &keys {
            if records.len() >= FOUND_BYTES {
                break;
            }
            let partition = partitions.holding(key)?;
            if partition.primary() != lease_state.node {
                return Err(ClusterError::stale(map.version));
            }
            node.comparisons.admit(&map, table, partition)?;
            let record = view.get(key).map_err(|error| read_error(node, &map, table, &partition.range, error))?;
            let start = records.len();
            if let Some(record) = record {
                projector.write(&Record::read(&record)?, &mut records).map_err(ClusterError::internal)?;
            }
            lengths.push((records.len() - start) as u32);
        }
        let served = ReadInfo { fields: collection.stamp, stale: false, times: None };
        Ok(LookupResponse { served, lengths, records: records.into() })
    };
    node.reading_keys(count, find).await
}
