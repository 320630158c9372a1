//! OGC API - Features: Part 1 with GeoJSON and OpenAPI, Part 3 with CQL2 text, and Part 4 if writes are turned on.

pub mod client_quirks;
mod collections;
mod datetime;
mod edits;
mod examples;
mod gdal_filter;
mod items;
pub mod links;
mod openapi;
pub mod paging;
mod schema;
mod search;
mod xsd;

use http::header::{LOCATION, VARY};
use http::{HeaderValue, Method, StatusCode};
use meander_catalog::ClusterError;
use meander_router::Router;
use meander_rpc::{Endpoints, HttpRequest, HttpResponse};
use serde_json::json;

use self::links::{OPENAPI, link};
use crate::endpoint::{self, JSON};

const CLASSES: [&str; 16] = [
    "ogcapi-features-1/1.0/conf/core",
    "ogcapi-features-1/1.0/conf/geojson",
    "ogcapi-features-1/1.0/conf/oas30",
    "ogcapi-features-3/1.0/conf/queryables",
    "ogcapi-features-3/1.0/conf/queryables-query-parameters",
    "ogcapi-features-3/1.0/conf/filter",
    "ogcapi-features-3/1.0/conf/features-filter",
    "cql2/1.0/conf/basic-cql2",
    "cql2/1.0/conf/cql2-text",
    "cql2/1.0/conf/advanced-comparison-operators",
    "cql2/1.0/conf/case-insensitive-comparison",
    "cql2/1.0/conf/basic-spatial-functions",
    "cql2/1.0/conf/basic-spatial-functions-plus",
    "cql2/1.0/conf/spatial-functions",
    "cql2/1.0/conf/temporal-functions",
    "ogcapi-records-1/1.0/conf/sorting",
];

pub fn add_endpoints(endpoints: &mut Endpoints, router: &Router) {
    endpoints.add("/", router, landing);
    endpoints.add("/api", router, openapi::document);
    endpoints.add("/conformance", router, conformance);
    endpoints.add("/collections", router, collections::list);
    endpoints.add("/collections/{collection}", router, collections::one);
    endpoints.add("/collections/{collection}/queryables", router, schema::queryables);
    endpoints.add("/collections/{collection}/sortables", router, schema::sortables);
    endpoints.add("/collections/{collection}/schema", router, schema::feature);
    endpoints.add("/collections/{collection}/schema.xsd", router, xsd::feature);
    endpoints.add("/collections/{collection}/items", router, items::list);
    endpoints.add("/collections/{collection}/items/{id}", router, items::one);
    endpoints.add_methods(&[Method::OPTIONS, Method::POST], "/collections/{collection}/items", router, edits::serve);
    let of_item = [Method::OPTIONS, Method::PUT, Method::PATCH, Method::DELETE];
    endpoints.add_methods(&of_item, "/collections/{collection}/items/{id}", router, edits::serve);
}

async fn landing(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let format = endpoint::parameter(&request, "f");
    endpoint::check_parameters(&request, if format == Some("html") { &["f"] } else { &[] })?;
    let base = endpoint::base(&router, &request);
    let mut landing = endpoint::json(&json!({
        "title": "Meander",
        "description": "The collections of a Meander cluster",
        "links": [
            link("self", JSON, format!("{base}/")),
            link("service-desc", OPENAPI, format!("{base}/api")),
            link("conformance", JSON, format!("{base}/conformance")),
            link("data", JSON, format!("{base}/collections")),
            link("related", "text/html", format!("{base}/console")),
        ],
    }));
    let accepted = endpoint::header(&request, "accept").unwrap_or_default();
    if format.map_or(accepted.starts_with("text/html") && !accepted.contains("json"), |format| format == "html") {
        landing = HttpResponse::default();
        *landing.status_mut() = StatusCode::FOUND;
        landing.headers_mut().insert(LOCATION, format!("{base}/console").parse().map_err(ClusterError::invalid)?);
    }
    landing.headers_mut().insert(VARY, HeaderValue::from_static("accept"));
    Ok(landing)
}

async fn conformance(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let classes = CLASSES.iter().chain(edits::CLASSES.iter().filter(|_| edits::are_on(&router)));
    let classes: Vec<_> = classes.map(|class| format!("http://www.opengis.net/spec/{class}")).collect();
    Ok(endpoint::json(&json!({"conformsTo": classes})))
}
