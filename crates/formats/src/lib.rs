//! Reads and writes users' files. It knows nothing of the network or the store.
//!
//! An [`Input`] is any number of files, read as one stream of [`Row`]s as often as the caller likes. A [`Writer`]
//! turns records into one file. Neither holds more than a batch of features in memory. Both block, so an async
//! caller runs them on a thread of their own.
//!
//! ```
//! use meander_formats::{Error, Format, Input, ReadOptions, WriteOptions, Writer};
//! use meander_feature::Record;
//!
//! let folder = tempfile::tempdir().unwrap();
//! let (from, to) = (folder.path().join("towns.csv"), folder.path().join("towns.txt"));
//! std::fs::write(&from, "name;lat;lon\nBern;46,95;7,44\n").unwrap();
//!
//! let mut input = Input::open(&[from], ReadOptions { id: Some("name".into()), ..ReadOptions::default() })?;
//! let mut records = Vec::new();
//! input.read(|row| Ok::<_, Error>(Record::encode(&mut records, &row.id, row.geometry, row.properties)))?;
//!
//! let mut writer = Writer::create(&to, input.fields(), input.crs(), WriteOptions::new(Format::Ids))?;
//! writer.write_all(input.fields(), &records)?;
//! writer.finish()?;
//! assert_eq!(std::fs::read_to_string(to).unwrap(), "Bern\n");
//! # Ok::<_, Error>(())
//! ```

mod error;
mod format;
pub mod limits;
mod read;
mod table;
mod time;
mod write;

pub use error::Error;
pub use format::Format;
pub use read::arrow::{ArrowDecoder, ArrowRow};
pub use read::geojson::object::geojson_geometry;
pub use read::input::Input;
pub use read::options::{
    AxisOrder, ColumnType, DateOrder, Decimal, Existing, Ids, Place, Progress, ReadOptions, Row, Summary,
};
pub use read::text::decode_hex;
pub use table::{ID, unused_name};
pub use write::{ArrowEncoder, ArrowShape, GeoJsonEncoder, WriteOptions, Writer, Written, csv_header, csv_row};
