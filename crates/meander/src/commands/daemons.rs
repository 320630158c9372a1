//! `meander coordinator` and `meander node`.

use std::path::PathBuf;

use anyhow::ensure;
use clap::builder::BoolishValueParser;
use clap::value_parser;
use meander_rpc::{Access, Limits, Listener, Ports, Tls};
use meander_wire::Role;
use tracing::Level;
use tracing_subscriber::EnvFilter;

use crate::args::parse;
use crate::args::target::Target;
use crate::output;
use crate::signals::interruption;

/// How a daemon's lines on stdout start. What follows is the way to learn a port that the system picked.
pub const LISTENING: &str = "listening on ";
pub const SERVING: &str = "serving ";
pub const SERVING_POSTGRES: &str = "serving PostgreSQL's clients on ";

#[derive(clap::Args)]
struct DaemonArgs {
    /// A TOML file whose keys are these flags; a flag or an environment variable goes before it
    #[arg(long, env = "MEANDER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory that it owns
    #[arg(long, env = "MEANDER_DATA", value_name = "DIR")]
    data: PathBuf,
    /// The address by which others reach it, if not the one it listens on
    #[arg(long, env = "MEANDER_ADVERTISE", value_name = "ADDR", value_parser = parse::address)]
    advertise: Option<String>,
    /// Where to serve health and metrics and, on a node, OGC API - Features, map tiles and the console
    #[arg(long, env = "MEANDER_HTTP", value_name = "ADDR", value_parser = parse::address)]
    http: Option<String>,
    /// The most connections on each port
    #[arg(long, env = "MEANDER_MAX_CONNECTIONS", value_name = "N", default_value_t = Limits::default().connections as u32, value_parser = value_parser!(u32).range(16..=1_000_000))]
    max_connections: u32,
    /// The most public calls in progress
    #[arg(long, env = "MEANDER_MAX_CALLS", value_name = "N", default_value_t = Limits::default().calls as u32, value_parser = value_parser!(u32).range(1..=100_000))]
    max_calls: u32,
    /// error, warn, info or debug, which logs every call
    #[arg(long, env = "MEANDER_LOG", value_name = "LEVEL", default_value = "info")]
    log: Level,
    /// How to write the log, which goes to stderr
    #[arg(long, env = "MEANDER_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Stop when stdin closes, so as not to outlive the process that started it
    #[arg(long, hide = true)]
    attached: bool,
    #[command(flatten)]
    security: Security,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
struct Security {
    /// Its certificate, from the authority in --tls-ca
    #[arg(long, env = "MEANDER_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, env = "MEANDER_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Tokens that may query and watch
    #[arg(
        long,
        env = "MEANDER_READ_TOKEN",
        value_name = "TOKEN",
        value_delimiter = ',',
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    read_token: Vec<String>,
    /// Tokens that may also load, change and drop collections
    #[arg(
        long,
        env = "MEANDER_WRITE_TOKEN",
        value_name = "TOKEN",
        value_delimiter = ',',
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    write_token: Vec<String>,
    /// Tokens that may also operate the cluster, besides --token
    #[arg(
        long,
        env = "MEANDER_ADMIN_TOKEN",
        value_name = "TOKEN",
        value_delimiter = ',',
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    admin_token: Vec<String>,
    /// Listen beyond loopback without TLS and a token
    #[arg(long, env = "MEANDER_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
}

#[derive(clap::Args)]
pub struct CoordinatorArgs {
    /// Where to listen; port 0 takes any free one
    #[arg(long, env = "MEANDER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = parse::address)]
    listen: String,
    /// Every coordinator of the cluster, this one included
    #[arg(long, env = "MEANDER_PEERS", value_name = "ADDR", value_delimiter = ',', value_parser = parse::address)]
    peers: Vec<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

#[derive(clap::Args)]
pub struct NodeArgs {
    /// Where to listen; port 0 takes any free one
    #[arg(long, env = "MEANDER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7401", value_parser = parse::address)]
    listen: String,
    /// The coordinators [default: --cluster]
    #[arg(long, env = "MEANDER_JOIN", value_name = "ADDR", value_delimiter = ',', value_parser = parse::address)]
    join: Vec<String>,
    /// What to call it [default: n1, n2 and so on]
    #[arg(long, env = "MEANDER_NAME")]
    name: Option<String>,
    /// Its share of the data, relative to other nodes [default: 1, or what it last was]
    #[arg(long, env = "MEANDER_WEIGHT", allow_negative_numbers = true)]
    weight: Option<f64>,
    /// Its rack or site; copies of a partition are kept in different zones
    #[arg(long, env = "MEANDER_ZONE")]
    zone: Option<String>,
    /// Where to speak PostgreSQL's protocol, for psql, GDAL, QGIS and drivers
    #[arg(long, env = "MEANDER_POSTGRES", value_name = "ADDR", value_parser = parse::address)]
    postgres: Option<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

pub async fn coordinator(
    target: &Target,
    CoordinatorArgs { listen, peers, daemon }: CoordinatorArgs,
) -> anyhow::Result<()> {
    let config = meander_coordinator::Config { ports: daemon.ports(target, listen)?, data: daemon.data.clone(), peers };
    Ok(meander_coordinator::run(config, ready, daemon.start()?).await?)
}

pub async fn node(
    target: &Target,
    NodeArgs { listen, join, name, weight, zone, postgres, daemon }: NodeArgs,
) -> anyhow::Result<()> {
    let join = if join.is_empty() { target.cluster.clone() } else { join };
    let (ports, data) = (Ports { postgres, ..daemon.ports(target, listen)? }, daemon.data.clone());
    Ok(meander_node::run(
        meander_node::Config { data, ports, postgres: Some(meander_postgres::handler), join, name, weight, zone },
        ready,
        daemon.start()?,
    )
    .await?)
}

fn ready(listener: &Listener) {
    let url = listener.url.iter().map(|url| format!("\n{SERVING}{url}"));
    let postgres = listener.postgres_address.iter().map(|address| format!("\n{SERVING_POSTGRES}{address}"));
    let text = format!("{LISTENING}{}{}", listener.address, url.chain(postgres).collect::<String>());
    let json =
        serde_json::json!({"address": listener.address, "url": listener.url, "postgres": listener.postgres_address});
    output::show(json, text).ok();
}

impl Security {
    fn access(&self, target: &Target) -> anyhow::Result<Access> {
        let tls = match (&target.tls_ca, &self.tls_cert, &self.tls_key) {
            (Some(authority), Some(certificate), Some(key)) => Some(Tls::daemon(authority, certificate, key)?),
            (None, None, None) => None,
            _ => anyhow::bail!(output::WrongUsage(
                "a daemon needs all of --tls-ca, --tls-cert and --tls-key, or none".into()
            )),
        };
        let mut access = Access::new(target.token.as_deref(), tls)?;
        for (tokens, role) in
            [(&self.read_token, Role::Read), (&self.write_token, Role::Write), (&self.admin_token, Role::Admin)]
        {
            ensure!(
                tokens.is_empty() || target.token.is_some(),
                output::WrongUsage(format!("--{role}-token needs --token, which daemons show each other"))
            );
            tokens.iter().try_for_each(|token| access.accept(token, role))?;
        }
        Ok(access)
    }
}

impl DaemonArgs {
    fn ports(&self, target: &Target, listen: String) -> anyhow::Result<Ports> {
        Ok(Ports {
            listen,
            advertise: self.advertise.clone(),
            http: self.http.clone(),
            postgres: None,
            access: self.security.access(target)?,
            limits: Limits { connections: self.max_connections as usize, calls: self.max_calls as usize },
            insecure: self.security.insecure,
        })
    }

    /// Starts the log, and gives what ends the daemon.
    fn start(&self) -> anyhow::Result<impl Future<Output = ()>> {
        // Other crates' detailed logs stay off at every level, since they can show a call's headers and so its token.
        let filter = EnvFilter::new(format!("{},meander={},openraft=off", self.log.min(Level::WARN), self.log));
        let log = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .with_writer(std::io::stderr)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => log.init(),
            LogFormat::Json => log.json().flatten_event(true).init(),
        }
        let interrupted = interruption()?;
        Ok(async move {
            let (mut stdin, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
            tokio::select! {
                () = interrupted => {}
                _ = tokio::io::copy(&mut stdin, &mut nowhere), if self.attached => {}
            }
            tracing::info!("stopping");
        })
    }
}
