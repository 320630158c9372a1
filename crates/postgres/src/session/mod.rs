//! A client that has logged in: its requests, one after another, and what it keeps between them.

mod commands;
mod copying;
mod extended;
mod rows;

use std::collections::HashMap;

use meander_sql::{Caller, Engine, timed_out};
use pgwire::messages::PgWireFrontendMessage as Request;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery};
use tokio::time::Instant;

use self::extended::Statement;
use crate::cancel::CancelKey;
use crate::connection::Connection;
use crate::error::{Error, Result, protocol_violation, refusal};
use crate::portal::Portal;
use crate::transaction::Transaction;

pub struct Session {
    engine: Engine,
    connection: Connection,
    key: CancelKey,
    transaction: Transaction,
    statements: HashMap<String, Statement>,
    portals: HashMap<String, Portal>,
    /// When the statement in progress did.
    began: Instant,
    /// After an error, messages are passed over until the next Sync.
    is_skipping: bool,
    is_idle: bool,
}

impl Session {
    pub fn new(engine: Engine, connection: Connection, caller: Caller, key: CancelKey) -> Self {
        let (transaction, statements, portals) = (Transaction::new(caller), HashMap::new(), HashMap::new());
        Self {
            engine,
            connection,
            key,
            transaction,
            statements,
            portals,
            began: Instant::now(),
            is_skipping: false,
            is_idle: true,
        }
    }

    pub async fn serve(mut self) {
        let mut outcome = self.end_request().await;
        while let Ok(()) | Err(Error::Statement(..)) = outcome {
            outcome = match outcome {
                Ok(()) => self.answer_next().await,
                Err(error) => self.report(&error).await,
            };
        }
        if let Some(response) = outcome.err().and_then(|error| error.response(None)) {
            self.connection.send(response).ok();
            self.connection.flush().await.ok();
        }
    }

    async fn report(&mut self, error: &Error) -> Result<()> {
        if let Error::Statement(_, error) = error {
            self.connection.note_failure(error);
        }
        let response = error.response(self.transaction.fail()).filter(|_| !self.is_skipping);
        response.map_or(Ok(()), |own| self.connection.send(own))?;
        self.is_skipping = true;
        if self.connection.is_simple { self.end_request().await } else { self.connection.flush().await }
    }

    async fn answer_next(&mut self) -> Result<()> {
        if self.connection.is_full() {
            self.connection.flush().await?;
        }
        let request = match self.connection.receive(true).await? {
            Request::Terminate(_) => return Err(Error::Closed),
            Request::Sync(_) => return self.end_request().await,
            Request::Flush(_) => return self.connection.flush().await,
            // The rest of a COPY that has failed.
            Request::CopyData(_) | Request::CopyDone(_) | Request::CopyFail(_) => return Ok(()),
            _ if self.is_skipping => return Ok(()),
            other => other,
        };
        // A cancel that came too late for one request is not meant for the next.
        if std::mem::take(&mut self.is_idle) {
            self.key.is_cancelled.send_replace(false);
        }
        self.connection.begin_call().await?;
        self.began = Instant::now();
        match request {
            Request::Query(own) => self.query(own.query).await,
            Request::Parse(own) => self.parse(own).await,
            Request::Bind(own) => self.bind(own).await,
            Request::Describe(own) => self.describe(own).await,
            Request::Execute(own) => self.execute(own).await,
            Request::Close(own) => self.close(own),
            _ => Err(protocol_violation("the client has logged in already")),
        }
    }

    async fn query(&mut self, text: String) -> Result<()> {
        self.connection.describe_call(&text);
        let commands = self.engine.parse(text, Vec::new());
        let commands = self.wait(commands).await??;
        if commands.is_empty() {
            self.connection.send(EmptyQueryResponse::new())?;
        }
        for position in 0..commands.len() {
            self.began = Instant::now();
            self.run(&mut Portal::new(commands.clone(), position), None).await?;
        }
        self.end_request().await
    }

    async fn end_request(&mut self) -> Result<()> {
        (self.is_skipping, self.is_idle) = (false, true);
        if !self.transaction.is_open() {
            self.close_portals();
        }
        self.connection.send(ReadyForQuery::new(self.transaction.end_request()))?;
        self.connection.end_call().await
    }

    fn close_portals(&mut self) {
        self.portals.retain(|_, own| own.is_held);
    }

    /// Waits for the engine, unless the statement is cancelled, its time is up, or the client leaves.
    async fn wait<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let limits = [
            (self.engine.time_limit(), "sql.timeout"),
            (self.transaction.caller.statement_timeout(), "statement_timeout"),
        ];
        let limit = limits.into_iter().filter_map(|(limit, setting)| Some((limit?, setting))).min();
        let is_late = async {
            let Some((limit, setting)) = limit else { return std::future::pending().await };
            if let Some(left) = limit.checked_sub(self.began.elapsed()) {
                tokio::time::sleep(left).await;
            }
            timed_out(limit, setting)
        };
        let (mut is_cancelled, ended) = (self.key.is_cancelled.subscribe(), self.connection.call_ended());
        tokio::select! {
            biased;
            error = ended => Err(error),
            _ = is_cancelled.wait_for(|own| *own) => {
                Err(refusal("57014", "the statement was cancelled at the user's request\nAny rows that it wrote stay written."))
            }
            error = is_late => Err(error.into()),
            outcome = work => Ok(outcome),
            error = self.connection.closed() => Err(error),
        }
    }
}
