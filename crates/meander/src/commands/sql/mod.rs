//! `meander sql`.

mod printer;
mod prompt;

use std::io::{IsTerminal, Read};

use anyhow::Context;
use meander_client::Client;

use self::printer::{Format, Printer};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// One or more, with semicolons between. Without it they are read from stdin, with a prompt on a terminal
    #[arg(allow_hyphen_values = true)]
    statement: Option<String>,
    /// How to print rows
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
}

pub async fn run(client: &Client, Args { statement, format }: Args) -> anyhow::Result<()> {
    let text = match statement {
        Some(text) => text,
        None if std::io::stdin().is_terminal() => return prompt::run(client, format).await,
        None => {
            let mut text = String::new();
            std::io::stdin().read_to_string(&mut text).context("cannot read the statements from stdin")?;
            text
        }
    };
    execute(client, text.trim_start_matches('\u{feff}'), format).await
}

async fn execute(client: &Client, text: &str, format: Format) -> anyhow::Result<()> {
    let (mut results, mut printer) =
        (client.sql(text, &[]).await?, Printer::new((!output::is_json()).then_some(format)));
    while let Some(event) = results.next().await? {
        printer.print(event)?;
    }
    printer.finish()
}
