//! `meander get` and `meander delete`.

use std::collections::HashSet;

use anyhow::bail;
use meander_client::{Client, Id, Writes};
use serde_json::json;

use crate::args::{export, selection};
use crate::output;

#[derive(clap::Args)]
pub struct GetArgs {
    collection: String,
    #[arg(required = true, value_name = "ID", allow_negative_numbers = true)]
    ids: Vec<String>,
    #[command(flatten)]
    export: export::Args,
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
    #[command(flatten)]
    selection: selection::Args,
}

pub async fn get(client: &Client, args: GetArgs) -> anyhow::Result<()> {
    let ids: Vec<Id<'_>> = args.ids.iter().map(|id| id.as_str().into()).collect();
    let batch = client.get(&args.collection, &ids).await?;
    let mut writer = args.export.open(batch.collection(), batch.fields(), false)?;
    writer.write_all(batch.fields(), batch.records()?)?;
    args.export.finish(writer)?;

    let found = batch.iter().map(|feature| Ok(feature?.id())).collect::<anyhow::Result<HashSet<Id<'_>>>>()?;
    let missing: Vec<String> =
        ids.iter().filter(|id| !found.contains(id)).map(|id| format!("{:?}", id.to_string())).collect();
    match missing.len() {
        0 => Ok(()),
        1..=10 => bail!("{:?} has no feature with the id {}", args.collection, missing.join(", ")),
        count => bail!("{:?} has no feature with the id {} or {} others", args.collection, missing[0], count - 1),
    }
}

pub async fn delete(client: &Client, args: DeleteArgs) -> anyhow::Result<()> {
    let mut writes = Writes::default();
    args.ids.iter().for_each(|id| writes.delete(id.as_str()));
    let deleted = match writes.is_empty() {
        true => client.delete(&args.selection.query(&args.collection)).await?,
        false => client.write(&args.collection, &writes).await?.deleted,
    };
    output::show(json!({"deleted": deleted}), format!("deleted {}", output::counted(deleted, "feature")))
}
