//! GeoParquet, in WKB or native encoding, and plain Parquet with a geometry column, coordinate columns or neither.
//!
//! One thread decodes batches while the caller's takes their rows.

mod schema;

use std::cell::OnceCell;
use std::io::{BufReader, Read};
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use bytes::Bytes;
use meander_feature::{FieldType, Value};
use meander_geometry::Crs;
use meander_geometry::wkb::Kind;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::LogicalType;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length};
use serde_json::Value as Json;

use super::arrow::cells::{self, Cells};
use super::arrow::geometry::Geometries;
use super::arrow::times::{Context, Packed};
use super::column_names::{self, Content, Located};
use super::files::blob::{Blob, Section};
use super::no_geometry;
use super::options::ReadOptions;
use super::pipeline::prescan::Prescan;
use super::pipeline::rows::{Parsed, Rows, recycle};
use super::reader::{Reader, Source};
use super::source::{CrsClaim, SourceInfo};
use super::text::geometry::GeometryText;
use super::text::points::Conventions;
use crate::error::{Error, Result, contained, quoted};
use crate::table::{self, Notes};
use crate::time::Ending;

/// About how many bytes a batch takes once it is decoded.
const BATCH_BYTES: i64 = 2 << 20;

struct Column {
    index: usize,
    name: String,
    /// What its strings stand for.
    meaning: FieldType,
    declared: FieldType,
    packed: Vec<Packed>,
    ending: Option<Ending>,
}

struct Parquet {
    table: Table,
    /// What the header and the flags say of the coordinates, and what a prescan made of that.
    conventions: Conventions,
    settled: OnceCell<Conventions>,
}

/// What the thread that decodes needs.
struct Table {
    blob: Blob,
    rows: u64,
    located: Located,
    native: Option<Kind>,
    id: Option<Column>,
    properties: Vec<Column>,
}

struct Batch {
    rows: usize,
    geometries: Geometries,
    id: Cells,
    properties: Vec<Cells>,
    /// The names of the columns that had an infinite date.
    infinite: Vec<String>,
}

fn footer(blob: &Blob) -> Result<ParquetMetaData> {
    contained(|| ParquetMetaDataReader::new().parse_and_finish(&blob.open()?).map_err(Error::damaged))
}

fn builder(blob: &Blob, footer: ParquetMetaData) -> Result<ParquetRecordBatchReaderBuilder<Section>> {
    contained(|| {
        let footer = Arc::new(schema::with_packed_as_bytes(footer).map_err(Error::damaged)?);
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let metadata = ArrowReaderMetadata::try_new(footer, options).map_err(Error::damaged)?;
        Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(blob.open()?, metadata))
    })
}

/// Each column's first values, where its type is one that could hold coordinates.
fn first_values(blob: &Blob, footer: ParquetMetaData) -> Result<Vec<Vec<Value<'static>>>> {
    const ROWS: usize = 100;
    let file = builder(blob, footer)?.with_batch_size(ROWS).with_limit(ROWS);
    contained(|| {
        let batch = file.build().map_err(Error::damaged)?.next().transpose().map_err(Error::damaged)?;
        let values = |array: &ArrayRef| {
            let meaning = if *array.data_type() == DataType::Utf8 { FieldType::Text } else { FieldType::Bytes };
            let cells = Cells::new(array, meaning).unwrap_or(Cells::Null);
            (0..array.len()).map(|row| cells.value(row).into_owned()).collect()
        };
        Ok(batch.iter().flat_map(RecordBatch::columns).map(values).collect())
    })
}

