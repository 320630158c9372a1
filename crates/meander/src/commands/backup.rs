//! `meander backup` and `meander restore`.

use std::path::PathBuf;

use anyhow::Result;
use meander_backup::{RestoreEvent, RestoreOptions, Summary};
use meander_client::Client;
use serde_json::json;

use crate::output::{self, counted};
use crate::signals::interruption;

#[derive(clap::Args)]
pub struct BackupArgs {
    /// A folder, or s3://BUCKET/PREFIX. Without --incremental it must be empty, or not exist yet
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Add only what has changed to the backup that is there, or make one if there is none
    #[arg(long)]
    incremental: bool,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// The folder, or the s3://BUCKET/PREFIX, that `meander backup` was given
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Restore only this collection; may be repeated
    #[arg(long, value_name = "NAME")]
    collection: Vec<String>,
    /// How many copies to keep [default: as many as there were, if there are enough nodes]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// Take the place of collections that have the same names
    #[arg(long)]
    replace: bool,
    /// Go back to this increment; a plain backup is 0 [default: the newest]
    #[arg(long, value_name = "N")]
    increment: Option<u32>,
}

pub async fn create(client: &Client, BackupArgs { folder, incremental }: BackupArgs) -> Result<()> {
    let summary = match incremental {
        true => meander_backup::create_incremental(client, &folder, interruption()?).await?,
        false => meander_backup::create(client, &folder, interruption()?).await?,
    };
    let (Summary { started, finished, increment, bytes, .. }, folder) = (&summary, folder.display());
    let added =
        if incremental { format!(": increment {increment} takes {}", output::size(*bytes)) } else { String::new() };
    let bounds = format!("It holds every write acknowledged before {started}, and none begun after {finished}.");
    let mut json = to_json(&summary);
    json["bytes"] = json!(bytes);
    output::show(json, format!("backed up {} to {folder}{added}\n{bounds}", contents(&summary)))
}

pub async fn restore(client: &Client, args: RestoreArgs) -> Result<()> {
    let mut options = RestoreOptions::default();
    (options.collections, options.replicas, options.replace) = (args.collection, args.replicas, args.replace);
    options.increment = args.increment;
    let report = |event: RestoreEvent<'_>| match event {
        RestoreEvent::FewerReplicas { collection, had, gets } => {
            output::notice(format!(
                "{collection:?} had {had} replicas, but gets {gets}, since there are no more nodes"
            ));
        }
        RestoreEvent::Restored { collection, features } => {
            output::tell(format!("restored {collection:?}: {}", counted(features, "feature")));
        }
    };
    let summary = meander_backup::restore(client, &args.folder, &options, report).await?;
    output::show(to_json(&summary), format!("restored {}, as of {}", contents(&summary), summary.started))
}

fn contents(summary: &Summary) -> String {
    format!("{} with {}", counted(summary.collections as u64, "collection"), counted(summary.features, "feature"))
}

fn to_json(Summary { collections, features, started, finished, increment, .. }: &Summary) -> serde_json::Value {
    json!({"collections": collections, "features": features, "started": started, "finished": finished, "increment": increment})
}
