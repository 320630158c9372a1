//! `meander query`.

use std::collections::BTreeSet;

use meander_client::{Batch, Client, Cursor, Field, Projection, Query, SortKey};
use meander_feature::{Record, Records};
use meander_formats::Writer;
use serde_json::json;

use crate::args::distance::Distance;
use crate::args::export::PREVIEW_ROWS;
use crate::args::query_place::QueryPlace;
use crate::args::read_options::{self, mark};
use crate::args::{export, parse, query_place, selection};
use crate::output;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("reach").args(["k", "radius"]).multiple(true).requires("near"))]
pub struct Args {
    collection: String,
    #[command(flatten)]
    selection: selection::Args,
    /// Features nearest to this point first, each with its distance; give --k or --radius too
    #[arg(long, value_name = "X,Y", allow_hyphen_values = true, value_parser = parse::point, requires = "reach")]
    near: Option<[f64; 2]>,
    /// How many of the nearest
    #[arg(long)]
    k: Option<u64>,
    /// No farther than this, such as 5km or 2mi; a bare number is metres in lon/lat, and otherwise coordinate units
    #[arg(long, value_name = "D", allow_negative_numbers = true, conflicts_with_all = ["bbox", "geometry"])]
    radius: Option<Distance>,
    #[command(flatten)]
    place: query_place::Args,
    /// Only these properties, in this order; '' gives none
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    properties: Option<Vec<String>>,
    /// Leave the geometry out
    #[arg(long)]
    omit_geometry: bool,
    /// In the order of these properties, each with :desc if wanted; nulls come last, and ties go by id
    #[arg(long, value_name = "PROPERTY[:desc]", value_delimiter = ',', conflicts_with = "k")]
    order_by: Vec<SortKey>,
    /// At most this many features
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Give one page of this many features, and print the next page's cursor to stderr
    #[arg(long, value_name = "N", conflicts_with_all = ["limit", "count"], value_parser = clap::value_parser!(u64).range(1..))]
    page_size: Option<u64>,
    /// Go on from where an earlier page of the same query stopped
    #[arg(long, value_name = "C", allow_hyphen_values = true)]
    cursor: Option<Cursor>,
    /// Print how many features there are, instead of the features
    #[arg(long, conflicts_with = "explain")]
    count: bool,
    /// Run the query and print, as JSON, the indexes that it used and what each node contributed
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    export: export::Args,
    #[command(flatten)]
    read_options: read_options::Args,
}

impl Args {
    fn query(&self, place: &QueryPlace) -> anyhow::Result<Query> {
        let mut query = self
            .read_options
            .apply(self.selection.query(&self.collection, place)?)
            .limit(self.limit)
            .order_by(self.order_by.clone());
        if let Some(point) = self.near.map(|point| place.point(point)).transpose()? {
            let radius = self.radius.map(|radius| radius.measured_in(&place.crs)).transpose()?;
            query = radius.into_iter().fold(query, |query, radius| query.within_distance(point, radius));
            // A count of a circle needs no order, and can use the totals of pages.
            if self.has_distances() && (!self.count || self.k.is_some() || self.cursor.is_some()) {
                query = query.nearest(point, self.k);
            }
        }
        if self.is_paged() {
            query = query.page(self.page_size.or(self.limit), self.cursor.clone());
        }
        Ok(query.projection(Projection { properties: self.chosen(), omit_geometry: self.omit_geometry }))
    }

    fn has_distances(&self) -> bool {
        self.near.is_some() && self.order_by.is_empty()
    }

    fn is_paged(&self) -> bool {
        self.page_size.is_some() || self.cursor.is_some()
    }

    fn chosen(&self) -> Option<Vec<String>> {
        let names = self.properties.as_ref()?;
        let wanted = |(at, name): &(usize, &String)| !name.is_empty() && !names[..*at].contains(name);
        Some(names.iter().enumerate().filter(wanted).map(|(_, name)| name.clone()).collect())
    }
}

