//! `meander get`, `update` and `delete`.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{bail, ensure};
use meander_client::{Client, Id, Precondition, Query, Rect, Update, Writes};
use meander_feature::Records;
use meander_formats::Format;
use meander_query::find_field;
use serde_json::json;

use crate::args::{export, parse, query_place, selection};
use crate::output;

#[derive(clap::Args)]
pub struct GetArgs {
    collection: String,
    #[arg(required = true, value_name = "ID", allow_negative_numbers = true)]
    ids: Vec<String>,
    /// Give each feature a member "version", for --if-version
    #[arg(long)]
    versions: bool,
    #[command(flatten)]
    export: export::Args,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("selection").multiple(true))]
#[command(group = clap::ArgGroup::new("changes").required(true).multiple(true))]
pub struct UpdateArgs {
    collection: String,
    #[arg(
        value_name = "ID",
        allow_negative_numbers = true,
        required_unless_present = "selection",
        conflicts_with = "selection"
    )]
    ids: Vec<String>,
    /// Features that meet this box, edges included
    #[arg(long, value_name = "W,S,E,N", group = "selection", allow_hyphen_values = true, value_parser = parse::rect)]
    bbox: Option<Rect>,
    /// Features that pass this filter
    #[arg(long = "where", value_name = "CQL2", group = "selection", allow_hyphen_values = true)]
    filter: Option<String>,
    /// Set a property; with no value, to null
    #[arg(long, value_name = "NAME=VALUE", group = "changes", value_parser = parse::assignment)]
    set: Vec<(String, String)>,
    /// Add a number to a property; null counts as 0
    #[arg(long, value_name = "NAME=NUMBER", group = "changes", value_parser = parse::assignment)]
    add: Vec<(String, String)>,
    /// The new geometry; @FILE reads the WKT from a file
    #[arg(long, value_name = "WKT", group = "changes", value_parser = selection::geometry)]
    geometry: Option<Arc<[u8]>>,
    /// Change nothing, and fail, unless the one feature has this version
    #[arg(long, value_name = "V", conflicts_with = "selection")]
    if_version: Option<String>,
    /// Makes it safe to run the command again: a feature takes only one update with this key
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    place: query_place::Args,
    /// Say how many features would be updated, and change nothing
    #[arg(long, conflicts_with = "if_version")]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct DeleteArgs {
    collection: String,
    #[arg(
        value_name = "ID",
        allow_negative_numbers = true,
        required_unless_present = "selection",
        conflicts_with = "selection"
    )]
    ids: Vec<String>,
    /// Delete nothing, and fail, unless the one feature has this version
    #[arg(long, value_name = "V", conflicts_with = "selection")]
    if_version: Option<String>,
    #[command(flatten)]
    selection: selection::Args,
    #[command(flatten)]
    place: query_place::Args,
    /// Say how many features would be deleted, and change nothing
    #[arg(long, conflicts_with = "if_version")]
    dry_run: bool,
}

pub async fn get(client: &Client, mut args: GetArgs) -> anyhow::Result<()> {
    if args.versions {
        args.export = args.export.without_preview();
    }
    let ids = as_ids(&args.ids);
    ensure!(
        !args.versions || matches!(args.export.format()?, Format::GeoJson | Format::GeoJsonLines),
        output::WrongUsage("only GeoJSON has a place for --versions".into())
    );
    let batch = match args.versions {
        true => client.get_with_versions(&args.collection, &ids).await?,
        false => client.get(&args.collection, &ids).await?,
    };
    let (fields, records) = (batch.fields(), batch.records()?);
    let mut writer = args.export.open(batch.collection(), fields, false)?;
    for (at, record) in Records(records).enumerate() {
        match batch.versions().get(at) {
            Some(version) => writer.write_version(fields, &record?, version)?,
            None => writer.write(fields, &record?, None)?,
        }
    }
    args.export.finish(writer)?;
    let found = batch.iter().map(|feature| Ok(feature?.id())).collect::<anyhow::Result<_>>()?;
    check_found(&args.collection, &ids, &found)
}

