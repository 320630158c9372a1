//! `DoPut`, which loads or writes, and the actions that delete and index.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::{Action, ActionType, Empty, FlightData, PutResult};
use arrow_schema::Schema;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use meander_catalog::{ClusterError, Collection};
use meander_feature::Id;
use meander_formats::ArrowDecoder;
use meander_geometry::Crs;
use meander_loader::{Load, LoadOptions};
use meander_router::{Router, Writes, Written};
use meander_rpc::Inbound;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::command::{Mode, Named, NamedIndex, Put, Search, described, parse};
use super::compression;
use super::methods::Flight;
use super::read::to_error;

const STEP_ROWS: usize = 8192;
/// A column of nulls takes no bytes, so the limit on a message's size does not bound its rows.
const BATCH_ROWS: usize = 16_000_000;
/// A new collection is sorted on this node, which takes some hundreds of megabytes.
static LOADS: Semaphore = Semaphore::const_new(2);

/// Where the rows go.
struct Sink {
    decoder: ArrowDecoder,
    /// For a collection that appears whole. Without it, rows are written as they come.
    load: Option<(Load, SemaphorePermit<'static>)>,
    /// The collection that those are written to, in whose CRS they are.
    existing: Option<Arc<Collection>>,
    /// Generated ids start with this.
    prefix: u64,
    rows: u64,
}

pub async fn put(router: Router, mut messages: Inbound<Flight<FlightData>>) -> Result<Flight<PutResult>, ClusterError> {
    let Flight(first) = messages.next().await?.ok_or_else(|| ClusterError::invalid("the stream is empty"))?;
    let descriptor =
        first.flight_descriptor.as_ref().ok_or_else(|| ClusterError::invalid("the stream has no descriptor"))?;
    let put = described(descriptor, |collection| Put { collection, ..Put::default() })?;
    let rest = stream::try_unfold(messages, |mut messages| async move {
        Ok::<_, ClusterError>(messages.next().await?.map(|Flight(data)| (data, messages)))
    });
    let all = stream::iter([Ok(first)]).chain(rest).try_filter(|data| std::future::ready(!data.data_header.is_empty()));
    let all = all.and_then(|data| {
        let checked = tokio::task::spawn_blocking(move || compression::check(&data).map(|()| data));
        async { checked.await.map_err(ClusterError::internal)? }
    });
    let mut decoded = FlightDataDecoder::new(all.map_err(|error| FlightError::ExternalError(error.into())));
    let (mut sink, mut written) = (None, Written::default());
    let unreadable = |_| ClusterError::invalid("a batch contradicts its own description");
    while let Some(data) =
        AssertUnwindSafe(decoded.try_next()).catch_unwind().await.map_err(unreadable)?.map_err(to_error)?
    {
        sink = match (data.payload, sink) {
            (DecodedPayload::Schema(schema), None) => Some(Sink::open(&router, &put, schema).await?),
            (DecodedPayload::RecordBatch(batch), Some(sink)) => Some(sink.take(&router, &batch, &mut written).await?),
            (_, sink) => sink,
        };
    }
    let Sink { load, existing, decoder, .. } = sink.ok_or_else(|| ClusterError::invalid("the stream has no schema"))?;
    if let Some((load, _turn)) = load {
        written.inserted = load.finish().await?.features;
    } else if let Some((collection, name)) = existing.zip(decoder.id_column()) {
        meander_loader::remember_id_column(&router, &collection, name).await?;
    }
    let counts = json!({"inserted": written.inserted, "replaced": written.replaced});
    Ok(Flight(PutResult { app_metadata: counts.to_string().into() }))
}

impl Sink {
    async fn open(router: &Router, put: &Put, schema: Arc<Schema>) -> Result<Self, ClusterError> {
        let map = router.cluster().map();
        let existing = match put.mode {
            Mode::Any => map.collection_named(&put.collection).ok(),
            Mode::Write => Some(map.collection_named(&put.collection)?),
            Mode::Create | Mode::Replace => None,
        };
        let mut decoder = ArrowDecoder::new(schema, put.id.as_deref()).map_err(ClusterError::invalid)?;
        let load = match existing {
            Some(collection) if put.replicas.is_some_and(|replicas| replicas != collection.replicas) => {
                return Err(ClusterError::invalid(format!(
                    "{:?} has {} replicas",
                    collection.name, collection.replicas
                )));
            }
            Some(collection) if !put.indexes.is_empty() || put.time.is_some() => {
                return Err(ClusterError::invalid(format!(
                    "{:?} exists: index it with the action add_index",
                    collection.name
                )));
            }
            Some(collection) => decoder.reproject_to(&collection.crs).map(|()| None).map_err(ClusterError::invalid)?,
            None => {
                let busy = |_| ClusterError::unavailable("this node is busy with two loads: try again, or try another");
                let (turn, mut options) = (LOADS.try_acquire().map_err(busy)?, LoadOptions::default());
                options.replace = put.mode == Mode::Replace;
                options.collection.crs = Some(decoder.crs().cloned().unwrap_or_else(Crs::planar));
                options.collection.replicas = put.replicas;
                (options.collection.indexes, options.collection.time) = (put.indexes.clone(), put.time.clone());
                let mut load = meander_loader::Load::begin(router, &put.collection, options).await?;
                load.set_arrow_types(decoder.types());
                load.set_id_column(decoder.id_column().map(String::from));
                load.add(&Writes::with_fields(decoder.fields()))?;
                Some((load, turn))
            }
        };
        Ok(Self { decoder, load, existing: existing.cloned(), prefix: rand::random(), rows: 0 })
    }

