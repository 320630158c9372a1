//! A statement's rows as the interfaces give them: as gRPC messages, as plain Arrow, as JSON and as PostgreSQL's text.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryArray, RecordBatch, RecordBatchOptions, StringArray};
pub use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use meander_catalog::{ClusterError, Collection};
use meander_crs::Reprojection;
use meander_geometry::Crs;
use meander_wire::v1::{SqlColumn, SqlGeometry, SqlRow, SqlValue, sql_value};
use serde_json::json;

use crate::error::to_cluster_error;
use crate::geometry::{Geom, ewkb, print, srid};
pub use crate::types::number::float as float_text;
pub use crate::types::text::list_item;
use crate::types::{self, BOX2D, JSON, is_spatial, value};

type Result<T> = std::result::Result<T, ClusterError>;

pub fn columns(schema: &Schema) -> Vec<SqlColumn> {
    schema
        .fields()
        .iter()
        .map(|own| SqlColumn { name: own.name().clone(), r#type: types::name(own.data_type()) })
        .collect()
}

fn geom(array: &ArrayRef, row: usize) -> Option<Geom<'_>> {
    (is_spatial(array.data_type()) && !value::is_null(array, row)).then(|| Geom::read(value::bytes(array, row)))
}

pub fn row(batch: &RecordBatch, row: usize) -> Result<SqlRow> {
    let cell = |array| match geom(array, row) {
        Some(Geom { wkb, srid }) => {
            Ok(SqlValue { value: Some(sql_value::Value::Geometry(SqlGeometry { wkb: wkb.to_vec().into(), srid })) })
        }
        None => value::to_value(array, row).map(SqlValue::from).map_err(|error| to_cluster_error(&error)),
    };
    Ok(SqlRow { values: batch.columns().iter().map(cell).collect::<Result<_>>()? })
}

/// As PostgreSQL prints a value that is not null, except that a boolean is spelt out.
pub fn text(array: &ArrayRef, row: usize) -> Result<String> {
    types::text::to_text(array, row).map(Option::unwrap_or_default).map_err(|error| to_cluster_error(&error))
}

/// Appends a geometry or a geography that is not null.
#[inline]
pub fn write_ewkb(array: &ArrayRef, row: usize, out: &mut Vec<u8>) -> Result<()> {
    let geom = Geom::read(value::bytes(array, row));
    if !ewkb::write_flat(geom, out) {
        out.extend(ewkb::to_bytes(geom, ewkb::EXTENDED).map_err(|error| to_cluster_error(&error))?);
    }
    Ok(())
}

/// Each row of a batch in Arrow's usual types, as a statement's parameters.
pub fn parameters(batch: &RecordBatch) -> Result<Vec<Vec<SqlValue>>> {
    let usual = |array: &ArrayRef| match array.data_type() {
        DataType::Dictionary(_, values) if !matches!(**values, DataType::Utf8 | DataType::LargeUtf8) => {
            cast(array, values)
        }
        DataType::BinaryView | DataType::LargeBinary | DataType::FixedSizeBinary(_) => cast(array, &DataType::Binary),
        DataType::Dictionary(..) | DataType::LargeUtf8 => cast(array, &DataType::Utf8),
        _ => Ok(array.clone()),
    };
    let columns =
        batch.columns().iter().map(usual).collect::<std::result::Result<Vec<_>, _>>().map_err(ClusterError::invalid)?;
    let value = |array, row| value::to_value(array, row).map(SqlValue::from).map_err(|error| to_cluster_error(&error));
    (0..batch.num_rows()).map(|row| columns.iter().map(|array| value(array, row)).collect()).collect()
}

/// Prints rows as JSON arrays. A geometry is GeoJSON, in the given CRS if it can be put into that.
pub struct Json {
    crs: Option<Crs>,
    reprojections: HashMap<i32, Option<Reprojection>>,
}

impl Json {
    pub fn new(crs: Option<Crs>) -> Self {
        Self { crs, reprojections: HashMap::new() }
    }

    pub fn row(&mut self, batch: &RecordBatch, row: usize) -> Result<String> {
        let cell = |array| {
            let Some(geom) = geom(array, row) else { return types::json::to_json(array, row) };
            let to = self.crs.as_ref().filter(|crs| srid::of(crs) != geom.srid);
            let reprojection = self
                .reprojections
                .entry(geom.srid)
                .or_insert_with(|| Reprojection::new(&srid::to_crs(geom.srid).ok()?, to?).ok());
            let image = reprojection.as_ref().map(|own| srid::transform(geom, own, 0)).transpose()?;
            print::geojson(image.as_deref().map_or(geom, Geom::read), print::WKT_DIGITS, None, false)
        };
        let cells = batch.columns().iter().map(cell).collect::<crate::error::Result<Vec<_>>>();
        Ok(format!("[{}]", cells.map_err(|error| to_cluster_error(&error))?.join(",")))
    }
}

/// The schema in Arrow's usual types. Geometry is GeoArrow's WKB, with the CRS of its column's first value in `sample`.
pub fn plain_schema(schema: &Schema, sample: &[RecordBatch]) -> SchemaRef {
    let field = |(at, field): (usize, &Arc<Field>)| {
        let extension = |name: &str, metadata: String| {
            HashMap::from([("ARROW:extension:name".into(), name.into()), ("ARROW:extension:metadata".into(), metadata)])
        };
        let (data_type, metadata) = match field.data_type() {
            spatial if is_spatial(spatial) => {
                let first =
                    sample.iter().find_map(|batch| (0..batch.num_rows()).find_map(|row| geom(batch.column(at), row)));
                let crs = first
                    .filter(|own| own.srid != 0)
                    .map(|own| json!({"crs": format!("EPSG:{}", own.srid), "crs_type": "authority_code"}));
                (DataType::Binary, extension("geoarrow.wkb", crs.unwrap_or(json!({})).to_string()))
            }
            &JSON => (DataType::Utf8, extension("arrow.json", String::new())),
            &BOX2D | DataType::Utf8View | DataType::Null => (DataType::Utf8, HashMap::new()),
            DataType::UInt64 => (DataType::Int64, HashMap::new()),
            nested if has_own_type(nested) => (DataType::Utf8, extension("arrow.json", String::new())),
            other => (other.clone(), HashMap::new()),
        };
        Field::new(field.name(), data_type, true).with_metadata(metadata)
    };
    Schema::new(Vec::from_iter(schema.fields().iter().enumerate().map(field))).into()
}

/// Whether its bytes, or those of a member, mean nothing outside this crate.
fn has_own_type(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) => has_own_type(item.data_type()),
        DataType::Struct(members) => members.iter().any(|own| has_own_type(own.data_type())),
        other => is_spatial(other) || *other == BOX2D,
    }
}

