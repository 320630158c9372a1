//! `meander join`.

mod features;

use std::io::Write;

use meander_client::{Client, Id, Join, JoinCondition, LayoutMethod, Predicate};
use meander_formats::Format;
use meander_layout::MOST_JOIN_TILES;
use serde_json::{Value, json};

use self::features::{JoinWriter, Side};
use crate::args::distance::Distance;
use crate::args::export::{self, PREVIEW_ROWS};
use crate::args::read_options::{self, mark};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    left: String,
    right: String,
    /// "left P right": intersects (the default), contains, within, covers, coveredby, touches, crosses, overlaps,
    /// equals or disjoint
    #[arg(long, value_name = "P")]
    predicate: Option<Predicate>,
    /// Pair features that are at most this far apart, such as 5km; a bare number is metres in lon/lat, and otherwise
    /// coordinate units
    #[arg(long, value_name = "D", conflicts_with = "predicate", allow_negative_numbers = true)]
    distance: Option<Distance>,
    /// Only left features that pass this filter
    #[arg(long, value_name = "CQL2", allow_hyphen_values = true)]
    left_where: Option<String>,
    /// Only right features that pass this filter
    #[arg(long, value_name = "CQL2", allow_hyphen_values = true)]
    right_where: Option<String>,
    /// Print how many pairs there are, instead of each one's two ids
    #[arg(long, conflicts_with_all = ["left_properties", "right_properties", "with_distance", "export"])]
    count: bool,
    /// Print each left feature's id and how many pairs it is in; with --output or --format, the whole feature
    #[arg(long, conflicts_with_all = ["count", "right_properties", "with_distance"])]
    count_by_left: bool,
    /// Give these properties of the left feature too; '*' gives all
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    left_properties: Option<Vec<String>>,
    /// Give these properties of the right feature too; '*' gives all
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    right_properties: Option<Vec<String>>,
    /// Give the distance between the two of each pair
    #[arg(long)]
    with_distance: bool,
    #[command(flatten)]
    export: export::Args,
    /// Copy both sides into the tiles of this layout, and join each tile on its own
    #[arg(long, value_name = "NAME")]
    layout: Option<LayoutMethod>,
    /// How many tiles [default: chosen by a cost model]
    #[arg(long, value_name = "N", requires = "layout", value_parser = clap::value_parser!(u32).range(1..=i64::from(MOST_JOIN_TILES)))]
    tiles: Option<u32>,
    #[command(flatten)]
    read_options: read_options::Args,
}

pub async fn run(client: &Client, args: Args) -> anyhow::Result<()> {
    args.read_options.in_time(join(client, args)).await
}

async fn join(client: &Client, args: Args) -> anyhow::Result<()> {
    let condition = match args.distance {
        Some(distance) => {
            JoinCondition::Distance(distance.measured_in(&client.cluster().collection(&args.left).await?.1.crs)?)
        }
        None => JoinCondition::Predicate(args.predicate.unwrap_or_default()),
    };
    let join = Join::new(&args.left, &args.right).on(condition);
    let join = join.filters(args.left_where.clone(), args.right_where.clone());
    let join = args.layout.into_iter().fold(join, |join, layout| join.tiled(layout, args.tiles));
    if args.layout.is_some() && (args.count_by_left || args.predicate == Some(Predicate::Disjoint)) {
        output::notice("this join does not divide by tiles, so --layout is not used");
    }
    let join = join.allow_partial(args.read_options.allow_partial).allow_stale(args.read_options.allow_stale);
    if args.count {
        let count = client.count_pairs(&join).await?;
        mark(&count.shortfall);
        return output::print(count.pairs);
    }
    let wants_more = args.left_properties.is_some() || args.right_properties.is_some() || args.with_distance;
    match wants_more || args.export.is_given() || args.export.is_preview() {
        true => write_features(client, &join, &args).await,
        false => print_ids(client, &join, &args).await,
    }
}

async fn write_features(client: &Client, join: &Join, args: &Args) -> anyhow::Result<()> {
    let ((_, left), (_, right)) =
        (client.cluster().collection(&args.left).await?, client.cluster().collection(&args.right).await?);
    let is_whole = args.export.format()? != Format::Table;
    let usual = Vec::from_iter((args.count_by_left && is_whole).then(|| "*".to_owned()));
    let sides = [
        Side::new(&left, args.left_properties.as_ref().unwrap_or(&usual), is_whole)?,
        Side::new(&right, args.right_properties.as_deref().unwrap_or_default(), false)?,
    ];
    let (most, mut rows) = (if args.export.is_preview() { PREVIEW_ROWS } else { usize::MAX }, 0);
    let mut fitting = |count: usize| {
        let room = most.saturating_sub(rows);
        rows += count;
        Some(count.min(room)).filter(|_| room > 0 || count == 0)
    };
    let out = if args.count_by_left {
        let mut counts = client.count_by_left(join).await?;
        let mut out = JoinWriter::of_counts(client, &left, sides, &args.export)?;
        while let Some(batch) = counts.next().await?
            && let Some(count) = fitting(batch.len())
        {
            out.write_counts(&batch[..count]).await?;
        }
        mark(&counts.total().shortfall);
        out
    } else {
        let mut pairs = client.join(join).await?;
        let mut out = JoinWriter::of_pairs(client, [&left, &right], sides, args.with_distance, &args.export)?;
        while let Some(batch) = pairs.next().await?
            && let Some(count) = fitting(batch.len())
        {
            out.write_pairs(&batch[..count]).await?;
        }
        mark(&pairs.total().shortfall);
        out
    };
    args.export.finish(out.writer)?;
    if rows > most {
        output::tell(format!("These are the first {most} rows. For all, give --format table or --output FILE."));
    }
    Ok(())
}

async fn print_ids(client: &Client, join: &Join, args: &Args) -> anyhow::Result<()> {
    let mut rows = Rows { second: if args.count_by_left { "count" } else { "right" }, started: false };
    if args.count_by_left {
        let mut counts = client.count_by_left(join).await?;
        while let Some(batch) = counts.next().await? {
            rows.print(batch.into_iter().map(|(left, count)| [to_json(left), count.into()]))?;
        }
        mark(&counts.total().shortfall);
    } else {
        let mut pairs = client.join(join).await?;
        while let Some(batch) = pairs.next().await? {
            rows.print(batch.into_iter().map(|(left, right)| [to_json(left), to_json(right)]))?;
        }
        mark(&pairs.total().shortfall);
    }
    if output::is_json() { output::print(if rows.started { "]" } else { "[]" }) } else { Ok(()) }
}

/// Prints rows as they come: a line each with a tab between the columns, or as one JSON array.
struct Rows {
    /// The name of the column after `left`.
    second: &'static str,
    started: bool,
}

impl Rows {
    fn print(&mut self, rows: impl Iterator<Item = [Value; 2]>) -> anyhow::Result<()> {
        let mut text = Vec::new();
        for [left, second] in rows {
            if output::is_json() {
                write!(
                    text,
                    "{}{}",
                    if self.started { ",\n" } else { "[" },
                    json!({"left": left, self.second: second})
                )?;
            } else {
                writeln!(text, "{}\t{}", output::cell(&left), output::cell(&second))?;
            }
            self.started = true;
        }
        Ok(std::io::stdout().write_all(&text)?)
    }
}

fn to_json(id: Id<'_>) -> Value {
    match id {
        Id::Integer(number) => number.into(),
        Id::Text(text) => text.into(),
    }
}
