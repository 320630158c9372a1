//! A collection as PostgreSQL would see it: a table with columns, indexes and sequences, each with an oid.

use std::collections::HashSet;

use meander_catalog::{Collection, Map, Size};
use xxhash_rust::xxh3::xxh3_64;

use super::Definition;
use crate::error::Result;
use crate::geometry::srid;
use crate::syntax::{self, quote_if_needed};
use crate::table::{self, Column, Source};
use crate::types::column_type::ColumnType;
use crate::types::postgres::{NO_MODIFIER, PgType, SpatialModifier};

/// Tables have oids below this, and the rest have those from it to twice it. Some drivers take an oid for a signed number.
const HASHED_OIDS: u32 = 1 << 30;

#[derive(Debug)]
pub struct Relation {
    pub oid: u32,
    pub schema: &'static str,
    pub name: String,
    pub is_view: bool,
    pub attributes: Vec<Attribute>,
    pub indexes: Vec<Index>,
    pub comment: Option<String>,
    /// As of its partitions' last changes.
    pub size: Size,
}

#[derive(Debug)]
pub struct Attribute {
    /// From 1.
    pub number: i16,
    pub name: String,
    pub pg_type: PgType,
    pub modifier: i32,
    pub not_null: bool,
    pub default: Option<String>,
    pub comment: Option<String>,
    /// Whether it is the features' own geometry.
    pub is_geometry: bool,
    /// A serial column's oid and name for its numbers.
    pub sequence: Option<(u32, String)>,
}

#[derive(Debug)]
pub struct Index {
    /// It is also that of the primary key's constraint.
    pub oid: u32,
    pub name: String,
    pub columns: Vec<i16>,
    pub is_primary: bool,
    pub method: &'static str,
}

pub fn table_oid(collection: &Collection) -> u32 {
    const FIRST: u32 = 100_000;
    FIRST + (collection.id.0 % u64::from(HASHED_OIDS - FIRST)) as u32
}

/// It follows from the names, and so is the same on every node and in every statement.
fn hashed_oid(table: &str, name: &str, taken: &mut HashSet<u32>) -> u32 {
    let mut oid = xxh3_64(format!("{table}\0{name}").as_bytes()) as u32 % HASHED_OIDS;
    while !taken.insert(oid) {
        oid = (oid + 1) % HASHED_OIDS;
    }
    HASHED_OIDS + oid
}

impl Attribute {
    fn new(number: i16, name: &str, pg_type: PgType) -> Self {
        let (not_null, is_geometry, default, comment, sequence) = Default::default();
        Self {
            number,
            name: name.into(),
            pg_type,
            modifier: NO_MODIFIER,
            not_null,
            default,
            comment,
            is_geometry,
            sequence,
        }
    }

    /// Its type, without its constraints.
    pub fn of(collection: &Collection, position: usize, column: &Column) -> Self {
        let declared = column.declared.as_ref().and_then(|own| syntax::data_type(&own.sql_type).ok());
        let fitting =
            declared.filter(|own| ColumnType::of(own).is_ok_and(|own| own.as_ref() == Some(&column.column_type)));
        let (pg_type, mut modifier) =
            fitting.as_ref().and_then(PgType::of_declared).unwrap_or((PgType::of_arrow(column.arrow()), NO_MODIFIER));
        let (is_geometry, srid) = (column.source == Source::Geometry, srid::of(&collection.crs));
        if is_geometry && srid != 0 {
            modifier = SpatialModifier { srid, ..SpatialModifier::unpacked(modifier) }.packed();
        }
        Self { modifier, is_geometry, ..Self::new(position as i16 + 1, &column.name, pg_type) }
    }
}

