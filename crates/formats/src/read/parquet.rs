//! GeoParquet, in WKB or native encoding, and plain Parquet with a geometry column or a pair of coordinate columns.
//!
//! One thread decodes batches while the caller's takes their rows.

use std::io::{BufReader, Read};
use std::sync::mpsc::sync_channel;

use arrow_array::RecordBatch;
use arrow_schema::DataType;
use bytes::Bytes;
use meander_space::wkb::Kind;
use meander_space::{Crs, FieldType, Value};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::LogicalType;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use serde_json::Value as Json;

use super::arrow::cells::{self, Cells};
use super::arrow::geometry::Geometries;
use super::blob::{Blob, Section};
use super::geometry_text::GeometryText;
use super::names::{self, Located};
use super::rows::{Parsed, Rows, recycle};
use super::{About, Claim, ReadOptions, Reader, Source, Survey};
use crate::crs;
use crate::error::{Error, Result, contained, quoted};
use crate::table::{self, Notes};

/// About how many bytes a batch takes once it is decoded.
const BATCH_BYTES: i64 = 2 << 20;

struct Column {
    index: usize,
    name: String,
    /// What its strings stand for.
    meaning: FieldType,
    declared: FieldType,
}

struct Parquet {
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
}

fn builder(blob: &Blob) -> Result<ParquetRecordBatchReaderBuilder<Section>> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    contained(|| ParquetRecordBatchReaderBuilder::try_new_with_options(blob.open()?, options).map_err(Error::damaged))
}

pub fn open(blob: Blob, options: &ReadOptions, notices: &mut Vec<String>) -> Result<Source> {
    let file = builder(&blob)?;
    let (metadata, fields) = (file.metadata().file_metadata(), file.schema().fields());
    let entry = |key: &str| metadata.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref();
    let geo: Json = entry("geo").map_or(Ok(Json::Null), serde_json::from_str).map_err(Error::damaged)?;
    let notes: Notes = entry(Notes::KEY).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    let names = table::distinct_names(fields.iter().map(|field| field.name().clone()));
    let schema = file.parquet_schema().root_schema().get_fields();
    let logical = |index: usize| schema.get(index)?.get_basic_info().logical_type_ref();

    let is_spatial =
        |index: &usize| matches!(logical(*index), Some(LogicalType::Geometry { .. } | LogicalType::Geography { .. }));
    let primary = geo["primary_column"].as_str().and_then(|name| names::position(&names, name));
    let marked = primary.or_else(|| (0..names.len()).find(is_spatial));
    let could_hold = |index: usize| match fields[index].data_type() {
        DataType::Utf8 => ["wkt", "geom"].iter().any(|word| names[index].to_lowercase().contains(word)),
        other => *other == DataType::Binary,
    };
    let binary: Vec<_> = (0..names.len()).filter(|index| *fields[*index].data_type() == DataType::Binary).collect();
    let unasked = options.xy.is_none() && options.geometry_column.is_none();
    let located = (marked.filter(|_| unasked).map(Located::Geometry))
        .or_else(|| names::locate(&names, options, could_hold))
        .or_else(|| (unasked && binary.len() == 1).then(|| Located::Geometry(binary[0])))
        .ok_or_else(|| names::not_located(&names, options))?;

    let mut about = About { claim: located.claim(&names), ..About::new(&blob, "row") };
    let mut described = &Json::Null;
    if let Located::Geometry(index) = located {
        described = &geo["columns"][&names[index]];
        let noted = notes.crs.filter(|_| primary == Some(index));
        about.claim =
            noted.or_else(|| stated_crs(described, logical(index), entry)).map_or(Claim::Nothing, Claim::Stated);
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
        Column {
            index,
            name: names[index].clone(),
            meaning,
            declared: cells::declared(fields[index].data_type(), meaning),
        }
    };
    let id = table::find_added(table::ID, names.iter().map(String::as_str));
    let is_property = |index: &usize| !located.uses(*index) && id != Some(*index) && covering != Some(&names[*index]);
    let properties = (0..names.len()).filter(is_property).map(column).collect();
    about.id_column = id.map(|id| names[id].clone());
    let rows = metadata.num_rows().max(0) as u64;
    Ok(Source { about, reader: Box::new(Parquet { blob, rows, located, native, id: id.map(column), properties }) })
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
    crs::from_text(text.strip_prefix("projjson:").and_then(entry).unwrap_or(&text))
}

impl Parquet {
    fn convert(&self, batch: &RecordBatch, with_properties: bool) -> Result<Batch> {
        let geometries = match self.located {
            Located::Geometry(index) => Geometries::new(batch.column(index), self.native)?,
            Located::Xy { x, y, .. } => Geometries::pair(batch.column(x), batch.column(y))?,
        };
        let cells = |column: &Column| {
            let subject = || format!("{} column {}", self.blob.name, quoted(&column.name));
            Cells::new(batch.column(column.index), column.meaning).map_err(|error| error.about(subject()))
        };
        let properties = self.properties.iter().filter(|_| with_properties).map(cells).collect::<Result<_>>()?;
        Ok(Batch {
            rows: batch.num_rows(),
            geometries,
            id: self.id.as_ref().map_or(Ok(Cells::Null), cells)?,
            properties,
        })
    }

    /// Visits each batch with the number of rows before it.
    fn each(&self, with_properties: bool, mut visit: impl FnMut(u64, &Batch) -> Result<()>) -> Result<()> {
        let file = builder(&self.blob)?;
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
    fn survey(&self, survey: &mut Survey<'_>) -> Result<()> {
        let mut maker = GeometryText::default();
        self.each(false, |before, batch| {
            survey.advance(before, self.rows);
            for row in 0..batch.rows {
                _ = batch.geometries.get(row, &mut maker).map(|geometry| survey.see(geometry));
            }
            Ok(())
        })
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let positions = rows.table(self.properties.iter().map(|column| (&*column.name, column.declared)))?;
        let (mut maker, mut spare) = (GeometryText::default(), Vec::new());
        self.each(true, |before, batch| {
            rows.advance(before, self.rows);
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
