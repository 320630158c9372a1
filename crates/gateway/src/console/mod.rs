//! The console: a page built into the binary, and the JSON that it asks for. It changes nothing.

mod backdrop;
mod features;
pub mod preview;
mod sql;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderValue;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use meander_catalog::ClusterError;
use meander_geometry::wkb;
use meander_router::{Router, Watch};
use meander_rpc::{Endpoints, EventStream, HttpRequest, HttpResponse};
use meander_wire::v1::{ListHistoryRequest, ListPartitionsRequest, StatusRequest};
use serde_json::json;

use crate::endpoint;
use crate::feed::event_stream;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 14] = [
    ("index.html", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("console.css", "text/css; charset=utf-8", include_str!("assets/console.css")),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("backdrop.js", SCRIPT, include_str!("assets/backdrop.js")),
    ("features.js", SCRIPT, include_str!("assets/features.js")),
    ("live.js", SCRIPT, include_str!("assets/live.js")),
    ("main.js", SCRIPT, include_str!("assets/main.js")),
    ("map.js", SCRIPT, include_str!("assets/map.js")),
    ("paint.js", SCRIPT, include_str!("assets/paint.js")),
    ("panels.js", SCRIPT, include_str!("assets/panels.js")),
    ("request.js", SCRIPT, include_str!("assets/request.js")),
    ("shapes.js", SCRIPT, include_str!("assets/shapes.js")),
    ("sql.js", SCRIPT, include_str!("assets/sql.js")),
    ("text.js", SCRIPT, include_str!("assets/text.js")),
];
/// A window that is drawn by hand can hold everything, so reading it stops after this long.
const WINDOW_TIME: Duration = Duration::from_secs(3);

pub fn add_endpoints(endpoints: &mut Endpoints, services: &crate::Services, postgres: Option<String>) {
    let router = &services.router;
    endpoints.add("/console", router, asset);
    endpoints.add("/console/sql", services, sql::run);
    endpoints.add("/console/{file}", router, asset);
    endpoints.add("/console/state", &(router.clone(), Arc::new(postgres)), state);
    endpoints.add("/console/backdrop", router, backdrop::backdrop);
    endpoints.add("/console/features", router, features::list);
    endpoints.add("/console/download", router, features::download);
    endpoints.add("/console/picture", router, preview::picture);
    endpoints.add("/console/window", router, window);
    endpoints.add_event_stream("/console/live", router, live);
}

async fn asset(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let wanted = request.segments.first().map_or("index.html", String::as_str);
    let found = ASSETS.iter().find(|(name, ..)| *name == wanted);
    let (_, media_type, text) = found.ok_or_else(|| ClusterError::not_found("the console has no such file"))?;
    let mut page = meander_rpc::http_response(media_type, *text);
    let map = router.cluster().map();
    let images = map.settings().basemap_origin().map(|origin| format!("; img-src 'self' {origin}"));
    let policy = format!("default-src 'self'{}", images.unwrap_or_default());
    page.headers_mut().insert(CONTENT_SECURITY_POLICY, policy.try_into().map_err(ClusterError::internal)?);
    page.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(page)
}

/// The cluster, the partitions of the collection that was named or else of the first, and the steps after a number.
async fn state(
    (router, postgres): (Router, Arc<Option<String>>),
    request: HttpRequest,
) -> Result<HttpResponse, ClusterError> {
    let (cluster, after) = (router.cluster(), endpoint::number(&request, "after")?.unwrap_or(0));
    let status = cluster.call_leader(&StatusRequest {}).await?;
    let named = status.collections.iter().find(|own| Some(&*own.name) == endpoint::parameter(&request, "collection"));
    let collection = named.or(status.collections.first()).map(|own| own.name.clone());
    let partitions = match collection.clone() {
        Some(collection) => cluster.call_leader(&ListPartitionsRequest { collection }).await?.partitions,
        None => Vec::new(),
    };
    let steps = cluster.call_leader(&ListHistoryRequest { after }).await?.steps;
    Ok(endpoint::json(&json!({
        "status": status, "collection": collection, "partitions": partitions, "steps": steps, "postgres": *postgres,
    })))
}

/// Runs a window, and says what each node gave.
async fn window(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let window = endpoint::bbox(&request)?.ok_or_else(|| ClusterError::invalid("bbox is missing"))?;
    let query = features::query(&request)?.window(window);
    let (began, mut whole) = (Instant::now(), false);
    let mut features = router.query(&query).await?;
    while !whole && began.elapsed() < WINDOW_TIME {
        whole = features.next().await?.is_none();
    }
    let ms = began.elapsed().as_secs_f64() * 1000.0;
    let nodes = features.contributions().into_iter().map(|given| {
        json!({"name": given.node, "partitions": given.partitions, "features": given.features, "bytes": given.bytes})
    });
    Ok(endpoint::json(&json!({"whole": whole, "ms": ms, "nodes": nodes.collect::<Vec<_>>()})))
}

/// Follows a collection. An event lists each id that was written, with the centre of its box unless it has none now.
async fn live(router: Router, request: HttpRequest) -> Result<http::Response<EventStream>, ClusterError> {
    let watch = Watch::new(endpoint::parameter(&request, "collection").unwrap_or_default());
    Ok(event_stream::respond(router.watch(&watch).await?, |batch, out| {
        let mut moves = Vec::new();
        for change in batch.iter() {
            let change = change?;
            let bounds = change.after().and_then(|own| wkb::bounds(own.geometry()).ok()).filter(|own| !own.is_empty());
            moves.push((change.id().to_string(), bounds.map(|own| own.centre())));
        }
        out.extend(moves.first().iter().flat_map(|_| format!("data: {}\n\n", json!({"moves": moves})).into_bytes()));
        Ok(())
    }))
}
