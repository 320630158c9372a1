//! `SqlService`, and the part of another node's statement that it asks this one to run.

use futures::{Stream, StreamExt, TryStreamExt, stream};
use meander_catalog::ClusterError;
use meander_rpc::Inbound;
use meander_sql::{Engine, Event, output};
use meander_wire::internal::{RunFragmentRequest, RunFragmentResponse};
use meander_wire::v1::sql_response::Part;
use meander_wire::v1::{SqlHeader, SqlOutcome, SqlRequest, SqlResponse, SqlRows};
use meander_wire::{Packet, Payload};
use prost::Message;

/// About the most bytes of rows in a message, which stays well under what a gRPC client takes by default.
const MESSAGE_BYTES: usize = 256 << 10;

pub async fn execute(
    engine: Engine,
    requests: Inbound<SqlRequest>,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let (role, request) = (requests.role, requests.only().await?);
    let parts = engine.run(request, role).map_ok(|event| match event {
        Event::Header { columns, is_last, .. } => {
            stream::iter([Ok(Part::Header(SqlHeader { columns: output::columns(&columns), is_last }))]).boxed()
        }
        Event::Rows(batch) => stream::iter(rows(batch)).boxed(),
        Event::Outcome { command, rows } => {
            stream::iter([Ok(Part::Outcome(SqlOutcome { command: command.into(), rows }))]).boxed()
        }
    });
    Ok(parts.try_flatten().map(|part| SqlResponse { part: Some(part?) }.to_packet()))
}

fn rows(batch: arrow_array::RecordBatch) -> impl Iterator<Item = Result<Part, ClusterError>> {
    let mut left = 0..batch.num_rows();
    let mut next = move || {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes < MESSAGE_BYTES
            && let Some(at) = left.next()
        {
            let row = output::row(&batch, at)?;
            bytes += row.encoded_len();
            rows.push(row);
        }
        Ok((!rows.is_empty()).then_some(Part::Rows(SqlRows { rows })))
    };
    std::iter::from_fn(move || next().transpose())
}

pub async fn run_fragment(
    engine: Engine,
    request: RunFragmentRequest,
) -> Result<impl Stream<Item = Result<RunFragmentResponse, ClusterError>>, ClusterError> {
    Ok(engine.run_fragment(request))
}
