//! The commands that set, check and repair a cluster.

use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use meander_client::Client;
use meander_wire::v1;
use serde_json::{Value, json};

use super::balance::Timeout;
use crate::args::parse;
use crate::output::{self, counted, number, size};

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
    /// Give up a dead node; what only it had goes back to an older copy, or is lost if there is none
    Forget(LossArgs),
    /// Go on with what a node has, where its directory is old or damaged and there is no better copy
    Promote(LossArgs),
}

#[derive(clap::Args)]
pub struct LossArgs {
    node: String,
    /// Go ahead; without this, only say what would be lost
    #[arg(long)]
    yes: bool,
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
    /// Nodes to ask, besides those that have tried to join the coordinator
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
        Nodes::Forget(LossArgs { node, yes }) => {
            let request = v1::RemoveNodeRequest { name: node.clone(), lose_data: true, dry_run: !yes };
            show_losses(&cluster.call_leader(&request).await?.losses, yes, &format!("give up {node}"))
        }
        Nodes::Promote(LossArgs { node, yes }) => {
            let request = v1::PromoteNodeRequest { name: node.clone(), dry_run: !yes };
            show_losses(&cluster.call_leader(&request).await?.losses, yes, &format!("go on with what {node} has"))
        }
    }
}

/// Fails unless they are `done`, with what `--yes` would do.
fn show_losses(losses: &[v1::Loss], done: bool, action: &str) -> anyhow::Result<()> {
    let time = |ms| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms)).to_string();
    let (mut listed, mut lines) = (Vec::new(), Vec::new());
    for v1::Loss { collection, partitions, features, bytes, rollback } in losses {
        if *partitions > 0 {
            let verb = if done { "lost" } else { "would lose" };
            let (features, partitions) = (counted(*features, "feature"), counted(*partitions, "partition"));
            lines.push(format!("{collection:?} {verb} {features} ({}) in {partitions}", size(*bytes)));
        }
        let rollback = rollback.map(|v1::Rollback { partitions, features_before, features_after, kept_until_ms }| {
            let verb = if done { "went" } else { "would go" };
            let after = features_after.map_or("whatever can be read".into(), number);
            let lost = kept_until_ms.map_or("any write to them".into(), |ms| format!("any write to them after {}", time(ms)));
            lines.push(format!(
                "{collection:?} {verb} back to older copies of {}, from {} to {after}: {lost} may be lost",
                counted(partitions, "partition"),
                counted(features_before, "feature"),
            ));
            json!({"partitions": partitions, "features_before": features_before, "features_after": features_after, "kept_until": kept_until_ms.map(time)})
        });
        listed.push(json!({"collection": collection, "partitions": partitions, "features": features, "bytes": bytes, "rollback": rollback}));
    }
    output::show(listed.into(), if lines.is_empty() { "No feature is lost.".into() } else { lines.join("\n") })?;
    ensure!(done, "nothing was done: add --yes to {action}");
    Ok(())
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
        "Lost: the hooks and the record of moves that the coordinator has forgotten, and any load that had not ended."
            .into(),
    ];
    if !found.dropped_collections.is_empty() {
        lines.push(format!("Not in the nodes' map, and so dropped: {}", found.dropped_collections.join(", ")));
    }
    if !found.missing_nodes.is_empty() {
        lines.push(format!(
            "No answer from {}: a change that only they know of is lost too.",
            found.missing_nodes.join(", ")
        ));
    }
    output::show(
        json!({"collections": found.collections, "nodes": found.nodes, "missing_nodes": found.missing_nodes, "dropped_collections": found.dropped_collections}),
        lines.join("\n"),
    )?;
    if !yes {
        bail!("nothing was done: add --yes to recover this");
    }
    Ok(())
}
