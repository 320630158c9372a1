//! The change logs in the id directories that this node leads: reading them, and trimming them. Writes add to them as they
//! are [staged](crate::replication::stage), and [`PartitionLog`] has their layout.

mod read;
mod rows;
pub mod trim;

use meander_catalog::{Map, PartitionLog, Size, TableId};
use meander_feature::{Digest, KeyRange, RangeSet};
use meander_store::View;

pub use self::read::{await_changes, log_span, read_changes};

/// A partition's size, given its digest. A log is left out, so that partitions are cut and placed by their ids alone.
pub fn size_without_rows(map: &Map, view: &View, table: TableId, range: &KeyRange, mut digest: Digest) -> Size {
    if map.has_log(table) {
        // Damage is reported by whoever reads the partition next.
        digest -= PartitionLog::of(range).ok().and_then(|log| view.digest_within(&log.keys()).ok()).unwrap_or_default();
    }
    digest.into()
}

/// What is left of some ranges of a table without the rows of any log.
pub fn without_rows(map: &Map, table: TableId, ranges: Vec<KeyRange>) -> Vec<KeyRange> {
    let Some(partitions) = map.tables.get(&table).filter(|_| map.has_log(table)) else { return ranges };
    let mut left = RangeSet::from(ranges);
    left.remove_all(partitions.partitions().iter().filter_map(|own| Some(PartitionLog::of(&own.range).ok()?.keys())));
    left.into()
}
