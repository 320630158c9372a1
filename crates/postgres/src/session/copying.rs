//! The messages of COPY, each way.

use std::sync::Arc;

use meander_sql::{CopyFormat, CopyInto, CopyOptions, CopyRows, Event};
use pgwire::messages::PgWireFrontendMessage as Request;
use pgwire::messages::copy::{CopyData, CopyDone, CopyInResponse, CopyOutResponse};
use tokio::sync::mpsc;

use super::Session;
use crate::copy::{Reader, Writer};
use crate::error::{Error, Result, protocol_violation, refusal};
use crate::portal::{Formats, Rows};

impl Session {
    pub(super) async fn copy_in(&mut self, into: &Arc<CopyInto>, options: &CopyOptions) -> Result<u64> {
        self.transaction.check_writable()?;
        let (sender, receiver) = mpsc::channel(2);
        let mut events = self.engine.copy(into, receiver, &self.transaction.caller);
        let (columns, is_binary) = (self.header(&mut events).await?, options.format == CopyFormat::Binary);
        self.connection.send(CopyInResponse::new(
            is_binary.into(),
            columns.len() as i16,
            vec![is_binary.into(); columns.len()],
        ))?;
        self.connection.flush().await?;
        self.pass_on(Reader::new(into, options, &columns), &sender).await?;
        match self.next_event(&mut events).await.inspect_err(|error| self.note_failed_write(error))? {
            Event::Outcome { rows: Some(count @ 1..), .. } => {
                self.transaction.note_write();
                Ok(count)
            }
            _ => Ok(0),
        }
    }

    /// Until the client has sent all, or the engine has failed.
    async fn pass_on(&mut self, mut reader: Reader, engine: &mpsc::Sender<CopyRows>) -> Result<()> {
        let is_simple = self.connection.is_simple;
        loop {
            let request = self.connection.receive(true).await;
            self.connection.is_simple = is_simple;
            let is_done = match request? {
                Request::CopyData(own) => reader.read(&own.data).map(|()| false)?,
                Request::CopyDone(_) => reader.finish().map(|()| true)?,
                Request::CopyFail(own) => {
                    return Err(refusal(
                        "57014",
                        format!("COPY from stdin failed: {}", String::from_iter(own.message.chars().take(500))),
                    ));
                }
                Request::Flush(_) | Request::Sync(_) => false,
                Request::Terminate(_) => return Err(Error::Closed),
                _ => return Err(protocol_violation("a COPY was not ended")),
            };
            for rows in reader.take(is_done).into_iter().map(Some).chain(is_done.then_some(None)) {
                if self.wait(engine.send(rows)).await?.is_err() {
                    return Ok(());
                }
            }
            if is_done {
                return Ok(());
            }
        }
    }

    pub(super) async fn copy_out(&mut self, mut rows: Rows, options: &CopyOptions) -> Result<u64> {
        let (mut writer, is_binary, count) =
            (Writer::new(options, &rows.columns), options.format == CopyFormat::Binary, rows.columns.len());
        self.connection.send(CopyOutResponse::new(is_binary.into(), count as i16, vec![is_binary.into(); count]))?;
        if let Some(header) = writer.header_line() {
            self.connection.send(CopyData::new(header.into()))?;
        }
        let formats = Formats(vec![is_binary.into()]);
        let sent = self
            .send_each(&mut rows, &formats, None, b'd', |columns, row, out| writer.write(columns, row, out))
            .await?;
        if let Some(trailer) = writer.trailer() {
            self.connection.send(CopyData::new(trailer.into()))?;
        }
        self.connection.send(CopyDone::new()).map(|()| sent)
    }
}
