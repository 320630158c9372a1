//! `meander watch` and `history`.

use std::io::Write;
use std::time::{Duration, Instant};

use meander_client::{Client, Rect, Start, Watch};
use meander_gateway::ChangeEncoder;

use crate::args::parse;
use crate::args::query_place::QueryPlace;
use crate::output;

/// After changes, a cursor is printed unless the last one is younger than this.
const CURSOR_INTERVAL: Duration = Duration::from_millis(100);

/// The flags that `watch` and `hook add` share.
#[derive(clap::Args)]
pub struct ChoiceArgs {
    /// Changes to features that meet this box, before the change or after it
    #[arg(long, value_name = "W,S,E,N", allow_hyphen_values = true, value_parser = parse::rect)]
    bbox: Option<Rect>,
    /// Changes to features that pass this filter, before the change or after it
    #[arg(long = "where", value_name = "CQL2", allow_hyphen_values = true)]
    filter: Option<String>,
    /// In place of changes, an event for each feature of this collection that is entered or exited
    #[arg(long, value_name = "COLLECTION")]
    zones: Option<String>,
}

impl ChoiceArgs {
    pub async fn watch(self, client: &Client, collection: &str) -> anyhow::Result<Watch> {
        if let Some(window) = &self.bbox {
            QueryPlace::of(client, collection).await?.check("--bbox", window);
        }
        let watch = self.bbox.into_iter().fold(Watch::new(collection), Watch::window);
        Ok(self.zones.into_iter().fold(self.filter.into_iter().fold(watch, Watch::filter), Watch::zones))
    }
}

#[derive(clap::Args)]
pub struct WatchArgs {
    collection: String,
    #[command(flatten)]
    choice: ChoiceArgs,
    /// Where to begin; start is the oldest change that is kept
    #[arg(long, value_name = "now|start|CURSOR", default_value = "now")]
    from: String,
    /// End, with a cursor, once every write that was acknowledged before has been printed
    #[arg(long)]
    until_now: bool,
}

#[derive(clap::Args)]
pub struct HistoryArgs {
    collection: String,
    #[arg(allow_negative_numbers = true)]
    id: String,
}

pub async fn watch(client: &Client, args: WatchArgs) -> anyhow::Result<()> {
    let start = args.from.parse::<Start>()?;
    let watch = args.choice.watch(client, &args.collection).await?.from(start).until_now(args.until_now);
    let (mut changes, mut encoder) = (client.watch(&watch).await?, ChangeEncoder::new(None));
    let (mut printed, mut unprinted) = (None::<Instant>, None);
    let outcome = loop {
        let batch = match changes.next().await {
            Ok(Some(batch)) => batch,
            ended => break ended.map(drop),
        };
        let mut lines = Vec::new();
        encoder.write(&batch, ["", "\n"], &mut lines)?;
        unprinted = Some(ChangeEncoder::cursor(batch.cursor()));
        if let Some(cursor) = unprinted.take_if(|_| printed.is_none_or(|at| at.elapsed() >= CURSOR_INTERVAL)) {
            writeln!(lines, "{cursor}")?;
            printed = Some(Instant::now());
        }
        print(&lines)?;
    };
    unprinted.map_or(Ok(()), output::print)?;
    Ok(outcome?)
}

/// With `--json` it is one array.
pub async fn history(client: &Client, args: HistoryArgs) -> anyhow::Result<()> {
    let mut changes = client.history(&args.collection, args.id.into()).await?;
    let (mut encoder, mut is_first) = (ChangeEncoder::new(None), true);
    while let Some(batch) = changes.next().await? {
        let mut lines = Vec::new();
        encoder.write(&batch, if output::is_json() { [",", ""] } else { ["", "\n"] }, &mut lines)?;
        if let Some(comma) = lines.first_mut().filter(|_| output::is_json() && std::mem::take(&mut is_first)) {
            *comma = b'[';
        }
        print(&lines)?;
    }
    if output::is_json() { output::print(if is_first { "[]" } else { "]" }) } else { Ok(()) }
}

fn print(lines: &[u8]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(lines).and_then(|()| out.flush())
}