/// `schema` is from [`plain_schema`].
pub fn plain(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let column = |(array, field): (&ArrayRef, &Arc<Field>)| -> crate::error::Result<ArrayRef> {
        let rows = 0..batch.num_rows();
        Ok(match array.data_type() {
            spatial if is_spatial(spatial) => {
                Arc::new(BinaryArray::from_iter(rows.map(|row| geom(array, row).map(|own| own.wkb))))
            }
            &BOX2D => Arc::new(
                rows.map(|row| types::text::to_text(array, row)).collect::<crate::error::Result<StringArray>>()?,
            ),
            nested if has_own_type(nested) => {
                let texts =
                    rows.map(|row| (!value::is_null(array, row)).then(|| types::json::to_json(array, row)).transpose());
                Arc::new(texts.collect::<crate::error::Result<StringArray>>()?)
            }
            _ => cast(array, field.data_type())?,
        })
    };
    let columns = batch.columns().iter().zip(schema.fields()).map(column).collect::<crate::error::Result<_>>();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), columns.map_err(|error| to_cluster_error(&error))?, &options)
        .map_err(ClusterError::internal)
}

/// A collection's columns, in Arrow's usual types.
pub fn table_schema(collection: &Collection) -> Result<SchemaRef> {
    let columns = crate::table::columns(collection).map_err(|error| to_cluster_error(&error))?;
    Ok(plain_schema(&crate::table::schema(&columns), &[]))
}
