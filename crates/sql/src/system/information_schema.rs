//! The views of the SQL standard's `information_schema` that clients read.

use serde_json::{Value as Json, json};

use super::{Attribute, Definition, Index, Relation, SCHEMAS, System};
use crate::types::postgres::PgType;

pub(super) const TABLES: &[Definition] = &[
    Definition {
        name: "schemata",
        columns: "catalog_name schema_name schema_owner",
        rows: |System { caller, .. }| {
            SCHEMAS.map(|(name, _)| json!({"catalog_name": caller.database, "schema_name": name, "schema_owner": caller.user})).into()
        },
    },
    Definition {
        name: "tables",
        columns: "table_catalog table_schema table_name table_type",
        rows: |system| {
            let row = |own: &Relation| of(system, own, json!({"table_type": if own.is_view { "VIEW" } else { "BASE TABLE" }}));
            system.relations.iter().map(row).collect()
        },
    },
    Definition {
        name: "columns",
        columns: "table_catalog table_schema table_name column_name ordinal_position:int4 column_default? is_nullable data_type
            character_maximum_length:int4? numeric_precision:int4? numeric_precision_radix:int4? numeric_scale:int4?
            datetime_precision:int4? collation_name? domain_name? udt_catalog udt_schema udt_name is_identity
            identity_generation? is_generated generation_expression? is_updatable",
        rows: |system| system.attributes().map(|(table, own)| of(system, table, column(system, own))).collect(),
    },
    Definition {
        name: "table_constraints",
        columns: "constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name constraint_type",
        rows: |system| keys(system).map(|(table, key)| constraint(system, table, key)).collect(),
    },
    Definition {
        name: "key_column_usage",
        columns: "constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name column_name
            ordinal_position:int4 position_in_unique_constraint:int4?",
        rows: key_columns,
    },
    Definition {
        name: "constraint_column_usage",
        columns: "table_catalog table_schema table_name column_name constraint_catalog constraint_schema constraint_name",
        rows: key_columns,
    },
    Definition::empty(
        "referential_constraints",
        "constraint_catalog constraint_schema constraint_name unique_constraint_catalog unique_constraint_schema
            unique_constraint_name match_option update_rule delete_rule",
    ),
    Definition::empty("views", "table_catalog table_schema table_name view_definition"),
];

/// Adds the table's name to a row.
fn of(system: &System, table: &Relation, mut row: Json) -> Json {
    row["table_catalog"] = system.caller.database.clone().into();
    (row["table_schema"], row["table_name"]) = (table.schema.into(), table.name.clone().into());
    row
}

fn column(system: &System, own: &Attribute) -> Json {
    let (pg_type, size) = (own.pg_type, PgType::size(own.modifier));
    let (precision, radix, scale) = match pg_type.name() {
        "int2" | "int4" | "int8" => (Some(8 * i32::from(pg_type.length())), Some(2), Some(0)),
        "float4" => (Some(24), Some(2), None),
        "float8" => (Some(53), Some(2), None),
        "numeric" => (size.map(|own| own >> 16), Some(10), size.map(|own| own & 0xffff)),
        _ => (None, None, None),
    };
    let data_type = match pg_type {
        PgType { is_array: true, .. } => "ARRAY".into(),
        _ if pg_type.is_postgis() => "USER-DEFINED".into(),
        _ => pg_type.spelt(-1),
    };
    json!({"column_name": own.name, "ordinal_position": own.number, "column_default": own.default,
        "is_nullable": if own.not_null { "NO" } else { "YES" }, "data_type": data_type,
        "character_maximum_length": size.filter(|_| pg_type.category() == 'S'), "numeric_precision": precision,
        "numeric_precision_radix": radix, "numeric_scale": scale,
        "datetime_precision": (pg_type.category() == 'D').then(|| if pg_type.name() == "date" { 0 } else { 6 }),
        "udt_catalog": system.caller.database, "udt_schema": if pg_type.is_postgis() { "public" } else { "pg_catalog" },
        "udt_name": pg_type.name(), "is_identity": "NO", "is_generated": "NEVER", "is_updatable": "YES"})
}

fn keys(system: &System) -> impl Iterator<Item = (&Relation, &Index)> {
    system.indexes().filter(|(_, own)| own.is_primary)
}

fn constraint(system: &System, table: &Relation, key: &Index) -> Json {
    let row = json!({"constraint_catalog": system.caller.database, "constraint_schema": table.schema,
        "constraint_name": key.name, "constraint_type": "PRIMARY KEY"});
    of(system, table, row)
}

fn key_columns(system: &System) -> Vec<Json> {
    let mut rows = Vec::new();
    for (table, key) in keys(system) {
        for (position, own) in (1..).zip(key.columns.iter().filter_map(|own| table.attribute((*own).into()))) {
            let mut row = constraint(system, table, key);
            (row["column_name"], row["ordinal_position"]) = (own.name.clone().into(), position.into());
            rows.push(row);
        }
    }
    rows
}
