//! Loads files into a collection, as `meander load` does. A first load is built whole by the bulk loader, and a later
//! one is a stream of writes by id.
//!
//! ```no_run
//! # async fn run(client: meander_client::Client) -> Result<(), meander_import::Error> {
//! let imported = meander_import::import(&client, "towns", vec!["towns.csv".into()], Default::default(), &()).await?;
//! println!("{} features, of which {} replaced others", imported.features, imported.replaced);
//! # Ok(())
//! # }
//! ```

mod downloads;
mod duplicate_check;
mod import;
mod observer;
mod outcome;
mod source;
mod upsert;

use meander_client::LoadOptions;
use meander_formats::ReadOptions;

pub use import::import;
pub use observer::Observer;
pub use outcome::{Error, Imported, Method};

/// How to read the files, and how to make the collection.
#[derive(Default)]
#[non_exhaustive]
pub struct Options {
    pub read: ReadOptions,
    /// For a collection that exists and is not replaced, these must agree with what it has. The CRS is the files'.
    pub load: LoadOptions,
    /// Does not take ids from the column that the collection remembers.
    pub ignore_id_column: bool,
    /// Adds only the features whose ids are new, and leaves those that the collection has as they are.
    pub if_absent: bool,
}
