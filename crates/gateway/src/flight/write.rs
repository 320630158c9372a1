//! `DoPut`, which loads or writes.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::{FlightData, PutResult};
use arrow_schema::Schema;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use meander_catalog::{ClusterError, Collection, Retention};
use meander_formats::ArrowDecoder;
use meander_geometry::Crs;
use meander_loader::{Load, LoadOptions};
use meander_router::{Precondition, Router, Writes, Written};
use meander_rpc::{Inbound, check_role};
use meander_wire::Role;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::command::{Mode, Put, described};
use super::methods::Flight;
use super::read::to_error;
use super::{compression, sql};
use crate::Services;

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
    precondition: Option<Precondition>,
    /// The write that tests a version, which waits until it is known to be the only one.
    held: Option<Writes>,
}

pub async fn put(
    services: Services,
    mut messages: Inbound<Flight<FlightData>>,
) -> Result<Flight<PutResult>, ClusterError> {
    let (role, Flight(first)) =
        (messages.role, messages.next().await?.ok_or_else(|| ClusterError::invalid("the stream is empty"))?);
    let descriptor =
        first.flight_descriptor.clone().ok_or_else(|| ClusterError::invalid("the stream has no descriptor"))?;
    let payloads = decoded(first, messages);
    if let Some(command) = sql::command(&descriptor.cmd) {
        let batches = payloads.try_filter_map(async |own| {
            Ok(if let DecodedPayload::RecordBatch(batch) = own { Some(batch) } else { None })
        });
        return sql::put(&services, role, command, batches).await.map(Flight);
    }
    check_role(role, Role::Write)?;
    write(services.router, described(&descriptor, |collection| Put { collection, ..Put::default() })?, payloads).await
}

type Payloads = BoxStream<'static, Result<DecodedPayload, ClusterError>>;

fn decoded(first: FlightData, messages: Inbound<Flight<FlightData>>) -> Payloads {
    let rest = stream::try_unfold(messages, |mut messages| async move {
        Ok::<_, ClusterError>(messages.next().await?.map(|Flight(data)| (data, messages)))
    });
    let all = stream::iter([Ok(first)]).chain(rest).try_filter(|data| std::future::ready(!data.data_header.is_empty()));
    let all = all.and_then(|data| {
        let checked = tokio::task::spawn_blocking(move || compression::check(&data).map(|()| data));
        async { checked.await.map_err(ClusterError::internal)? }
    });
    let decoder = FlightDataDecoder::new(all.map_err(|error| FlightError::ExternalError(error.into())));
    let unreadable = |_| ClusterError::invalid("a batch contradicts its own description");
    AssertUnwindSafe(decoder)
        .catch_unwind()
        .map(move |data| Ok(data.map_err(unreadable)?.map_err(to_error)?.payload))
        .boxed()
}

async fn write(router: Router, put: Put, mut payloads: Payloads) -> Result<Flight<PutResult>, ClusterError> {
    let (mut sink, mut written) = (None, Written::default());
    while let Some(payload) = payloads.try_next().await? {
        sink = match (payload, sink) {
            (DecodedPayload::Schema(schema), None) => Some(Sink::open(&router, &put, schema).await?),
            (DecodedPayload::RecordBatch(batch), Some(sink)) => Some(sink.take(&router, &batch, &mut written).await?),
            (_, sink) => sink,
        };
    }
    let Sink { load, existing, decoder, precondition, held, rows, .. } =
        sink.ok_or_else(|| ClusterError::invalid("the stream has no schema"))?;
    let mut version = None;
    if let Some(precondition @ Precondition::Version(_)) = precondition {
        let writes = held.filter(|_| rows == 1).unwrap_or_default();
        let mut edited = router.write_if(&put.collection, &writes, precondition).await?;
        (written.replaced, version) = (edited.updated, edited.versions.pop().map(|(_, version)| version));
    } else if let Some((load, _turn)) = load {
        written.inserted = load.finish().await?.features;
    } else if let Some((collection, name)) = existing.zip(decoder.id_column()) {
        meander_loader::remember_id_column(&router, &collection, name).await?;
    }
    let mut counts = json!({"inserted": written.inserted, "replaced": written.replaced});
    version.into_iter().for_each(|version| counts["version"] = version.into());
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
        let precondition = match (&put.if_version, put.if_absent) {
            (None, false) => None,
            (Some(version), false) if existing.is_some() => Some(Precondition::Version(version.clone())),
            (None, true) if existing.is_some() => Some(Precondition::Absent),
            _ => {
                return Err(ClusterError::invalid(
                    "give only one of if_version and if_absent, for a collection that exists",
                ));
            }
        };
        let open = if put.no_geometry { ArrowDecoder::without_geometry } else { ArrowDecoder::new };
        let mut decoder = open(schema, put.id.as_deref()).map_err(ClusterError::invalid)?;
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
            Some(collection) if put.keep_changes.or(put.expire_after).is_some() => {
                return Err(ClusterError::invalid(format!(
                    "{:?} exists: change its retention with the action alter",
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
                let Retention { keep_changes, expire_after } =
                    super::command::retention(put.keep_changes, put.expire_after)?;
                (options.collection.keep_changes, options.collection.expire_after) = (keep_changes, expire_after);
                let mut load = meander_loader::Load::begin(router, &put.collection, options).await?;
                load.set_arrow_types(decoder.types());
                load.set_id_column(decoder.id_column().map(String::from));
                load.add(&Writes::with_fields(decoder.fields()))?;
                Some((load, turn))
            }
        };
        Ok(Self {
            decoder,
            load,
            existing: existing.cloned(),
            prefix: rand::random(),
            rows: 0,
            precondition,
            held: None,
        })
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
                match &self.precondition {
                    None => *written += router.write_into(collection, &writes).await?,
                    Some(Precondition::Version(_)) => self.held = Some(writes),
                    Some(_) => written.inserted += router.insert_into(collection, &writes).await?,
                }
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
