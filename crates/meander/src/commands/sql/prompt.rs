//! The prompt on a terminal. A statement runs when a line ends with a semicolon, and Ctrl-C cancels it.

use std::io::IsTerminal;

use meander_client::Client;
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use super::printer::Format;
use crate::output;

pub async fn run(client: &Client, format: Format) -> anyhow::Result<()> {
    let behavior = if std::io::stdout().is_terminal() { Behavior::Stdio } else { Behavior::PreferTerm };
    let mut editor = DefaultEditor::with_config(Config::builder().behavior(behavior).max_history_size(1000)?.build())?;
    let history = std::env::home_dir().map(|home| home.join(".meander_history"));
    // There is none at first, and a home that cannot be written to is no reason to stop.
    history.iter().for_each(|path| drop(editor.load_history(path)));
    output::tell("End a statement with a semicolon. Ctrl-D leaves.");
    let mut text = String::new();
    loop {
        match tokio::task::block_in_place(|| editor.readline(if text.is_empty() { "meander> " } else { "    ...> " })) {
            Ok(line) if text.is_empty() && ["\\q", "exit", "quit"].contains(&line.trim()) => return Ok(()),
            Ok(line) if text.is_empty() && line.trim().is_empty() => {}
            Ok(line) => text += &format!("{line}\n"),
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
        if !is_complete(&text) {
            continue;
        }
        editor.add_history_entry(text.trim_end())?;
        history.iter().for_each(|path| drop(editor.append_history(path)));
        tokio::select! {
            outcome = super::execute(client, &text, format) => outcome.unwrap_or_else(|error| output::tell(format!("error: {error:#}"))),
            _ = tokio::signal::ctrl_c() => output::tell("cancelled"),
        }
        text.clear();
    }
}

/// Whether it ends with a semicolon that is in no quotes and no comment.
fn is_complete(mut text: &str) -> bool {
    let mut is_ended = false;
    while let Some(first) = text.chars().next() {
        let pair = [("'", "'"), ("\"", "\""), ("$$", "$$"), ("--", "\n"), ("/*", "*/")]
            .into_iter()
            .find(|(open, _)| text.starts_with(open));
        let is_blank = first.is_whitespace() || matches!(pair, Some(("--" | "/*", _)));
        is_ended = first == ';' || (is_ended && is_blank);
        text = match pair.map(|(open, close)| text[open.len()..].split_once(close)) {
            Some(Some((_, rest))) => rest,
            Some(None) => return false,
            None => &text[first.len_utf8()..],
        };
    }
    is_ended
}

#[cfg(test)]
mod tests {
    use super::is_complete;

    #[test]
    fn a_statement_ends_at_a_semicolon_outside_quotes_and_comments() {
        for ended in ["SELECT 1;\n", "SELECT 'it''s;'; -- done\n", "SELECT \"é\" /* ' */;\n"] {
            assert!(is_complete(ended), "{ended}");
        }
        for open in ["", "SELECT 1\n", "SELECT 'a;\n", "SELECT 1 -- ;\n", "SELECT 1; SELECT\n", "SELECT 1; /*\n"] {
            assert!(!is_complete(open), "{open}");
        }
    }
}
