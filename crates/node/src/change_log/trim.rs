//! Trimming the logs by age. The last row that goes leaves an empty one behind, by which a reader learns what it has missed
//! whatever the clocks say.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, Collection, Partition, PartitionLog};
use meander_feature::{Action, Change};
use meander_wire::internal::ApplyRequest;

use super::rows::Rows;
use crate::id_directory::fence;
use crate::replication::group_commit;
use crate::state::Node;

const INTERVAL: Duration = Duration::from_secs(1);
/// Rows stay a tenth longer than they are kept, within these limits, so that a reader from the start gets away from them.
const GRACE: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];
/// About the most that one write trims of one partition.
const STEP_BYTES: usize = 4 << 20;

/// What fails is tried again in the next turn.
pub async fn run(node: &Arc<Node>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let map = node.map();
        node.log_tail.forget_dropped(&map);
        for collection in map.published().filter(|own| own.log_since.is_some()) {
            let partitions = map.table(collection.id.directory()).map_or(&[][..], |table| table.partitions());
            for partition in partitions.iter().filter(|own| own.primary() == node.id()) {
                if let Err(error) = trim(node, collection, partition).await {
                    tracing::debug!("the change log of {:?} is yet to be trimmed: {error}", collection.name);
                }
            }
        }
    }
}

async fn trim(node: &Arc<Node>, collection: &Arc<Collection>, partition: &Partition) -> Result<(), ClusterError> {
    let (table, log) = (collection.id.directory(), PartitionLog::of(&partition.range)?);
    loop {
        let ((map, view), id) = (node.pin(table), collection.id);
        let (fence, held) = (fence(node, &map, Some(map.version)), map.collection(id)?.clone());
        node.admit_primary(&map, table, map.partition(table, partition.id)?)?;
        let plan = move |node: &Node| {
            let grace = (held.retention.keep_changes.unwrap_or_default() / 10).clamp(GRACE[0], GRACE[1]);
            let (mut rows, mut changes, mut bytes, mut last) =
                (Rows::new(node, &held, &view, log.keys()), Vec::new(), 0, None);
            while let Some(row) = rows.next()?.filter(|row| bytes < STEP_BYTES && row.is_old(&held, grace)) {
                last.replace(row.time)
                    .into_iter()
                    .for_each(|time| Change::at(&mut changes, Action::Remove, &log.key(time)));
                bytes += row.changes.len();
            }
            last.into_iter().for_each(|time| log.write(&mut changes, time, &[]));
            Ok((changes, bytes))
        };
        let (changes, bytes) = node.blocking(plan).await?;
        if bytes > 0 {
            group_commit::apply(node.clone(), ApplyRequest::new(fence, table, changes)).await?;
        }
        if bytes < STEP_BYTES {
            return Ok(());
        }
    }
}
