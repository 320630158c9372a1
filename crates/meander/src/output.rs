//! Results to stdout, as text or JSON, and everything else to stderr.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use comfy_table::{CellAlignment, Table, presets};
pub use meander_catalog::humanize::{counted, number, size};
use serde_json::Value;

static JSON: AtomicBool = AtomicBool::new(false);

pub fn use_json(json: bool) {
    JSON.store(json, Ordering::Relaxed);
}

pub fn is_json() -> bool {
    JSON.load(Ordering::Relaxed)
}

/// Prints a line of the result.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout().lock(), "{line}")?)
}

/// Prints the result in the form that was asked for.
pub fn show(json: Value, text: impl Display) -> anyhow::Result<()> {
    if is_json() { print(json) } else { print(text) }
}

/// Ends a command whose only result is that it worked.
pub fn done(what: impl Display) -> anyhow::Result<()> {
    tell(what);
    if is_json() { print("{}") } else { Ok(()) }
}

/// Ends a command that was only to say what it would do, and to how many features.
pub fn dry_run(features: u64, what: impl Display) -> anyhow::Result<()> {
    show(serde_json::json!({"dry_run": true, "features": features}), format!("would {what}; nothing was changed"))
}

/// A line for the person watching. If nobody is, that is no failure.
pub fn tell(line: impl Display) {
    writeln!(io::stderr().lock(), "{line}").ok();
}

pub fn notice(line: impl Display) {
    tell(format!("notice: {line}"));
}

/// Flags that do not go together, in a way that the parser cannot see.
#[derive(Debug)]
pub struct WrongUsage(pub String);

impl Display for WrongUsage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        cause.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
            || cause.downcast_ref::<meander_formats::Error>().is_some_and(meander_formats::Error::is_closed_pipe)
    })
}

/// Aligned columns. A heading that starts with `>` is that of a column of numbers.
pub fn table<'a, R: IntoIterator<Item = String>>(
    headings: impl AsRef<[&'a str]>,
    rows: impl IntoIterator<Item = R>,
) -> String {
    let headings = headings.as_ref();
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
    // Users' text must not reach the terminal as control codes.
    table.add_rows(
        rows.into_iter()
            .map(|row| row.into_iter().map(|cell| cell.replace(char::is_control, "\u{fffd}")).collect::<Vec<_>>()),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A value between tabs. Null is nothing, and text that could be misread there is quoted as in JSON.
pub fn cell(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) if !(text.is_empty() || text.starts_with('"') || text.contains(char::is_control)) => {
            text.into()
        }
        other => other.to_string().into(),
    }
}

pub fn to_json(value: meander_client::Value<'_>) -> Value {
    use meander_client::Value::*;
    match value {
        Null => Value::Null,
        Boolean(flag) => flag.into(),
        Integer(number) => number.into(),
        Float(number) if number.is_finite() => number.into(),
        Float(number) => number.to_string().into(),
        Json(text) => serde_json::from_str(&text).unwrap_or_else(|_| text.into()),
        Text(text) | Date(text) | Time(text) | Timestamp(text) => text.into(),
        Bytes(bytes) => hex::encode(bytes).into(),
    }
}
