//! The flags that choose features, which `query` and `delete` share.

use meander_client::Query;
use meander_space::Rect;

use crate::parse;

#[derive(clap::Args)]
#[group(id = "selection")]
pub struct Args {
    /// Features that meet this box, edges included; in lon/lat, W > E crosses the antimeridian
    #[arg(long, value_name = "W,S,E,N", allow_hyphen_values = true, value_parser = parse::rect)]
    bbox: Option<Rect>,
}

impl Args {
    pub fn query(&self, collection: &str) -> Query {
        self.bbox.into_iter().fold(Query::new(collection), Query::window)
    }
}
