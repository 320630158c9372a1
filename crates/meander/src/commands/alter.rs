//! `meander alter`.

use meander_client::{Alteration, Client};

use crate::args::{parse, retention};
use crate::output;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("changes").args(["keep_changes", "expire_after"]).required(true).multiple(true))]
pub struct Args {
    collection: String,
    /// The collection's new name
    #[arg(long, value_name = "NAME", group = "changes")]
    rename: Option<String>,
    /// Give a field another name
    #[arg(long, value_name = "OLD=NEW", group = "changes", value_parser = parse::assignment)]
    rename_field: Vec<(String, String)>,
    /// Take a field out of every feature, for good
    #[arg(long, value_name = "NAME", group = "changes")]
    drop_field: Vec<String>,
    /// Make this date or timestamp the collection's time, and index it
    #[arg(long, value_name = "PROPERTY", group = "changes")]
    time: Option<String>,
    #[command(flatten)]
    retention: retention::Args,
}

pub async fn run(
    client: &Client,
    Args { collection, rename, rename_field, drop_field, time, retention }: Args,
) -> anyhow::Result<()> {
    let alteration = rename.iter().fold(Alteration::default().retention(retention.retention()), Alteration::rename);
    let alteration = rename_field.into_iter().fold(alteration, |all, (old, new)| all.rename_field(old, new));
    let alteration = drop_field.into_iter().fold(alteration, Alteration::drop_field);
    if !alteration.is_empty() {
        client.alter(&collection, alteration).await?;
    }
    let name = rename.unwrap_or(collection);
    if let Some(property) = time {
        client.router().start_index(&name, &property, true).await?;
        client.router().await_index(&name, &property, |_| {}).await?;
    }
    output::done(format!("altered {name:?}"))
}