pub fn open(blob: Blob, options: &ReadOptions, notices: &mut Vec<String>) -> Result<Source> {
    let footer = footer(&blob)?;
    let file = builder(&blob, footer.clone())?;
    let (metadata, fields) = (footer.file_metadata(), file.schema().fields());
    let entry = |key: &str| metadata.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref();
    let geo: Json = entry("geo").map_or(Ok(Json::Null), serde_json::from_str).map_err(Error::damaged)?;
    let notes: Notes = entry(Notes::KEY).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    let names = table::distinct_names(fields.iter().map(|field| field.name().clone()));
    let types = metadata.schema_descr().root_schema().get_fields();
    let logical = |index: usize| types.get(index)?.get_basic_info().logical_type_ref();

    let is_spatial =
        |index: &usize| matches!(logical(*index), Some(LogicalType::Geometry { .. } | LogicalType::Geography { .. }));
    let primary = geo["primary_column"].as_str().and_then(|name| column_names::position(&names, name));
    let marked = primary.or_else(|| (0..names.len()).find(is_spatial));
    let is_plainly_named = |index: usize| column_names::is_plainly_geometry(&names[index]);
    let content = |index: usize| match fields[index].data_type() {
        _ if schema::is_all_null(&footer, index) => Content::Nothing,
        DataType::Utf8 if is_plainly_named(index) => Content::Geometry,
        DataType::Binary => Content::Geometry,
        _ => Content::Other,
    };
    let binary: Vec<_> = (0..names.len()).filter(|index| *fields[*index].data_type() == DataType::Binary).collect();
    let unasked = options.xy.is_none() && options.geometry_column.is_none();
    let named = (options.no_geometry.then_some(Located::Nowhere))
        .or(marked.filter(|_| unasked).map(Located::Geometry))
        .or_else(|| column_names::locate(&names, options, content));
    let located = match named {
        Some(located) => located,
        None => {
            let sample = first_values(&blob, footer.clone())?;
            // Bytes that are plainly something else, such as a photo, are a property.
            let may_be_wkb = |index: &usize| {
                let mut values =
                    sample.get(*index).into_iter().flatten().filter(|value| **value != Value::Null).peekable();
                values.peek().is_none() || values.any(no_geometry::is_geometry)
            };
            match binary[..] {
                [only] if unasked && may_be_wkb(&only) => Located::Geometry(only),
                _ => no_geometry::accept(&names, &sample, options)?,
            }
        }
    };

    let conventions = Conventions::new(located, &names, options);
    let may_hold_pairs = |index: usize| *fields[index].data_type() == DataType::Utf8 && !is_plainly_named(index);
    let untyped = conventions.is_reversed() || matches!(located, Located::Geometry(index) if may_hold_pairs(index));
    let mut about = SourceInfo { claim: located.claim(&names), untyped, ..SourceInfo::new(&blob, "row") };
    let mut described = &Json::Null;
    if let Located::Geometry(index) = located {
        described = &geo["columns"][&names[index]];
        let noted = notes.crs.filter(|_| primary == Some(index));
        about.claim =
            noted.or_else(|| stated_crs(described, logical(index), entry)).map_or(CrsClaim::Nothing, CrsClaim::Stated);
        if described["edges"] == "spherical" || matches!(logical(index), Some(LogicalType::Geography { .. })) {
            notices.push(format!("{}: its edges are great circles; they are taken as straight lines.", blob.name));
        }
    }
    let encoding = described["encoding"].as_str().unwrap_or_default();
    let native = Kind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(encoding));
    let covering = described["covering"]["bbox"]["xmin"][0].as_str();

    let column = |index: usize| {
        let meaning = match (notes.types.get(&names[index]), logical(index), fields[index].data_type()) {
            (Some(noted), ..) => *noted,
            (_, Some(LogicalType::Json), _) => FieldType::Json,
            (_, Some(LogicalType::Uuid), _) | (_, _, DataType::Utf8) => FieldType::Text,
            _ => FieldType::Bytes,
        };
        let packed = types.get(index).map(|column| schema::packed_leaves(column)).unwrap_or_default();
        let declared = match (fields[index].data_type(), packed.first()) {
            (DataType::FixedSizeBinary(_), Some(packed)) => packed.field_type(),
            (data_type, _) => cells::declared(data_type, meaning),
        };
        let ending = notes.endings.get(&names[index]).cloned();
        Column { index, name: names[index].clone(), meaning, declared, packed, ending }
    };
    let id = table::find_added(table::ID, names.iter().map(String::as_str));
    let is_property = |index: &usize| !located.uses(*index) && id != Some(*index) && covering != Some(&names[*index]);
    let properties = (0..names.len()).filter(is_property).map(column).collect();
    about.id_column = id.map(|id| names[id].clone());
    let rows = metadata.num_rows().max(0) as u64;
    let (id, settled) = (id.map(column), OnceCell::new());
    let table = Table { blob, rows, located, native, id, properties };
    Ok(Source { about, reader: Box::new(Parquet { table, conventions, settled }) })
}

/// Both GeoParquet and Parquet's own geometry types mean lon/lat when they leave the CRS out.
fn stated_crs<'a>(
    described: &Json,
    logical: Option<&LogicalType>,
    entry: impl Fn(&str) -> Option<&'a str>,
) -> Option<Crs> {
    let text = match (described.get("crs"), logical) {
        (Some(Json::String(text)), _) => Some(text.clone()),
        (Some(other), _) => Some(other.to_string()),
        (None, _) if described.is_object() => None,
        (None, Some(LogicalType::Geometry(geometry))) => geometry.crs.clone(),
        (None, Some(LogicalType::Geography(geography))) => geography.crs.clone(),
        (None, _) => return None,
    };
    let Some(text) = text else { return Some(Crs::wgs84()) };
    meander_crs::from_text(text.strip_prefix("projjson:").and_then(entry).unwrap_or(&text))
}

