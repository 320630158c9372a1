//! What the console draws beneath the features, in their own CRS: the world's outline, or the tiles of a basemap.

use std::f64::consts::PI;

use meander_catalog::ClusterError;
use meander_crs::LonLat;
use meander_geometry::{DistanceMeter, Rect};
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse};
use serde_json::{Value, json};

use crate::endpoint::{self, LonLatView};

/// Coasts and borders, from Natural Earth at 1:110 million, which is in the public domain. Each line is a path of
/// longitudes and latitudes in hundredths of a degree, each counted from the one before.
const WORLD: &str = include_str!("world_outline.txt");
/// In a view of fewer degrees the outline is so coarse that it would mislead.
const LEAST_OUTLINED_DEGREES: f64 = 2.0;
const MERCATOR: Rect = Rect::new(-180.0, -85.051_128, 180.0, 85.051_128);
const TILE_PIXELS: f64 = 256.0;
const FINEST_ZOOM: f64 = 19.0;
const MOST_TILES: usize = 96;
/// A tile bends in another CRS, so it is drawn as a grid of this many cells each way.
const MESH: u32 = 8;

/// The way from degrees to a collection's coordinates.
#[derive(Clone, Copy)]
struct Projector<'a>(Option<&'a LonLat>);

impl Projector<'_> {
    /// Far from its own region a projection gives nonsense, which does not lead back.
    fn project(self, [lon, lat]: [f64; 2]) -> Option<[f64; 2]> {
        let Some(lon_lat) = self.0 else { return Some([lon, lat]) };
        let place = lon_lat.back.point(lon, lat).ok()?.into();
        let [x, y] = lon_lat.degrees(place)?;
        ((x - lon).abs() % 359.9 < 0.2 && (y - lat).abs() < 0.1).then_some(place)
    }

    fn degrees(self, place: [f64; 2]) -> Option<[f64; 2]> {
        self.0.map_or(Some(place), |lon_lat| lon_lat.degrees(place))
    }
}

/// `metres` is how far the view is across on the ground, measured at its centre.
pub async fn backdrop(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let shown = LonLatView::named(&router, endpoint::parameter(&request, "collection").unwrap_or_default()).await?;
    let view = endpoint::bbox(&request)?.ok_or_else(|| ClusterError::invalid("bbox is missing"))?;
    let pixels = endpoint::number::<u32>(&request, "width")?.unwrap_or(1);
    if !shown.is_on_earth() {
        return Ok(endpoint::json(&json!({"outline": [], "tiles": []})));
    }
    let basemap = router.cluster().map().settings().basemap.clone();
    let draw = move || {
        let projector = Projector(shown.lon_lat.as_ref());
        let degrees = shown.lon_lat.as_ref().map_or(view, |lon_lat| lon_lat.bounds(&view));
        let tiles = basemap.map_or(Vec::new(), |url| tiles(&url, &degrees, pixels.into(), projector));
        let is_outlined = tiles.is_empty() && degrees.width() >= LEAST_OUTLINED_DEGREES;
        let outline = if is_outlined { outline(&degrees, projector) } else { Vec::new() };
        json!({"outline": outline, "tiles": tiles, "metres": metres_across(&view, projector)})
    };
    Ok(endpoint::json(&tokio::task::spawn_blocking(draw).await.map_err(ClusterError::internal)?))
}

fn metres_across(view: &Rect, projector: Projector<'_>) -> Option<f64> {
    const STEPS: f64 = 1000.0;
    let (x, y) = view.centre();
    let [from, to] = [x, x + view.width() / STEPS].map(|x| projector.degrees([x, y]));
    Some(DistanceMeter::at(from?, true).to_point(to?) * STEPS)
}

fn outline(degrees: &Rect, projector: Projector<'_>) -> Vec<Vec<[f64; 2]>> {
    let (near, mut paths) = (degrees.grown(10.0, 10.0), Vec::new());
    for line in WORLD.lines() {
        let (steps, mut at) = (Vec::from_iter(line.split(' ').flat_map(str::parse::<i32>)), [0; 2]);
        let places = steps.as_chunks::<2>().0.iter().map(|step| {
            at = [at[0] + step[0], at[1] + step[1]];
            let place @ [lon, lat] = at.map(|hundredths| f64::from(hundredths) / 100.0);
            near.meets(&Rect::point(lon, lat)).then(|| projector.project(place)).flatten()
        });
        let places = Vec::from_iter(places);
        let stretches = places.split(Option::is_none).filter(|stretch| stretch.len() > 1);
        paths.extend(stretches.map(|stretch| stretch.iter().flatten().copied().collect()));
    }
    paths
}

/// Each has its URL, and the corners of its cells row by row.
fn tiles(url: &str, degrees: &Rect, pixels: f64, projector: Projector<'_>) -> Vec<Value> {
    let shown = degrees.intersection(&MERCATOR);
    if shown.is_empty() {
        return Vec::new();
    }
    let zoom = (360.0 * pixels / TILE_PIXELS / degrees.width()).log2().round().clamp(0.0, FINEST_ZOOM) as u32;
    let across = f64::from(1u32 << zoom);
    let number = |share: f64| (share * across).clamp(0.0, across - 1.0) as u32;
    let [left, right] = [shown.west, shown.east].map(|lon| number(lon / 360.0 + 0.5));
    let [top, bottom] = [shown.north, shown.south].map(|lat| number(0.5 - lat.to_radians().tan().asinh() / 2.0 / PI));
    let tile = |(x, y): (u32, u32)| {
        let share = |tile: u32, cell: u32| (f64::from(tile) + f64::from(cell) / f64::from(MESH)) / across - 0.5;
        let corners = (0..=MESH).flat_map(|row| (0..=MESH).map(move |column| (row, column))).map(|(row, column)| {
            projector.project([share(x, column) * 360.0, (-2.0 * PI * share(y, row)).sinh().atan().to_degrees()])
        });
        let numbers = [("{z}", zoom), ("{x}", x), ("{y}", y)];
        let url = numbers.iter().fold(url.to_owned(), |url, (name, number)| url.replace(name, &number.to_string()));
        json!({"url": url, "corners": Vec::from_iter(corners)})
    };
    (top..=bottom).flat_map(|y| (left..=right).map(move |x| (x, y))).take(MOST_TILES).map(tile).collect()
}
