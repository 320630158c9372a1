//! Features as GeoJSON, a page at a time.

use meander_catalog::ClusterError;
use meander_feature::{Field, Id, Record, Records};
use meander_formats::GeoJsonEncoder;
use meander_geometry::wkb::Builder;
use meander_query::{Projection, Selection};
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse};
use serde_json::{Value, json};

use super::links::{GEOJSON, link};
use super::paging::Pager;
use super::{client_quirks, edits, examples, search};
use crate::endpoint::{self, JSON, LonLatView};

pub const USUAL_LIMIT: u64 = 1000;
pub const MOST_LIMIT: u64 = 10_000;
/// A page ends early once it is this large.
const PAGE_BYTES: usize = 4 << 20;

pub async fn list(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let shown = LonLatView::visited(&router, &request).await?;
    let (collection, selection) = (&*shown.collection, search::selection(&shown, &request)?);
    let limit = match endpoint::number(&request, "limit")? {
        Some(0) => return Err(ClusterError::invalid("limit must be at least 1")),
        limit => limit.unwrap_or(USUAL_LIMIT).min(MOST_LIMIT),
    };
    // Every feature has every field, so with thousands of those a few features fill a page.
    let null_bytes: usize = collection.fields.iter().map(|field| field.name.len() + r#""":null,"#.len()).sum();
    let limit = limit.min((PAGE_BYTES / null_bytes.max(1)).max(1) as u64);
    let has_offset = search::parameters(collection).any(|name| name == "offset");
    let offset = if has_offset { endpoint::number(&request, "offset")? } else { None };
    let cursor = endpoint::parameter(&request, "cursor");
    let order = search::order(collection, &request)?;
    let is_first_look = order.is_empty()
        && selection == Selection::default()
        && cursor.is_none()
        && offset.is_none()
        && limit <= examples::LARGEST_PAGE;

    let pager = Pager::new(&router, collection, selection, order)?;
    let mut place = match cursor {
        Some(cursor) => cursor.parse()?,
        None => pager.start().await?,
    };
    pager.skip(&mut place, offset.unwrap_or(0)).await?;
    let mut writer = Writer::new(&shown, br#"{"type":"FeatureCollection","features":["#);
    let mut returned = 0;
    if is_first_look && client_quirks::guesses_types(&request) && place.matched > limit {
        for example in examples::find(&router, collection, limit).await? {
            let record = Record::read(&example.record)?;
            writer.write(&example.collection.fields, &record)?;
            place.given.push(record.id().spread());
            returned += 1;
        }
    }
    let write = |fields: &[Field], record: &Record<'_>| writer.write(fields, record);
    returned += pager.read(&mut place, limit - returned, Projection::default(), write).await?;

    let url = shown.url(&endpoint::base(&router, &request));
    let page_url = |next: Option<&str>| {
        let is_exhausted = |name: &str| next.is_some() && (name == "cursor" || (name == "offset" && has_offset));
        let kept = request.parameters.iter().filter(|(name, _)| !is_exhausted(name));
        let mut query = form_urlencoded::Serializer::new(String::new());
        let query = query.extend_pairs(kept).extend_pairs(next.map(|next| ("cursor", next))).finish();
        format!("{url}/items{}{query}", if query.is_empty() { "" } else { "?" })
    };
    let mut links = vec![link("self", GEOJSON, page_url(None)), link("collection", JSON, &url)];
    if pager.skip(&mut place.clone(), 1).await? > 0 {
        links.push(link("next", GEOJSON, page_url(Some(&place.to_string()))));
    }
    let mut body = writer.body;
    body.pop_if(|last| *last == b',');
    body.push(b']');
    Ok(closed(body, &json!({"numberMatched": place.matched, "numberReturned": returned, "links": links})))
}

pub async fn one(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    endpoint::check_parameters(&request, &[])?;
    let (shown, id) =
        (LonLatView::visited(&router, &request).await?, request.segments.last().map_or("", String::as_str));
    let name = &shown.collection.name;
    let (ids, mut writer) = ([Id::from(id)], Writer::new(&shown, b""));
    let batch = match edits::are_on(&router) || shown.collection.keeps_versions() {
        true => router.get_with_versions(name, &ids).await?,
        false => router.get(name, &ids).await?,
    };
    for record in Records(batch.records()?) {
        writer.write(batch.fields(), &record?)?;
    }
    let missing = || ClusterError::not_found(format!("{name:?} has no feature {id:?}"));
    let open = writer.body.strip_suffix(b"},").ok_or_else(missing)?;
    let url = shown.url(&endpoint::base(&router, &request));
    let links =
        [link("self", GEOJSON, format!("{url}/items/{}", endpoint::segment(id))), link("collection", JSON, url)];
    Ok(edits::tagged(closed(open.into(), &json!({"links": links})), batch.versions().first()))
}

/// Ends an open JSON object with the members of another.
fn closed(mut body: Vec<u8>, rest: &Value) -> HttpResponse {
    body.push(b',');
    body.extend(rest.to_string().bytes().skip(1));
    meander_rpc::http_response(GEOJSON, body)
}

struct Writer<'a> {
    shown: &'a LonLatView,
    encoder: GeoJsonEncoder,
    image: Builder,
    body: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn new(shown: &'a LonLatView, opening: &[u8]) -> Self {
        Self { shown, encoder: GeoJsonEncoder::typed_lines(), image: Builder::default(), body: opening.into() }
    }

    /// Appends a feature with a comma after it, and says whether the page has room for more.
    fn write(&mut self, fields: &[Field], record: &Record<'_>) -> Result<bool, ClusterError> {
        let Self { shown, encoder, image, body } = self;
        let failed =
            |error: &dyn std::fmt::Display| ClusterError::conflict(format!("feature {}: {error}", record.id()));
        let geometry = match &shown.lon_lat {
            Some(lon_lat) => {
                lon_lat.out.geometry(record.geometry(), image).map(|_| image.bytes()).map_err(|error| failed(&error))?
            }
            None => record.geometry(),
        };
        encoder.write(fields, record, geometry, (None, None), body).map_err(|error| failed(&error))?;
        body.pop();
        body.push(b',');
        Ok(body.len() < PAGE_BYTES)
    }
}
