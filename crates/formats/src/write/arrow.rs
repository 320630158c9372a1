//! Blocks of columns, and records, as Arrow batches with a GeoArrow column. The schema is fixed before any is seen.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow_array::builder::BinaryBuilder;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field as ArrowField, Schema, TimeUnit};
use bytes::Bytes;
use meander_columns::{Block, Mask, Part, Segment, Segments, Values};
use meander_feature::{Field, FieldType, Id, Records, Value};
use meander_geometry::Crs;
use meander_query::Projector;
use serde_json::json;

use super::cells::{Cells, extension};
use super::spool::{Column, TimeEncoding};
use crate::error::{Error, Result, quoted};
use crate::table;

/// The key under which a column's metadata has the Arrow type that it was loaded with.
const LOADED_AS: &str = "meander:type";

/// What decides the columns.
pub struct ArrowShape<'a> {
    pub fields: &'a [Field],
    pub text_ids: bool,
    /// The Arrow type that a field was loaded with, or that its times need.
    pub types: &'a BTreeMap<String, String>,
    pub crs: &'a Crs,
    pub projector: &'a Projector,
    pub distances: bool,
    /// Dates and times as the ISO 8601 text that is stored.
    pub times_as_text: bool,
}

pub struct ArrowEncoder {
    schema: Arc<Schema>,
    /// The id, the fields, and the distance if there is one; each with the rows that it has so far.
    columns: Vec<(Column, Cells, usize)>,
    /// The column of each field.
    places: Vec<Option<usize>>,
    geometries: Option<BinaryBuilder>,
    scratch: Vec<u8>,
}

impl ArrowShape<'_> {
    fn column(&self, field: &Field) -> Column {
        let loaded = self.types.get(&field.name).and_then(|name| name.parse().ok());
        let as_text = self.times_as_text || loaded == Some(DataType::Utf8);
        let (utc, needs_nanos) = match loaded {
            Some(DataType::Timestamp(unit, zone)) => (zone.is_some(), unit == TimeUnit::Nanosecond),
            Some(DataType::Time64(unit)) => (false, unit == TimeUnit::Nanosecond),
            _ => (true, false),
        };
        let clock = match field.field_type {
            FieldType::Date | FieldType::Time | FieldType::Timestamp if as_text => TimeEncoding::Text,
            _ => TimeEncoding::Counted { utc, needs_nanos, fits_nanos: true },
        };
        Column { name: field.name.clone(), field_type: field.field_type, clock }
    }

    fn geometry(&self) -> ArrowField {
        let definition = self.crs.definition.as_deref();
        let metadata = match (meander_crs::code(self.crs), definition) {
            (Some(_), _) => json!({"crs": self.crs.name, "crs_type": "authority_code"}),
            (None, Some(text)) => json!({"crs": serde_json::from_str(text).unwrap_or_else(|_| json!(text))}),
            (None, None) => json!({}),
        };
        let name = table::unused_name("geometry", self.fields);
        ArrowField::new(name, DataType::Binary, true).with_metadata(extension("geoarrow.wkb", metadata.to_string()))
    }
}

impl ArrowEncoder {
    pub fn new(shape: &ArrowShape<'_>) -> Self {
        let added = |name, field_type| Column {
            name: table::unused_name(name, shape.fields),
            field_type,
            clock: TimeEncoding::Unseen,
        };
        let mut columns =
            vec![added(table::ID, if shape.text_ids { FieldType::Text } else { FieldType::LargeInteger })];
        let place = |(field, position): (&Field, u32)| {
            shape.projector.keeps(position).then(|| {
                columns.push(shape.column(field));
                columns.len() - 1
            })
        };
        let places = shape.fields.iter().zip(0..).map(place).collect();
        columns.extend(shape.distances.then(|| added(table::DISTANCE, FieldType::Float)));
        let describe = |column: &Column| {
            let field = Cells::field(column);
            let loaded = shape.types.get(&column.name).map(|name| (LOADED_AS.into(), name.clone()));
            let metadata: HashMap<_, _> = field.metadata().clone().into_iter().chain(loaded).collect();
            field.with_metadata(metadata)
        };
        let geometry = shape.projector.keeps_geometry().then(|| shape.geometry());
        Self {
            geometries: geometry.is_some().then(BinaryBuilder::new),
            schema: Schema::new(columns.iter().map(describe).chain(geometry).collect::<Vec<_>>()).into(),
            columns: columns.into_iter().map(|column| (column.clone(), Cells::new(&column), 0)).collect(),
            places,
            scratch: Vec::new(),
        }
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.schema.clone()
    }

