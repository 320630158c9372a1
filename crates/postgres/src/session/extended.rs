//! The extended query protocol, which parses, binds, describes and executes a statement by messages of their own.

use std::sync::Arc;

use meander_sql::{Command, ParameterTypes, PgType, ResultColumns};
use meander_wire::Needs;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete, TARGET_TYPE_BYTE_STATEMENT,
};

use super::Session;
use crate::error::{Result, refusal};
use crate::portal::{Formats, Portal};
use crate::values::decode;

/// What a session may keep. The unnamed statement and portal are not counted.
const MOST_STATEMENTS: usize = 4096;
const STATEMENTS_BYTES: usize = 4 << 20;
const MOST_PORTALS: usize = 64;

#[derive(Clone)]
pub struct Statement {
    commands: Arc<[Command]>,
    text: Arc<str>,
    bytes: usize,
    /// What the client has been told of it.
    parameters: Option<ParameterTypes>,
    columns: Option<ResultColumns>,
}

impl Session {
    pub(super) async fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<()> {
        let name = name.unwrap_or_default();
        let bytes = if name.is_empty() { 0 } else { name.len() + query.len() };
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            return Err(refusal("42P05", format!("prepared statement {name:?} already exists")));
        } else if self.statements.len() >= MOST_STATEMENTS
            || self.statements.values().map(|own| own.bytes).sum::<usize>() + bytes > STATEMENTS_BYTES
        {
            let most = STATEMENTS_BYTES >> 20;
            return Err(refusal(
                "54000",
                format!("a session can keep {MOST_STATEMENTS} prepared statements, of {most} MiB in all"),
            ));
        }
        let text = query[..query.floor_char_boundary(Needs::TEXT_LETTERS)].into();
        let commands = self.engine.parse(query, type_oids);
        let commands = self.wait(commands).await??;
        if commands.len() > 1 {
            return Err(refusal("42601", "cannot insert multiple commands into a prepared statement"));
        }
        self.statements.insert(name, Statement { commands, text, bytes, parameters: None, columns: None });
        self.connection.send(ParseComplete::new())
    }

    fn statement(&self, name: &str) -> Result<Statement> {
        self.statements
            .get(name)
            .cloned()
            .ok_or_else(|| refusal("26000", format!("prepared statement {name:?} does not exist")))
    }

    async fn parameter_types(&mut self, statement: &Statement) -> Result<ParameterTypes> {
        match (&statement.parameters, statement.commands.first().and_then(Command::prepared)) {
            (Some(types), _) => Ok(types.clone()),
            (None, Some(own)) if own.parameter_count() > 0 => {
                let types = self.engine.parameter_types(own, &self.transaction.caller);
                Ok(self.wait(types).await??)
            }
            _ => Ok(ParameterTypes::default()),
        }
    }

    pub(super) async fn bind(&mut self, bind: Bind) -> Result<()> {
        let statement = self.statement(bind.statement_name.as_deref().unwrap_or_default())?;
        let (types, formats) = (self.parameter_types(&statement).await?, Formats(bind.parameter_format_codes));
        if bind.parameters.len() != types.len() {
            let (given, taken) = (bind.parameters.len(), types.len());
            return Err(refusal("08P01", format!("{given} parameters are given, and the statement takes {taken}")));
        }
        let values = bind.parameters.iter().zip(&*types).enumerate().map(|(at, (value, own))| {
            value
                .as_ref()
                .map(|value| decode::parameter(value, own.unwrap_or(PgType::TEXT), formats.is_binary(at)))
                .transpose()
        });
        self.connection.describe_call(&statement.text);
        let portal = Portal {
            values: values.collect::<Result<_>>()?,
            formats: Formats(bind.result_column_format_codes),
            promised: statement.columns,
            ..Portal::new(statement.commands, 0)
        };
        self.keep_portal(bind.portal_name.unwrap_or_default(), portal)?;
        self.connection.send(BindComplete::new())
    }

    pub(super) fn keep_portal(&mut self, name: String, portal: Portal) -> Result<()> {
        if !name.is_empty() && self.portals.contains_key(&name) {
            return Err(refusal("42P03", format!("cursor {name:?} already exists")));
        }
        if !name.is_empty() && self.portals.len() >= MOST_PORTALS {
            return Err(refusal("54000", format!("a session can have at most {MOST_PORTALS} cursors open")));
        }
        self.portals.insert(name, portal);
        Ok(())
    }

    /// It is put back after it has been used, unless that fails.
    pub(super) fn take_portal(&mut self, name: &str) -> Result<Portal> {
        self.portals.remove(name).ok_or_else(|| refusal("34000", format!("cursor {name:?} does not exist")))
    }

    pub(super) async fn describe(&mut self, Describe { target_type, name, .. }: Describe) -> Result<()> {
        let name = name.unwrap_or_default();
        let (columns, formats) = if target_type == TARGET_TYPE_BYTE_STATEMENT {
            let statement = self.statement(&name)?;
            let (types, columns) =
                (self.parameter_types(&statement).await?, self.columns(statement.commands.first()).await?);
            self.connection
                .send(ParameterDescription::new(types.iter().map(|own| own.unwrap_or(PgType::TEXT).oid()).collect()))?;
            self.statements
                .insert(name, Statement { parameters: Some(types), columns: Some(columns.clone()), ..statement });
            (columns, Formats::default())
        } else {
            let mut portal = self.take_portal(&name)?;
            let (columns, formats) = (self.portal_columns(&mut portal).await?, portal.formats.clone());
            self.portals.insert(name, portal);
            (columns, formats)
        };
        if columns.is_empty() {
            self.connection.send(NoData::new())
        } else {
            self.connection.send(formats.describe(&columns))
        }
    }

    /// A query is begun now, so that it is planned only once. A write must wait for its Execute.
    async fn portal_columns(&mut self, portal: &mut Portal) -> Result<ResultColumns> {
        let commands = portal.commands.clone();
        let columns = match commands.get(portal.position) {
            _ if let Some(rows) = &portal.rows => rows.columns.clone(),
            Some(Command::Run(own)) if !own.is_write() => {
                self.transaction.check_usable()?;
                portal.rows.insert(self.start(own, std::mem::take(&mut portal.values)).await?).columns.clone()
            }
            other => self.columns(other).await?,
        };
        Ok(portal.promised.get_or_insert(columns).clone())
    }

    async fn columns(&mut self, command: Option<&Command>) -> Result<ResultColumns> {
        match command {
            Some(Command::Run(own)) => {
                let columns = self.engine.result_columns(own, &self.transaction.caller);
                Ok(self.wait(columns).await??)
            }
            Some(Command::Fetch(name, _)) => {
                Ok(self.portals.get(name).and_then(|own| Some(own.rows.as_ref()?.columns.clone())).unwrap_or_default())
            }
            _ => Ok(ResultColumns::default()),
        }
    }

    pub(super) async fn execute(&mut self, Execute { name, max_rows, .. }: Execute) -> Result<()> {
        let name = name.unwrap_or_default();
        let mut portal = self.take_portal(&name)?;
        self.run(&mut portal, u64::try_from(max_rows).ok().filter(|most| *most > 0)).await?;
        if portal.rows.is_some() {
            self.portals.entry(name).or_insert(portal);
        }
        Ok(())
    }

    pub(super) fn close(&mut self, Close { target_type, name, .. }: Close) -> Result<()> {
        match target_type {
            TARGET_TYPE_BYTE_STATEMENT => drop(self.statements.remove(&name.unwrap_or_default())),
            _ => drop(self.portals.remove(&name.unwrap_or_default())),
        }
        self.connection.send(CloseComplete::new())
    }
}
