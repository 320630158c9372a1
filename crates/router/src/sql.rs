//! Having a node run SQL.

use meander_catalog::ClusterError;
use meander_feature::Value;
use meander_rpc::Inbound;
use meander_wire::v1::sql_response::Part;
use meander_wire::v1::{SqlRequest, SqlResponse};

use crate::{Error, Router};

/// What a request's statements give, as it arrives. Dropping it cancels the statement that is running.
pub struct SqlResults(Inbound<SqlResponse>);

/// Each statement gives a header, any number of rows, and an outcome.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum SqlEvent {
    /// A statement that gives no rows has no columns.
    #[non_exhaustive]
    Header { columns: Vec<SqlColumn>, is_last: bool },
    /// A geometry is its WKB.
    Rows(Vec<Vec<Value<'static>>>),
    /// `command` is such as `INSERT`, and `rows` is how many it gave or wrote.
    #[non_exhaustive]
    Outcome { command: String, rows: Option<u64> },
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SqlColumn {
    pub name: String,
    /// PostgreSQL's name for it, such as `bigint` or `geometry`.
    pub sql_type: String,
}

impl Router {
    /// A statement may not be safe to repeat, so it is sent once, to a node that has just answered.
    pub async fn sql(&self, text: &str, parameters: &[Value<'_>]) -> Result<SqlResults, Error> {
        let request = SqlRequest { sql: text.into(), parameters: parameters.iter().cloned().map(Into::into).collect() };
        let address = self.cluster.answering_node().await?;
        Ok(SqlResults(self.cluster.peers.open(&address, &request).await?))
    }
}

impl SqlResults {
    /// It ends after the last statement, or with the error of the first that fails.
    pub async fn next(&mut self) -> Result<Option<SqlEvent>, Error> {
        let Some(response) = self.0.next().await? else { return Ok(None) };
        Ok(Some(match response.part.ok_or_else(|| ClusterError::internal("a node sent an empty message"))? {
            Part::Header(header) => {
                let columns = header.columns.into_iter().map(|own| SqlColumn { name: own.name, sql_type: own.r#type });
                SqlEvent::Header { columns: columns.collect(), is_last: header.is_last }
            }
            Part::Rows(own) => SqlEvent::Rows(
                own.rows.into_iter().map(|row| row.values.into_iter().map(Value::from).collect()).collect(),
            ),
            Part::Outcome(own) => SqlEvent::Outcome { command: own.command, rows: own.rows },
        }))
    }
}
