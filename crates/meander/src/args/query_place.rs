//! Brings a query's coordinates into its collection's CRS, and tells the user when they look like a mistake.

use anyhow::ensure;
use meander_client::{Client, Predicate, Query};
use meander_crs::{LonLat, Reprojection, parse_crs, same_crs};
use meander_geometry::wkb::{self, Builder, Kind};
use meander_geometry::{Crs, Rect};

use crate::output;

/// A box's edges bend in another CRS, so each is followed in this many steps.
const EDGE_STEPS: u32 = 256;

#[derive(clap::Args)]
#[group(id = "place")]
pub struct Args {
    /// The CRS of the coordinates that choose the features, such as EPSG:4326 [default: the collection's]
    #[arg(long, value_name = "CODE", value_parser = parse_crs)]
    query_crs: Option<Crs>,
}

pub struct QueryPlace {
    /// The collection's.
    pub crs: Crs,
    extent: Rect,
    /// The query's own CRS if it is another, and the way from there.
    other: Option<(Crs, Reprojection)>,
    /// Whether the command has `--query-crs`.
    has_crs_flag: bool,
}

impl Args {
    pub async fn on(&self, client: &Client, collection: &str) -> anyhow::Result<QueryPlace> {
        let place = QueryPlace::of(client, collection).await?;
        let other = self.query_crs.clone().filter(|own| !same_crs(own, &place.crs));
        let other = other.map(|own| Reprojection::new(&own, &place.crs).map(|way| (own, way))).transpose()?;
        Ok(QueryPlace { other, has_crs_flag: true, ..place })
    }
}

impl QueryPlace {
    /// For a command whose coordinates are always in the collection's CRS.
    pub async fn of(client: &Client, collection: &str) -> anyhow::Result<Self> {
        let (map, collection) = client.cluster().collection(collection).await?;
        let (crs, extent) = (collection.crs.clone(), map.table(collection.id.features())?.extent());
        Ok(Self { crs, extent, other: None, has_crs_flag: false })
    }

    /// It replaces what `query` selects, so it comes before any filter.
    pub fn window(&self, query: Query, window: Rect) -> anyhow::Result<Query> {
        self.check("--bbox", &window);
        let Some((own, _)) = &self.other else { return Ok(query.window(window)) };
        if *own == Crs::wgs84() {
            return Ok(match LonLat::of(&self.crs)? {
                Some(lon_lat) => query.selection(lon_lat.window(&window, &self.extent)),
                None => query.window(window),
            });
        }
        ensure!(window.west <= window.east, "a box in {own} cannot cross the antimeridian");
        Ok(query.geometry(Predicate::Intersects, self.reprojected(&outline(&window))?))
    }

    pub fn geometry(&self, stored: &[u8]) -> anyhow::Result<Vec<u8>> {
        self.check("--geometry", &wkb::bounds(stored)?);
        self.reprojected(stored)
    }

    pub fn point(&self, [x, y]: [f64; 2]) -> anyhow::Result<[f64; 2]> {
        // A latitude beyond the pole is refused, in so many words.
        if !self.crs.lon_lat || y.abs() <= 90.0 {
            self.check("--near", &Rect::point(x, y));
        }
        Ok(self.other.as_ref().map_or(Ok((x, y)), |(_, way)| way.point(x, y))?.into())
    }

    fn reprojected(&self, stored: &[u8]) -> anyhow::Result<Vec<u8>> {
        let Some((_, way)) = &self.other else { return Ok(stored.into()) };
        let mut image = Builder::default();
        way.geometry(stored, &mut image)?;
        Ok(image.into_bytes())
    }

    /// Gives a notice if the coordinates that came with `flag` look like a mistake.
    pub fn check(&self, flag: &str, place: &Rect) {
        let (own, is_same) = (self.other.as_ref().map_or(&self.crs, |(own, _)| own), self.other.is_none());
        let misses = is_same && !self.extent.is_empty() && place.west <= place.east && !place.meets(&self.extent);
        let latitude = [place.south, place.north].into_iter().find(|latitude| latitude.abs() > 90.0);
        let swapped = Rect::new(place.south, place.west, place.north, place.east);
        let advice = |text| if self.has_crs_flag { text } else { "" };
        let doubt = match latitude {
            _ if place.south > place.north => return,
            Some(latitude) if own.lon_lat && Rect::WORLD.contains(&swapped) => {
                format!("has latitude {latitude}, which is outside ±90. Longitude comes first")
            }
            Some(_) if own.lon_lat && !place.meets(&Rect::WORLD) => {
                format!("is not in degrees, as {own} is{}", advice(". Say what it is in with --query-crs"))
            }
            _ if misses && own.lon_lat && swapped.meets(&self.extent) => {
                "lies outside the collection, but would not with its numbers swapped. Longitude comes first".into()
            }
            _ if misses && !own.lon_lat && *own != Crs::planar() && Rect::WORLD.contains(place) => {
                let advice = advice(". For degrees, add --query-crs EPSG:4326");
                format!("looks like degrees, but the collection is in {own}{advice}")
            }
            _ => return,
        };
        output::notice(format!("{flag} {doubt}."));
    }
}

fn outline(Rect { west, south, east, north }: &Rect) -> Vec<u8> {
    let corners = [[west, south], [east, south], [east, north], [west, north], [west, south]];
    let mut out = Builder::default();
    out.begin(Kind::Polygon).begin_ring();
    for (from, to) in corners.iter().zip(&corners[1..]) {
        for share in (0..EDGE_STEPS).map(|step| f64::from(step) / f64::from(EDGE_STEPS)) {
            out.xy(from[0] + share * (to[0] - from[0]), from[1] + share * (to[1] - from[1]));
        }
    }
    out.xy(*west, *south).end().end();
    out.into_bytes()
}
