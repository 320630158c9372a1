//! A collection's fields as JSON Schema, so that clients need not guess them from the first page.

use meander_catalog::{ClusterError, Collection};
use meander_feature::FieldType;
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse};
use serde_json::{Map, Value, json};

use super::gdal_filter;
use super::links::SCHEMA;
use crate::endpoint::{self, LonLatView};

const DIALECT: &str = "https://json-schema.org/draft/2020-12/schema";

pub fn of_type(field_type: FieldType) -> Value {
    match field_type {
        FieldType::Boolean => json!({"type": "boolean"}),
        FieldType::Integer | FieldType::LargeInteger => json!({"type": "integer", "format": "int64"}),
        FieldType::Float => json!({"type": "number", "format": "double"}),
        FieldType::Date => json!({"type": "string", "format": "date"}),
        FieldType::Time => json!({"type": "string", "format": "time"}),
        FieldType::Timestamp => json!({"type": "string", "format": "date-time"}),
        FieldType::Text | FieldType::Null | FieldType::Bytes => json!({"type": "string"}),
        FieldType::Json => json!({}),
    }
}

fn properties(collection: &Collection, keep: impl Fn(FieldType) -> bool) -> Map<String, Value> {
    let fields = collection.fields.iter().filter(|field| keep(field.field_type));
    fields.map(|field| (field.name.clone(), of_type(field.field_type))).collect()
}

/// Whether a filter can name a value of this type.
pub fn is_queryable(field_type: FieldType) -> bool {
    field_type != FieldType::Bytes
}

/// The properties that filters and orders can name, as the page `name` lists them.
fn comparable(shown: &LonLatView, base: &str, name: &str) -> Value {
    json!({
        "$schema": DIALECT,
        "$id": format!("{}/{name}", shown.url(base)),
        "title": shown.collection.name,
        "type": "object",
        "properties": properties(&shown.collection, is_queryable),
        "additionalProperties": false,
    })
}

pub async fn sortables(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let schema =
        comparable(&LonLatView::visited(&router, &request).await?, &endpoint::base(&router, &request), "sortables");
    Ok(meander_rpc::http_response(SCHEMA, schema.to_string()))
}

pub async fn queryables(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let shown = LonLatView::visited(&router, &request).await?;
    let mut schema = comparable(&shown, &endpoint::base(&router, &request), "queryables");
    if schema["properties"].get("geometry").is_none() {
        schema["properties"]["geometry"] = json!({"format": "geometry-any", "x-ogc-role": "primary-geometry"});
    }
    if gdal_filter::is_offered(&shown.collection) {
        // GDAL reads this older form in place of `properties`.
        let fields = shown.collection.fields.iter().filter(|field| gdal_filter::is_exact(field));
        schema["queryables"] = fields.map(|field| json!({"id": field.name})).collect();
    }
    Ok(meander_rpc::http_response(SCHEMA, schema.to_string()))
}

/// Of a whole GeoJSON feature.
pub async fn feature(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let shown = LonLatView::visited(&router, &request).await?;
    let schema = json!({
        "$schema": DIALECT,
        "$id": format!("{}/schema", shown.url(&endpoint::base(&router, &request))),
        "title": shown.collection.name,
        "type": "object",
        "properties": {
            "type": {"const": "Feature"},
            "id": {"type": if shown.collection.text_ids { json!(["string", "integer"]) } else { json!("integer") }},
            "geometry": {"type": ["object", "null"]},
            "properties": {"type": "object", "properties": properties(&shown.collection, |_| true)},
        },
    });
    Ok(meander_rpc::http_response(SCHEMA, schema.to_string()))
}
