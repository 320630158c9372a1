//! Flight SQL. A prepared statement's handle is its text and parameters, so a node keeps nothing for it.

mod metadata;
pub mod results;
pub mod spec;

use arrow_flight::sql::{
    ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Any, Command,
    CommandPreparedStatementQuery, CommandPreparedStatementUpdate, CommandStatementQuery, CommandStatementUpdate,
    DoPutPreparedStatementResult, DoPutUpdateResult, ProstMessageExt,
};
use arrow_flight::{FlightDescriptor, FlightEndpoint, FlightInfo, PutResult, Ticket};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use meander_catalog::ClusterError;
use meander_sql::{Event, output};
use meander_wire::Role;
use meander_wire::v1::{SqlRequest, SqlValue};
use prost::Message;

use super::read::{Table, whole};
use crate::Services;

/// The most sets of parameters in one call.
const MOST_PARAMETER_SETS: usize = 1_000_000;

/// Flight SQL's command, if these bytes are one and not Meander's own JSON.
pub fn command(bytes: &Bytes) -> Option<Command> {
    Any::decode(bytes.clone())
        .ok()
        .filter(|own| own.type_url.contains("arrow.flight.protocol.sql."))
        .and_then(|own| own.try_into().ok())
}

/// Nothing for a command that asks about the catalog.
fn request(command: &Command) -> Result<Option<SqlRequest>, ClusterError> {
    match command {
        Command::CommandStatementQuery(CommandStatementQuery { query, .. })
        | Command::CommandStatementUpdate(CommandStatementUpdate { query, .. }) => {
            Ok(Some(SqlRequest { sql: query.clone(), parameters: Vec::new() }))
        }
        Command::CommandPreparedStatementQuery(CommandPreparedStatementQuery { prepared_statement_handle: handle })
        | Command::CommandPreparedStatementUpdate(CommandPreparedStatementUpdate {
            prepared_statement_handle: handle,
        }) => SqlRequest::decode(handle.clone())
            .map(Some)
            .map_err(|_| ClusterError::invalid("that is not a prepared statement's handle")),
        _ => Ok(None),
    }
}

fn unsupported(command: &Command) -> ClusterError {
    ClusterError::invalid(format!(
        "{} is not supported here",
        command.type_url().rsplit('.').next().unwrap_or_default()
    ))
}

fn with_schema(schema: &arrow_schema::Schema) -> Result<FlightInfo, ClusterError> {
    FlightInfo::new().try_with_schema(schema).map_err(ClusterError::internal)
}

/// The ticket is the command itself. A statement that may write has no schema here, so that a client waits for it to run.
pub async fn info(
    services: &Services,
    descriptor: FlightDescriptor,
    command: Command,
) -> Result<FlightInfo, ClusterError> {
    let schema = match request(&command)? {
        Some(request) => services
            .sql
            .describe(request)
            .await?
            .filter(|own| own.is_query)
            .map(|own| output::plain_schema(&own.columns, &[])),
        None => Some(metadata::table(&services.router, command)?.schema()),
    };
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(descriptor.cmd.clone()));
    Ok(schema
        .map_or(Ok(FlightInfo::new()), |own| with_schema(&own))?
        .with_endpoint(endpoint)
        .with_descriptor(descriptor))
}

pub async fn get(services: &Services, role: Role, command: Command) -> Result<Table, ClusterError> {
    match request(&command)? {
        Some(request) => results::table(&services.sql, request, role).await,
        None => metadata::table(&services.router, command).map(whole),
    }
}

/// Binds a query's parameters, or runs an update once for each row of them.
pub async fn put(
    services: &Services,
    role: Role,
    command: Command,
    batches: impl Stream<Item = Result<arrow_array::RecordBatch, ClusterError>>,
) -> Result<PutResult, ClusterError> {
    let request = request(&command)?.ok_or_else(|| unsupported(&command))?;
    let (mut batches, mut sets) = (std::pin::pin!(batches), Vec::<Vec<SqlValue>>::new());
    while let Some(batch) = batches.try_next().await? {
        if (sets.len() + batch.num_rows()).saturating_mul(batch.num_columns().max(1)) > MOST_PARAMETER_SETS {
            return Err(ClusterError::invalid(format!(
                "a call takes at most {MOST_PARAMETER_SETS} parameters: load the rows instead"
            )));
        }
        sets.extend(output::parameters(&batch)?);
    }
    let mut requests =
        Vec::from_iter(sets.into_iter().map(|parameters| SqlRequest { sql: request.sql.clone(), parameters }));
    if requests.is_empty() {
        requests.push(request);
    }
    if let Command::CommandPreparedStatementQuery(_) = command {
        let [bound] = &requests[..] else { return Err(ClusterError::invalid("a query takes one row of parameters")) };
        let result = DoPutPreparedStatementResult { prepared_statement_handle: Some(bound.encode_to_vec().into()) };
        return Ok(PutResult { app_metadata: result.encode_to_vec().into() });
    }
    let mut record_count = 0;
    for request in requests {
        let count = |event| if let Event::Outcome { rows: Some(rows), .. } = event { rows as i64 } else { 0 };
        record_count += services.sql.run(request, role).try_fold(0, async |_, event| Ok(count(event))).await?;
    }
    Ok(PutResult { app_metadata: DoPutUpdateResult { record_count }.encode_to_vec().into() })
}

/// The action `CreatePreparedStatement`.
pub async fn prepare(services: &Services, body: Bytes) -> Result<Bytes, ClusterError> {
    let asked = Any::decode(body).ok().and_then(|own| own.unpack::<ActionCreatePreparedStatementRequest>().ok()?);
    let request = SqlRequest {
        sql: asked.ok_or_else(|| ClusterError::invalid("the action's body has no statement"))?.query,
        parameters: Vec::new(),
    };
    let (prepared_statement_handle, described) =
        (request.encode_to_vec().into(), services.sql.describe(request).await?);
    let schema = described.map(|own| with_schema(&output::plain_schema(&own.columns, &[]))).transpose()?;
    let dataset_schema = schema.map(|own| own.schema).unwrap_or_default();
    let result = ActionCreatePreparedStatementResult {
        prepared_statement_handle,
        dataset_schema,
        parameter_schema: Bytes::new(),
    };
    Ok(result.as_any().encode_to_vec().into())
}