    /// `segments` may be records alone. Properties of fields that are newer than the schema are left out.
    pub fn encode(&mut self, segments: Bytes, distances: &[f64]) -> Result<RecordBatch> {
        for segment in Segments(segments) {
            match segment? {
                Segment::Records(records) => self.push_records(&records, distances)?,
                Segment::Block(block, rows) => self.push_block(&block, &rows)?,
            }
        }
        let values = self.columns.iter_mut().map(|(column, cells, rows)| {
            *rows = 0;
            cells.take(column)
        });
        let geometries = self.geometries.as_mut().map(|geometries| Arc::new(geometries.finish()) as ArrayRef);
        RecordBatch::try_new(self.schema.clone(), values.chain(geometries).collect()).map_err(Error::new)
    }

    fn push_block(&mut self, block: &Block, rows: &Mask) -> Result<()> {
        self.push_column(0, block, Part::IDS, rows)?;
        for field in 0..self.places.len() {
            self.places[field]
                .map_or(Ok(()), |place| self.push_column(place, block, Part::field(field as u32), rows))?;
        }
        if let Some(geometries) = &mut self.geometries {
            for wkb in block.geometries()?.gather(rows)?.iter() {
                geometries.append_option(Some(wkb).filter(|wkb| !wkb.is_empty()));
            }
        }
        Ok(())
    }

    fn push_column(&mut self, place: usize, block: &Block, part: Part, rows: &Mask) -> Result<()> {
        let mut stored = block.cells(part, rows).collect::<Result<Vec<_>, _>>()?;
        stored.retain(|cells| !matches!(cells.values, Values::Nulls));
        let (column, cells, count) = &mut self.columns[place];
        if let [only] = &stored[..]
            && cells.extend(only, rows, column)
        {
            *count += rows.len();
            return Ok(());
        }
        for row in rows.iter() {
            let own = stored.iter().find(|cells| cells.rows.contains(row));
            let value = own.map_or(Ok(Value::Null), |cells| cells.value(cells.rows.rank(row)))?;
            if place == 0 { self.push_id(value)? } else { self.push(place, &value)? }
        }
        Ok(())
    }

    fn push_id(&mut self, id: Value<'_>) -> Result<()> {
        match id {
            Value::Integer(number) if self.columns[0].0.field_type == FieldType::Text => {
                self.push(0, &Value::Text(number.to_string().into()))
            }
            id => self.push(0, &id),
        }
    }

    fn push_records(&mut self, records: &[u8], distances: &[f64]) -> Result<()> {
        for record in Records(records) {
            let (record, row) = (record?, self.columns[0].2);
            self.push_id(match record.id() {
                Id::Integer(number) => Value::Integer(number),
                Id::Text(text) => Value::Text(text),
            })?;
            for property in record.properties() {
                let (position, value) = property?;
                if let Some(Some(place)) = self.places.get(position as usize) {
                    self.push(*place, &value)?;
                }
            }
            if let Some(distance) = distances.get(row) {
                self.push(self.columns.len() - 1, &Value::Float(*distance))?;
            }
            for place in 0..self.columns.len() {
                if self.columns[place].2 == row {
                    self.push(place, &Value::Null)?;
                }
            }
            if let Some(geometries) = &mut self.geometries {
                geometries.append_option(Some(record.geometry()).filter(|geometry| !geometry.is_empty()));
            }
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, place: usize, value: &Value<'_>) -> Result<()> {
        let (column, cells, rows) = &mut self.columns[place];
        *rows += 1;
        cells.push(value, column, &mut self.scratch).map(drop).ok_or_else(|| unfit(column, value))
    }
}

#[cold]
fn unfit(column: &Column, value: &Value<'_>) -> Error {
    let (cause, advice) = match value {
        Value::Date(text) | Value::Time(text) | Value::Timestamp(text) if value.field_type() == column.field_type => {
            (format!("its Arrow type cannot hold {}", quoted(text)), "Ask for times_as_text.")
        }
        _ => ("a write changed its type while it was being read".into(), "Run the query again."),
    };
    Error::new(cause).about(format!("column {}", quoted(&column.name))).advise(advice)
}
