//! Listing, making, changing and dropping collections.

use std::ops::Range;
use std::sync::Arc;

use meander_balance::{InitialPlacement, skew};
use meander_catalog::{Alteration, ClusterError, CollectionSpec, Command, Indexes, NodeId, Retention, Size};
use meander_feature::Domain;
use meander_geometry::{Crs, Rect};
use meander_layout::Layout;
use meander_rpc::Identity;
use meander_runtime::unix_micros;
use meander_wire::v1;

use crate::leader::cluster_stats::ClusterStats;
use crate::leader::state::LeaderState;

/// Every collection, by name.
pub fn describe(stats: &ClusterStats) -> Vec<v1::Collection> {
    let (map, mut described) = (&stats.catalog.map, Vec::new());
    for collection in map.published() {
        let table = collection.id.features();
        let partitions = map.tables.get(&table).map_or(&[][..], |table| table.partitions());
        let mut size = Size::default();
        partitions.iter().for_each(|partition| size += stats.volumes.of(partition));
        let extent = map.tables.get(&table).map_or(Rect::EMPTY, |table| table.extent());
        let count = |copies: Range<usize>| {
            collection.id.tables().map(|table| map.count_with_copies(table, copies.clone()) as u64).iter().sum()
        };
        described.push(v1::Collection {
            name: collection.name.clone(),
            bytes: size.volume,
            features: size.features,
            partitions: partitions.len() as u64,
            replicas: collection.replicas,
            crs: Some(collection.crs.clone().into()),
            layout: collection.layout.name().into(),
            fields: collection.fields.iter().map(Into::into).collect(),
            extent: (!extent.is_empty()).then(|| extent.into()),
            skew: skew(map, &stats.volumes, |own| own == table),
            short_partitions: count(1..collection.replicas as usize),
            unreachable_partitions: count(0..1),
            id_column: collection.id_column.clone(),
            indexes: collection.indexes.properties.iter().cloned().collect(),
            time: collection.indexes.time.clone(),
            retention: Some(collection.retention.into()),
        });
    }
    described.sort_by(|a, b| a.name.cmp(&b.name));
    described
}

pub async fn list(
    leader: Arc<LeaderState>,
    caller: Identity,
    _: v1::ListCollectionsRequest,
) -> Result<v1::ListCollectionsResponse, ClusterError> {
    Ok(v1::ListCollectionsResponse { collections: describe(&leader.collect_stats(false).await.for_caller(&caller)) })
}

pub async fn partitions(
    leader: Arc<LeaderState>,
    request: v1::ListPartitionsRequest,
) -> Result<v1::ListPartitionsResponse, ClusterError> {
    let stats = leader.collect_stats(false).await;
    let map = &stats.catalog.map;
    let names = |nodes: &[NodeId]| nodes.iter().map(|node| map.node_name(*node).into()).collect();
    let partitions =
        map.table(map.collection_named(&request.collection)?.id.features())?.partitions().iter().map(|partition| {
            let size = stats.volumes.of(partition);
            v1::Partition {
                id: partition.id.0,
                nodes: names(&partition.nodes),
                bytes: size.volume,
                features: size.features,
                reach: partition.reach.boxes().iter().map(|rect| (*rect).into()).collect(),
                behind_nodes: names(&partition.stale),
                receiver: partition.receiver().map(|node| map.node_name(node).into()),
                read_bytes_per_second: stats.volumes.workload.read_rate(partition.id),
            }
        });
    Ok(v1::ListPartitionsResponse { partitions: partitions.collect() })
}

pub async fn create(
    leader: Arc<LeaderState>,
    request: v1::CreateCollectionRequest,
) -> Result<v1::CreateCollectionResponse, ClusterError> {
    let v1::CreateCollectionRequest { name, crs, extent, replicas, partition_bytes, indexes, time, retention } =
        request;
    let (indexes, retention) = (Indexes::new(indexes, time), retention.unwrap_or_default().try_into()?);
    let (crs, extent) = (crs.map_or_else(Crs::wgs84, Crs::from), extent.map(Rect::from));
    if !crs.lon_lat
        && extent.is_some_and(|extent| extent.is_empty() || !extent.to_array().iter().all(|edge| edge.is_finite()))
    {
        return Err(ClusterError::invalid("an extent is four finite numbers in the order W,S,E,N"));
    }
    let domain = if crs.lon_lat { Domain::WORLD } else { Domain::around(&extent.unwrap_or(Rect::EMPTY)) };
    let draft = CollectionSpec {
        replicas,
        partition_bytes,
        indexes,
        retention,
        ..CollectionSpec::new(name, crs, Layout::hilbert(domain))
    };
    leader.admit_draft(&draft).await?;
    // In a cluster that has only just started, so that the collection is marked as unwritten.
    leader.end_upgrade().await.ok();
    let catalog = leader.catalog();
    let placements = InitialPlacement::new(&catalog.map, catalog.map.replicas_for(&draft)?)?.placements();
    leader.announce(Command::Create { draft, placements, micros: unix_micros() }).await?;
    Ok(v1::CreateCollectionResponse {})
}

pub async fn update(
    leader: Arc<LeaderState>,
    request: v1::UpdateCollectionRequest,
) -> Result<v1::UpdateCollectionResponse, ClusterError> {
    let collection = leader.catalog().map.collection_named(&request.collection)?.id;
    if let Some(replicas) = request.replicas {
        leader.announce(Command::Replicas { collection, replicas }).await?;
    }
    if let Some(bytes) = request.partition_bytes {
        leader.announce(Command::Resize { collection, partition_bytes: (bytes > 0).then_some(bytes) }).await?;
    }
    Ok(v1::UpdateCollectionResponse {})
}

pub async fn alter(
    leader: Arc<LeaderState>,
    request: v1::AlterCollectionRequest,
) -> Result<v1::AlterCollectionResponse, ClusterError> {
    let v1::AlterCollectionRequest { collection, name, rename_fields, drop_fields, request_id: request, retention } =
        request;
    let retention = Retention::try_from(retention.unwrap_or_default())?;
    if name.is_none() && rename_fields.is_empty() && drop_fields.is_empty() && retention.is_empty() {
        return Err(ClusterError::invalid(
            "there is nothing to alter: give a new name, fields to rename or drop, or a retention",
        ));
    }
    let catalog = leader.catalog();
    // The request may have come again, after it has renamed the collection.
    let renamed = name.as_ref().and_then(|name| catalog.map.collection_named(name).ok());
    let done = renamed.filter(|own| request.is_some() && own.altered_by == request);
    let collection = done.map_or_else(|| catalog.map.collection_named(&collection), Ok)?.id;
    let renamed_fields = rename_fields.into_iter().collect();
    let alteration =
        Alteration { name, renamed_fields, dropped_fields: drop_fields, retention, micros: unix_micros(), request };
    leader.require_upgrade("altering a collection").await?;
    leader.announce(Command::Alter { collection, alteration }).await?;
    Ok(v1::AlterCollectionResponse {})
}

pub async fn drop(
    leader: Arc<LeaderState>,
    request: v1::DropCollectionRequest,
) -> Result<v1::DropCollectionResponse, ClusterError> {
    let collection = leader.catalog().map.collection_named(&request.collection)?.id;
    leader.announce(Command::Drop { collection, hidden: false }).await?;
    Ok(v1::DropCollectionResponse {})
}
