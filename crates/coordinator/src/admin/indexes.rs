//! Adding, dropping and listing indexes. The map only names them: each node builds its own, and reports how far it is.

use std::sync::Arc;

use meander_catalog::{ClusterError, Command, IndexChange, Indexes};
use meander_wire::internal::IndexReport;
use meander_wire::v1;

use crate::leader::cluster_stats::ClusterStats;
use crate::leader::state::LeaderState;

pub async fn add(leader: Arc<LeaderState>, request: v1::AddIndexRequest) -> Result<v1::AddIndexResponse, ClusterError> {
    let v1::AddIndexRequest { collection, property, as_time } = request;
    let collection = leader.catalog().map.collection_named(&collection)?.clone();
    // With no fields yet there is nothing to tell a misspelt name by.
    if !collection.fields.is_empty() && !collection.indexes.properties.contains(&property) {
        meander_query::find_field(&collection.fields, &property).map_err(ClusterError::invalid)?;
    }
    Indexes::new([property.clone()], as_time.then(|| property.clone())).check_types(&collection.fields)?;
    leader.require_upgrade("an index").await?;
    let change = if as_time { IndexChange::AddAsTime } else { IndexChange::Add };
    leader.announce(Command::Index { collection: collection.id, property, change }).await?;
    Ok(v1::AddIndexResponse {})
}

pub async fn drop(
    leader: Arc<LeaderState>,
    request: v1::DropIndexRequest,
) -> Result<v1::DropIndexResponse, ClusterError> {
    let v1::DropIndexRequest { collection: name, property } = request;
    let collection = leader.catalog().map.collection_named(&name)?.clone();
    if !collection.indexes.properties.contains(&property) {
        return Err(ClusterError::not_found(format!(
            "{name:?} has no index of {property:?}; `meander index list` lists them"
        )));
    }
    leader.announce(Command::Index { collection: collection.id, property, change: IndexChange::Drop }).await?;
    Ok(v1::DropIndexResponse {})
}

pub async fn list(
    leader: Arc<LeaderState>,
    request: v1::ListIndexesRequest,
) -> Result<v1::ListIndexesResponse, ClusterError> {
    let collection = leader.catalog().map.collection_named(&request.collection)?.clone();
    let stats = leader.collect_stats(false).await;
    let describe = |property: &String| {
        describe(&stats, property, |own| own.table == collection.id.features() && own.property == *property)
    };
    Ok(v1::ListIndexesResponse { indexes: collection.indexes.properties.iter().map(describe).collect() })
}

fn describe(stats: &ClusterStats, property: &str, is_own: impl Fn(&IndexReport) -> bool) -> v1::Index {
    let (mut features, mut waiting, mut bytes, mut obstacle) = (0, 0, 0, None);
    for (node, report) in stats.answers() {
        let Some(own) = report.indexes.iter().find(|own| is_own(own)) else { continue };
        (features, waiting, bytes) = (features + own.features, waiting + own.waiting, bytes + own.bytes);
        // A node that has done all that it can was short of room.
        if own.waiting > 0 && report.tidy {
            let name = stats.catalog.map.node_name(node);
            obstacle = Some(format!(
                "node {name} has too little free disk to write its files again: free some, or add a node"
            ));
        }
    }
    let (ready, progress) = (waiting == 0 && stats.silent().is_none(), 1.0 - waiting as f64 / features.max(1) as f64);
    v1::Index { property: property.into(), bytes, progress, ready, obstacle }
}
