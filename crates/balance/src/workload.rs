//! What the collections are asked: where queries pile up, and how large they are.
//!
//! Times are spans since any fixed moment on the caller's clock. What is old fades, so nothing has to be reset.

use std::collections::HashMap;
use std::time::Duration;

use meander_catalog::{Map, PartitionId, Queries, Reads, TableId, Usage};
use meander_feature::{KeyRange, RangeSet};
use meander_geometry::Rect;

/// In how many seconds a read, and the shape of a query, fade to 1/e.
const HEAT_MEMORY: f64 = 15.0;
const QUERY_MEMORY: f64 = 3600.0;
/// A partition's heat is known once it has been watched for this long.
const WATCH: Duration = Duration::from_secs(3);
/// The cluster counts as answering queries for this long after one.
const AFTER_QUERY: Duration = Duration::from_secs(2);
/// Fewer reads than this may be chance.
pub(crate) const LEAST_READS: f64 = 20.0;
/// The longest side of a query, as a share of the extent, until the collection has had enough of them.
const FIRST_SIDE: f64 = 0.2;
/// Below this only partitions that touch would count as near, and the larger queries would be placed by chance.
const LEAST_SIDE: f64 = 0.05;

#[derive(Clone, Debug, Default)]
pub struct Workload {
    now: Duration,
    last_query: Option<Duration>,
    /// Those of all tables, fading to 1/e in a second, which makes it their number in a second.
    query_rate: f64,
    /// Also of partitions that are gone, until they have cooled.
    meters: HashMap<PartitionId, Meter>,
    /// The keys that are often read.
    warm: HashMap<TableId, RangeSet>,
    queries: HashMap<TableId, Queries>,
}

#[derive(Clone, Debug)]
struct Meter {
    table: TableId,
    range: KeyRange,
    since: Duration,
    seen: Duration,
    reads: Reads,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Heat {
    /// The recent reads, and the bytes that they take in a second.
    pub reads: f64,
    pub work: f64,
}

impl Workload {
    /// Lets time pass, follows the map, and adds what the nodes have reported since the last call.
    pub fn record(&mut self, now: Duration, map: &Map, reports: impl IntoIterator<Item = Usage>) {
        let passed = now.saturating_sub(self.now).as_secs_f64();
        self.now = self.now.max(now);
        let kept = (-passed / HEAT_MEMORY).exp();
        for Meter { reads, .. } in self.meters.values_mut() {
            *reads = Reads { count: reads.count * kept, bytes: reads.bytes * kept };
        }
        self.queries.values_mut().for_each(|queries| queries.add(*queries, (-passed / QUERY_MEMORY).exp_m1()));
        for (table, partition) in map.partitions().filter(|(table, _)| !table.is_directory()) {
            let new =
                || Meter { table, range: partition.range.clone(), since: now, seen: now, reads: Reads::default() };
            self.meters.entry(partition.id).or_insert_with(new).seen = now;
        }
        self.query_rate *= (-passed).exp();
        for usage in reports {
            self.query_rate += usage.tables.values().map(|new| new.count).sum::<f64>();
            if !usage.tables.is_empty() {
                self.last_query = Some(self.now);
            }
            for (id, new) in usage.partitions {
                if let Some(Meter { reads, .. }) = self.meters.get_mut(&id) {
                    *reads = Reads { count: reads.count + new.count, bytes: reads.bytes + new.bytes };
                }
            }
            usage.tables.into_iter().for_each(|(table, new)| self.queries.entry(table).or_default().add(new, 1.0));
        }
        let is_warm = |meter: &Meter| meter.reads.count >= LEAST_READS / 2.0;
        self.meters.retain(|_, meter| meter.seen == now || is_warm(meter));
        self.queries.retain(|table, _| map.tables.contains_key(table));
        self.warm.clear();
        for meter in self.meters.values().filter(|meter| is_warm(meter)) {
            self.warm.entry(meter.table).or_default().insert(meter.range.clone());
        }
    }

    /// Whether the cluster is answering queries, so that the balancer's tasks go in batches.
    pub fn is_queried(&self) -> bool {
        self.last_query.is_some_and(|last| self.now - last < AFTER_QUERY)
    }

    /// About how many queries it answers in a second.
    pub fn query_rate(&self) -> f64 {
        self.query_rate
    }

    /// The table's recent queries, once there have been enough to go by.
    pub(crate) fn queries(&self, table: TableId) -> Option<&Queries> {
        self.queries.get(&table).filter(|queries| queries.count >= LEAST_READS)
    }

    pub(crate) fn heat(&self, partition: PartitionId) -> Option<Heat> {
        let meter = self.meters.get(&partition)?;
        let age = self.now.checked_sub(meter.since).filter(|age| *age >= WATCH)?.as_secs_f64();
        let seconds = -HEAT_MEMORY * (-age / HEAT_MEMORY).exp_m1();
        Some(Heat { reads: meter.reads.count, work: meter.reads.bytes / seconds })
    }

    /// The bytes that queries have lately taken from a partition in a second.
    pub fn read_rate(&self, partition: PartitionId) -> u64 {
        self.heat(partition).map_or(0, |heat| heat.work as u64)
    }

    /// Whether any of these keys has been read often of late, in whatever partition.
    pub(crate) fn is_warm(&self, table: TableId, range: &KeyRange) -> bool {
        self.warm.get(&table).is_some_and(|warm| warm.within(range).next().is_some())
    }

    /// The q of proximity: sides drawn uniformly up to it have the mean of the table's windows, weighted by their
    /// answers, since it is the large answers that gain from being read in parallel.
    pub(crate) fn query_side(&self, table: TableId, extent: &Rect) -> f64 {
        let side = |all: &Queries| (all.widths / extent.width() + all.heights / extent.height()) / all.window_bytes;
        self.queries(table)
            .map(side)
            .filter(|side| side.is_finite())
            .map_or(FIRST_SIDE, |side| side.clamp(LEAST_SIDE, 1.0))
    }
}
