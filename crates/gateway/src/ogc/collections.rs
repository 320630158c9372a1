//! The descriptions of collections.

use meander_catalog::ClusterError;
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse};
use serde_json::{Value, json};

use super::links::{CRS84, GEOJSON, SCHEMA, link};
use super::xsd::XML;
use crate::endpoint::{self, JSON, LonLatView};

pub async fn list(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let base = endpoint::base(&router, &request);
    let mut names: Vec<String> = router.cluster().map().published().map(|own| own.name.clone()).collect();
    names.sort();
    let mut collections = Vec::new();
    for name in names {
        // One that has just been dropped is left out.
        collections.extend(LonLatView::named(&router, &name).await.map(|shown| describe(&shown, &base)));
    }
    Ok(endpoint::json(
        &json!({"links": [link("self", JSON, format!("{base}/collections"))], "collections": collections}),
    ))
}

pub async fn one(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    Ok(endpoint::json(&describe(&LonLatView::visited(&router, &request).await?, &endpoint::base(&router, &request))))
}

fn describe(shown: &LonLatView, base: &str) -> Value {
    let (name, url) = (&shown.collection.name, shown.url(base));
    let mut links = vec![
        link("self", JSON, &url),
        link("items", GEOJSON, format!("{url}/items")),
        link("http://www.opengis.net/def/rel/ogc/1.0/queryables", SCHEMA, format!("{url}/queryables")),
        link("http://www.opengis.net/def/rel/ogc/1.0/sortables", SCHEMA, format!("{url}/sortables")),
        link("describedby", SCHEMA, format!("{url}/schema")),
        // Relations have no case, but GDAL 3.6 knows only this spelling.
        link("describedBy", XML, format!("{url}/schema.xsd")),
    ];
    links.extend(shown.is_on_earth().then(|| link("tiles", JSON, format!("{url}/tiles"))));
    let mut described = json!({"id": name, "title": name, "itemType": "feature", "links": links});
    if shown.is_on_earth() {
        described["crs"] = json!([CRS84]);
    } else {
        described["description"] = json!("Its coordinates are not degrees, and are given as they are stored.");
    }
    if let Some(bounds) = shown.bounds() {
        described["extent"] = json!({"spatial": {"bbox": [bounds.to_array()]}});
    }
    described
}
