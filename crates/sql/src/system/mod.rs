//! The system catalog: tables that describe the collections as PostgreSQL and PostGIS describe theirs.
//!
//! Each is made from the cluster map when a statement names it, and is then queried like any other table.

mod information_schema;
mod pg_catalog;
mod postgis;
mod relation;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, ListBuilder, RecordBatch, StringArray, StringBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{MemTable, TableProvider};
use meander_catalog::Map;
use serde_json::Value as Json;

pub use self::relation::{Attribute, Index, Relation, table_oid};
use crate::caller::Caller;
use crate::error::{Result, invalid};
use crate::types::column_type::ColumnType;
use crate::types::postgres::PgType;

pub const SCHEMAS: [(&str, u32); 3] = [("pg_catalog", 11), ("public", 2200), ("information_schema", 13000)];
/// The one role, which owns everything and has the name that the caller gave.
const OWNER: u32 = 10;
pub const POSTGIS_VERSION: &str = "3.3.0";

struct Definition {
    name: &'static str,
    /// Names with spaces between. Each may have a `:type`, or is text. In a row that leaves it out it is 0, false or
    /// empty, or null if it ends in `?`.
    columns: &'static str,
    /// As JSON objects.
    rows: fn(&System) -> Vec<Json>,
}

impl Definition {
    /// For things that Meander has none of.
    const fn empty(name: &'static str, columns: &'static str) -> Self {
        Self { name, columns, rows: |_| Vec::new() }
    }

    /// Each one's name and type, and whether it can be null.
    fn columns(&self) -> impl Iterator<Item = (&'static str, PgType, bool)> + use<> {
        self.columns.split_whitespace().map(|column| {
            let (name, own) =
                column.trim_end_matches('?').split_once(':').unwrap_or((column.trim_end_matches('?'), ""));
            (name, PgType::named(own), column.ends_with('?'))
        })
    }
}

fn definitions() -> impl Iterator<Item = (&'static str, &'static Definition)> {
    let tables = [pg_catalog::TABLES, postgis::TABLES, information_schema::TABLES];
    SCHEMAS.iter().zip(tables).flat_map(|((schema, _), own)| own.iter().map(move |own| (*schema, own)))
}

/// Whether a table's name is in a schema, or with none in one that is searched.
fn is_in(own: &str, schema: Option<&str>) -> bool {
    schema.map_or(own != "information_schema", |schema| schema == own)
}

pub fn is_system_table(schema: Option<&str>, name: &str) -> bool {
    definitions().any(|(own, definition)| definition.name == name && is_in(own, schema))
}

pub fn schema_oid(name: &str) -> Option<u32> {
    SCHEMAS.iter().find(|(own, _)| *own == name).map(|own| own.1)
}

#[derive(Debug)]
pub struct System {
    pub caller: Arc<Caller>,
    /// The collections, and then the catalog's own tables.
    pub relations: Vec<Relation>,
}

impl System {
    pub fn new(map: &Map, caller: Arc<Caller>) -> Result<Self> {
        let mut taken = HashSet::new();
        let mut relations =
            map.published().map(|own| Relation::of(map, own, &mut taken)).collect::<Result<Vec<_>>>()?;
        let is_shown =
            |(schema, own): &(&str, &Definition)| *schema != "public" || map.collection_named(own.name).is_err();
        let own = (12000..).zip(definitions()).filter(|(_, own)| is_shown(own));
        relations.extend(own.map(|(oid, (schema, own))| Relation::of_definition(oid, schema, own)));
        Ok(Self { caller, relations })
    }

    pub fn relation(&self, oid: i64) -> Option<&Relation> {
        self.relations.iter().find(|own| i64::from(own.oid) == oid)
    }

    pub fn attributes(&self) -> impl Iterator<Item = (&Relation, &Attribute)> {
        self.relations.iter().flat_map(|table| table.attributes.iter().map(move |own| (table, own)))
    }

    pub fn indexes(&self) -> impl Iterator<Item = (&Relation, &Index)> {
        self.relations.iter().flat_map(|table| table.indexes.iter().map(move |own| (table, own)))
    }

    /// The oid, schema and name of each table, index and sequence.
    pub fn names(&self) -> impl Iterator<Item = (u32, &str, &str)> {
        let indexes = self.indexes().map(|(_, own)| (own.oid, "public", &*own.name));
        let sequences =
            self.attributes().flat_map(|(_, own)| &own.sequence).map(|(oid, name)| (*oid, "public", &**name));
        self.relations.iter().map(|own| (own.oid, own.schema, &*own.name)).chain(indexes).chain(sequences)
    }

    pub fn oid_of(&self, schema: Option<&str>, name: &str) -> Option<u32> {
        self.names().find(|own| own.2 == name && is_in(own.1, schema)).map(|own| own.0)
    }

    pub fn table(&self, schema: Option<&str>, name: &str) -> Result<Arc<dyn TableProvider>> {
        let found = definitions().find(|(own, definition)| definition.name == name && is_in(own, schema));
        let (_, definition) = found.ok_or_else(|| invalid(format!("table {name:?} does not exist")))?;
        if name == postgis::SPATIAL_REF_SYS {
            return postgis::spatial_ref_sys();
        }
        let rows = (definition.rows)(self);
        let column = |(name, own, is_nullable): (&str, _, _)| {
            let array = array(rows.iter().map(|row| &row[name]), own, is_nullable)?;
            Ok((Field::new(name, array.data_type().clone(), true), array))
        };
        let (fields, arrays): (Vec<_>, _) = definition.columns().map(column).collect::<Result<_>>()?;
        let batch = RecordBatch::try_new(Schema::new(fields).into(), arrays)?;
        Ok(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?))
    }
}

fn array<'a>(cells: impl Iterator<Item = &'a Json>, pg_type: PgType, is_nullable: bool) -> Result<ArrayRef> {
    let text = |cell: &Json| cell.as_str().map_or_else(|| cell.to_string(), String::from);
    let data_type = match pg_type.name() {
        "int2vector" => DataType::new_large_list(DataType::Int16, true),
        "oidvector" => DataType::new_large_list(DataType::UInt32, true),
        "oid" => DataType::UInt32,
        "bool" => DataType::Boolean,
        "int2" => DataType::Int16,
        "int4" => DataType::Int32,
        "text" => DataType::Utf8,
        other => ColumnType::parse(other)?.arrow,
    };
    let data_type = if pg_type.is_array { DataType::new_list(data_type, true) } else { data_type };
    if data_type.is_nested() {
        let mut lists = ListBuilder::new(StringBuilder::new());
        cells.for_each(|cell| lists.append_option(cell.as_array().map(|own| own.iter().map(|own| Some(text(own))))));
        return Ok(cast(&lists.finish(), &data_type)?);
    }
    let default = (!is_nullable).then_some(if data_type == DataType::Utf8 { "" } else { "0" });
    let texts = cells.map(|cell| if cell.is_null() { default.map(String::from) } else { Some(text(cell)) });
    Ok(cast(&StringArray::from_iter(texts), &data_type)?)
}
