//! What the caller tells an input, and what it hears back.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use meander_feature::{Field, FieldType, Id, Value};
use meander_geometry::{Crs, Rect};

use crate::Error;

/// How to read. Messages name each option by its flag.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// `--id`: the column that holds the ids. It stays a property too.
    pub id: Option<String>,
    /// Whether that column is only the one that the collection remembers, so that a file may lack it.
    pub id_is_remembered: bool,
    /// `--crs`: what the coordinates are, whatever the files say.
    pub crs: Option<Crs>,
    /// `--to-crs`: what to reproject them to.
    pub to_crs: Option<Crs>,
    /// `--layer`: a table, a sheet, a KML folder, a GPX layer or a file of a zip, or `*` for all of them.
    pub layer: Option<String>,
    /// `--encoding`: the encoding of CSV, GeoJSON and Shapefile text, unless a byte-order mark or the zeros of UTF-16
    /// say otherwise.
    pub encoding: Option<String>,
    /// `--x` and `--y`: the coordinate columns of a CSV or plain Parquet file.
    pub xy: Option<(String, String)>,
    /// `--geometry-column`: the geometry column of a CSV or Parquet file.
    pub geometry_column: Option<String>,
    /// `--no-geometry`: every column of a CSV or Parquet file is a property.
    pub no_geometry: bool,
    /// `--delimiter`: what separates the cells of a CSV file.
    pub delimiter: Option<u8>,
    /// `--decimal`: what `1,234` and `1.234` mean in a CSV file.
    pub decimal: Option<Decimal>,
    /// `--date-order`: what `01/02/2026` means.
    pub date_order: Option<DateOrder>,
    /// `--axis-order`: which of two coordinates in one cell comes first.
    pub axis_order: Option<AxisOrder>,
    /// `--type`: columns whose type is given, and not found.
    pub types: Vec<ColumnType>,
    /// `--skip-bad`: where bad rows go, as JSON lines. Each pass starts it afresh, at its first bad row.
    /// Without it, a bad row ends the pass.
    pub rejects: Option<PathBuf>,
    /// The collection that the rows will join, if it exists.
    pub existing: Option<Existing>,
    /// Clone it before opening, which may take a pass of its own, to watch from another thread.
    pub progress: Progress,
}

/// A collection that rows will join. They are reprojected to its CRS, and CSV columns follow its types.
/// Positions in rows still refer to [`Input::fields`](crate::Input::fields).
#[derive(Clone, Debug)]
pub struct Existing {
    pub fields: Vec<Field>,
    pub crs: Crs,
    /// Whether any of its features may have a geometry.
    pub has_geometry: bool,
}

/// The mark before a number's fraction. The other mark may then group thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
}

impl FromStr for Decimal {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "point" | "dot" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err(Error::new("the decimal mark is point or comma")),
        }
    }
}

impl Decimal {
    pub(super) fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Point { "point" } else { "comma" })
    }
}

/// The order of a date's numbers. A year of four digits that comes first is known in any order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
    YearFirst,
}

impl FromStr for DateOrder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match &*name.to_ascii_lowercase() {
            "dmy" => Ok(Self::DayFirst),
            "mdy" => Ok(Self::MonthFirst),
            "ymd" => Ok(Self::YearFirst),
            _ => Err(Error::new("the order is dmy, mdy or ymd")),
        }
    }
}

/// The order of two coordinates in one cell. Longitude is x.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AxisOrder {
    Xy,
    Yx,
}

impl FromStr for AxisOrder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match &*name.to_ascii_lowercase() {
            "lon-lat" | "xy" => Ok(Self::Xy),
            "lat-lon" | "yx" => Ok(Self::Yx),
            _ => Err(Error::new("the order is lat-lon or lon-lat")),
        }
    }
}

/// `COLUMN=TYPE`.
#[derive(Clone, Debug)]
pub struct ColumnType {
    pub column: String,
    pub field_type: FieldType,
}

impl FromStr for ColumnType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (column, name) = text.rsplit_once('=').unwrap_or_default();
        let field_type = match &*name.to_ascii_lowercase() {
            "text" | "string" => FieldType::Text,
            "integer" | "int" => FieldType::Integer,
            "float" | "double" | "real" => FieldType::Float,
            "boolean" | "bool" => FieldType::Boolean,
            "date" => FieldType::Date,
            "time" => FieldType::Time,
            "timestamp" | "datetime" => FieldType::Timestamp,
            "json" => FieldType::Json,
            _ => {
                let types = "text, integer, float, boolean, date, time, timestamp or json";
                return Err(Error::new(format!("write COLUMN=TYPE, where the type is {types}")));
            }
        };
        Ok(Self { column: column.into(), field_type })
    }
}

/// How far the current pass has got, in bytes of the unpacked files. Clones share their counts.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<[AtomicU64; 2]>);

impl Progress {
    pub fn done(&self) -> u64 {
        self.0[0].load(Relaxed)
    }

    /// Zero until the first pass starts.
    pub fn total(&self) -> u64 {
        self.0[1].load(Relaxed)
    }

    pub(super) fn start(&self, total: u64) {
        self.reach(0);
        self.0[1].store(total, Relaxed);
    }

    pub(super) fn reach(&self, done: u64) {
        self.0[0].store(done, Relaxed);
    }
}

/// One feature, within the limits of [`meander_feature::limits`].
#[derive(Clone, Debug)]
pub struct Row<'a> {
    pub id: Id<'a>,
    /// Little-endian ISO WKB in the input's CRS, or no bytes for no geometry.
    pub geometry: &'a [u8],
    /// The box around the geometry.
    pub bounds: Rect,
    /// Each value with its position in the input's fields. No position comes twice.
    pub properties: &'a [(u32, Value<'a>)],
    pub place: Place,
}

/// Where a row came from. [`Input::describe`](crate::Input::describe) puts it in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: u32,
    /// The line, row or feature, from 1.
    pub number: u64,
}

/// Where the ids of a pass came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ids {
    /// From the column that the user named. A repeat is the user's to fix.
    Explicit,
    /// At least one is the format's own. After a repeat, call [`Input::generate_ids`](crate::Input::generate_ids).
    Implicit,
    /// From the content and the row. They cannot repeat.
    Generated,
}

/// What one pass found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub rows: u64,
    /// How many rows went to [`ReadOptions::rejects`] instead.
    pub rejected: u64,
    pub ids: Ids,
    pub bounds: Rect,
}
