//! Part 4: adding, replacing, changing and deleting one feature. An item's entity tag is its version.

use http::header::{ALLOW, ETAG, LOCATION};
use http::{HeaderValue, Method, StatusCode};
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_feature::{FieldType, Id, Value};
use meander_geometry::wkb::{self, Builder};
use meander_router::{Edited, ErrorKind, Precondition, Router, Update, Writes, from_json, retyped};
use meander_rpc::{HttpRequest, HttpResponse};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value as Json};

use crate::endpoint::{self, JSON, LonLatView};

pub const CLASSES: [&str; 4] = [
    "ogcapi-features-4/1.0/conf/create-replace-delete",
    "ogcapi-features-4/1.0/conf/update",
    "ogcapi-features-4/1.0/conf/features",
    "ogcapi-features-4/1.0/conf/optimistic-locking-etags",
];
pub const MERGE_PATCH: &str = "application/merge-patch+json";
/// How often a patch of nested JSON is tried, while other writes to the feature come between its read and its write.
const MERGE_TRIES: usize = 20;

/// A feature, or a patch of one.
#[derive(Deserialize)]
struct Body {
    #[serde(rename = "type")]
    kind: Option<String>,
    id: Option<Json>,
    #[serde(default, deserialize_with = "even_if_null")]
    geometry: Option<Box<RawValue>>,
    properties: Option<Map<String, Json>>,
}

fn even_if_null<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(deserializer).map(Some)
}

pub fn are_on(router: &Router) -> bool {
    router.cluster().map().settings().http_writes
}

pub fn tagged(mut response: HttpResponse, version: Option<&String>) -> HttpResponse {
    let tag = version.and_then(|version| HeaderValue::try_from(format!("\"{version}\"")).ok());
    response.headers_mut().extend(tag.map(|tag| (ETAG, tag)));
    response
}

pub async fn serve(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let (shown, id) = (LonLatView::visited(&router, &request).await?, request.segments.get(1));
    if request.method == Method::OPTIONS || !are_on(&router) {
        return Ok(allowed_methods(&router, &request.method, id.is_some()));
    }
    endpoint::check_parameters(&request, &[])?;
    let Some(id) = id else { return create(&router, &shown, &request).await };
    let item = Item { router: &router, shown: &shown, id: id.as_str().into() };
    let wanted = item.wanted_version(&request).await?;
    let edited = match request.method {
        Method::DELETE => item.write(None, wanted).await,
        Method::PUT => item.write(Some(read_feature(&request)?), wanted).await,
        _ => item.patch(read(&request, MERGE_PATCH)?, wanted).await,
    };
    match edited {
        Ok(edited) => Ok(answer(StatusCode::NO_CONTENT, &edited)),
        Err(error)
            if error.kind == ClusterErrorKind::PreconditionFailed && !request.headers.contains_key("if-match") =>
        {
            Err(ClusterError::not_found(format!("{:?} has no feature {id:?}", shown.collection.name)))
        }
        Err(error) => Err(error),
    }
}

