//! Asks the nodes for their volumes and health.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use meander_balance::Volumes;
use meander_catalog::{PartitionId, Size};
use meander_wire::internal::ReportRequest;

use super::cluster_stats::ClusterStats;
use super::state::LeaderState;

const ANSWER: Duration = Duration::from_secs(3);

impl LeaderState {
    pub async fn collect_stats(&self, leftovers: bool) -> Arc<ClusterStats> {
        self.collect(ReportRequest { leftovers, ..ReportRequest::default() }).await
    }

    /// For a caller that is waiting until the nodes are tidy.
    pub async fn collect_awaited_stats(&self) -> Arc<ClusterStats> {
        self.collect(ReportRequest { is_awaited: true, ..ReportRequest::default() }).await
    }

    async fn collect(&self, request: ReportRequest) -> Arc<ClusterStats> {
        let asked = self.catalog();
        let request = &ReportRequest { version: asked.map.version, ..request };
        let calls = asked
            .map
            .nodes()
            .filter(|node| node.up)
            .map(|node| async move { (node.id, self.peers.call_within(ANSWER, &node.address, request).await) });
        let reports: BTreeMap<_, _> = join_all(calls.collect::<Vec<_>>()).await.into_iter().collect();
        let mut stats = ClusterStats { catalog: self.catalog(), volumes: Volumes::default(), reports };
        let heard: HashMap<PartitionId, Size> =
            stats.answers().flat_map(|(_, report)| report.sizes.iter().copied()).collect();

        let mut last = self.stats.lock();
        for (_, partition) in stats.catalog.map.partitions() {
            // A task that ended meanwhile left a size that is newer than the one that was last reported.
            let known = if partition.epoch > asked.map.version && stats.catalog.map.is_up(partition.primary()) {
                partition.size
            } else {
                last.volumes.of(partition)
            };
            stats.volumes.insert(partition.id, heard.get(&partition.id).copied().unwrap_or(known));
        }
        stats.volumes.rooms = stats.answers().filter_map(|(node, report)| Some((node, report.room?))).collect();
        let usage = stats.reports.values_mut().flatten().map(|report| std::mem::take(&mut report.usage));
        stats.volumes.workload = last.volumes.workload.clone();
        stats.volumes.workload.record(self.now(), &stats.catalog.map, usage);
        *last = Arc::new(stats);
        last.clone()
    }
}