pub async fn run(client: &Client, args: Args) -> anyhow::Result<()> {
    args.read_options.in_time(answer(client, args)).await
}

async fn answer(client: &Client, args: Args) -> anyhow::Result<()> {
    let query = args.query(&args.place.on(client, &args.collection).await?)?;
    if args.count {
        let count = client.count(&query).await?;
        mark(&count.shortfall);
        return output::print(count.features);
    }
    if args.explain {
        return explain(client, &query).await;
    }
    let is_preview = args.export.is_preview() && args.limit.is_none() && args.k.is_none() && !args.is_paged();
    let (whole, mut shown) = (query.clone(), 0);
    let query = if is_preview { query.limit(PREVIEW_ROWS as u64) } else { query };
    let ordered = args.is_paged() || args.export.format()?.prefers_curve_order();
    let (mut features, chosen) = (client.query(&query.ordered(ordered)).await?, args.chosen());
    let fields = chosen.as_ref().map(|names| choose(names, features.fields()).1);
    let fields = fields.as_deref().unwrap_or(features.fields());
    let mut writer = args.export.open(features.collection(), fields, args.has_distances())?;
    while let Some(batch) = features.next().await? {
        write(&mut writer, &batch, chosen.as_deref())?;
        writer.flush()?;
        shown += batch.len();
    }
    mark(features.shortfall());
    args.export.finish(writer)?;
    if is_preview && shown == PREVIEW_ROWS {
        let all = output::counted(client.count(&whole).await?.features, "feature");
        output::tell(format!("These are {PREVIEW_ROWS} of {all}. For more, give --limit N or --output FILE."));
    }
    if let Some(cursor) = args.is_paged().then(|| features.cursor()).flatten() {
        output::tell(format!("next page: --cursor {cursor}"));
    }
    Ok(())
}

/// The positions of the named fields, and those fields.
fn choose(names: &[String], fields: &[Field]) -> (Vec<u32>, Vec<Field>) {
    names
        .iter()
        .filter_map(|name| (0..).zip(fields).find(|(_, field)| field.name == *name))
        .map(|(at, field)| (at, field.clone()))
        .unzip()
}

/// Chosen properties are numbered afresh, so that a table has columns for no others.
fn write(writer: &mut Writer, batch: &Batch, chosen: Option<&[String]>) -> anyhow::Result<()> {
    let (chosen, mut renumbered) = (chosen.map(|names| choose(names, batch.fields())), Vec::new());
    for (at, record) in Records(batch.records()?).enumerate() {
        let (record, distance) = (record?, batch.distances().get(at).copied());
        let Some((positions, fields)) = &chosen else {
            writer.write(batch.fields(), &record, distance)?;
            continue;
        };
        let mut properties = Vec::new();
        for (new, old) in (0..).zip(positions) {
            properties.extend(record.property(*old)?.map(|value| (new, value)));
        }
        renumbered.clear();
        Record::encode(&mut renumbered, &record.id(), record.geometry(), &properties);
        writer.write(fields, &Record::read(&renumbered)?, distance)?;
    }
    Ok(())
}

async fn explain(client: &Client, query: &Query) -> anyhow::Result<()> {
    let mut features = client.query(query).await?;
    let mut count = 0;
    while let Some(batch) = features.next().await? {
        count += batch.len();
    }
    let (given, shortfall) = (features.contributions(), features.shortfall());
    let nodes = given.iter().map(|given| {
        let ms = given.time.as_micros() as f64 / 1000.0;
        json!({"name": given.node, "partitions": given.partitions, "examined": given.examined,
               "features": given.features, "bytes": given.bytes, "ms": ms})
    });
    mark(shortfall);
    output::print(json!({
        "features": count,
        "indexes": given.iter().flat_map(|given| &given.indexes).collect::<BTreeSet<_>>(),
        "nodes": nodes.collect::<Vec<_>>(),
        "missing_partitions": shortfall.missing_partitions,
        "stale": shortfall.stale,
    }))
}
