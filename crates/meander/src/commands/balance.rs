//! `meander balance`.

use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::bail;
use meander_client::Client;
use meander_wire::v1;
use serde_json::{Value, json};

use crate::args::parse;
use crate::output::{self, counted, size};

/// How long a settled cluster is given to compact its recent writes. While writes go on it never will.
const TIDYING: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let skew start moves
    On,
    /// Undo the moves that skew has started, and start no more; drains and repairs go on
    Off,
    /// Show what the balancer would do, without doing it
    Plan,
    /// Balance down to the target once, even if the balancer is off, and return when that is done
    Run(Timeout),
    /// Show what moved, why, and the skew after it
    History,
    /// Return once volumes are current and no move, split or repair is running or due
    Wait(Timeout),
    /// Show the partition size that suits the queries that a collection has had
    Advise {
        collection: String,
        /// Have the balancer split or merge its partitions to that size
        #[arg(long)]
        apply: bool,
    },
    /// Set the size that a collection's partitions aim for
    Resize {
        collection: String,
        /// Such as 4MiB [default: what gives each node 64 partitions]
        #[arg(value_parser = parse::size)]
        size: Option<u64>,
    },
    /// Move one partition by hand
    Move {
        partition: u64,
        /// The node to move it to
        to: String,
        /// Which copy to move [default: the primary]
        #[arg(long, value_name = "NODE")]
        from: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Timeout {
    /// Fail after this long [default: never]
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    pub timeout: Option<Duration>,
}

pub async fn run(client: &Client, command: Command) -> anyhow::Result<()> {
    let cluster = client.cluster();
    match command {
        Command::On | Command::Off => {
            let enabled = matches!(command, Command::On);
            cluster
                .call_leader(&v1::SetSettingRequest { key: "balance.enabled".into(), value: enabled.to_string() })
                .await?;
            output::done(format!("the balancer is {}", if enabled { "on" } else { "off" }))
        }
        Command::Plan => {
            let plan = cluster.call_leader(&v1::PlanBalanceRequest {}).await?;
            plan.notes.iter().for_each(output::notice);
            show(&plan.steps, "Nothing to do.")
        }
        Command::History => {
            show(&cluster.call_leader(&v1::ListHistoryRequest { after: 0 }).await?.steps, "Nothing has moved.")
        }
        Command::Run(Timeout { timeout }) | Command::Wait(Timeout { timeout }) => {
            if matches!(command, Command::Run(_)) {
                cluster.call_leader(&v1::RunBalanceRequest {}).await?;
            }
            wait(client, timeout).await?;
            output::done("the cluster is settled")
        }
        Command::Advise { collection, apply } => advise(client, collection, apply).await,
        Command::Resize { collection, size: bytes } => {
            // On the wire 0 stands for the default.
            resize(client, &collection, bytes.map_or(0, |bytes| bytes.max(1))).await?;
            output::done(format!(
                "the partitions of {collection} aim for {}",
                bytes.map_or("the default size".into(), size)
            ))
        }
        Command::Move { partition, to, from } => {
            let moved = format!("partition {partition} is on {to}");
            cluster.call_leader(&v1::MovePartitionRequest { partition, to, from }).await?;
            output::done(moved)
        }
    }
}

async fn resize(client: &Client, collection: &str, bytes: u64) -> anyhow::Result<()> {
    let request =
        v1::UpdateCollectionRequest { collection: collection.into(), partition_bytes: Some(bytes), replicas: None };
    client.cluster().call_leader(&request).await?;
    Ok(())
}

async fn advise(client: &Client, collection: String, apply: bool) -> anyhow::Result<()> {
    let advice = client.cluster().call_leader(&v1::AdviseSizeRequest { collection: collection.clone() }).await?;
    if apply {
        resize(client, &collection, advice.partition_bytes).await?;
    }
    let rows = [
        ["recent queries".into(), output::number(advice.queries)],
        ["mean answer".into(), size(advice.query_bytes)],
        ["T, mean work".into(), format!("{:.3} ms", advice.work_ms)],
        ["Ts, asking a node".into(), format!("{:.3} ms", advice.asking_ms)],
        ["X = sqrt(T / Ts)".into(), format!("{:.2} nodes", advice.parallelism)],
        ["partition size now".into(), size(advice.present_bytes)],
        ["advised size".into(), size(advice.partition_bytes)],
    ];
    let next =
        if apply { "Partitions now aim for that size." } else { "--apply has partitions split or merged to it." };
    let listed = json!({
        "queries": advice.queries,
        "query_bytes": advice.query_bytes,
        "work_ms": advice.work_ms,
        "asking_ms": advice.asking_ms,
        "parallelism": advice.parallelism,
        "present_bytes": advice.present_bytes,
        "partition_bytes": advice.partition_bytes,
        "applied": apply,
    });
    output::show(listed, format!("{}\n\n{next}", output::table(["MEASURE", ">VALUE"], rows)))
}

async fn wait(client: &Client, timeout: Option<Duration>) -> anyhow::Result<()> {
    let (started, mut settled_since) = (Instant::now(), None);
    let mut waiting_for = "a coordinator to answer".to_string();
    loop {
        // However short the timeout, the cluster is asked once.
        let left = timeout
            .map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()).max(Duration::from_secs(1)));
        let answer = tokio::time::timeout(left, client.cluster().call_leader(&v1::AwaitBalanceRequest {})).await;
        let expired = timeout.is_some_and(|timeout| started.elapsed() >= timeout);
        match answer {
            Ok(Ok(answer)) if answer.settled => {
                if answer.tidy || expired || settled_since.get_or_insert_with(Instant::now).elapsed() >= TIDYING {
                    return Ok(());
                }
            }
            Ok(Ok(answer)) => waiting_for = answer.waiting_for,
            Ok(Err(error)) if !error.is_retryable() || timeout.is_none() => return Err(error.into()),
            Ok(Err(_)) | Err(_) => {}
        }
        if expired {
            bail!("timed out waiting for {waiting_for}");
        }
    }
}

fn show(steps: &[v1::Step], if_none: &str) -> anyhow::Result<()> {
    let time = |step: &v1::Step| {
        (step.time_ms > 0)
            .then(|| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(step.time_ms)).to_string())
    };
    let listed = steps.iter().map(|step| {
        json!({"action": step.action, "collection": step.collection, "partition": step.partition, "from": step.from, "to": step.to,
               "bytes": step.bytes, "reason": step.reason, "skew": step.skew, "time": time(step)})
    });
    let rows = steps.iter().zip(1u64..).map(|(step, position)| {
        let (when, skew) = (time(step).unwrap_or(position.to_string()), format!("{:.3}", step.skew));
        [
            when,
            step.action.clone(),
            step.collection.clone(),
            step.partition.to_string(),
            route(step),
            size(step.bytes),
            step.reason.clone(),
            skew,
        ]
    });
    let table =
        output::table(["WHEN", "ACTION", "COLLECTION", ">PARTITION", "NODES", ">VOLUME", "WHY", ">SKEW AFTER"], rows);
    let moves = || steps.iter().filter(|step| step.action == "move");
    let total = format!("{}, {}", counted(moves().count() as u64, "move"), size(moves().map(|step| step.bytes).sum()));
    output::show(
        listed.collect::<Value>(),
        if steps.is_empty() { if_none.into() } else { format!("{table}\n\n{total}") },
    )
}

/// For example `n1 → n3`.
pub fn route(step: &v1::Step) -> String {
    step.from.iter().chain(&step.to).cloned().collect::<Vec<_>>().join(" → ")
}
