//! `meander local`.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::json;

use crate::args::parse;
use crate::args::target::Target;
use crate::local_cluster::{LocalCluster, PublicPorts};
use crate::output;
use crate::signals::interruption;

/// How far these ports are after the coordinator's.
const HTTP_OFFSET: u16 = 80;
const POSTGRES_OFFSET: u16 = 32;

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes; those that the directory has already are always started
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Where to keep the data [default: a temporary directory, removed at the end]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Where the first node serves the console, OGC API - Features and map tiles [default: port 7480, if it is free]
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    http: Option<String>,
    /// Where the first node speaks PostgreSQL's protocol [default: port 7432, if it is free]
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    postgres: Option<String>,
    /// Listen beyond loopback, without TLS
    #[arg(long)]
    insecure: bool,
}

pub async fn run(target: &Target, args: Args) -> anyhow::Result<()> {
    let interrupted = interruption()?;
    let temporary =
        tempfile::Builder::new().prefix("meander-").tempdir().context("cannot make a temporary directory")?;
    let folder = args.data.as_deref().unwrap_or(temporary.path());
    let mut local = LocalCluster::new(folder, target.token.clone());
    local.insecure = args.insecure;
    let outcome = tokio::select! {
        outcome = serve(&mut local, target, folder, &args) => outcome,
        () = interrupted => Ok(()),
    };
    local.stop().await;
    outcome
}

async fn serve(local: &mut LocalCluster, target: &Target, folder: &Path, args: &Args) -> anyhow::Result<()> {
    let listen = target.cluster.first().context("--cluster names no address")?;
    local.start_coordinator(listen).await?;
    let (host, port) = listen.rsplit_once(':').context("--cluster names no port")?;
    let first: u16 = port.parse()?;
    // The ports after the coordinator's are easy to remember, where they are free.
    let after = |offset: u16| {
        let next =
            first.checked_add(offset).filter(|port| first != 0 && TcpListener::bind(format!("{host}:{port}")).is_ok());
        format!("{host}:{}", next.unwrap_or(0))
    };
    let [http, postgres] = [(&args.http, HTTP_OFFSET), (&args.postgres, POSTGRES_OFFSET)]
        .map(|(given, offset)| Some(given.clone().unwrap_or_else(|| after(offset))));
    let mut ports = PublicPorts { http, postgres };
    for number in (1..).take_while(|number| *number <= args.nodes || folder.join(format!("n{number}")).is_dir()) {
        local.start_node(&after(number), &std::mem::take(&mut ports)).await?;
    }
    local.connect().await?;

    let address = local.target.cluster.join(",");
    let nodes = local.nodes().iter().map(|node| [node.name.clone(), node.address.clone()]);
    let listed: Vec<_> = local.nodes().iter().map(|node| json!({"name": node.name, "address": node.address})).collect();
    let rows = [["coordinator".into(), address.clone()]]
        .into_iter()
        .chain(nodes)
        .chain(local.console.iter().map(|url| ["console".into(), url.clone()]))
        .chain(local.postgres.iter().map(|address| ["postgres".into(), address.clone()]));
    output::show(
        json!({"cluster": address, "nodes": listed, "console": local.console, "postgres": local.postgres}),
        output::table(["WHAT", "ADDRESS"], rows),
    )?;
    output::tell(match args.data {
        Some(_) => format!("The cluster is up, with its data and logs in {}. Ctrl-C stops it.", folder.display()),
        None => "The cluster is up. Ctrl-C stops it and deletes its data; --data DIR would keep that.".into(),
    });
    Err(local.failure().await)
}