impl Relation {
    pub(super) fn of(map: &Map, collection: &Collection, taken: &mut HashSet<u32>) -> Result<Self> {
        let (Collection { name, sql, .. }, columns) = (collection, table::columns(collection)?);
        let number = |name: &str| columns.iter().position(|own| own.name == name).map(|at| at as i16 + 1);
        let id = columns.iter().filter(|own| own.source == Source::Id).map(|own| &own.name);
        let key = Vec::from_iter(sql.primary_key.iter().chain(id).filter_map(|own| number(own)));
        let mut attributes = Vec::new();
        for (at, column) in columns.iter().enumerate() {
            let (mut own, declared) =
                (Attribute::of(collection, at, column), column.declared.clone().unwrap_or_default());
            (own.not_null, own.default) = (declared.not_null || key.contains(&own.number), declared.default);
            own.comment = sql.column_comments.get(&own.name).cloned();
            if declared.next_serial.is_some() {
                let sequence = format!("{name}_{}_seq", own.name);
                own.default = Some(format!("nextval('{}'::regclass)", quote_if_needed(&sequence).replace('\'', "''")));
                own.sequence = Some((hashed_oid(name, &sequence, taken), sequence));
            }
            attributes.push(own);
        }

        let geometry = attributes.iter().filter(|own| own.is_geometry).map(|own| &own.name);
        let unnamed = geometry
            .chain(&collection.indexes.properties)
            .filter(|own| sql.index_names.values().all(|named| named != *own));
        let unnamed = unnamed.map(|column| (format!("{name}_{column}_idx"), column));
        let mut indexed = Vec::from_iter((!key.is_empty()).then(|| (format!("{name}_pkey"), key, true)));
        for (index, column) in sql.index_names.iter().map(|(index, column)| (index.clone(), column)).chain(unnamed) {
            indexed.extend(number(column).map(|own| (index, vec![own], false)));
        }
        let index = |(own, columns, is_primary): (String, Vec<i16>, bool)| {
            let is_spatial = attributes.iter().any(|own| columns == [own.number] && own.pg_type.is_spatial());
            let method = if is_spatial { "gist" } else { "btree" };
            Index { oid: hashed_oid(name, &own, taken), name: own, columns, is_primary, method }
        };
        let indexes = indexed.into_iter().map(index).collect();

        let (features, mut size) = (map.table(collection.id.features()).ok(), Size::default());
        features.iter().flat_map(|own| own.partitions()).for_each(|own| size += own.size);
        Ok(Self {
            oid: table_oid(collection),
            schema: "public",
            name: name.clone(),
            is_view: false,
            attributes,
            indexes,
            comment: sql.comment.clone(),
            size,
        })
    }

    pub(super) fn of_definition(oid: u32, schema: &'static str, definition: &Definition) -> Self {
        let attribute = |(number, (name, pg_type, _))| Attribute::new(number, name, pg_type);
        Self {
            // Some clients know this one by its number.
            oid: if definition.name == "pg_class" { 1259 } else { oid },
            schema,
            name: definition.name.into(),
            is_view: schema != "pg_catalog" && definition.name != super::postgis::SPATIAL_REF_SYS,
            attributes: (1..).zip(definition.columns()).map(attribute).collect(),
            indexes: Vec::new(),
            comment: None,
            size: Size::default(),
        }
    }

    pub fn attribute(&self, number: i64) -> Option<&Attribute> {
        self.attributes.iter().find(|own| i64::from(own.number) == number)
    }

    /// The names of an index's columns, as SQL spells them.
    pub fn spelt_columns(&self, index: &Index) -> Vec<String> {
        index
            .columns
            .iter()
            .filter_map(|own| self.attribute((*own).into()))
            .map(|own| quote_if_needed(&own.name))
            .collect()
    }

    pub fn index_definition(&self, index: &Index, names_schema: bool) -> String {
        let (unique, schema) =
            (if index.is_primary { "UNIQUE " } else { "" }, if names_schema { "public." } else { "" });
        let (name, table, columns) =
            (quote_if_needed(&index.name), quote_if_needed(&self.name), self.spelt_columns(index));
        format!("CREATE {unique}INDEX {name} ON {schema}{table} USING {} ({})", index.method, columns.join(", "))
    }
}