fn check_found(collection: &str, ids: &[Id<'_>], found: &HashSet<Id<'_>>) -> anyhow::Result<()> {
    let missing: Vec<String> =
        ids.iter().filter(|id| !found.contains(id)).map(|id| format!("{:?}", id.to_string())).collect();
    match missing.len() {
        0 => Ok(()),
        1..=10 => bail!("{collection:?} has no feature with the id {}", missing.join(", ")),
        count => bail!("{collection:?} has no feature with the id {} or {} others", missing[0], count - 1),
    }
}

fn as_ids(given: &[String]) -> Vec<Id<'_>> {
    given.iter().map(|id| id.as_str().into()).collect()
}

/// Counts the features with these ids or, if there are none, those that the query finds.
async fn rehearse(
    client: &Client,
    verb: &str,
    (collection, ids): (&str, &[Id<'_>]),
    query: &Query,
) -> anyhow::Result<()> {
    let features = match ids.is_empty() {
        true => client.count(query).await?.features,
        false => client.get(collection, &Vec::from_iter(HashSet::<_>::from_iter(ids.to_vec()))).await?.len() as u64,
    };
    output::dry_run(features, format!("{verb} {}", output::counted(features, "feature")))
}

fn check_one_id(ids: &[String], version: Option<&String>) -> anyhow::Result<()> {
    ensure!(version.is_none() || ids.len() == 1, output::WrongUsage("--if-version goes with exactly one id".into()));
    Ok(())
}

pub async fn update(client: &Client, args: UpdateArgs) -> anyhow::Result<()> {
    check_one_id(&args.ids, args.if_version.as_ref())?;
    let (ids, place) = (as_ids(&args.ids), args.place.on(client, &args.collection).await?);
    let query =
        args.bbox.into_iter().try_fold(Query::new(&args.collection), |query, bbox| place.window(query, bbox))?;
    let query = args.filter.iter().fold(query, Query::filter);
    if args.dry_run {
        let (_, collection) = client.cluster().collection(&args.collection).await?;
        args.set.iter().chain(&args.add).try_for_each(|(name, _)| find_field(&collection.fields, name).map(drop))?;
        return rehearse(client, "update", (&args.collection, &ids), &query).await;
    }
    let mut update = args.geometry.iter().fold(Update::default(), |update, wkb| update.geometry(&wkb[..]));
    update = args.set.into_iter().fold(update, |update, (name, text)| update.set_text(name, text));
    update = args.add.into_iter().fold(update, |update, (name, text)| update.add_text(name, text));
    update = args.if_version.into_iter().fold(update, Update::if_version);
    update = args.idempotency_key.into_iter().fold(update, Update::idempotency_key);
    let edited = match ids.is_empty() {
        true => client.update_where(&query, &update).await?,
        false => client.update(&args.collection, &ids, &update).await?,
    };
    let versions: serde_json::Map<_, _> =
        edited.versions.iter().map(|(id, own)| (id.to_string(), json!(own))).collect();
    let text = format!("updated {}", output::counted(edited.updated, "feature"));
    output::show(json!({"updated": edited.updated, "versions": versions}), text)?;
    check_found(&args.collection, &ids, &edited.versions.into_iter().map(|(id, _)| id).collect())
}

pub async fn delete(client: &Client, args: DeleteArgs) -> anyhow::Result<()> {
    check_one_id(&args.ids, args.if_version.as_ref())?;
    let query = args.selection.query(&args.collection, &args.place.on(client, &args.collection).await?)?;
    if args.dry_run {
        return rehearse(client, "delete", (&args.collection, &as_ids(&args.ids)), &query).await;
    }
    let mut writes = Writes::default();
    args.ids.iter().for_each(|id| writes.delete(id.as_str()));
    let deleted = match args.if_version {
        Some(version) => client.write_if(&args.collection, &writes, Precondition::Version(version)).await?.deleted,
        None if writes.is_empty() => client.delete(&query).await?,
        None => client.write(&args.collection, &writes).await?.deleted,
    };
    output::show(json!({"deleted": deleted}), format!("deleted {}", output::counted(deleted, "feature")))
}