/// The answer to OPTIONS, by which QGIS learns whether it can edit, and to a write while those are off.
fn allowed_methods(router: &Router, method: &Method, is_item: bool) -> HttpResponse {
    let mut response = HttpResponse::default();
    if method != Method::OPTIONS {
        let why = "writes by HTTP are off: turn them on with `meander config set http.writes true`";
        response = endpoint::json(&serde_json::json!({"code": "forbidden", "description": why}));
        *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    }
    let allowed = match (are_on(router), is_item) {
        (false, _) => "GET, HEAD, OPTIONS",
        (true, false) => "GET, HEAD, OPTIONS, POST",
        (true, true) => "GET, HEAD, OPTIONS, PUT, PATCH, DELETE",
    };
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

fn answer(status: StatusCode, edited: &Edited) -> HttpResponse {
    let mut response = tagged(HttpResponse::default(), edited.versions.first().map(|(_, version)| version));
    *response.status_mut() = status;
    response
}

/// A form in another site's page can send text, but none of these media types.
fn read(request: &HttpRequest, media_type: &str) -> Result<Body, ClusterError> {
    let given = endpoint::header(request, "content-type").and_then(|own| own.split(';').next()).unwrap_or_default();
    if ![media_type, JSON, super::links::GEOJSON].iter().any(|own| given.trim().eq_ignore_ascii_case(own)) {
        return Err(ClusterError::invalid(format!("the Content-Type must be {media_type}")));
    }
    if endpoint::header(request, "content-crs").is_some_and(|crs| !crs.trim_end_matches(['>', 'h']).ends_with("CRS84"))
    {
        return Err(ClusterError::invalid("the Content-Crs must be CRS84, as the items are"));
    }
    let body: Body = serde_json::from_slice(&request.body)
        .map_err(|error| ClusterError::invalid(format!("the body is not a GeoJSON feature: {error}")))?;
    match &body.kind {
        Some(kind) if kind != "Feature" => Err(ClusterError::invalid("the body must be one GeoJSON Feature")),
        _ => Ok(body),
    }
}

fn read_feature(request: &HttpRequest) -> Result<Body, ClusterError> {
    let untyped = || ClusterError::invalid(r#"the body must be a GeoJSON feature, with "type": "Feature""#);
    Some(read(request, super::links::GEOJSON)?).filter(|body| body.kind.is_some()).ok_or_else(untyped)
}

async fn create(router: &Router, shown: &LonLatView, request: &HttpRequest) -> Result<HttpResponse, ClusterError> {
    let (body, collection) = (read_feature(request)?, &shown.collection);
    let in_column = collection.id_column.as_ref().and_then(|name| body.properties.as_ref()?.get(name));
    let id = match body.id.as_ref().or(in_column).map_or(Value::Null, from_json) {
        Value::Integer(number) => Id::Integer(number),
        Value::Text(text) => Id::Text(text),
        Value::Null if collection.text_ids => format!("{:016x}", rand::random::<u64>()).into(),
        // JavaScript can hold it.
        Value::Null => Id::Integer(rand::random_range(1 << 52..1 << 53)),
        _ => return Err(ClusterError::invalid("an id is an integer or text")),
    };
    let edited = router.write_if(&collection.name, &to_put(shown, &id, &body)?, Precondition::Absent).await?;
    if edited.inserted == 0 {
        return Err(ClusterError::conflict(format!("{:?} already has a feature {id}", collection.name)));
    }
    let url = format!("{}/items/{}", shown.url(&endpoint::base(router, request)), endpoint::segment(&id.to_string()));
    let mut response = answer(StatusCode::CREATED, &edited);
    response.headers_mut().insert(LOCATION, url.parse().map_err(ClusterError::invalid)?);
    Ok(response)
}

fn to_put(shown: &LonLatView, id: &Id<'_>, body: &Body) -> Result<Writes, ClusterError> {
    let type_of = |name: &str| shown.collection.fields.iter().find(|own| own.name == name).map(|own| own.field_type);
    let typed = |name: &str, json| retyped(from_json(json), type_of(name).unwrap_or(FieldType::Null));
    let properties = body.properties.iter().flatten().map(|(name, json)| (name.as_str(), typed(name, json)));
    let (geometry, mut writes) =
        (body.geometry.as_deref().map(|own| to_wkb(shown, own)).transpose()?, Writes::default());
    writes.put(id.borrowed(), &geometry.unwrap_or_default(), properties)?;
    Ok(writes)
}

/// In the collection's CRS.
fn to_wkb(shown: &LonLatView, geometry: &RawValue) -> Result<Vec<u8>, ClusterError> {
    if geometry.get() == "null" {
        return Ok(Vec::new());
    }
    let given = meander_formats::geojson_geometry(geometry.get()).map_err(ClusterError::invalid)?;
    let Some(lon_lat) = &shown.lon_lat else { return Ok(given) };
    let (stored, mut image) = (wkb::normalise(&given).map_err(ClusterError::invalid)?, Builder::default());
    lon_lat.back.geometry(&stored.bytes, &mut image).map_err(ClusterError::invalid)?;
    Ok(image.bytes().to_vec())
}

struct Item<'a> {
    router: &'a Router,
    shown: &'a LonLatView,
    id: Id<'a>,
}

impl Item<'_> {
    /// The version that `If-Match` demands. Of several, that is the one that the feature has now, if any is.
    async fn wanted_version(&self, request: &HttpRequest) -> Result<Option<String>, ClusterError> {
        let lists = request.headers.get_all("if-match").iter().map(|own| own.to_str().unwrap_or_default());
        let tags: Vec<&str> = lists.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_matches('"')).collect();
        Ok(match tags[..] {
            [] | ["*"] => None,
            [only] => Some(only.into()),
            _ => {
                let now = self.router.get_with_versions(&self.shown.collection.name, &[self.id.borrowed()]).await?;
                Some(now.versions().iter().find(|own| tags.contains(&own.as_str())).cloned().unwrap_or_default())
            }
        })
    }

    /// Replaces the feature, or deletes it.
    async fn write(&self, feature: Option<Body>, wanted: Option<String>) -> Result<Edited, ClusterError> {
        let mut writes = Writes::default();
        match &feature {
            Some(body) => writes = to_put(self.shown, &self.typed_id(body), body)?,
            None => writes.delete(self.id.borrowed()),
        }
        let precondition = wanted.map_or(Precondition::Present, Precondition::Version);
        Ok(self.router.write_if(&self.shown.collection.name, &writes, precondition).await?)
    }

    /// A path cannot say that an id is an integer.
    fn typed_id(&self, body: &Body) -> Id<'_> {
        let is_text = body.id.as_ref().map_or(self.shown.collection.text_ids, Json::is_string);
        let number = self.id.to_string().parse().ok().map(Id::Integer).filter(|own| !is_text && *own == self.id);
        number.unwrap_or_else(|| self.id.borrowed())
    }

    async fn patch(&self, patch: Body, wanted: Option<String>) -> Result<Edited, ClusterError> {
        let (name, ids) = (&self.shown.collection.name, [self.id.borrowed()]);
        let geometry = patch.geometry.as_deref().map(|own| to_wkb(self.shown, own)).transpose()?;
        let changes = patch.properties.unwrap_or_default();
        let is_nested = changes.values().any(Json::is_object);
        for _ in 0..MERGE_TRIES {
            let (mut update, mut values) =
                (geometry.iter().fold(Update::default(), |all, own| all.geometry(&own[..])), changes.clone());
            let read = if is_nested { self.merge_nested(&mut values).await? } else { None };
            update = values.iter().fold(update, |update, (name, json)| update.set(name, from_json(json)));
            update = wanted.clone().or(read).into_iter().fold(update, Update::if_version);
            match self.router.update(name, &ids, &update).await {
                Err(error) if error.kind() == ErrorKind::PreconditionFailed && wanted.is_none() => {}
                Ok(edited) if edited.updated == 0 => {
                    return Err(ClusterError::new(ClusterErrorKind::PreconditionFailed, "there is no such feature"));
                }
                outcome => return Ok(outcome?),
            }
        }
        Err(ClusterError::unavailable("the feature keeps changing while the patch is merged into it"))
    }

    /// Merges each object among `values` into what the feature has, and gives the version that was read.
    async fn merge_nested(&self, values: &mut Map<String, Json>) -> Result<Option<String>, ClusterError> {
        let batch = self.router.get_with_versions(&self.shown.collection.name, &[self.id.borrowed()]).await?;
        let mut held = Map::new();
        for feature in batch.iter() {
            for property in feature?.properties() {
                if let (name, Value::Json(text)) = property? {
                    held.extend(serde_json::from_str(&text).ok().map(|json| (name.to_owned(), json)));
                }
            }
        }
        for (name, value) in values.iter_mut() {
            *value = merged(held.remove(name).unwrap_or_default(), value);
        }
        Ok(batch.versions().first().cloned())
    }
}

/// RFC 7396.
fn merged(target: Json, patch: &Json) -> Json {
    let Json::Object(changes) = patch else { return patch.clone() };
    let mut members = if let Json::Object(members) = target { members } else { Map::new() };
    for (name, change) in changes {
        if change.is_null() {
            members.shift_remove(name);
        } else {
            let member = members.entry(name).or_insert(Json::Null);
            *member = merged(member.take(), change);
        }
    }
    members.into()
}
