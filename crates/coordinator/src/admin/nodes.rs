//! Changing who is in the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use meander_catalog::{Command, Fault};
use meander_wire::v1;

use crate::office::Office;

pub async fn update(office: Arc<Office>, request: v1::UpdateNodeRequest) -> Result<v1::UpdateNodeResponse, Fault> {
    let node = office.catalog().map.node_named(&request.name)?.id;
    let weigh = request.weight.map(|weight| Command::Weigh { node, weight });
    for command in weigh.into_iter().chain(request.drained.map(|drained| Command::Drain { node, drained })) {
        office.announce(command).await?;
    }
    Ok(v1::UpdateNodeResponse {})
}

pub async fn remove(office: Arc<Office>, request: v1::RemoveNodeRequest) -> Result<v1::RemoveNodeResponse, Fault> {
    let survey = office.take_survey(false).await;
    let map = &survey.catalog.map;
    let node = map.node_named(&request.name)?.id;
    let mut losses: BTreeMap<&str, v1::Loss> = BTreeMap::new();
    for (table, partition) in map.held_only_by(node).filter(|(table, _)| !table.is_directory()) {
        let (name, size) = (&map.collection(table.collection())?.name, survey.volumes.of(partition));
        let loss = losses.entry(name).or_insert_with(|| v1::Loss { collection: name.clone(), ..Default::default() });
        loss.partitions += 1;
        loss.features += size.features;
        loss.bytes += size.volume;
    }
    let command = Command::Remove { node, lose: request.lose_data };
    match request.dry_run {
        true => map.tried(command)?.version,
        false => office.announce(command).await?,
    };
    Ok(v1::RemoveNodeResponse { losses: losses.into_values().collect() })
}

pub async fn reseat(
    office: Arc<Office>,
    request: v1::UpdateCoordinatorsRequest,
) -> Result<v1::UpdateCoordinatorsResponse, Fault> {
    let _turn = office.reseating.lock().await;
    office.group.reseat(request.add.as_deref(), request.remove.as_deref()).await?;
    Ok(v1::UpdateCoordinatorsResponse {})
}
