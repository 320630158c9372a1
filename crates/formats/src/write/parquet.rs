//! GeoParquet 1.1: WKB, the CRS, and a box for each feature so that readers can skip row groups.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, BooleanBuilder, Float64Builder, Int64Builder, StringBuilder};
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, Int64Array, NullArray, RecordBatch, StructArray};
use arrow_schema::{DataType, Field, Fields, Schema};
use meander_space::{Crs, FieldType, Value, wkb};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;
use serde_json::json;

use super::spool::{Clock, Column, Row, Spool, as_float, as_text};
use crate::error::{Error, Result};
use crate::table::Notes;
use crate::{crs, time};

const BATCH_ROWS: usize = 2048;
const BATCH_BYTES: usize = 4 << 20;
/// Small enough that a window skips most of a file.
const GROUP_ROWS: usize = 32 << 10;
const GROUP_BYTES: usize = 64 << 20;
const EDGES: [&str; 4] = ["xmin", "ymin", "xmax", "ymax"];

enum Cells {
    Null(usize),
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Text(StringBuilder),
    Bytes(BinaryBuilder),
    /// Dates or times, counted in units of so many nanoseconds.
    Counted(Int64Builder, i128),
}

fn is_text(column: &Column) -> bool {
    matches!(column.field_type, FieldType::Text | FieldType::Json) || column.clock == Clock::Text
}

impl Cells {
    fn new(column: &Column) -> Self {
        match column.field_type {
            _ if is_text(column) => Self::Text(StringBuilder::new()),
            FieldType::Null => Self::Null(0),
            FieldType::Boolean => Self::Boolean(BooleanBuilder::new()),
            FieldType::Integer | FieldType::LargeInteger => Self::Integer(Int64Builder::new()),
            FieldType::Float => Self::Float(Float64Builder::new()),
            FieldType::Bytes => Self::Bytes(BinaryBuilder::new()),
            FieldType::Date => Self::Counted(Int64Builder::new(), time::NANOS_IN_DAY),
            _ if matches!(column.clock, Clock::Counted { needs_nanos: true, .. }) => {
                Self::Counted(Int64Builder::new(), 1)
            }
            _ => Self::Counted(Int64Builder::new(), 1000),
        }
    }

    /// Returns about how many bytes that took.
    fn push(&mut self, value: &Value<'_>, column: &Column, scratch: &mut Vec<u8>) -> usize {
        match (self, value) {
            (Self::Null(count), _) => *count += 1,
            (Self::Boolean(cells), Value::Boolean(flag)) => cells.append_value(*flag),
            (Self::Boolean(cells), _) => cells.append_null(),
            (Self::Integer(cells), Value::Integer(number)) => cells.append_value(*number),
            (Self::Integer(cells), _) => cells.append_null(),
            (Self::Float(cells), _) => cells.append_option(as_float(value)),
            (Self::Bytes(cells), Value::Bytes(bytes)) => {
                cells.append_value(bytes);
                return bytes.len();
            }
            (Self::Bytes(cells), _) => cells.append_null(),
            (Self::Text(cells), _) => {
                let text = as_text(value, column.field_type, scratch);
                cells.append_option(text);
                return text.map_or(0, str::len);
            }
            (Self::Counted(cells, unit), _) => {
                let count =
                    as_text(value, column.field_type, scratch).and_then(|text| time::count(text, &mut String::new()));
                cells.append_option(count.map(|(nanos, _)| (nanos / *unit) as i64));
            }
        }
        8
    }

    fn take(&mut self, column: &Column) -> ArrayRef {
        match self {
            Self::Null(count) => Arc::new(NullArray::new(std::mem::take(count))),
            Self::Boolean(cells) => Arc::new(cells.finish()),
            Self::Integer(cells) => Arc::new(cells.finish()),
            Self::Float(cells) => Arc::new(cells.finish()),
            Self::Text(cells) => Arc::new(cells.finish()),
            Self::Bytes(cells) => Arc::new(cells.finish()),
            Self::Counted(cells, unit) => times(cells.finish(), column, *unit == 1),
        }
    }
}

fn times(counts: Int64Array, column: &Column, in_nanos: bool) -> ArrayRef {
    let zone = matches!(column.clock, Clock::Counted { utc: true, .. }).then_some("UTC");
    match (column.field_type, in_nanos) {
        (FieldType::Date, _) => Arc::new(counts.unary::<_, Date32Type>(|days| days as i32)),
        (FieldType::Time, true) => Arc::new(counts.reinterpret_cast::<Time64NanosecondType>()),
        (FieldType::Time, false) => Arc::new(counts.reinterpret_cast::<Time64MicrosecondType>()),
        (_, true) => Arc::new(counts.reinterpret_cast::<TimestampNanosecondType>().with_timezone_opt(zone)),
        (_, false) => Arc::new(counts.reinterpret_cast::<TimestampMicrosecondType>().with_timezone_opt(zone)),
    }
}

/// The rows that are not yet written.
struct Batch {
    columns: Vec<(Column, Cells)>,
    geometries: BinaryBuilder,
    edges: [Float64Builder; 4],
    rows: usize,
    bytes: usize,
    scratch: Vec<u8>,
}

