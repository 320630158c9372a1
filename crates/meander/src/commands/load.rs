//! `meander load`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use meander_client::{Client, LayoutMethod, Loaded, Placement};
use meander_import::{Imported, Method, Options};
use serde_json::json;

use crate::args::input::InputArgs;
use crate::args::{indexes, parse, retention};
use crate::output::{self, counted, number};
use crate::progress::ProgressDisplay;

#[derive(clap::Args)]
pub struct Args {
    /// Made on first use. After that, features are inserted or replaced by id
    collection: String,
    /// Files, folders, archives, or URLs that start with s3:// or https://; `-` is stdin
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How many copies of each feature to keep
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// The size that partitions aim for, down to 4KiB [default: about 64 partitions a node]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    partition_bytes: Option<u64>,
    /// hilbert, hcsdp, hca, hca-grid, hca-z, hc, fg, bsp, slc, bos, str, grid-x or grid-xy [default: hilbert]
    #[arg(long, value_name = "NAME")]
    layout: Option<LayoutMethod>,
    /// How partitions are dealt to the nodes: contiguous, round-robin or proximity [default: as suits the layout]
    #[arg(long, value_name = "NAME")]
    placement: Option<Placement>,
    /// Take this collection's boundaries and nodes, and stay with it through moves
    #[arg(long, value_name = "COLLECTION", conflicts_with_all = ["layout", "placement"])]
    beside: Option<String>,
    /// Swap the whole collection for these features, at once
    #[arg(long)]
    replace: bool,
    /// Add only the features whose ids are new, and leave the others as they are
    #[arg(long, conflicts_with = "replace")]
    if_absent: bool,
    /// Do not take ids from the column that the collection remembers
    #[arg(long, conflicts_with = "id")]
    no_id: bool,
    #[command(flatten)]
    indexes: indexes::Args,
    #[command(flatten)]
    retention: retention::Args,
    #[command(flatten)]
    reading: InputArgs,
}

pub async fn run(client: &Client, args: Args) -> Result<()> {
    let summary = load(client, args).await?;
    if output::is_json() { output::print(summary) } else { Ok(()) }
}

/// Tells of its progress, and gives what `--json` prints.
pub async fn load(client: &Client, args: Args) -> Result<serde_json::Value> {
    let (started, name) = (Instant::now(), &args.collection);
    let mut options = Options::default();
    (options.read, options.ignore_id_column) = (args.reading.options(name), args.no_id);
    options.if_absent = args.if_absent;
    let load = &mut options.load;
    args.indexes.apply(&mut load.collection);
    args.retention.apply(&mut load.collection);
    (load.collection.replicas, load.collection.partition_bytes) = (args.replicas, args.partition_bytes);
    (load.replace, load.layout, load.placement, load.beside) = (args.replace, args.layout, args.placement, args.beside);
    let imported = meander_import::import(client, name, args.files, options, &ProgressDisplay::new()).await?;

    let Imported { features, replaced, rejected, method, .. } = imported;
    let (added, seconds) = (features.saturating_sub(replaced), started.elapsed().as_secs_f64());
    let details = match method {
        Method::Bulk(Loaded { bytes, partitions, nodes, .. }) => {
            let (partitions, nodes) = (counted(partitions as u64, "partition"), counted(nodes as u64, "node"));
            format!("({}) into {name:?}: {partitions} on {nodes}", output::size(bytes))
        }
        Method::Upsert { total } => {
            let total = total.map(|total| format!(", which now has {}", number(total))).unwrap_or_default();
            format!("({} added, {} replaced) into {name:?}{total}", number(added), number(replaced))
        }
    };
    output::tell(format!("loaded {} {details}, in {seconds:.2} s", counted(features, "feature")));
    Ok(json!({"features": features, "added": added, "replaced": replaced, "rejected": rejected, "seconds": seconds}))
}
