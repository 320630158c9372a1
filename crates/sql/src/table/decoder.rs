//! The features that nodes send, as a table's rows.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryViewBuilder, RecordBatch, RecordBatchOptions,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::SchemaRef;
use meander_catalog::{ClusterError, Collection};
use meander_feature::Records;
use meander_formats::{ArrowEncoder, ArrowShape};
use meander_query::{Projection, Projector};
use meander_router::Batch;
use xxhash_rust::xxh3::xxh3_128;

use super::{Column, Source};
use crate::error::{Result, cluster, internal, invalid};
use crate::geometry::{ewkb, srid};
use crate::types::is_spatial;

pub struct Decoder {
    collection: Arc<Collection>,
    encoder: ArrowEncoder,
    /// Each column, and where it is among the encoder's.
    columns: Vec<(Column, usize)>,
    schema: SchemaRef,
    srid: i32,
    /// What to ask the nodes for.
    pub projection: Projection,
}

pub fn digest(record: &[u8]) -> [u8; 16] {
    xxh3_128(record).to_le_bytes()
}

impl Decoder {
    pub fn new(collection: &Arc<Collection>, columns: &[Column]) -> Result<Self> {
        let has = |source| columns.iter().any(|own| own.source == source);
        let fields = Vec::from_iter((0..collection.fields.len()).filter(|at| has(Source::Field(*at))));
        let properties = Some(fields.iter().map(|at| collection.fields[*at].name.clone()).collect());
        let projection = Projection { properties, omit_geometry: !has(Source::Geometry) };
        let encoder = ArrowEncoder::new(&ArrowShape {
            fields: &collection.fields,
            text_ids: collection.text_ids,
            types: &collection.arrow_types,
            crs: &collection.crs,
            projector: &Projector::new(&projection, &collection.fields).map_err(invalid)?,
            distances: false,
            times_as_text: false,
        });
        let place = |column: &Column| match column.source {
            Source::Id | Source::Digest => 0,
            Source::Field(at) => 1 + fields.partition_point(|own| *own < at),
            Source::Geometry => 1 + fields.len(),
        };
        Ok(Self {
            projection: if has(Source::Digest) { Projection::default() } else { projection },
            columns: columns.iter().map(|own| (own.clone(), place(own))).collect(),
            schema: super::schema(columns),
            srid: srid::of(&collection.crs),
            collection: collection.clone(),
            encoder,
        })
    }

    pub fn decode(&mut self, batch: &Batch) -> Result<RecordBatch> {
        let (planned, found) = (&self.collection, batch.collection());
        if (planned.id, planned.altered) != (found.id, found.altered) || planned.crs != found.crs {
            return Err(cluster(ClusterError::conflict(format!(
                "{:?} was altered while it was being read",
                planned.name
            ))));
        }
        let encoded = self
            .encoder
            .encode(batch.segments().clone(), &[])
            .map_err(|error| cluster(ClusterError::conflict(error)))?;
        let convert = |(column, place): &(Column, usize)| {
            let array: ArrayRef = match column.source {
                Source::Digest => {
                    let digests =
                        Records(batch.records().map_err(cluster)?).map(|record| record.map(|own| digest(own.bytes())));
                    Arc::new(BinaryArray::from_iter_values(
                        digests.collect::<std::result::Result<Vec<_>, _>>().map_err(internal)?,
                    ))
                }
                Source::Geometry => geometries(encoded.column(*place), |wkb, out| {
                    out.extend_from_slice(wkb);
                    out.extend_from_slice(&self.srid.to_le_bytes());
                    Ok(())
                })?,
                _ if is_spatial(column.arrow()) => {
                    geometries(encoded.column(*place), |ewkb, out| ewkb::from_bytes(ewkb, 0).map(|own| *out = own))?
                }
                _ => encoded.column(*place).clone(),
            };
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            cast_with_options(&array, column.arrow(), &strict)
                .map_err(|error| invalid(format!("column {:?}: {error}", column.name)))
        };
        let (columns, rows) = (self.columns.iter().map(convert).collect::<Result<_>>()?, Some(encoded.num_rows()));
        Ok(RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns,
            &RecordBatchOptions::new().with_row_count(rows),
        )?)
    }
}

fn geometries(stored: &ArrayRef, convert: impl Fn(&[u8], &mut Vec<u8>) -> Result<()>) -> Result<ArrayRef> {
    let stored =
        stored.as_binary_opt::<i32>().ok_or_else(|| internal("a column of geometry is not stored as bytes"))?;
    let bytes = (stored.values().len() + size_of::<i32>() * stored.len()).clamp(1, i32::MAX as usize);
    let (mut builder, mut value) =
        (BinaryViewBuilder::with_capacity(stored.len()).with_fixed_block_size(bytes as u32), Vec::new());
    for own in stored {
        value.clear();
        builder.append_option(own.map(|own| convert(own, &mut value)).transpose()?.map(|()| &value));
    }
    Ok(Arc::new(builder.finish()))
}
