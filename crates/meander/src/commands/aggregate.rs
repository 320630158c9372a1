//! `meander aggregate`.

use std::io::{BufWriter, IsTerminal, Write};

use meander_client::{Aggregation, Client, Grouping, Measure};
use serde_json::Value as Json;

use crate::args::distance::Distance;
use crate::args::{parse, query_place, read_options, selection};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    collection: String,
    #[command(flatten)]
    selection: selection::Args,
    /// Features within --radius of this point
    #[arg(long, value_name = "X,Y", allow_hyphen_values = true, value_parser = parse::point, requires = "radius", conflicts_with_all = ["bbox", "geometry"])]
    near: Option<[f64; 2]>,
    /// Such as 5km or 2mi; a bare number is metres in lon/lat, and otherwise coordinate units
    #[arg(long, value_name = "D", allow_negative_numbers = true, requires = "near", conflicts_with_all = ["bbox", "geometry"])]
    radius: Option<Distance>,
    #[command(flatten)]
    place: query_place::Args,
    /// A row for each value of this property
    #[arg(long, value_name = "PROPERTY")]
    by: Option<String>,
    /// A row for each square cell of this size, in coordinate units, that holds the centre of a feature's box
    #[arg(long, value_name = "SIZE", conflicts_with = "by", allow_negative_numbers = true)]
    grid: Option<f64>,
    /// Add up this property; like --avg, --min and --max, it may be given more than once
    #[arg(long, value_name = "PROPERTY")]
    sum: Vec<String>,
    /// The average of this property
    #[arg(long, value_name = "PROPERTY")]
    avg: Vec<String>,
    /// The least value of this property
    #[arg(long, value_name = "PROPERTY")]
    min: Vec<String>,
    /// The greatest value of this property
    #[arg(long, value_name = "PROPERTY")]
    max: Vec<String>,
    #[command(flatten)]
    read_options: read_options::Args,
}

pub async fn run(client: &Client, args: Args) -> anyhow::Result<()> {
    args.read_options.in_time(aggregate(client, args)).await
}

async fn aggregate(client: &Client, args: Args) -> anyhow::Result<()> {
    let place = args.place.on(client, &args.collection).await?;
    let mut query = args.read_options.apply(args.selection.query(&args.collection, &place)?);
    if let Some((point, radius)) = args.near.zip(args.radius) {
        query = query.within_distance(place.point(point)?, radius.measured_in(&place.crs)?);
    }
    let measures = args.sum.into_iter().map(Measure::Sum).chain(args.avg.into_iter().map(Measure::Avg));
    let measures = measures.chain(args.min.into_iter().map(Measure::Min));
    let aggregation = Aggregation {
        grouping: args.by.map(Grouping::Property).or(args.grid.map(Grouping::Grid)),
        measures: measures.chain(args.max.into_iter().map(Measure::Max)).collect(),
    };
    let aggregated = client.aggregate(&query, &aggregation).await?;
    read_options::mark(&aggregated.shortfall);
    let cells = |row| aggregation.columns_of(row).into_iter().map(output::to_json).collect();
    print(&aggregation.column_names(), aggregated.rows.into_iter().map(cells))
}

/// A table on a terminal, and into a pipe lines with tabs between the columns.
fn print(headings: &[String], rows: impl Iterator<Item = Vec<Json>>) -> anyhow::Result<()> {
    if output::is_json() {
        return output::print(rows.map(|row| headings.iter().cloned().zip(row).collect::<Json>()).collect::<Json>());
    }
    let rows = rows.map(|row| row.iter().map(|value| output::cell(value).into_owned()).collect::<Vec<_>>());
    if std::io::stdout().is_terminal() {
        return output::print(output::table(headings.iter().map(String::as_str).collect::<Vec<_>>(), rows));
    }
    let mut out = BufWriter::new(std::io::stdout().lock());
    for row in [headings.to_vec()].into_iter().chain(rows) {
        writeln!(out, "{}", row.join("\t"))?;
    }
    Ok(out.flush()?)
}
