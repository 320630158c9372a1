//! Beginning a statement, and passing its rows on as the client takes them.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::StreamExt;
use meander_catalog::ClusterError;
use meander_sql::{Event, Prepared, ResultColumns};

use super::Session;
use crate::error::{Error, Result};
use crate::portal::{Events, Formats, Rows};
use crate::values::encode::{self, Encoder};

fn lost() -> Error {
    ClusterError::internal("a statement ended without an outcome").into()
}

fn encoders(batch: &RecordBatch, columns: &ResultColumns, formats: &Formats) -> Result<Vec<Encoder>> {
    let columns = batch.columns().iter().zip(&**columns).enumerate();
    columns.map(|(at, (array, own))| Encoder::new(array, own.pg_type, formats.is_binary(at))).collect()
}

impl Session {
    pub(super) async fn next_event(&mut self, events: &mut Events) -> Result<Event> {
        Ok(self.wait(events.next()).await?.ok_or_else(lost)??)
    }

    pub(super) async fn header(&mut self, events: &mut Events) -> Result<ResultColumns> {
        if let Event::Header { described, .. } = self.next_event(events).await? { Ok(described) } else { Err(lost()) }
    }

    /// A write is over when this returns.
    pub(super) async fn start(&mut self, statement: &Arc<Prepared>, values: Vec<Option<String>>) -> Result<Rows> {
        if statement.is_write() {
            self.transaction.check_writable()?;
        }
        let mut events = self.engine.execute(statement, values, &self.transaction.caller);
        let begun = self.header(&mut events).await.map(|columns| Rows { events, columns, rest: None, outcome: None });
        if !statement.is_write() {
            return begun;
        }
        let mut rows = begun.inspect_err(|error| self.note_failed_write(error))?;
        let read = self.read_ahead(&mut rows).await;
        if !matches!(rows.outcome, Some(("INSERT" | "UPDATE" | "DELETE", Some(0)))) {
            self.transaction.note_write();
        }
        read.map(|()| rows)
    }

    pub(super) fn note_failed_write(&mut self, error: &Error) {
        if error.may_follow_writes() {
            self.transaction.note_write();
        }
    }

    /// Waits until there is a row, or an outcome.
    async fn read_ahead(&mut self, rows: &mut Rows) -> Result<()> {
        while rows.rest.is_none() && rows.outcome.is_none() {
            match self.next_event(&mut rows.events).await? {
                Event::Rows(batch) => rows.rest = Some(batch).filter(|own| own.num_rows() > 0),
                Event::Outcome { command, rows: count } => rows.outcome = Some((command, count)),
                Event::Header { .. } => return Err(lost()),
            }
        }
        Ok(())
    }

    /// At most so many rows, or `None` at the end.
    async fn next_batch(&mut self, rows: &mut Rows, most: u64) -> Result<Option<RecordBatch>> {
        self.read_ahead(rows).await?;
        let Some(batch) = rows.rest.take() else { return Ok(None) };
        let (all, taken) = (batch.num_rows(), most.min(batch.num_rows() as u64) as usize);
        rows.rest = (taken < all).then(|| batch.slice(taken, all - taken));
        Ok(Some(if taken < all { batch.slice(0, taken) } else { batch }))
    }

    pub(super) async fn send_rows(&mut self, rows: &mut Rows, formats: &Formats, most: Option<u64>) -> Result<u64> {
        self.send_each(rows, formats, most, b'D', encode::write_row).await
    }

    /// Sends a message of this type for each row, and gives their number.
    pub(super) async fn send_each(
        &mut self,
        rows: &mut Rows,
        formats: &Formats,
        most: Option<u64>,
        kind: u8,
        mut write: impl FnMut(&[Encoder], usize, &mut Vec<u8>) -> Result<()>,
    ) -> Result<u64> {
        let (most, mut sent) = (most.unwrap_or(u64::MAX), 0);
        while sent < most
            && let Some(batch) = self.next_batch(rows, most - sent).await?
        {
            let encoders = encoders(&batch, &rows.columns, formats)?;
            for row in 0..batch.num_rows() {
                encode::write_message(kind, &mut self.connection.output, |out| write(&encoders, row, out))?;
                if self.connection.is_full() {
                    self.connection.flush().await?;
                }
            }
            sent += batch.num_rows() as u64;
        }
        Ok(sent)
    }
}
