//! The flags that choose features, which `query`, `aggregate` and `delete` share.

use std::sync::Arc;

use meander_client::{Predicate, Query};
use meander_geometry::{Rect, wkt};

use super::parse;
use super::query_place::QueryPlace;

#[derive(clap::Args)]
#[group(id = "selection")]
pub struct Args {
    /// Features that meet this box, edges included; in lon/lat, W > E crosses the antimeridian
    #[arg(long, value_name = "W,S,E,N", allow_hyphen_values = true, value_parser = parse::rect)]
    bbox: Option<Rect>,
    /// Features that intersect this geometry, or pass --predicate against it; @FILE reads the WKT from a file
    #[arg(long, value_name = "WKT", conflicts_with = "bbox", value_parser = geometry)]
    geometry: Option<Arc<[u8]>>,
    /// "feature P geometry": intersects, contains, within, covers, coveredby, touches, crosses, overlaps, equals or
    /// disjoint
    #[arg(long, value_name = "P", requires = "geometry", conflicts_with = "bbox")]
    predicate: Option<Predicate>,
    /// Features that pass this filter, such as "population > 5000 AND name LIKE 'San %'"
    #[arg(long = "where", value_name = "CQL2", allow_hyphen_values = true)]
    filter: Option<String>,
}

impl Args {
    pub fn query(&self, collection: &str, place: &QueryPlace) -> anyhow::Result<Query> {
        let mut query =
            self.bbox.into_iter().try_fold(Query::new(collection), |query, bbox| place.window(query, bbox))?;
        if let Some(wkb) = &self.geometry {
            query = query.geometry(self.predicate.unwrap_or_default(), place.geometry(wkb)?);
        }
        Ok(self.filter.iter().fold(query, Query::filter))
    }
}

/// WKT, or `@FILE` with WKT in it.
pub fn geometry(given: &str) -> Result<Arc<[u8]>, String> {
    let text = match given.strip_prefix('@') {
        Some(path) => &std::fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))?,
        None => given,
    };
    wkt::parse(text.trim_start_matches('\u{feff}')).map(|normal| normal.bytes.into()).map_err(|error| error.to_string())
}
