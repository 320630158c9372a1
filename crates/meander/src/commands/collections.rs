//! The commands about whole collections.

use humantime::format_duration;
use meander_catalog::{Retention, unknown_collection};
use meander_client::{Client, NewCollection, Query};
use meander_feature::Field;
use meander_geometry::{Crs, Rect};
use meander_wire::v1;
use serde_json::{Value, json};

use crate::args::{indexes, parse, retention};
use crate::output::{self, number, size};

#[derive(clap::Args)]
pub struct CreateArgs {
    collection: String,
    /// A code such as EPSG:27700, or planar [default: EPSG:4326, or planar if the extent is beyond lon/lat]
    #[arg(long, value_name = "CODE|planar", value_parser = meander_crs::parse_crs)]
    crs: Option<Crs>,
    /// Where planar data is expected; features outside it are found all the same, but less quickly
    #[arg(long, value_name = "W,S,E,N", allow_hyphen_values = true, value_parser = parse::rect)]
    extent: Option<Rect>,
    /// How many copies to keep [default: the setting replicas.default]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// The size that partitions aim for, from 4KiB [default: about 64 partitions a node]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    partition_bytes: Option<u64>,
    #[command(flatten)]
    indexes: indexes::Args,
    #[command(flatten)]
    retention: retention::Args,
}

pub async fn create(client: &Client, args: CreateArgs) -> anyhow::Result<()> {
    let crs = args.crs.unwrap_or_else(|| {
        if args.extent.is_none_or(|extent| Rect::WORLD.contains(&extent)) { Crs::wgs84() } else { Crs::planar() }
    });
    let made = format!("made {:?}, in {crs}", args.collection);
    let mut new = NewCollection::default();
    (new.crs, new.extent, new.replicas, new.partition_bytes) =
        (Some(crs), args.extent, args.replicas, args.partition_bytes);
    args.indexes.apply(&mut new);
    args.retention.apply(&mut new);
    client.create_collection(&args.collection, new).await?;
    output::done(made)
}

pub async fn drop(client: &Client, name: &str, is_dry_run: bool) -> anyhow::Result<()> {
    if is_dry_run {
        let features = client.count(&Query::new(name)).await?.features;
        return output::dry_run(features, format!("drop {name:?} and its {}", output::counted(features, "feature")));
    }
    client.drop_collection(name).await?;
    output::done(format!("dropped {name:?}"))
}

pub async fn replicas(client: &Client, name: String, count: u32) -> anyhow::Result<()> {
    let changed = format!(
        "{name:?} is to have {}; `meander balance wait` returns when it has",
        output::counted(count.into(), "replica")
    );
    client
        .cluster()
        .call_leader(&v1::UpdateCollectionRequest { collection: name, replicas: Some(count), partition_bytes: None })
        .await?;
    output::done(changed)
}

fn crs_name(collection: &v1::Collection) -> String {
    collection.crs.as_ref().map(|crs| crs.name.clone()).unwrap_or_default()
}

fn fields(collection: &v1::Collection) -> impl Iterator<Item = [String; 2]> {
    collection.fields.iter().cloned().map(Field::from).map(|field| [field.name, field.field_type.to_string()])
}

pub fn to_json(collection: &v1::Collection) -> Value {
    json!({
        "name": collection.name,
        "bytes": collection.bytes,
        "features": collection.features,
        "partitions": collection.partitions,
        "replicas": collection.replicas,
        "skew": collection.skew,
        "crs": crs_name(collection),
        "layout": collection.layout,
        "id_column": collection.id_column,
        "indexes": collection.indexes,
        "time": collection.time,
        "keep_changes_seconds": collection.retention.and_then(|own| own.keep_changes_seconds),
        "expire_after_seconds": collection.retention.and_then(|own| own.expire_after_seconds),
        "extent": collection.extent.map(|extent| Rect::from(extent).to_array()),
        "fields": fields(collection).map(|[name, field_type]| json!({"name": name, "type": field_type})).collect::<Vec<_>>(),
    })
}

pub fn to_table(collections: &[v1::Collection]) -> String {
    let rows = collections.iter().map(|own| {
        let (replicas, skew) = (own.replicas.to_string(), format!("{:.3}", own.skew));
        [
            own.name.clone(),
            number(own.features),
            size(own.bytes),
            number(own.partitions),
            replicas,
            skew,
            crs_name(own),
            own.layout.clone(),
        ]
    });
    output::table(["COLLECTION", ">FEATURES", ">VOLUME", ">PARTITIONS", ">REPLICAS", ">SKEW", "CRS", "LAYOUT"], rows)
}

pub async fn list(client: &Client, name: Option<String>) -> anyhow::Result<()> {
    let collections = client.cluster().call_leader(&v1::ListCollectionsRequest {}).await?.collections;
    let Some(name) = name else {
        return output::show(collections.iter().map(to_json).collect(), to_table(&collections));
    };
    let unknown = || unknown_collection(&name, collections.iter().map(|own| &*own.name));
    let collection = collections.iter().find(|own| own.name == name).ok_or_else(unknown)?;
    let Retention { keep_changes, expire_after } = collection.retention.unwrap_or_default().try_into()?;
    let text = format!(
        "{}\n\n{}{}{}{}{}",
        to_table(std::slice::from_ref(collection)),
        collection.id_column.as_ref().map(|name| format!("Ids come from the column {name:?}.\n\n")).unwrap_or_default(),
        collection.time.as_ref().map(|name| format!("Its time is {name:?}.\n\n")).unwrap_or_default(),
        keep_changes.map(|time| format!("It keeps its changes for {}.\n\n", format_duration(time))).unwrap_or_default(),
        expire_after
            .map(|time| format!("A feature expires {} after its last write.\n\n", format_duration(time)))
            .unwrap_or_default(),
        output::table(["FIELD", "TYPE"], fields(collection))
    );
    output::show(to_json(collection), text)
}

pub async fn partitions(client: &Client, collection: String) -> anyhow::Result<()> {
    let partitions = client.cluster().call_leader(&v1::ListPartitionsRequest { collection }).await?.partitions;
    let reach = |partition: &v1::Partition| {
        Some(Rect::around(partition.reach.iter().copied().map(Rect::from))).filter(|rect| !rect.is_empty())
    };
    let listed = partitions.iter().map(|own| {
        json!({"id": own.id, "nodes": own.nodes, "bytes": own.bytes, "features": own.features, "reach": reach(own).map(Rect::to_array),
               "behind_nodes": own.behind_nodes, "receiver": own.receiver})
    });
    let rows = partitions.iter().map(|own| {
        let stale = own.behind_nodes.iter().map(|node| format!("({node} behind)"));
        let nodes: Vec<String> =
            own.nodes.iter().cloned().chain(stale).chain(own.receiver.iter().map(|node| format!("→ {node}"))).collect();
        let edges = reach(own).map_or("none".into(), |rect| rect.to_array().map(|edge| format!("{edge:.3}")).join(","));
        [own.id.to_string(), nodes.join(" "), number(own.features), size(own.bytes), edges]
    });
    output::show(listed.collect(), output::table([">PARTITION", "NODES", ">FEATURES", ">VOLUME", "REACH"], rows))
}
