//! `meander query`.

use meander_client::{Client, Query, Shortfall};
use serde_json::json;

use crate::{export, output, selection};

#[derive(clap::Args)]
pub struct Args {
    collection: String,
    #[command(flatten)]
    selection: selection::Args,
    /// At most this many features
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Print how many features there are, instead of the features
    #[arg(long, conflicts_with = "explain")]
    count: bool,
    /// Run the query and print, as JSON, what each node contributed
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    export: export::Args,
    /// Leave out partitions that cannot be reached, and say so, instead of failing
    #[arg(long)]
    allow_partial: bool,
    /// Accept answers from nodes that cannot reach a coordinator, and say so
    #[arg(long)]
    allow_stale: bool,
}

pub async fn run(client: &Client, args: Args) -> anyhow::Result<()> {
    let query = args
        .selection
        .query(&args.collection)
        .limit(args.limit)
        .allow_partial(args.allow_partial)
        .allow_stale(args.allow_stale);
    if args.count {
        let count = client.count(&query).await?;
        mark(&count.shortfall);
        return output::print(count.features);
    }
    if args.explain {
        return explain(client, &query).await;
    }
    let mut features = client.query(&query.ordered(args.export.format()?.prefers_curve_order())).await?;
    let mut writer = args.export.open(features.fields(), features.crs())?;
    while let Some(batch) = features.next().await? {
        writer.write_all(batch.fields(), batch.records())?;
        writer.flush()?;
    }
    mark(features.shortfall());
    args.export.finish(writer)
}

async fn explain(client: &Client, query: &Query) -> anyhow::Result<()> {
    let mut features = client.query(query).await?;
    while features.next().await?.is_some() {}
    let (given, shortfall) = (features.contributions(), features.shortfall());
    let nodes = given.iter().map(|given| {
        let ms = given.time.as_micros() as f64 / 1000.0;
        json!({"name": given.node, "partitions": given.partitions, "features": given.features, "bytes": given.bytes, "ms": ms})
    });
    mark(shortfall);
    output::print(json!({
        "features": given.iter().map(|given| given.features).sum::<u64>(),
        "nodes": nodes.collect::<Vec<_>>(),
        "missing_partitions": shortfall.missing_partitions,
        "stale": shortfall.stale,
    }))
}

/// Says how an answer falls short, if it does.
pub fn mark(shortfall: &Shortfall) {
    if !shortfall.missing_partitions.is_empty() {
        let ids: Vec<String> = shortfall.missing_partitions.iter().map(u64::to_string).collect();
        output::tell(format!("warning: the answer is partial: it lacks partitions {}", ids.join(", ")));
    }
    if shortfall.stale {
        output::tell("warning: the answer may be stale: a node that gave it cannot reach a coordinator");
    }
}