impl Batch {
    fn push(&mut self, row: &Row<'_>) -> Result<()> {
        for ((column, cells), value) in self.columns.iter_mut().zip(row.values) {
            self.bytes += cells.push(value, column, &mut self.scratch);
        }
        self.geometries.append_option(Some(row.geometry).filter(|geometry| !geometry.is_empty()));
        let bounds = wkb::bounds(row.geometry)?;
        for (edges, edge) in self.edges.iter_mut().zip(bounds.to_array()) {
            edges.append_option((!bounds.is_empty()).then_some(edge));
        }
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + row.geometry.len());
        Ok(())
    }

    fn take(&mut self) -> Result<Vec<ArrayRef>> {
        (self.rows, self.bytes) = (0, 0);
        let edges = self.edges.each_mut().map(|edges| Arc::new(edges.finish()) as ArrayRef);
        let (fields, nulls) = (
            Fields::from_iter(EDGES.map(|edge| Field::new(edge, DataType::Float64, false))),
            edges[0].nulls().cloned(),
        );
        let boxes = StructArray::try_new(fields, edges.into(), nulls).map_err(Error::new)?;
        let values = self.columns.iter_mut().map(|(column, cells)| cells.take(column));
        Ok(values.chain([Arc::new(self.geometries.finish()) as ArrayRef, Arc::new(boxes)]).collect())
    }
}

fn geo_metadata(spool: &Spool, crs: &Crs, [geometry, bbox]: &[String; 2], notices: &mut Vec<String>) -> String {
    let shapes = &spool.shapes;
    let types = shapes.kinds.iter().map(|(kind, has_z)| format!("{}{}", kind.name(), if *has_z { " Z" } else { "" }));
    // Version 1.1 has no name for a type with M, and an empty list means any type.
    let types: Vec<_> = types.filter(|_| !shapes.has_m).collect();
    let covering: serde_json::Map<_, _> = EDGES.iter().map(|edge| ((*edge).into(), json!([bbox, edge]))).collect();
    let projjson = crs::to_projjson(crs);
    if projjson.is_none() && *crs != Crs::planar() {
        notices.push(format!("{crs} cannot be written as PROJJSON, so other programs will find no CRS in the file."));
    }
    let mut column =
        json!({"encoding": "WKB", "geometry_types": types, "crs": projjson, "covering": {"bbox": covering}});
    if !shapes.bounds.is_empty() {
        column["bbox"] = json!(shapes.bounds.to_array());
    }
    json!({"version": "1.1.0", "primary_column": geometry, "columns": {geometry: column}}).to_string()
}

pub fn write(mut spool: Spool, crs: &Crs, out: impl Write + Send, notices: &mut Vec<String>) -> Result<()> {
    let columns = spool.columns().into_iter().map(|column| (Cells::new(&column), column));
    let columns = columns.map(|(cells, column)| (column, cells)).collect();
    let (geometries, edges, scratch) = Default::default();
    let mut batch = Batch { columns, geometries, edges, rows: 0, bytes: 0, scratch };
    let added = ["geometry", "bbox"].map(|name| spool.unused_name(name));
    let geo = geo_metadata(&spool, crs, &added, notices);
    let metadata = [("geo", geo), (Notes::KEY, spool.notes(crs, is_text))].map(|(key, value)| (key.to_owned(), value));

    let empty = batch.take()?;
    let names = batch.columns.iter().map(|(column, _)| (&column.name, column.field_type == FieldType::Json));
    let fields = names.chain(added.iter().map(|name| (name, false))).zip(&empty).map(|((name, is_json), array)| {
        let extension = [("ARROW:extension:name", "arrow.json"), ("ARROW:extension:metadata", "")];
        let extension = extension.into_iter().filter(|_| is_json).map(|(key, value)| (key.into(), value.into()));
        Field::new(name, array.data_type().clone(), true).with_metadata(extension.collect::<HashMap<_, _>>())
    });
    let schema = Arc::new(Schema::new(fields.collect::<Fields>()));
    let geometry = ColumnPath::new(vec![added[0].clone()]);
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_max_row_group_row_count(Some(GROUP_ROWS))
        .set_column_dictionary_enabled(geometry.clone(), false)
        .set_column_statistics_enabled(geometry, EnabledStatistics::None)
        .set_key_value_metadata(Some(metadata.map(|(key, value)| KeyValue::new(key, value)).into()));
    let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(out, schema.clone(), options).map_err(Error::new)?;

    let mut pass_on = |batch: &mut Batch| {
        writer.write(&RecordBatch::try_new(schema.clone(), batch.take()?).map_err(Error::new)?).map_err(Error::new)?;
        if writer.in_progress_size() >= GROUP_BYTES { writer.flush().map_err(Error::new) } else { Ok(()) }
    };
    spool.each(|row| {
        batch.push(&row)?;
        if batch.rows == BATCH_ROWS || batch.bytes >= BATCH_BYTES { pass_on(&mut batch) } else { Ok(()) }
    })?;
    pass_on(&mut batch)?;
    writer.close().map(drop).map_err(Error::new)
}
