//! `meander demo`: two nodes take a file and answer a few questions. Then three more join, and queries are checked
//! while the cluster evens itself out. It fits on one screen.

mod picture;
mod places;
mod reference;
mod tour;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};
use clap::Parser;
use meander_catalog::{Map, Version};
use meander_client::Client;
use meander_wire::v1;
use serde_json::json;

use self::reference::Reference;
use super::{load, status};
use crate::local_cluster::{LocalCluster, PublicPorts};
use crate::output::{self, counted, size};
use crate::signals::interruption;

const COLLECTION: &str = "demo";
const ANY_PORT: &str = "127.0.0.1:0";

#[derive(clap::Args)]
pub struct Args {
    /// Any file that `meander load` reads [default: made-up places]
    file: Option<PathBuf>,
    /// Where to write the before-and-after map
    #[arg(long, value_name = "FILE", default_value = "meander-demo.svg")]
    svg: PathBuf,
    /// Leave the cluster and its console running at the end, until Ctrl-C
    #[arg(long)]
    keep: bool,
}

#[derive(Parser)]
struct Load {
    #[command(flatten)]
    args: load::Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut interrupted = std::pin::pin!(interruption()?);
    let folder =
        tempfile::Builder::new().prefix("meander-demo-").tempdir().context("cannot make a temporary directory")?;
    let mut local = LocalCluster::new(folder.path(), None);
    let outcome = tokio::select! {
        outcome = perform(&mut local, folder.path(), &args) => outcome,
        () = &mut interrupted => Err(anyhow::anyhow!("interrupted")),
    };
    if args.keep && outcome.is_ok() {
        let (cluster, console) = (local.target.cluster.join(","), local.console.clone().unwrap_or_default());
        output::tell(format!("The cluster at {cluster} and its console at {console} stay up until Ctrl-C."));
        interrupted.await;
    }
    local.stop().await;
    outcome
}

/// The story is the result, unless that is to be JSON.
fn say(line: impl std::fmt::Display) -> anyhow::Result<()> {
    if output::is_json() {
        output::tell(line);
        return Ok(());
    }
    output::print(line)
}

async fn perform(local: &mut LocalCluster, folder: &Path, args: &Args) -> anyhow::Result<()> {
    say("1. Starting a coordinator and two nodes")?;
    local.start_coordinator(ANY_PORT).await?;
    for http in [Some(ANY_PORT), None] {
        local.start_node(ANY_PORT, &PublicPorts { http: http.map(String::from), postgres: None }).await?;
    }
    let client = local.connect().await?;
    say(format!("   Watch it at {}", local.console.as_deref().unwrap_or_default()))?;

    let file = args.file.clone().map_or_else(|| places::write(folder), Ok)?;
    say(format!(
        "2. Loading {}",
        args.file.as_ref().map_or("made-up places".into(), |file| file.display().to_string())
    ))?;
    load::load(
        &client,
        Load::try_parse_from(["load".as_ref(), COLLECTION.as_ref(), "--".as_ref(), file.as_os_str()])?.args,
    )
    .await?;
    let (before, loaded) = look(&client).await?;
    let reference = Arc::new(tokio::task::spawn_blocking(move || Reference::scan(&file)).await??);

    say("3. Asking for a window, and for totals in SQL")?;
    if let Some(window) = reference.window() {
        say(tour::window(&client, window).await?)?;
    }
    say(tour::sql(&client, args.file.is_none()).await?)?;
    say("4. Watching a geofence, while a van drives through it")?;
    say(tour::geofence(&client).await?)?;

    // Slow enough to watch.
    let rate = (loaded.collections.iter().map(|collection| collection.bytes).sum::<u64>() / 12).max(256 << 10);
    client
        .cluster()
        .call_leader(&v1::SetSettingRequest { key: "balance.rate".into(), value: rate.to_string() })
        .await?;
    say("5. Adding three nodes. The cluster rebalances by itself, while queries are checked against the file")?;
    let stop = AtomicBool::new(false);
    let grow = async {
        for _ in 0..3 {
            local.start_node(ANY_PORT, &PublicPorts::default()).await?;
        }
        local.connect().await?;
        follow_moves(&client).await?;
        stop.store(true, Ordering::Relaxed);
        Ok(())
    };
    let ((), queries) = tokio::try_join!(grow, reference.check_until(&client, COLLECTION, &stop))?;

    let (after, settled) = look(&client).await?;
    say(format!("\n{}", status::node_table(&settled.nodes)))?;
    let moves = settled.moves.unwrap_or_default();
    if let Some(problem) = client.cluster().call_leader(&v1::VerifyRequest {}).await?.problems.first() {
        bail!("the cluster is not sound: {problem}");
    }
    let svg = picture::draw(COLLECTION, &reference.sample, [(&before, &loaded), (&after, &settled)])?;
    std::fs::write(&args.svg, svg).with_context(|| format!("cannot write {}", args.svg.display()))?;
    output::show(
        json!({"skew": settled.skew, "moves": moves.done, "bytes": moves.bytes, "queries": queries, "svg": args.svg}),
        format!(
            "\n{} carried {} and left a skew of {:.3}. All {} queries meanwhile were exact.\nThe map, before and after, is in {}.",
            counted(moves.done, "move"),
            size(moves.bytes),
            settled.skew,
            output::number(queries),
            args.svg.display()
        ),
    )
}

async fn look(client: &Client) -> anyhow::Result<(Arc<Map>, v1::StatusResponse)> {
    let status = client.cluster().call_leader(&v1::StatusRequest {}).await?;
    client.cluster().refresh(Version(0), None).await?;
    Ok((client.cluster().map(), status))
}

/// Tells of the first move, and of each that has brought the skew down to a third of what was last told.
async fn follow_moves(client: &Client) -> anyhow::Result<()> {
    let (mut after, mut moves, mut told) = (0, 0, f64::INFINITY);
    loop {
        let settled = client.cluster().call_leader(&v1::AwaitBalanceRequest {}).await?.settled;
        for step in client.cluster().call_leader(&v1::ListHistoryRequest { after }).await?.steps {
            after = step.number;
            moves += u64::from(step.action == "move");
            if step.action == "move" && step.skew < told / 3.0 && told > 0.15 {
                told = step.skew;
                let bar = "▇".repeat((told * 24.0).clamp(1.0, 48.0) as usize);
                say(format!("   after {:<9} the skew is {told:.2} {bar}", counted(moves, "move")))?;
            }
        }
        if settled {
            return Ok(());
        }
    }
}
