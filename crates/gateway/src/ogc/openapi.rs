//! The OpenAPI document. Each collection has paths of its own, since GDAL learns from them which properties it can
//! filter by.

use meander_catalog::{ClusterError, Collection};
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse, RELEASE};
use serde_json::{Map, Value, json};

use super::items::{MOST_LIMIT, USUAL_LIMIT};
use super::links::{GEOJSON, OPENAPI, SCHEMA};
use super::xsd::XML;
use super::{edits, gdal_filter, schema, search};
use crate::endpoint::{self, JSON};
use crate::vector_tiles::{MOST_ZOOM, MVT};

pub async fn document(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let general =
        [("/", "The landing page"), ("/conformance", "The standards met"), ("/collections", "The collections")];
    let mut paths: Map<_, _> =
        general.into_iter().map(|(path, what)| (path.into(), get(what, JSON, Vec::new()))).collect();
    paths.insert("/api".into(), get("This document", OPENAPI, Vec::new()));
    paths.extend(router.cluster().map().published().flat_map(|collection| paths_of(collection)));
    if edits::are_on(&router) {
        paths.iter_mut().for_each(|(path, item)| add_writes(path, item));
    }
    let text = || json!({"type": "string"});
    let limit = json!({"type": "integer", "minimum": 1, "maximum": MOST_LIMIT, "default": USUAL_LIMIT});
    let error = json!({"type": "object", "required": ["code"], "properties": {"code": text(), "description": text()}});
    let document = json!({
        "openapi": "3.0.3",
        "info": {"title": "Meander", "version": RELEASE},
        "servers": [{"url": endpoint::base(&router, &request)}],
        "paths": paths,
        "components": {
            "parameters": {
                "bbox": query("bbox", json!({"type": "array", "minItems": 4, "maxItems": 6, "items": {"type": "number"}})),
                "datetime": query("datetime", text()),
                "limit": query("limit", limit),
                "offset": query("offset", json!({"type": "integer", "minimum": 0, "default": 0})),
                "cursor": query("cursor", text()),
                "filter": query("filter", text()),
                "filter-lang": filter_lang(&["cql2-text"]),
                "filter-crs": query("filter-crs", text()),
                "sortby": query("sortby", json!({"type": "array", "minItems": 1, "items": text()})),
                "f": query("f", json!({"type": "string", "enum": ["json"]})),
            },
            "responses": {"error": {"description": "What went wrong", "content": {JSON: {"schema": error}}}},
        },
    });
    Ok(meander_rpc::http_response(OPENAPI, document.to_string()))
}

fn paths_of(collection: &Collection) -> [(String, Value); 9] {
    let contents = || [shared("filter"), query("properties", json!({"type": "string"}))];
    let segment = |name: &str, schema| json!({"name": name, "in": "path", "required": true, "schema": schema});
    let whole = |most: u64| json!({"type": "integer", "minimum": 0, "maximum": most});
    let last = (1 << MOST_ZOOM) - 1;
    let tile = [segment("z", whole(MOST_ZOOM.into())), segment("x", whole(last)), segment("y", whole(last))];
    let tile = tile.into_iter().chain(contents());
    [
        ("", get("The collection", JSON, Vec::new())),
        ("/queryables", get("The properties that filters can use", SCHEMA, Vec::new())),
        ("/sortables", get("The properties that sortby can use", SCHEMA, Vec::new())),
        ("/schema", get("The schema of its features", SCHEMA, Vec::new())),
        ("/schema.xsd", get("The same as XML Schema", XML, Vec::new())),
        ("/items", items(collection)),
        ("/items/{featureId}", get("One feature", GEOJSON, vec![segment("featureId", json!({"type": "string"}))])),
        ("/tiles", get("TileJSON", JSON, contents().into())),
        ("/tiles/{z}/{x}/{y}", get("A vector tile", MVT, tile.collect())),
    ]
    .map(|(rest, operation)| (format!("/collections/{}{rest}", endpoint::segment(&collection.name)), operation))
}

/// GDAL sends a comparison with any field that has the name of one of the operation's parameters. Those with which it
/// would get the wrong rows are given as the path's parameters, which means the same to everyone else.
fn items(collection: &Collection) -> Value {
    let offers_filter = gdal_filter::is_offered(collection);
    let (mut of_operation, mut of_path) = (Vec::new(), Vec::new());
    for name in search::parameters(collection).filter(|name| *name != "f") {
        let is_field = collection.fields.iter().any(|field| field.name == name);
        match name {
            "filter-lang" if offers_filter => of_operation.push(filter_lang(&["cql2-text", gdal_filter::LANGUAGE])),
            _ if is_field => of_path.push(shared(name)),
            _ => of_operation.push(shared(name)),
        }
    }
    let reserved: Vec<_> = search::parameters(collection).collect();
    for field in &collection.fields {
        if schema::is_queryable(field.field_type) && !reserved.contains(&&*field.name) {
            let list = if offers_filter && !gdal_filter::is_exact(field) { &mut of_path } else { &mut of_operation };
            list.push(query(&field.name, schema::of_type(field.field_type)));
        }
    }
    let mut item = get("A page of features", GEOJSON, of_operation);
    item["parameters"].as_array_mut().into_iter().for_each(|list| list.append(&mut of_path));
    item
}

fn add_writes(path: &str, item: &mut Value) {
    let operations: &[_] = match path.splitn(4, '/').nth(3) {
        Some("items") => &[("post", "Adds a feature", Some(GEOJSON), "201")],
        Some("items/{featureId}") => &[
            ("put", "Replaces a feature", Some(GEOJSON), "204"),
            ("patch", "Changes part of a feature", Some(edits::MERGE_PATCH), "204"),
            ("delete", "Deletes a feature", None, "204"),
        ],
        _ => &[],
    };
    for &(method, what, media_type, status) in operations {
        let responses =
            json!({status: {"description": "It is written"}, "default": {"$ref": "#/components/responses/error"}});
        item[method] = json!({"summary": what, "responses": responses});
        if let Some(media_type) = media_type {
            item[method]["requestBody"] = json!({"required": true, "content": {media_type: {}}});
        }
        if method != "post" {
            item[method]["parameters"] = item["get"]["parameters"].clone();
        }
    }
}

fn shared(name: &str) -> Value {
    json!({"$ref": format!("#/components/parameters/{name}")})
}

fn filter_lang(languages: &[&str]) -> Value {
    query("filter-lang", json!({"type": "string", "enum": languages, "default": "cql2-text"}))
}

fn query(name: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "required": false, "style": "form", "explode": false, "schema": schema})
}

fn get(what: &str, media_type: &str, parameters: Vec<Value>) -> Value {
    let error = json!({"$ref": "#/components/responses/error"});
    let responses = json!({"200": {"description": what, "content": {media_type: {}}}, "default": error});
    json!({"parameters": [shared("f")], "get": {"summary": what, "parameters": parameters, "responses": responses}})
}
