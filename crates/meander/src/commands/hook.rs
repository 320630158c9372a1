//! `meander hook`.

use meander_client::{Client, HookInfo};
use serde_json::json;

use super::watch::ChoiceArgs;
use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Post a collection's changes or zone events to a URL from now on, and print the secret that signs them
    Add {
        name: String,
        collection: String,
        /// Its host must be in the setting hooks.allow
        url: String,
        #[command(flatten)]
        choice: ChoiceArgs,
    },
    /// List the hooks, with their lag and last error
    List,
    /// Delete a hook
    Drop { name: String },
}

pub async fn run(client: &Client, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add { name, collection, url, choice } => {
            let secret = client.add_hook(&name, &choice.watch(client, &collection).await?, &url).await?;
            output::tell(format!(
                "added the hook {name:?}. Its requests are signed with this secret, which is not shown again:"
            ));
            output::show(json!({"name": name, "secret": secret}), &secret)
        }
        Command::List => {
            let hooks = client.hooks().await?;
            let row = |hook: &HookInfo| {
                let HookInfo { name, collection, url, node, lag, failures, last_error, .. } = hook.clone();
                let lag = format!("{:.1} s", lag.as_secs_f64());
                [
                    name,
                    collection,
                    url,
                    node.unwrap_or_default(),
                    lag,
                    output::number(failures),
                    last_error.unwrap_or_default(),
                ]
            };
            let headings = ["HOOK", "COLLECTION", "URL", "NODE", ">LAG", ">FAILURES", "LAST ERROR"];
            output::show(hooks.iter().map(HookInfo::to_json).collect(), output::table(headings, hooks.iter().map(row)))
        }
        Command::Drop { name } => {
            client.drop_hook(&name).await?;
            output::done(format!("dropped the hook {name:?}"))
        }
    }
}
