//! What each command does.

use std::sync::Arc;

use meander_sql::{Command, Prepared, ResultColumns};
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};

use super::Session;
use crate::error::{Result, refusal};
use crate::portal::{Formats, Portal};

fn have_same_types(a: &ResultColumns, b: &ResultColumns) -> bool {
    a.iter().map(|own| own.pg_type).eq(b.iter().map(|own| own.pg_type))
}

impl Session {
    /// Gives at most so many of its rows.
    pub(super) async fn run(&mut self, portal: &mut Portal, most: Option<u64>) -> Result<()> {
        let commands = portal.commands.clone();
        let Some(command) = commands.get(portal.position) else {
            return self.connection.send(EmptyQueryResponse::new());
        };
        if !matches!(command, Command::Commit | Command::Rollback(_)) {
            self.transaction.check_usable()?;
        }
        let tag = match command {
            Command::Run(own) => match self.run_statement(own, portal, most).await? {
                Some(tag) => tag,
                None => return self.connection.send(PortalSuspended::new()),
            },
            Command::Declare { name, query, is_binary, is_held } => {
                if !(*is_held || self.transaction.is_open()) {
                    return Err(refusal("25P01", "DECLARE CURSOR can only be used in transaction blocks"));
                }
                let cursor = Portal {
                    rows: Some(self.start(query, std::mem::take(&mut portal.values)).await?),
                    formats: Formats(vec![(*is_binary).into()]),
                    is_held: *is_held,
                    ..Portal::new([Command::Run(query.clone())].into(), 0)
                };
                self.keep_portal(name.clone(), cursor).map(|()| "DECLARE CURSOR".into())?
            }
            Command::Fetch(name, count) => format!("FETCH {}", self.fetch(name, *count, &portal.formats).await?),
            Command::CopyIn(into, options) => format!("COPY {}", self.copy_in(into, options).await?),
            Command::CopyOut(query, options) => {
                let rows = self.start(query, std::mem::take(&mut portal.values)).await?;
                format!("COPY {}", self.copy_out(rows, options).await?)
            }
            other => self.change_session(other)?.into(),
        };
        self.connection.send(CommandComplete::new(tag))
    }

    /// Gives its tag, unless it has more rows.
    async fn run_statement(
        &mut self,
        statement: &Arc<Prepared>,
        portal: &mut Portal,
        most: Option<u64>,
    ) -> Result<Option<String>> {
        let rows = match &mut portal.rows {
            Some(rows) => rows,
            none => none.insert(self.start(statement, std::mem::take(&mut portal.values)).await?),
        };
        if portal.promised.as_ref().is_some_and(|own| !have_same_types(own, &rows.columns)) {
            return Err(refusal("0A000", "cached plan must not change result type\nPrepare the statement again."));
        }
        if self.connection.is_simple && !rows.columns.is_empty() {
            self.connection.send(portal.formats.describe(&rows.columns))?;
        }
        let sent = self.send_rows(rows, &portal.formats, most).await?;
        Ok(rows.outcome.map(|outcome| match outcome {
            ("INSERT", Some(count)) => format!("INSERT 0 {count}"),
            ("SELECT", _) if !rows.columns.is_empty() => format!("SELECT {sent}"),
            (command @ ("SELECT" | "UPDATE" | "DELETE"), Some(count)) => format!("{command} {count}"),
            (command, _) => command.into(),
        }))
    }

    /// A simple query takes the cursor's own format.
    async fn fetch(&mut self, name: &str, count: Option<u64>, formats: &Formats) -> Result<u64> {
        let mut cursor = self.take_portal(name)?;
        let rows = cursor.rows.as_mut().ok_or_else(|| refusal("55000", format!("portal {name:?} has not been run")))?;
        if self.connection.is_simple {
            self.connection.send(cursor.formats.describe(&rows.columns))?;
        }
        let sent =
            self.send_rows(rows, if self.connection.is_simple { &cursor.formats } else { formats }, count).await?;
        self.portals.insert(name.into(), cursor);
        Ok(sent)
    }

    /// For the commands that the engine has no part in. It gives the tag.
    fn change_session(&mut self, command: &Command) -> Result<&'static str> {
        if matches!(command, Command::Commit | Command::Rollback(None)) {
            self.close_portals();
        }
        let transaction = &mut self.transaction;
        match command {
            Command::Begin(settings) => transaction.begin(settings).map(|()| "BEGIN"),
            Command::Commit => transaction.commit(),
            Command::Rollback(None) => transaction.roll_back().map(|()| "ROLLBACK"),
            Command::Rollback(Some(name)) => transaction.roll_back_to(name).map(|()| "ROLLBACK"),
            Command::Savepoint(name) => transaction.save(name).map(|()| "SAVEPOINT"),
            Command::Release(name) => transaction.release(name).map(|()| "RELEASE"),
            Command::Set { assignments, is_local } => transaction.set(assignments, *is_local).map(|()| "SET"),
            Command::ResetAll => {
                transaction.reset_all();
                Ok("RESET")
            }
            Command::DiscardAll => {
                transaction.reset_all();
                self.portals.clear();
                self.statements.clear();
                Ok("DISCARD ALL")
            }
            Command::Close(Some(name)) => self.take_portal(name).map(|_| "CLOSE CURSOR"),
            Command::Close(None) => {
                self.portals.clear();
                Ok("CLOSE CURSOR ALL")
            }
            Command::Deallocate(Some(name)) => match self.statements.remove(name) {
                Some(_) => Ok("DEALLOCATE"),
                None => Err(refusal("26000", format!("prepared statement {name:?} does not exist"))),
            },
            Command::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                Ok("DEALLOCATE ALL")
            }
            _ => Err(refusal("XX000", "the command needs the engine")),
        }
    }
}
