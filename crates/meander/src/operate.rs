//! The commands that set, check and repair a cluster.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use meander_client::Client;
use meander_wire::v1;
use serde_json::{Value, json};

use crate::balance::Timeout;
use crate::output::{self, counted, size};
use crate::parse;

#[derive(clap::Subcommand)]
pub enum Config {
    /// Change one setting
    Set {
        key: String,
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
    /// List every setting
    Show,
}

#[derive(clap::Args)]
pub struct DrainArgs {
    node: String,
    /// Let the node hold data again
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    timeout: Timeout,
}

#[derive(clap::Subcommand)]
pub enum Nodes {
    /// Change a node's share of the data, relative to the others
    Weigh {
        node: String,
        #[arg(allow_negative_numbers = true)]
        weight: f64,
    },
    /// Take out a node that is drained, or one that is down and held no only copy
    Remove { node: String },
    /// Give up a dead node, and with it the features of which it held the only copy
    Forget {
        node: String,
        /// Go ahead; without this, only say what would be lost
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Subcommand)]
pub enum Coordinators {
    /// Add the coordinator that runs at this address, in place of any earlier one there
    Add {
        #[arg(value_parser = parse::address)]
        address: String,
    },
    /// Take a coordinator out of the group
    Remove {
        #[arg(value_parser = parse::address)]
        address: String,
    },
}

#[derive(clap::Args)]
pub struct RecoverArgs {
    /// Nodes to ask, besides those that have tried to join the new coordinator
    #[arg(value_name = "ADDR", value_parser = parse::address)]
    nodes: Vec<String>,
    /// Go ahead; without this, only say what would be recovered and lost
    #[arg(long)]
    yes: bool,
    /// Go ahead although some nodes do not answer
    #[arg(long)]
    allow_missing: bool,
}

pub async fn config(client: &Client, command: Config) -> anyhow::Result<()> {
    if let Config::Set { key, value } = command {
        let changed = format!("{key} is {value}");
        client.cluster().call_leader(&v1::SetSettingRequest { key, value }).await?;
        return output::done(changed);
    }
    let settings = client.cluster().call_leader(&v1::ListSettingsRequest {}).await?.settings;
    let typed = settings
        .iter()
        .map(|own| (own.key.clone(), own.value.parse().unwrap_or_else(|_| Value::from(own.value.clone()))));
    output::show(
        typed.collect(),
        output::table(["SETTING", "VALUE"], settings.iter().map(|own| [own.key.clone(), own.value.clone()])),
    )
}

pub async fn drain(client: &Client, DrainArgs { node: name, undo, timeout }: DrainArgs) -> anyhow::Result<()> {
    let (cluster, started) = (client.cluster(), Instant::now());
    cluster.call_leader(&v1::UpdateNodeRequest { name: name.clone(), weight: None, drained: Some(!undo) }).await?;
    if undo {
        return output::done(format!("{name} may hold data again"));
    }
    let mut told = Instant::now();
    loop {
        let status = cluster.call_leader(&v1::StatusRequest {}).await?;
        let node = status
            .nodes
            .iter()
            .find(|node| node.name == name || node.address == name)
            .context("the node was removed")?;
        match node.state.as_str() {
            "drained" => {
                return output::done(format!("{name} is empty; `meander nodes remove {name}` takes it off the list"));
            }
            "up" => bail!("the drain of {name} was undone"),
            _ if status.balancer.is_some_and(|balancer| balancer.settled) => {
                bail!("{name} is {} and cannot be emptied now: {}", node.state, status.notes.join("; "))
            }
            _ if timeout.timeout.is_some_and(|timeout| started.elapsed() >= timeout) => {
                bail!("timed out; the drain of {name} goes on")
            }
            _ if told.elapsed() > Duration::from_secs(5) => {
                output::tell(format!("{} left in {}", size(node.bytes), counted(node.partitions, "partition")));
                told = Instant::now();
            }
            _ => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

pub async fn nodes(client: &Client, command: Nodes) -> anyhow::Result<()> {
    let cluster = client.cluster();
    match command {
        Nodes::Weigh { node, weight } => {
            cluster
                .call_leader(&v1::UpdateNodeRequest { name: node.clone(), weight: Some(weight), drained: None })
                .await?;
            output::done(format!("{node} has weight {weight}"))
        }
        Nodes::Remove { node } => {
            cluster
                .call_leader(&v1::RemoveNodeRequest { name: node.clone(), lose_data: false, dry_run: false })
                .await?;
            output::done(format!("removed {node}"))
        }
        Nodes::Forget { node, yes } => {
            let losses = cluster
                .call_leader(&v1::RemoveNodeRequest { name: node.clone(), lose_data: true, dry_run: !yes })
                .await?
                .losses;
            let listed = losses.iter().map(|loss| json!({"collection": loss.collection, "partitions": loss.partitions, "features": loss.features, "bytes": loss.bytes}));
            let verb = if yes { "lost" } else { "would lose" };
            let lines = losses.iter().map(|loss| {
                format!(
                    "{:?} {verb} {} ({}) in {}",
                    loss.collection,
                    counted(loss.features, "feature"),
                    size(loss.bytes),
                    counted(loss.partitions, "partition")
                )
            });
            output::show(
                listed.collect(),
                if losses.is_empty() { "No feature is lost.".into() } else { lines.collect::<Vec<_>>().join("\n") },
            )?;
            if !yes {
                bail!("nothing was done: add --yes to give up {node}");
            }
            Ok(())
        }
    }
}

pub async fn coordinators(client: &Client, command: Coordinators) -> anyhow::Result<()> {
    let (changed, add, remove) = match command {
        Coordinators::Add { address } => (format!("added {address}"), Some(address), None),
        Coordinators::Remove { address } => {
            (format!("removed {address}; stop it if it still runs"), None, Some(address))
        }
    };
    client.cluster().call_leader(&v1::UpdateCoordinatorsRequest { add, remove }).await?;
    output::done(changed)
}

pub async fn verify(client: &Client) -> anyhow::Result<()> {
    let v1::VerifyResponse { problems, replicas, features } =
        client.cluster().call_leader(&v1::VerifyRequest {}).await?;
    let sound = format!("sound: {} in {}", counted(features, "feature"), counted(replicas, "replica"));
    let text = if problems.is_empty() { sound } else { problems.join("\n") };
    // A closed pipe must not hide a problem.
    let shown = output::show(json!({"problems": problems, "replicas": replicas, "features": features}), text);
    match problems.first() {
        None => shown,
        Some(first) => bail!("found {}, the first of them in {first}", counted(problems.len() as u64, "problem")),
    }
}

pub async fn recover(client: &Client, RecoverArgs { nodes, yes, allow_missing }: RecoverArgs) -> anyhow::Result<()> {
    let found = client.cluster().call_leader(&v1::RecoverRequest { nodes, dry_run: !yes, allow_missing }).await?;
    let mut lines = vec![
        format!("Collections: {}", found.collections.join(", ")),
        format!("Nodes: {}", found.nodes.join(", ")),
        "Lost: the history and count of moves, and any load that had not ended.".into(),
    ];
    if !found.missing_nodes.is_empty() {
        lines.push(format!(
            "No answer from {}: a change that only they know of is lost too.",
            found.missing_nodes.join(", ")
        ));
    }
    output::show(
        json!({"collections": found.collections, "nodes": found.nodes, "missing_nodes": found.missing_nodes}),
        lines.join("\n"),
    )?;
    if !yes {
        bail!("nothing was done: add --yes to recover this");
    }
    Ok(())
}
