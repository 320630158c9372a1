//! `meander queries`.

use meander_client::{Client, RunningQuery};

use crate::output;

/// So much of a query's text fits in the table. `--json` gives more.
const LETTERS: usize = 80;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the running queries, which is also done with no command
    List,
    /// End a running query with an error
    Cancel { id: String },
}

pub async fn run(client: &Client, command: Option<Command>) -> anyhow::Result<()> {
    if let Some(Command::Cancel { id }) = command {
        client.cancel_query(&id).await?;
        return output::done(format!("cancelled the query {id}"));
    }
    let queries = client.running_queries().await?;
    let row = |query: &RunningQuery| {
        let RunningQuery { id, token, nodes, route, text, elapsed, .. } = query.clone();
        // It is another user's text, on the operator's terminal.
        let words = Vec::from_iter(
            text.split(|own: char| own.is_whitespace() || own.is_control()).filter(|own| !own.is_empty()),
        );
        let (time, call) = (format!("{:.1} s", elapsed.as_secs_f64()), route.rsplit('.').next().unwrap_or_default());
        [id, token, time, nodes.join(","), call.into(), words.join(" ").chars().take(LETTERS).collect()]
    };
    let table = output::table(["ID", "TOKEN", ">TIME", "NODES", "CALL", "QUERY"], queries.iter().map(row));
    output::show(queries.iter().map(RunningQuery::to_json).collect(), table)
}
