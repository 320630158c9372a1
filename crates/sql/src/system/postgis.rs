//! PostGIS's tables of geometry columns and of coordinate systems.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::{LogicalPlanBuilder, cast, col, lit};
use serde_json::{Value as Json, json};

use super::{Attribute, Definition, Relation, System};
use crate::error::Result;
use crate::functions::call;
use crate::types::postgres::SpatialModifier;

pub(super) const SPATIAL_REF_SYS: &str = "spatial_ref_sys";

pub(super) const TABLES: &[Definition] = &[
    Definition {
        name: "geometry_columns",
        columns: "f_table_catalog f_table_schema f_table_name f_geometry_column coord_dimension:int4 srid:int4 type",
        rows: |system| spatial_columns(system, "geometry"),
    },
    Definition {
        name: "geography_columns",
        columns: "f_table_catalog f_table_schema f_table_name f_geography_column coord_dimension:int4 srid:int4 type",
        rows: |system| spatial_columns(system, "geography"),
    },
    Definition::empty(SPATIAL_REF_SYS, "srid:int4 auth_name auth_srid:int4 srtext proj4text"),
];

fn spatial_columns(system: &System, type_name: &str) -> Vec<Json> {
    let row = |(table, own): (&Relation, &Attribute)| {
        let modifier = SpatialModifier::unpacked(own.modifier);
        // Here a name ends in M only where the number of coordinates would suggest Z.
        let kind = match type_name {
            "geometry" => modifier.name().replace("ZM", "").replace('Z', "").to_uppercase(),
            _ => modifier.name(),
        };
        json!({"f_table_catalog": system.caller.database, "f_table_schema": table.schema, "f_table_name": table.name,
            format!("f_{type_name}_column"): own.name, "coord_dimension": modifier.coordinates(), "srid": modifier.srid,
            "type": kind})
    };
    system.attributes().filter(|(_, own)| own.pg_type.name() == type_name).map(row).collect()
}

/// A view, so that only the definitions which are asked for are printed.
pub(super) fn spatial_ref_sys() -> Result<Arc<dyn TableProvider>> {
    let mut codes = Vec::from_iter(meander_crs::epsg_codes().map(|code| code as i32));
    codes.sort_unstable();
    let batch = RecordBatch::try_from_iter([("code", Arc::new(Int32Array::from(codes)) as ArrayRef)])?;
    let codes = provider_as_source(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?));
    let columns = [
        col("code").alias("srid"),
        lit("EPSG").alias("auth_name"),
        col("code").alias("auth_srid"),
        call("_srtext", vec![cast(col("code"), DataType::Int64)])?.alias("srtext"),
        lit(ScalarValue::Utf8(None)).alias("proj4text"),
    ];
    Ok(Arc::new(ViewTable::new(LogicalPlanBuilder::scan("epsg", codes, None)?.project(columns)?.build()?, None)))
}
