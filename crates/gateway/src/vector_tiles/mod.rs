//! Mapbox Vector Tiles on the web's usual grid, and the TileJSON that describes them.

mod mvt;

use meander_catalog::ClusterError;
use meander_feature::FieldType;
use meander_geometry::Rect;
use meander_query::Projection;
use meander_router::{Query, Router};
use meander_rpc::{Endpoints, HttpRequest, HttpResponse};
use meander_vector_tile::Viewport;
use serde_json::{Map, json};

use crate::endpoint::{self, LonLatView};

pub const MVT: &str = "application/vnd.mapbox-vector-tile";
pub const MOST_ZOOM: u8 = 24;
/// At this zoom a tile's unit is 4 cm or less, so a map can enlarge it instead of asking for more.
const FINEST_ZOOM: u8 = 18;
const MAP: Rect = Rect::new(-180.0, -85.051_128, 180.0, 85.051_128);

pub fn add_endpoints(endpoints: &mut Endpoints, router: &Router) {
    endpoints.add("/collections/{collection}/tiles", router, tile_json);
    endpoints.add("/collections/{collection}/tiles/{z}/{x}/{y}", router, tile);
}

async fn on_earth(router: &Router, request: &HttpRequest) -> Result<LonLatView, ClusterError> {
    endpoint::check_parameters(request, &["filter", "properties"])?;
    let shown = LonLatView::visited(router, request).await?;
    let (name, crs) = (&shown.collection.name, &shown.collection.crs);
    let refusal =
        ClusterError::not_found(format!("{name:?} has no tiles: its CRS, {crs}, cannot be turned into degrees"));
    if shown.is_on_earth() { Ok(shown) } else { Err(refusal) }
}

async fn tile_json(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let shown = on_earth(&router, &request).await?;
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&request.parameters).finish();
    let url = shown.url(&endpoint::base(&router, &request));
    let kind = |field_type| match field_type {
        FieldType::Boolean => "Boolean",
        FieldType::Integer | FieldType::LargeInteger | FieldType::Float => "Number",
        _ => "String",
    };
    let collection = &shown.collection;
    let fields = collection.fields.iter().filter(|field| field.field_type != FieldType::Bytes);
    let id = collection.text_ids.then(|| (mvt::id_key(&collection.fields), json!("String")));
    let fields: Map<_, _> = fields.map(|field| (field.name.clone(), json!(kind(field.field_type)))).chain(id).collect();
    Ok(endpoint::json(&json!({
        "tilejson": "3.0.0",
        "name": collection.name,
        "tiles": [format!("{url}/tiles/{{z}}/{{x}}/{{y}}.mvt{}{query}", if query.is_empty() { "" } else { "?" })],
        "minzoom": 0,
        "maxzoom": FINEST_ZOOM,
        "bounds": shown.bounds().filter(|bounds| bounds.meets(&MAP)).map_or(MAP, |bounds| bounds.intersection(&MAP)).to_array(),
        "vector_layers": [{"id": collection.name, "fields": fields}],
    })))
}

async fn tile(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let viewport = viewport(&request.segments).ok_or_else(|| {
        ClusterError::not_found(format!("there is no such tile: z is from 0 to {MOST_ZOOM}, and x and y are below 2^z"))
    })?;
    let shown = on_earth(&router, &request).await?;
    let window = shown.window(&viewport.window().intersection(&Rect::WORLD));
    let selection = shown.filtered(window, endpoint::parameter(&request, "filter").map(String::from))?;
    let names = |list: &str| list.split(',').filter(|name| !name.is_empty()).map(String::from).collect();
    let projection =
        Projection { properties: endpoint::parameter(&request, "properties").map(names), omit_geometry: false };
    let query = Query::new(&shown.collection.name).selection(selection).projection(projection);
    let (collection, vector_tile) = router.render_tile(&query, viewport).await?;
    let encode = move || {
        let mut marks = vector_tile.into_marks();
        marks.iter_mut().for_each(|mark| mark.outline.repair());
        mvt::encode(&collection, &marks)
    };
    let encoded = tokio::task::spawn_blocking(encode).await;
    Ok(meander_rpc::http_response(MVT, encoded.map_err(ClusterError::internal)??))
}

fn viewport(segments: &[String]) -> Option<Viewport> {
    let [_, zoom, column, row] = segments else { return None };
    let zoom = zoom.parse().ok().filter(|zoom| *zoom <= MOST_ZOOM)?;
    let place = |text: &str| text.parse().ok().filter(|place: &u32| place >> zoom == 0);
    let row = row.strip_suffix(".mvt").or(row.strip_suffix(".pbf")).unwrap_or(row);
    Some(Viewport::Tile { zoom, column: place(column)?, row: place(row)? })
}
