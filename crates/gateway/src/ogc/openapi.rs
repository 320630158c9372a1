//! The OpenAPI document. Each collection has paths of its own, since GDAL learns from them which properties it can
//! filter by.

use meander_catalog::{Collection, Fault};
use meander_client::Client;
use meander_rpc::{Page, RELEASE, Visit};
use serde_json::{Map, Value, json};

use super::items::{MOST_LIMIT, PARAMETERS, USUAL_LIMIT};
use super::{GEOJSON, OPENAPI, SCHEMA, schema};
use crate::page::{self, JSON};
use crate::tiles::{MOST_ZOOM, MVT};

pub async fn document(client: Client, visit: Visit) -> Result<Page, Fault> {
    let general =
        [("/", "The landing page"), ("/conformance", "The standards met"), ("/collections", "The collections")];
    let mut paths: Map<_, _> =
        general.into_iter().map(|(path, what)| (path.into(), get(what, JSON, Vec::new()))).collect();
    paths.insert("/api".into(), get("This document", OPENAPI, Vec::new()));
    paths.extend(client.cluster().map().published().flat_map(|collection| paths_of(collection)));
    let text = || json!({"type": "string"});
    let limit = json!({"type": "integer", "minimum": 1, "maximum": MOST_LIMIT, "default": USUAL_LIMIT});
    let error = json!({"type": "object", "required": ["code"], "properties": {"code": text(), "description": text()}});
    let document = json!({
        "openapi": "3.0.3",
        "info": {"title": "Meander", "version": RELEASE},
        "servers": [{"url": page::base(&client, &visit)}],
        "paths": paths,
        "components": {
            "parameters": {
                "bbox": query("bbox", json!({"type": "array", "minItems": 4, "maxItems": 6, "items": {"type": "number"}})),
                "datetime": query("datetime", text()),
                "limit": query("limit", limit),
                "cursor": query("cursor", text()),
                "filter": query("filter", text()),
                "filter-lang": query("filter-lang", json!({"type": "string", "enum": ["cql2-text"], "default": "cql2-text"})),
                "filter-crs": query("filter-crs", text()),
                "f": query("f", json!({"type": "string", "enum": ["json"]})),
            },
            "responses": {"error": {"description": "What went wrong", "content": {JSON: {"schema": error}}}},
        },
    });
    Ok(page::page(OPENAPI, document.to_string()))
}

fn paths_of(collection: &Collection) -> [(String, Value); 7] {
    let shared = |name: &str| json!({"$ref": format!("#/components/parameters/{name}")});
    let fields = collection.fields.iter();
    let fields = fields.filter(|field| schema::is_queryable(field.field_type) && !PARAMETERS.contains(&&*field.name));
    let filters = PARAMETERS
        .into_iter()
        .map(shared)
        .chain(fields.map(|field| query(&field.name, schema::of_type(field.field_type))));
    let segment = |name: &str, schema| json!({"name": name, "in": "path", "required": true, "schema": schema});
    let whole = |most: u64| json!({"type": "integer", "minimum": 0, "maximum": most});
    let last = (1 << MOST_ZOOM) - 1;
    let tile = [segment("z", whole(MOST_ZOOM.into())), segment("x", whole(last)), segment("y", whole(last))];
    let tile = tile.into_iter().chain([shared("filter"), query("properties", json!({"type": "string"}))]);
    [
        ("", get("The collection", JSON, Vec::new())),
        ("/queryables", get("The properties that filters can use", SCHEMA, Vec::new())),
        ("/schema", get("The schema of its features", SCHEMA, Vec::new())),
        ("/items", get("A page of features", GEOJSON, filters.collect())),
        ("/items/{featureId}", get("One feature", GEOJSON, vec![segment("featureId", json!({"type": "string"}))])),
        ("/tiles", get("TileJSON", JSON, Vec::new())),
        ("/tiles/{z}/{x}/{y}", get("A vector tile", MVT, tile.collect())),
    ]
    .map(|(rest, operation)| (format!("/collections/{}{rest}", page::segment(&collection.name)), operation))
}

fn query(name: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "required": false, "style": "form", "explode": false, "schema": schema})
}

fn get(what: &str, media_type: &str, parameters: Vec<Value>) -> Value {
    let error = json!({"$ref": "#/components/responses/error"});
    let responses = json!({"200": {"description": what, "content": {media_type: {}}}, "default": error});
    json!({"get": {"summary": what, "parameters": parameters, "responses": responses}})
}
