//! `DoGet`. Any node takes any ticket, and routes it by the map as it is then.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_flight::Ticket;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_schema::{DataType, Schema};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use meander_catalog::{ClusterError, Collection};
use meander_feature::Id;
use meander_router::{Cursor, Router};
use meander_rpc::Inbound;
use meander_wire::{Packet, Payload, Role};

use super::command::{Command, JoinSpec, Search, Share, parse};
use super::methods::Flight;
use super::{info, sql, tables};
use crate::Services;

pub type Table = (Arc<Schema>, BoxStream<'static, Result<RecordBatch, ClusterError>>);

pub async fn get(
    services: Services,
    requests: Inbound<Flight<Ticket>>,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let (role, Flight(Ticket { ticket })) = (requests.role, requests.only().await?);
    let (schema, batches) = match sql::command(&ticket) {
        Some(command) => sql::get(&services, role, command).await?,
        None => table(&services, role, parse(&ticket)?).await?,
    };
    let encoder = FlightDataEncoderBuilder::new().with_schema(schema);
    let encoded = encoder.build(batches.map_err(|error| FlightError::ExternalError(error.into())));
    Ok(encoded.map(|data| Flight::<_>(data.map_err(to_error)?).to_packet()))
}

async fn table(Services { router, sql }: &Services, role: Role, command: Command) -> Result<Table, ClusterError> {
    Ok(match command {
        Command::Query(search) => features(router, &search, None).await?,
        Command::Share(share) => features(router, &share.search, Some(&share)).await?,
        Command::Count(search) => count(router, &search).await?,
        Command::Join(pairing) => join(router, &pairing).await?,
        Command::Aggregate(spec) => whole(tables::aggregate(router, spec).await?),
        Command::Explain(search) => whole(tables::explain(router, &search).await?),
        Command::Indexes(named) => whole(tables::indexes(router, &named.collection).await?),
        Command::Sql(spec) => sql::results::table(sql, spec.request()?, role).await?,
    })
}

/// Takes back an error that passed through Flight's encoder or decoder. Any other error is in the caller's data.
pub fn to_error(error: FlightError) -> ClusterError {
    match error {
        FlightError::ExternalError(error) => error.downcast().map_or_else(ClusterError::internal, |error| *error),
        other => ClusterError::invalid(other),
    }
}

pub fn whole(batch: RecordBatch) -> Table {
    (batch.schema(), stream::iter([Ok(batch)]).boxed())
}

fn changed() -> ClusterError {
    ClusterError::conflict("a write changed the collection's types while it was being read: run the query again")
}

async fn features(router: &Router, search: &Search, share: Option<&Share>) -> Result<Table, ClusterError> {
    let mut query = search.query()?;
    if let Some(Share { version, cursor, .. }) = share {
        router.cluster().map_at(*version).await?;
        query = query.page(search.limit, cursor.as_deref().map(str::parse::<Cursor>).transpose()?).ordered(false);
    }
    let encoder = |collection: &Collection| {
        let encoder = info::encoder(collection, share.map_or(usize::MAX, |share| share.fields), search)?;
        let is_as_promised = share.is_none_or(|share| share.schema == info::fingerprint(&encoder.schema()));
        if is_as_promised { Ok(encoder) } else { Err(changed()) }
    };
    let mut versions = serde_json::Map::new();
    let (mut encoder, batches) = match search.ids() {
        Some(ids) => {
            let batch = match search.versions {
                true => router.get_with_versions(&search.collection, &ids).await?,
                false => router.get(&search.collection, &ids).await?,
            };
            for (version, feature) in batch.versions().iter().zip(batch.iter()) {
                versions.insert(feature?.id().to_string(), version.as_str().into());
            }
            (encoder(batch.collection())?, stream::iter([Ok(batch)]).boxed())
        }
        None => {
            let features = router.query(&query).await?;
            let encoder = encoder(features.collection())?;
            let next = |mut features: meander_router::Features| async move {
                Ok::<_, ClusterError>(features.next().await?.map(|batch| (batch, features)))
            };
            (encoder, stream::try_unfold(features, next).boxed())
        }
    };
    let mut schema = encoder.schema();
    if search.versions {
        Arc::make_mut(&mut schema)
            .metadata
            .insert("meander:versions".into(), serde_json::Value::from(versions).to_string());
    }
    let encoded = batches.map(move |batch| {
        let batch = batch?;
        encoder.encode(batch.segments().clone(), batch.distances()).map_err(ClusterError::conflict)
    });
    Ok((schema, encoded.boxed()))
}

async fn count(router: &Router, search: &Search) -> Result<Table, ClusterError> {
    let query = search.query()?;
    let count = match search.ids() {
        Some(ids) => router.get(&search.collection, &ids).await?.len() as i64,
        None => router.count(&query).await?.features as i64,
    };
    let batch = RecordBatch::try_new(info::count_schema(), vec![Arc::new(Int64Array::from(vec![count]))]);
    Ok(whole(batch.map_err(ClusterError::internal)?))
}

async fn join(router: &Router, pairing: &JoinSpec) -> Result<Table, ClusterError> {
    let (schema, join) = (info::join_schema(router, pairing).await?, pairing.join()?);
    // A count is an integer, as an id can be, so both kinds of row are pairs of ids here.
    let rows = if pairing.count_by_left {
        let next = |mut counts: meander_router::LeftCounts| async move {
            let pair = |(id, count): (Id<'static>, u64)| (id, Id::Integer(count as i64));
            Ok(counts.next().await?.map(|rows| (rows.into_iter().map(pair).collect(), counts)))
        };
        stream::try_unfold(router.count_by_left(&join).await?, next).boxed()
    } else {
        let next = |mut pairs: meander_router::Pairs| async move {
            Ok::<_, ClusterError>(pairs.next().await?.map(|rows| (rows, pairs)))
        };
        stream::try_unfold(router.join(&join).await?, next).boxed()
    };
    let own = schema.clone();
    let batches = rows.map(move |rows: Result<Vec<_>, ClusterError>| {
        let sides: (Vec<_>, Vec<_>) = rows?.into_iter().unzip();
        let columns = vec![ids(&sides.0, own.field(0).data_type())?, ids(&sides.1, own.field(1).data_type())?];
        RecordBatch::try_new(own.clone(), columns).map_err(ClusterError::internal)
    });
    Ok((schema, batches.boxed()))
}

fn ids(ids: &[Id<'_>], data_type: &DataType) -> Result<ArrayRef, ClusterError> {
    let number = |id: &Id<'_>| if let Id::Integer(number) = id { Ok(*number) } else { Err(changed()) };
    Ok(match data_type {
        DataType::Utf8 => Arc::new(StringArray::from_iter_values(ids.iter().map(Id::to_string))),
        _ => Arc::new(ids.iter().map(number).collect::<Result<Int64Array, _>>()?),
    })
}
