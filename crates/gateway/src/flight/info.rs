//! Saying what an answer will look like, and where its parts are.

use std::sync::Arc;

use arrow_flight::{Criteria, FlightDescriptor, FlightEndpoint, FlightInfo, SchemaResult, Ticket};
use arrow_schema::{DataType, Field, Schema};
use futures::{Stream, StreamExt, stream};
use meander_catalog::{ClusterError, Collection};
use meander_feature::Id;
use meander_formats::{ArrowEncoder, ArrowShape};
use meander_query::Projector;
use meander_router::{QuerySplits, Router};

use super::command::{Command, JoinSpec, Search, Share, described};
use super::methods::Flight;
use super::sql;
use crate::Services;

pub async fn list(
    router: Router,
    _: Flight<Criteria>,
) -> Result<impl Stream<Item = Result<Flight<FlightInfo>, ClusterError>>, ClusterError> {
    Ok(stream::iter(router.collections().await?).then(move |collection| {
        let described = describe(router.clone(), FlightDescriptor::new_path(vec![collection.name]), false);
        async move { Ok(Flight(described.await?.with_total_records(collection.features as i64))) }
    }))
}

pub async fn info(
    services: Services,
    Flight(descriptor): Flight<FlightDescriptor>,
) -> Result<Flight<FlightInfo>, ClusterError> {
    describe_any(services, descriptor, true).await.map(Flight)
}

async fn describe_any(
    services: Services,
    descriptor: FlightDescriptor,
    is_timed: bool,
) -> Result<FlightInfo, ClusterError> {
    match sql::command(&descriptor.cmd) {
        Some(command) => sql::info(&services, descriptor, command).await,
        None => describe(services.router, descriptor, is_timed).await,
    }
}

/// `is_timed` has a query's tickets read at one time, for which every node concerned must answer.
async fn describe(router: Router, descriptor: FlightDescriptor, is_timed: bool) -> Result<FlightInfo, ClusterError> {
    let command = described(&descriptor, Command::whole)?;
    let (schema, endpoints) = match &command {
        Command::Query(search) => plan(&router, search, is_timed).await?,
        Command::Count(_) => (count_schema(), vec![endpoint(&command)?]),
        Command::Join(pairing) => (join_schema(&router, pairing).await?, vec![endpoint(&command)?]),
        // Their types follow from their values.
        Command::Aggregate(_) | Command::Explain(_) | Command::Indexes(_) | Command::Sql(_) => {
            (Schema::empty().into(), vec![endpoint(&command)?])
        }
        Command::Share(_) => return Err(ClusterError::invalid("that is a ticket, not a command")),
    };
    let info = FlightInfo::new().try_with_schema(&schema).map_err(ClusterError::internal)?;
    Ok(info.with_descriptor(descriptor).with_endpoints(endpoints))
}

pub async fn schema(
    services: Services,
    Flight(descriptor): Flight<FlightDescriptor, 1>,
) -> Result<Flight<SchemaResult>, ClusterError> {
    Ok(Flight(SchemaResult { schema: describe_any(services, descriptor, false).await?.schema }))
}

async fn plan(
    router: &Router,
    search: &Search,
    is_timed: bool,
) -> Result<(Arc<Schema>, Vec<FlightEndpoint>), ClusterError> {
    let query = if is_timed { search.query()? } else { search.query()?.at(None) };
    let QuerySplits { collection, version, cursors } = router.split(&query).await?;
    let fields = collection.fields.len();
    let schema = encoder(&collection, fields, search)?.schema();
    let share = |cursor| {
        endpoint(&Command::Share(Share {
            search: search.clone(),
            cursor,
            version,
            fields,
            schema: fingerprint(&schema),
        }))
    };
    let scheme = if router.cluster().peers.has_tls() { "grpc+tls" } else { "grpc+tcp" };
    let placed = cursors
        .into_iter()
        .map(|(address, cursor)| Ok(share(Some(cursor.to_string()))?.with_location(format!("{scheme}://{address}"))));
    // An order or a limit holds for the whole answer, so one reader must take it all.
    let is_whole =
        search.near.is_some() || search.limit.is_some() || search.ids.is_some() || !search.order_by.is_empty();
    let endpoints = if is_whole { vec![share(None)?] } else { placed.collect::<Result<_, ClusterError>>()? };
    Ok((schema, endpoints))
}

fn endpoint(command: &Command) -> Result<FlightEndpoint, ClusterError> {
    Ok(FlightEndpoint::new().with_ticket(Ticket::new(serde_json::to_vec(command).map_err(ClusterError::internal)?)))
}

/// For the collection's first so many fields.
pub fn encoder(collection: &Collection, fields: usize, search: &Search) -> Result<ArrowEncoder, ClusterError> {
    let fields = collection.fields.get(..fields).unwrap_or(&collection.fields);
    Ok(ArrowEncoder::new(&ArrowShape {
        fields,
        text_ids: collection.text_ids,
        types: &collection.arrow_types,
        crs: &collection.crs,
        projector: &Projector::new(&search.projection(), fields).map_err(ClusterError::invalid)?,
        distances: search.near.is_some(),
        times_as_text: search.times_as_text,
    }))
}

/// The same on every node, which the standard library's hashes need not be.
pub fn fingerprint(schema: &Schema) -> u64 {
    let columns = schema.fields().iter().map(|field| format!("{:?} {} ", field.name(), field.data_type()));
    Id::from(columns.collect::<String>()).spread()
}

pub fn count_schema() -> Arc<Schema> {
    Schema::new(vec![Field::new("count", DataType::Int64, false)]).into()
}

pub async fn join_schema(router: &Router, pairing: &JoinSpec) -> Result<Arc<Schema>, ClusterError> {
    let ids = async |side: &str, name: &str| {
        let (_, collection) = router.cluster().collection(name).await?;
        Ok::<_, ClusterError>(Field::new(
            side,
            if collection.text_ids { DataType::Utf8 } else { DataType::Int64 },
            false,
        ))
    };
    let (left, right) = (ids("left", &pairing.left).await?, ids("right", &pairing.right).await?);
    let second = if pairing.count_by_left { count_schema().field(0).clone() } else { right };
    Ok(Schema::new(vec![left, second]).into())
}
