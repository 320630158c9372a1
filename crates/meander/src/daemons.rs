//! `meander coordinator` and `meander node`.

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::{Target, output, parse};

/// How a daemon's line on stdout starts. The address that follows is the way to learn a port that the system picked.
pub const LISTENING: &str = "listening on ";

#[derive(clap::Args)]
struct DaemonArgs {
    /// The directory that it owns
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The address by which others reach it, if not the one it listens on
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    advertise: Option<String>,
    /// Stop when stdin closes, so as not to outlive the process that started it
    #[arg(long, hide = true)]
    attached: bool,
}

#[derive(clap::Args)]
pub struct CoordinatorArgs {
    #[command(flatten)]
    daemon: DaemonArgs,
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = parse::address)]
    listen: String,
    /// Every coordinator of the cluster, this one included
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = parse::address)]
    peers: Vec<String>,
}

#[derive(clap::Args)]
pub struct NodeArgs {
    #[command(flatten)]
    daemon: DaemonArgs,
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7401", value_parser = parse::address)]
    listen: String,
    /// The coordinators [default: --cluster]
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = parse::address)]
    join: Vec<String>,
    /// What to call it [default: n1, n2 and so on]
    #[arg(long)]
    name: Option<String>,
    /// Its share of the data, relative to other nodes [default: 1, or what it last was]
    #[arg(long, allow_negative_numbers = true)]
    weight: Option<f64>,
    /// Its rack or site; copies of a partition are kept in different zones
    #[arg(long)]
    zone: Option<String>,
}

pub async fn coordinator(target: &Target, args: CoordinatorArgs) -> anyhow::Result<()> {
    let CoordinatorArgs { daemon: DaemonArgs { data, advertise, attached }, listen, peers } = args;
    let config = meander_coordinator::Config { data, listen, advertise, peers, access: target.access()? };
    Ok(meander_coordinator::run(config, ready, start(attached)?).await?)
}

pub async fn node(target: &Target, args: NodeArgs) -> anyhow::Result<()> {
    let NodeArgs { daemon: DaemonArgs { data, advertise, attached }, listen, join, name, weight, zone } = args;
    let join = if join.is_empty() { target.cluster.clone() } else { join };
    let config = meander_node::Config { data, listen, advertise, join, name, weight, zone, access: target.access()? };
    Ok(meander_node::run(config, ready, start(attached)?).await?)
}

fn ready(address: &str) {
    output::print(format!("{LISTENING}{address}")).ok();
}

/// Starts the log, and gives what ends the daemon.
fn start(attached: bool) -> anyhow::Result<impl Future<Output = ()>> {
    let filter = EnvFilter::try_from_env("MEANDER_LOG").unwrap_or_else(|_| "warn,meander=info,openraft=off".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
    let interrupted = interruption()?;
    Ok(async move {
        let (mut stdin, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
        tokio::select! {
            () = interrupted => {}
            _ = tokio::io::copy(&mut stdin, &mut nowhere), if attached => {}
        }
    })
}

/// Ends at Ctrl-C or SIGTERM, which are caught from the moment that this is called.
pub fn interruption() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
