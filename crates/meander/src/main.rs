//! The `meander` command: arguments in, text out.

mod args;
mod commands;
mod local_cluster;
mod output;
mod progress;
mod signals;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use args::target::Target;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A distributed store for points, lines and polygons that keeps itself balanced.
#[derive(Parser)]
#[command(name = "meander", version, after_help = "New here? Try `meander demo`.")]
struct Cli {
    #[command(flatten)]
    target: Target,
    /// Print one JSON value and nothing else
    #[arg(long, global = true, help_heading = "Everywhere")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// See a cluster load, answer queries, report a geofence and rebalance; then it cleans up
    Demo(commands::demo::Args),
    /// Run a cluster on this machine until Ctrl-C
    Local(commands::local::Args),
    /// Run a coordinator
    Coordinator(commands::daemons::CoordinatorArgs),
    /// Run a node
    Node(commands::daemons::NodeArgs),
    /// Make the certificates for TLS
    Certs(commands::certs::Args),

    /// Load files into a collection
    Load(commands::load::Args),
    /// Make an empty collection
    Create(commands::collections::CreateArgs),
    /// Find features
    Query(commands::query::Args),
    /// Count, add up, average and find extremes, in all or by a property or a grid cell
    Aggregate(commands::aggregate::Args),
    /// Pair the features of two collections by a predicate or by distance
    Join(commands::join::Args),
    /// Run SQL, in PostgreSQL's dialect with PostGIS's functions
    Sql(commands::sql::Args),
    /// Print features by id
    Get(commands::edit::GetArgs),
    /// Change some properties, or the geometry, of features by id or of those that a query finds
    Update(commands::edit::UpdateArgs),
    /// Delete features by id, or those that a query finds
    Delete(commands::edit::DeleteArgs),
    /// Print a collection's changes, or who enters and exits its zones, as they happen
    Watch(commands::watch::WatchArgs),
    /// Print the kept changes of one feature
    History(commands::watch::HistoryArgs),
    /// List the collections, or one collection's fields
    Collections { collection: Option<String> },
    /// Rename a collection, rename or drop its fields, name its time, or change how long it keeps changes and features
    Alter(commands::alter::Args),
    /// Delete a collection and all of its features
    Drop {
        collection: String,
        /// Say how many features would go, and change nothing
        #[arg(long)]
        dry_run: bool,
    },

    /// Add, drop and list the indexes of properties
    #[command(subcommand)]
    Index(commands::index::Command),
    /// Add, drop and list the hooks that post changes to URLs
    #[command(subcommand)]
    Hook(commands::hook::Command),
    /// Add, drop and list named tokens
    #[command(subcommand)]
    Token(commands::token::Command),
    /// List and cancel running queries
    Queries {
        #[command(subcommand)]
        command: Option<commands::queries::Command>,
    },
    /// Show the nodes, collections and moves
    Status,
    /// List a collection's partitions
    Partitions { collection: String },
    /// Steer and watch the balancer
    #[command(subcommand)]
    Balance(commands::balance::Command),
    /// Show and change the cluster's settings
    #[command(subcommand)]
    Config(commands::admin::Config),
    /// Change how many copies a collection has
    Replicas { collection: String, count: u32 },
    /// Move everything off a node, and return when it is empty
    Drain(commands::admin::DrainArgs),
    /// Weigh, remove, give up or promote a node
    #[command(subcommand)]
    Nodes(commands::admin::Nodes),
    /// Add or remove a coordinator
    #[command(subcommand)]
    Coordinators(commands::admin::Coordinators),
    /// Check every page, replica and count
    Verify,
    /// Copy every collection into a folder or a bucket, while the cluster serves
    Backup(commands::backup::BackupArgs),
    /// Load a backup into a cluster of any size
    Restore(commands::backup::RestoreArgs),
    /// Take the map back from the nodes, after the coordinator's was lost, damaged or put back to an older one
    Recover(commands::admin::RecoverArgs),
    /// Time queries
    Bench(commands::bench::Args),
    /// Partition files with no cluster, and compare layouts
    Plan(commands::plan::Args),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
}

