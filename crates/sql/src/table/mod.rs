//! A collection as a table.

mod decoder;
mod filter;
mod provider;
mod pushdown;
mod scan;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use meander_catalog::{Collection, SqlColumn};
use meander_feature::FieldType;
use meander_formats::{ID, unused_name};

pub use self::decoder::{Decoder, digest};
pub use self::provider::Table;
pub use self::pushdown::Pushdown;
pub use self::scan::{ScanExec, ScanSpec};
use crate::error::Result;
use crate::types::column_type::ColumnType;
use crate::types::{GEOMETRY, JSON, TIME_ZONE};

/// The columns that a statement which writes reads of each row: its id as text, and a hash of all of it.
pub const HIDDEN_ID: &str = "\u{1}id";
pub const HIDDEN_DIGEST: &str = "\u{1}digest";

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub source: Source,
    pub column_type: ColumnType,
    pub declared: Option<SqlColumn>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Id,
    Field(usize),
    Geometry,
    Digest,
}

impl Column {
    fn new(name: impl Into<String>, source: Source, arrow: DataType) -> Self {
        Self { name: name.into(), source, column_type: arrow.into(), declared: None }
    }

    pub fn arrow(&self) -> &DataType {
        &self.column_type.arrow
    }
}

/// Those that were declared, in their order, and then the fields that other interfaces have added.
pub fn columns(collection: &Collection) -> Result<Vec<Column>> {
    let (sql, fields) = (&collection.sql, &collection.fields);
    let mut columns = Vec::new();
    for (at, field) in fields.iter().enumerate().filter(|(_, field)| Some(&field.name) != sql.geometry.as_ref()) {
        let declared = sql.column(&field.name).cloned();
        let held = if field.field_type == FieldType::LargeInteger { FieldType::Integer } else { field.field_type };
        // Another interface may have widened the field beyond the type that was declared.
        let fitting = declared
            .as_ref()
            .map(|own| ColumnType::parse(&own.sql_type))
            .transpose()?
            .filter(|own| own.field_type() == Some(held));
        let column_type = fitting.unwrap_or_else(|| natural_type(collection, at).into());
        columns.push(Column { name: field.name.clone(), source: Source::Field(at), column_type, declared });
    }
    if !sql.is_table {
        columns.insert(
            0,
            Column::new(
                unused_name(ID, fields),
                Source::Id,
                if collection.text_ids { DataType::Utf8 } else { DataType::Int64 },
            ),
        );
        columns.push(Column::new(unused_name("geometry", fields), Source::Geometry, GEOMETRY));
        return Ok(columns);
    }
    if let Some(own) = sql.geometry.as_ref().and_then(|name| sql.column(name)) {
        let column_type = ColumnType::parse(&own.sql_type)?;
        columns.push(Column {
            name: own.name.clone(),
            source: Source::Geometry,
            column_type,
            declared: Some(own.clone()),
        });
    }
    columns
        .sort_by_cached_key(|column| sql.columns.iter().position(|own| own.name == column.name).unwrap_or(usize::MAX));
    Ok(columns)
}

fn hidden_columns() -> [Column; 2] {
    [Column::new(HIDDEN_ID, Source::Id, DataType::Utf8), Column::new(HIDDEN_DIGEST, Source::Digest, DataType::Binary)]
}

fn natural_type(collection: &Collection, field: usize) -> DataType {
    let field = &collection.fields[field];
    let loaded = collection.arrow_types.get(&field.name).and_then(|name| name.parse().ok());
    let unit = |loaded: TimeUnit| if loaded == TimeUnit::Nanosecond { loaded } else { TimeUnit::Microsecond };
    match (field.field_type, loaded) {
        (FieldType::Boolean, _) => DataType::Boolean,
        (FieldType::Integer | FieldType::LargeInteger, _) => DataType::Int64,
        (FieldType::Float, _) => DataType::Float64,
        (FieldType::Json, _) => JSON,
        (FieldType::Bytes, _) => DataType::Binary,
        (FieldType::Null | FieldType::Text, _) | (_, Some(DataType::Utf8)) => DataType::Utf8,
        (FieldType::Date, _) => DataType::Date32,
        (FieldType::Time, Some(DataType::Time64(own))) => DataType::Time64(unit(own)),
        (FieldType::Time, _) => DataType::Time64(TimeUnit::Microsecond),
        (_, Some(DataType::Timestamp(own, zone))) => DataType::Timestamp(unit(own), zone.map(|_| TIME_ZONE.into())),
        _ => DataType::Timestamp(TimeUnit::Microsecond, Some(TIME_ZONE.into())),
    }
}

pub fn schema(columns: &[Column]) -> SchemaRef {
    Arc::new(Schema::new(Vec::from_iter(columns.iter().map(|own| Field::new(&own.name, own.arrow().clone(), true)))))
}
