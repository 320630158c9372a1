//! What the HTTP endpoints share: reading a request, and making a response.

use std::str::FromStr;
use std::sync::Arc;

use http::uri::Authority;
use meander_catalog::{ClusterError, Collection};
use meander_crs::LonLat;
use meander_geometry::{Crs, Rect};
use meander_query::{Matcher, Refinement, Selection, Spatial};
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse, http_response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub const JSON: &str = "application/json";

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub fn json(value: &serde_json::Value) -> HttpResponse {
    http_response(JSON, value.to_string())
}

/// Text as one segment of a path.
pub fn segment(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn header<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request.headers.get(name)?.to_str().ok()
}

pub fn parameter<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
}

pub fn is_json(format: &str) -> bool {
    matches!(format, "json" | "geojson")
}

/// Refuses any parameter but these and `f=json`, so that a misspelt one is not passed over.
pub fn check_parameters(request: &HttpRequest, known: &[&str]) -> Result<(), ClusterError> {
    let is_known = |(name, value): &&(String, String)| known.contains(&&**name) || (name == "f" && is_json(value));
    match request.parameters.iter().find(|parameter| !is_known(parameter)) {
        None => Ok(()),
        Some((name, _)) if name == "f" => Err(ClusterError::invalid("f must be json")),
        Some((name, _)) => {
            let known = known.iter().fold("f".to_owned(), |all, name| format!("{name}, {all}"));
            Err(ClusterError::invalid(format!("{name:?} is not a parameter of this page, which takes only {known}")))
        }
    }
}

pub fn number<T: FromStr>(request: &HttpRequest, name: &str) -> Result<Option<T>, ClusterError> {
    let unfit = |_| ClusterError::invalid(format!("{name} must be a whole number"));
    parameter(request, name).map(|text| text.parse().map_err(unfit)).transpose()
}

pub fn bbox(request: &HttpRequest) -> Result<Option<Rect>, ClusterError> {
    let read = |text| Rect::parse(text).filter(|rect| rect.south <= rect.north);
    let unfit = || ClusterError::invalid("bbox must be four numbers in the order west,south,east,north");
    parameter(request, "bbox").map(|text| read(text).ok_or_else(unfit)).transpose()
}

/// The URL at which the visitor reaches this node, through any proxy, with no slash at its end.
pub fn base(router: &Router, request: &HttpRequest) -> String {
    let first = |name| header(request, name)?.split(',').next().map(str::trim);
    let is_host = |host: &&str| Authority::from_str(host).is_ok() && !host.contains('@');
    let host = first("x-forwarded-host").or(first("host")).filter(is_host).unwrap_or("localhost");
    let is_secure = first("x-forwarded-proto").map_or(router.cluster().peers.has_tls(), |scheme| scheme == "https");
    let prefix = first("x-forwarded-prefix").unwrap_or_default().split('/').filter(|part| !part.is_empty());
    let prefix: String = prefix.map(|part| format!("/{}", segment(part))).collect();
    format!("{}://{host}{prefix}", if is_secure { "https" } else { "http" })
}

/// A collection as a program sees it that knows only degrees.
pub struct LonLatView {
    pub collection: Arc<Collection>,
    /// In the collection's own coordinates.
    extent: Rect,
    /// `None` if coordinates are shown as they are stored: they are degrees already, or cannot be made so.
    pub lon_lat: Option<LonLat>,
}

impl LonLatView {
    pub async fn named(router: &Router, name: &str) -> Result<Self, ClusterError> {
        let (map, collection) = router.cluster().collection(name).await?;
        let extent = map.table(collection.id.features())?.extent();
        Ok(Self { lon_lat: LonLat::of(&collection.crs).ok().flatten(), collection, extent })
    }

    /// The one that a route's first segment names.
    pub async fn visited(router: &Router, request: &HttpRequest) -> Result<Self, ClusterError> {
        Self::named(router, request.segments.first().map_or("", String::as_str)).await
    }

    pub fn is_on_earth(&self) -> bool {
        self.collection.crs.lon_lat || self.lon_lat.is_some()
    }

    pub fn bounds(&self) -> Option<Rect> {
        let bounds = self.lon_lat.as_ref().map_or(self.extent, |lon_lat| lon_lat.bounds(&self.extent));
        // What lies past ±180 is on the other side too.
        let is_past = bounds.west < -180.001 || bounds.east > 180.001;
        let on_earth = if is_past { Rect { west: -180.0, east: 180.0, ..bounds } } else { bounds };
        Some(if self.is_on_earth() { on_earth.intersection(&Rect::WORLD) } else { bounds })
            .filter(|own| !own.is_empty())
    }

    pub fn window(&self, window: &Rect) -> Selection {
        self.lon_lat.as_ref().map_or(Selection::window(*window), |lon_lat| lon_lat.window(window, &self.extent))
    }

    /// The same for features that may yet be written anywhere, which is tested in degrees alone.
    pub fn window_for_any_extent(&self, window: &Rect) -> Selection {
        if self.lon_lat.is_none() {
            return Selection::window(*window);
        }
        let refinement = Some(Refinement { heights: None, lon_lat: Some(*window), inside: Vec::new() });
        Selection { refinement, ..Spatial::Boxes(vec![Rect::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX)]).into() }
    }

    /// For a filter alone, in the coordinates that the visitor sees.
    pub fn filter_matcher(&self, filter: Option<String>) -> Result<Matcher, ClusterError> {
        let crs = if self.lon_lat.is_some() { &Crs::wgs84() } else { &self.collection.crs };
        Matcher::new(&Selection { filter, ..Selection::default() }, crs, &self.collection.fields)
            .map_err(ClusterError::invalid)
    }

    /// `selection`, with a filter whose geometries are in those coordinates.
    pub fn filtered(&self, mut selection: Selection, filter: Option<String>) -> Result<Selection, ClusterError> {
        if self.lon_lat.is_some() && filter.is_some() {
            let matcher = self.filter_matcher(filter.clone())?;
            selection.filter_in_degrees = matcher.has_spatial_filter();
            // Nodes can test such a filter but not search by it, so they are given the boxes around it.
            if let Some(boxes) = matcher.boxes().filter(|_| selection.spatial.is_none()) {
                let around = Rect::around(boxes.iter().map(|own| own.intersection(&Rect::WORLD)));
                selection.spatial =
                    Some(around).filter(|own| !own.is_empty()).and_then(|own| self.window(&own).spatial);
            }
        }
        Ok(Selection { filter, ..selection })
    }

    pub fn url(&self, base: &str) -> String {
        format!("{base}/collections/{}", segment(&self.collection.name))
    }
}
