//! The flags that index a collection as it is made or loaded.

use meander_client::NewCollection;

#[derive(clap::Args)]
#[group(id = "indexing")]
pub struct Args {
    /// Index this property. May be repeated
    #[arg(long = "index", value_name = "PROPERTY")]
    indexes: Vec<String>,
    /// The date or timestamp that is the collection's time. It is indexed, and OGC API's datetime tests it
    #[arg(long, value_name = "PROPERTY")]
    time: Option<String>,
}

impl Args {
    pub fn apply(self, new: &mut NewCollection) {
        (new.indexes, new.time) = (self.indexes, self.time);
    }
}
