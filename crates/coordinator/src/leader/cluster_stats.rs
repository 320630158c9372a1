//! The nodes' volumes and health, as they last reported them.

use std::collections::BTreeMap;
use std::sync::Arc;

use meander_balance::Volumes;
use meander_catalog::{Catalog, ClusterError, NodeId};
use meander_rpc::Identity;
use meander_wire::internal::ReportResponse;

/// The cluster at about one moment.
#[derive(Default)]
pub struct ClusterStats {
    pub catalog: Arc<Catalog>,
    /// What was last heard of each partition, also from a node that is silent now.
    pub volumes: Volumes,
    /// From each node that is up.
    pub reports: BTreeMap<NodeId, Result<ReportResponse, ClusterError>>,
}

impl ClusterStats {
    /// What a caller may see of them. The nodes' own words about their troubles may name any collection, so those go too.
    pub fn for_caller(self: Arc<Self>, caller: &Identity) -> Arc<Self> {
        let Some(names) = caller.collections() else { return self };
        let (catalog, mut reports) = (Arc::new(self.catalog.restricted(names)), self.reports.clone());
        for report in reports.values_mut().flatten() {
            report.damaged.retain(|(table, _)| catalog.map.tables.contains_key(table));
            (report.failing, report.quarantined, report.leftovers) = Default::default();
        }
        Arc::new(Self { catalog, volumes: self.volumes.clone(), reports })
    }

    /// A node that is taken to be up and did not answer.
    pub fn silent(&self) -> Option<NodeId> {
        self.reports.iter().find(|(_, report)| report.is_err()).map(|(node, _)| *node)
    }

    pub fn answers(&self) -> impl Iterator<Item = (NodeId, &ReportResponse)> {
        self.reports.iter().filter_map(|(node, report)| Some((*node, report.as_ref().ok()?)))
    }
}
