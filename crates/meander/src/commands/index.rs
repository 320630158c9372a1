//! `meander index`.

use std::time::Instant;

use meander_client::{Client, IndexInfo};
use meander_import::Observer;
use serde_json::{Value, json};

use crate::output::{self, size};
use crate::progress::ProgressDisplay;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Index a property while the cluster serves, and return when the index is in use
    Add { collection: String, property: String },
    /// Delete an index
    Drop { collection: String, property: String },
    /// List a collection's indexes
    List { collection: String },
}

pub async fn run(client: &Client, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add { collection, property } => add(client, &collection, &property).await,
        Command::Drop { collection, property } => {
            client.drop_index(&collection, &property).await?;
            output::done(format!("dropped the index of {property:?}"))
        }
        Command::List { collection } => {
            let indexes = client.indexes(&collection).await?;
            let rows = indexes.iter().map(|index| [index.property.clone(), size(index.bytes), state(index)]);
            output::show(indexes.iter().map(to_json).collect(), output::table(["PROPERTY", ">SIZE", "STATE"], rows))
        }
    }
}

async fn add(client: &Client, collection: &str, property: &str) -> anyhow::Result<()> {
    let (started, display) = (Instant::now(), ProgressDisplay::new());
    client.router().start_index(collection, property, false).await?;
    let show = |progress: f64| display.progress("indexing", (progress * 1000.0) as u64, 1000);
    let index = client.router().await_index(collection, property, show).await?;
    drop(display);
    output::tell(format!("indexed {property:?} ({}), in {:.2} s", size(index.bytes), started.elapsed().as_secs_f64()));
    if output::is_json() { output::print(to_json(&index)) } else { Ok(()) }
}

fn state(index: &IndexInfo) -> String {
    match &index.obstacle {
        _ if index.ready => "ready".into(),
        Some(obstacle) => format!("stopped at {:.0}%: {obstacle}", index.progress * 100.0),
        None => format!("building, {:.0}%", index.progress * 100.0),
    }
}

fn to_json(index: &IndexInfo) -> Value {
    json!({"property": index.property, "bytes": index.bytes, "ready": index.ready, "progress": index.progress})
}