async fn run(target: Target, command: Command) -> anyhow::Result<()> {
    let client = target.connect();
    match command {
        Command::Demo(args) => commands::demo::run(args).await,
        Command::Local(args) => commands::local::run(&target, args).await,
        Command::Coordinator(args) => commands::daemons::coordinator(&target, args).await,
        Command::Node(args) => commands::daemons::node(&target, args).await,
        Command::Certs(args) => commands::certs::run(args),
        Command::Load(args) => commands::load::run(&client.await?, args).await,
        Command::Create(args) => commands::collections::create(&client.await?, args).await,
        Command::Query(args) => commands::query::run(&client.await?, args).await,
        Command::Aggregate(args) => commands::aggregate::run(&client.await?, args).await,
        Command::Join(args) => commands::join::run(&client.await?, args).await,
        Command::Sql(args) => commands::sql::run(&client.await?, args).await,
        Command::Get(args) => commands::edit::get(&client.await?, args).await,
        Command::Update(args) => commands::edit::update(&client.await?, args).await,
        Command::Alter(args) => commands::alter::run(&client.await?, args).await,
        Command::Delete(args) => commands::edit::delete(&client.await?, args).await,
        Command::Collections { collection } => commands::collections::list(&client.await?, collection).await,
        Command::Drop { collection, dry_run } => {
            commands::collections::drop(&client.await?, &collection, dry_run).await
        }
        Command::Index(command) => commands::index::run(&client.await?, command).await,
        Command::Watch(args) => commands::watch::watch(&client.await?, args).await,
        Command::History(args) => commands::watch::history(&client.await?, args).await,
        Command::Hook(command) => commands::hook::run(&client.await?, command).await,
        Command::Token(command) => commands::token::run(&client.await?, command).await,
        Command::Queries { command } => commands::queries::run(&client.await?, command).await,
        Command::Status => commands::status::run(&client.await?).await,
        Command::Partitions { collection } => commands::collections::partitions(&client.await?, collection).await,
        Command::Balance(command) => commands::balance::run(&client.await?, command).await,
        Command::Config(command) => commands::admin::config(&client.await?, command).await,
        Command::Replicas { collection, count } => {
            commands::collections::replicas(&client.await?, collection, count).await
        }
        Command::Drain(args) => commands::admin::drain(&client.await?, args).await,
        Command::Nodes(command) => commands::admin::nodes(&client.await?, command).await,
        Command::Coordinators(command) => commands::admin::coordinators(&client.await?, command).await,
        Command::Verify => commands::admin::verify(&client.await?).await,
        Command::Backup(args) => commands::backup::create(&client.await?, args).await,
        Command::Restore(args) => commands::backup::restore(&client.await?, args).await,
        Command::Recover(args) => commands::admin::recover(&client.await?, args).await,
        Command::Bench(args) => commands::bench::run(&target, args),
        Command::Plan(args) => commands::plan::run(args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "meander", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

fn main() -> ExitCode {
    let cli = match args::config_file::arguments(Cli::command()).map(Cli::try_parse_from) {
        Ok(Ok(cli)) => cli,
        Err(error) => {
            output::tell(format!("error: {error:#}"));
            return ExitCode::from(2);
        }
        // A wrong value needs no lesson in usage.
        Ok(Err(error)) if error.kind() == ErrorKind::ValueValidation => {
            output::tell(error.to_string().lines().next().unwrap_or_default());
            return ExitCode::from(2);
        }
        Ok(Err(error)) => error.exit(),
    };
    output::use_json(cli.json);
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli.target, cli.command));
        // Nothing that is still running has been promised to anyone.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::tell(format!("error: {error:#}"));
            ExitCode::from(if error.is::<output::WrongUsage>() { 2 } else { 1 })
        }
    }
}
