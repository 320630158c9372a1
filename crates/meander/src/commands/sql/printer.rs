//! Printing what statements give: rows to stdout, and what was done to stderr.

use std::io::{BufWriter, Stdout, Write};

use meander_client::{SqlColumn, SqlEvent, Value, wkt};
use serde_json::Value as Json;

use crate::output;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
}

pub struct Printer {
    /// Absent for JSON, which is one array of the last statement's rows.
    format: Option<Format>,
    out: BufWriter<Stdout>,
    columns: Vec<SqlColumn>,
    is_last: bool,
    /// A table's rows wait for the widths of its columns.
    table: Vec<Vec<String>>,
    has_json_row: bool,
}

impl Printer {
    pub fn new(format: Option<Format>) -> Self {
        Self {
            format,
            out: BufWriter::new(std::io::stdout()),
            columns: Vec::new(),
            is_last: false,
            table: Vec::new(),
            has_json_row: false,
        }
    }

    pub fn print(&mut self, event: SqlEvent) -> anyhow::Result<()> {
        match event {
            SqlEvent::Header { columns, is_last, .. } => {
                if self.format == Some(Format::Csv) && !columns.is_empty() {
                    self.out.write_all(&meander_formats::csv_header(columns.iter().map(|own| &*own.name)))?;
                }
                (self.columns, self.is_last) = (columns, is_last);
            }
            SqlEvent::Rows(rows) => rows.into_iter().try_for_each(|row| self.row(row))?,
            SqlEvent::Outcome { command, rows, .. } => self.end(&command, rows)?,
            _ => {}
        }
        Ok(())
    }

    fn row(&mut self, row: Vec<Value<'static>>) -> anyhow::Result<()> {
        let readable = |(value, column): (Value<'static>, &SqlColumn)| match (value, &*column.sql_type) {
            (Value::Bytes(wkb), "geometry" | "geography") => wkt::print(&wkb).map(|text| Value::Text(text.into())),
            (value, _) => Ok(value),
        };
        let row = row.into_iter().zip(&self.columns).map(readable).collect::<Result<Vec<_>, _>>()?;
        match self.format {
            Some(Format::Csv) => self.out.write_all(&meander_formats::csv_row(&row)?)?,
            Some(Format::Table) => {
                let text = |value| match output::to_json(value) {
                    Json::Null => String::new(),
                    Json::String(text) => text,
                    other => other.to_string(),
                };
                self.table.push(row.into_iter().map(text).collect());
            }
            None if self.is_last => {
                // Two columns may have one name, so it is not built as a map.
                let members = self
                    .columns
                    .iter()
                    .zip(row)
                    .map(|(column, value)| format!("{}:{}", Json::from(&*column.name), output::to_json(value)));
                let separator = if std::mem::replace(&mut self.has_json_row, true) { ',' } else { '[' };
                write!(self.out, "{separator}{{{}}}", Vec::from_iter(members).join(","))?;
            }
            None => {}
        }
        Ok(())
    }

    fn end(&mut self, command: &str, rows: Option<u64>) -> anyhow::Result<()> {
        let is_table = self.format == Some(Format::Table) && !self.columns.is_empty();
        if is_table {
            let is_number = |own: &SqlColumn| {
                ["smallint", "integer", "bigint", "real", "double precision", "numeric"].contains(&&*own.sql_type)
            };
            let heading = |own: &SqlColumn| {
                format!("{}{}", if is_number(own) { ">" } else { "" }, own.name.replace(char::is_control, "\u{fffd}"))
            };
            let headings = Vec::from_iter(self.columns.iter().map(heading));
            writeln!(
                self.out,
                "{}",
                output::table(Vec::from_iter(headings.iter().map(String::as_str)), self.table.drain(..))
            )?;
        }
        self.out.flush()?;
        match rows {
            _ if ["SELECT", "EXPLAIN"].contains(&command) && !self.columns.is_empty() => {}
            Some(rows) => output::tell(format!("{command} {rows}")),
            None => output::tell(command),
        }
        Ok(())
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        if self.format.is_none() {
            writeln!(self.out, "{}]", if self.has_json_row { "" } else { "[" })?;
        }
        Ok(self.out.flush()?)
    }
}