    async fn take(mut self, router: &Router, batch: &RecordBatch, written: &mut Written) -> Result<Self, ClusterError> {
        if batch.num_rows() > BATCH_ROWS {
            return Err(ClusterError::invalid(format!("a batch has over {BATCH_ROWS} rows: send smaller ones")));
        }
        for start in (0..batch.num_rows()).step_by(STEP_ROWS) {
            let step = batch.slice(start, STEP_ROWS.min(batch.num_rows() - start));
            let writes;
            (writes, self) = tokio::task::spawn_blocking(move || (self.convert(&step), self))
                .await
                .map_err(ClusterError::internal)?;
            if let Some((writes, collection)) = writes?.zip(self.existing.as_ref()) {
                *written += router.write_into(collection, &writes).await?;
            }
        }
        Ok(self)
    }

    /// Adds the rows to the load if there is one, and otherwise gives them back as writes.
    fn convert(&mut self, batch: &RecordBatch) -> Result<Option<Writes>, ClusterError> {
        let mut writes = Writes::default();
        let read = self.decoder.read(batch, |row| {
            self.rows += 1;
            let (id, before) =
                (row.id.unwrap_or_else(|| format!("{:016x}-{}", self.prefix, self.rows).into()), writes.len());
            writes.put(id.borrowed(), row.geometry, row.properties)?;
            if writes.len() == before && self.load.is_some() {
                return Err(format!("the id {id} comes more than once").into());
            }
            Ok::<_, Box<dyn std::error::Error>>(())
        });
        read.map_err(ClusterError::invalid)?;
        match &mut self.load {
            Some((load, _)) => Ok(load.add(&writes).map(|()| None)?),
            None => Ok(Some(writes)),
        }
    }
}

pub async fn actions(
    _: Router,
    _: Flight<Empty>,
) -> Result<impl Stream<Item = Result<Flight<ActionType>, ClusterError>>, ClusterError> {
    let actions = [
        ("delete", "Deletes the features that a query finds"),
        ("drop", "Deletes a collection"),
        ("add_index", "Indexes a property, and returns when the index is in use"),
        ("drop_index", "Deletes an index"),
    ];
    Ok(stream::iter(
        actions.map(|(name, what)| Ok(Flight(ActionType { r#type: name.into(), description: what.into() }))),
    ))
}

pub async fn act(router: Router, Flight(action): Flight<Action>) -> Result<Flight<arrow_flight::Result>, ClusterError> {
    let result = match action.r#type.as_str() {
        "delete" => json!({"deleted": delete(&router, &parse(&action.body)?).await?}),
        "drop" => router.drop_collection(&parse::<Named>(&action.body)?.collection).await.map(|()| json!({}))?,
        "add_index" => {
            let NamedIndex { collection, property } = parse(&action.body)?;
            router.start_index(&collection, &property, false).await?;
            json!({"bytes": router.await_index(&collection, &property, |_| {}).await?.bytes})
        }
        "drop_index" => {
            let NamedIndex { collection, property } = parse(&action.body)?;
            router.drop_index(&collection, &property).await.map(|()| json!({}))?
        }
        other => {
            return Err(ClusterError::invalid(format!(
                "there is no action {other:?}; there are delete, drop, add_index and drop_index"
            )));
        }
    };
    Ok(Flight(arrow_flight::Result::new(result.to_string())))
}

async fn delete(router: &Router, search: &Search) -> Result<u64, ClusterError> {
    let query = search.query()?;
    let Some(ids) = search.ids() else { return Ok(router.delete(&query).await?) };
    let mut writes = Writes::default();
    ids.into_iter().for_each(|id: Id<'_>| writes.delete(id));
    Ok(router.write(&search.collection, &writes).await?.deleted)
}
