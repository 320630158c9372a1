//! `meander token`.

use meander_client::{Client, Role, TokenInfo};
use serde_json::json;

use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a token, and print its secret
    Add {
        name: String,
        /// What it may do: read, write or admin
        #[arg(long)]
        role: Role,
        /// Let no collection but this one exist for it; may be repeated
        #[arg(long, value_name = "NAME")]
        collection: Vec<String>,
    },
    /// List the tokens, without their secrets
    List,
    /// Delete a token, and end its calls and connections
    Drop { name: String },
}

pub async fn run(client: &Client, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add { name, role, collection } => {
            let secret = client.add_token(&name, role, &Vec::from_iter(collection.iter().map(String::as_str))).await?;
            output::tell(format!("added the token {name:?}. This is its secret, which is not shown again:"));
            output::show(json!({"name": name, "secret": secret}), &secret)
        }
        Command::List => {
            let tokens = client.tokens().await?;
            let row = |TokenInfo { name, role, collections, added, .. }: &TokenInfo| {
                let collections = if collections.is_empty() { "(all)".into() } else { collections.join(", ") };
                [name.clone(), role.name().into(), collections, humantime::format_rfc3339_seconds(*added).to_string()]
            };
            let table = output::table(["TOKEN", "ROLE", "COLLECTIONS", "ADDED"], tokens.iter().map(row));
            output::show(tokens.iter().map(TokenInfo::to_json).collect(), table)
        }
        Command::Drop { name } => {
            client.drop_token(&name).await?;
            output::done(format!("dropped the token {name:?}"))
        }
    }
}