impl Table {
    fn convert(&self, batch: &RecordBatch, with_properties: bool) -> Result<Batch> {
        let geometries = match self.located {
            Located::Geometry(index) => Geometries::new(batch.column(index), self.native)?,
            Located::Xy { x, y, .. } => Geometries::pair(batch.column(x), batch.column(y))?,
            Located::Nowhere => Geometries::Missing,
        };
        let mut infinite = Vec::new();
        let mut cells = |column: &Column| {
            let subject = || format!("{} column {}", self.blob.name, quoted(&column.name));
            let mut context = Context { packed: &column.packed, ending: column.ending.as_ref(), clamped: false };
            let cells = Cells::within(batch.column(column.index), column.meaning, &mut context);
            infinite.extend(context.clamped.then(|| quoted(&column.name)));
            cells.map_err(|error| error.about(subject()))
        };
        let properties = self.properties.iter().filter(|_| with_properties).map(&mut cells).collect::<Result<_>>()?;
        let id = self.id.as_ref().map_or(Ok(Cells::Null), cells)?;
        Ok(Batch { rows: batch.num_rows(), geometries, id, properties, infinite })
    }

    /// Visits each batch with the number of rows before it.
    fn each(&self, with_properties: bool, mut visit: impl FnMut(u64, &Batch) -> Result<()>) -> Result<()> {
        let file = builder(&self.blob, footer(&self.blob)?)?;
        let row_bytes =
            file.metadata().row_groups().iter().map(|group| group.total_byte_size() / group.num_rows().max(1));
        let batch_rows = (BATCH_BYTES / row_bytes.max().unwrap_or(1).max(1)).clamp(1, 8192) as usize;
        let (sender, receiver) = sync_channel(2);
        std::thread::scope(|scope| {
            let decode = move || {
                let decoded = contained(|| {
                    for batch in file.with_batch_size(batch_rows).build().map_err(Error::damaged)? {
                        if sender.send(Ok(self.convert(&batch.map_err(Error::damaged)?, with_properties)?)).is_err() {
                            break;
                        }
                    }
                    Ok(())
                });
                if let Err(error) = decoded {
                    _ = sender.send(Err(error));
                }
            };
            std::thread::Builder::new().name("parquet".into()).spawn_scoped(scope, decode)?;
            let mut before = 0;
            for batch in receiver {
                let batch = batch?;
                visit(before, &batch)?;
                before += batch.rows as u64;
            }
            let short = || Error::damaged(format!("it holds {before} of its {} rows", self.rows));
            if before < self.rows { Err(short()) } else { Ok(()) }
        })
    }
}

impl Reader for Parquet {
    fn prescan(&self, prescan: &mut Prescan<'_>) -> Result<()> {
        let mut look = |conventions: &Conventions| {
            let mut maker = GeometryText::new(conventions.clone());
            prescan.restart();
            let looked = self.table.each(false, |before, batch| {
                prescan.advance(before, self.table.rows);
                for row in 0..batch.rows {
                    _ = batch.geometries.get(row, &mut maker).map(|geometry| prescan.see(geometry));
                }
                Ok(())
            });
            looked.map(|()| maker.points.settled())
        };
        let (settled, notices) = look(&self.conventions)?;
        if settled != self.conventions {
            look(&settled)?;
        }
        prescan.notices(notices);
        _ = self.settled.set(settled);
        Ok(())
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let positions = rows.table(self.table.properties.iter().map(|column| (&*column.name, column.declared)))?;
        let conventions = self.settled.get().unwrap_or(&self.conventions);
        let (mut maker, mut spare) = (GeometryText::new(conventions.clone()), Vec::new());
        self.table.each(true, |before, batch| {
            rows.advance(before, self.table.rows);
            for column in &batch.infinite {
                rows.notice(format!("in column {column}, infinite dates become 9999-12-31 and 0001-01-01."));
            }
            let mut properties: Vec<(u32, Value<'_>)> = recycle(std::mem::take(&mut spare));
            for row in 0..batch.rows {
                properties.clear();
                properties.extend(positions.iter().zip(&batch.properties).map(|(at, cells)| (*at, cells.value(row))));
                let (number, id) = (before + row as u64 + 1, batch.id.value(row));
                let parsed = Parsed { number, id, geometry: &[], properties: &mut properties, text: None };
                match batch.geometries.get(row, &mut maker) {
                    Ok(geometry) => rows.push(Parsed { geometry, ..parsed })?,
                    Err(reason) => rows.reject_parsed(&parsed, reason)?,
                }
            }
            spare = recycle(properties);
            Ok(())
        })
    }
}

impl Length for Section {
    fn len(&self) -> u64 {
        self.size
    }
}

impl ChunkReader for Section {
    type T = BufReader<Self>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let mut section = self.clone();
        section.position = start;
        Ok(BufReader::new(section))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        if start.saturating_add(length as u64) > self.size {
            return Err(ParquetError::EOF("a page runs past the end of the file".into()));
        }
        let mut bytes = vec![0; length];
        self.get_read(start)?.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}
