//! What is known of one data set before its rows are read.

use meander_geometry::Crs;

use super::files::blob::Blob;
use super::files::folder_column::FolderColumn;
use crate::error::{Error, listed, quoted};

/// What a data set says of its CRS before any row is read.
#[derive(Clone, Debug, Default)]
pub enum CrsClaim {
    Stated(Crs),
    /// Its columns are named as longitude and latitude.
    Degrees {
        x: String,
        y: String,
    },
    /// It is GeoJSON, which is in longitude and latitude unless it says otherwise.
    Customary,
    /// It is a table with no geometry, which fits any CRS.
    NoGeometry,
    #[default]
    Nothing,
}

/// What messages and the CRS rule need to know of a data set.
#[derive(Default)]
pub struct SourceInfo {
    pub name: String,
    /// The files that hold its rows.
    pub content: Vec<Blob>,
    /// Tells it from the other layers of the same files.
    pub layer: String,
    /// What [`Place::number`] counts.
    pub unit: &'static str,
    pub claim: CrsClaim,
    /// The name of the format's own id.
    pub id_column: Option<String>,
    /// Whether it needs a prescan even when its CRS is known.
    pub untyped: bool,
    /// What the names of the folders above it add to each row.
    pub folder_columns: Vec<FolderColumn>,
}

impl SourceInfo {
    pub fn new(blob: &Blob, unit: &'static str) -> Self {
        Self { name: blob.name.clone(), content: vec![blob.clone()], unit, ..Self::default() }
    }

    pub fn size(&self) -> u64 {
        self.content.iter().map(|blob| blob.size).sum()
    }

    /// The bytes that stand for so much of the whole.
    pub fn share(&self, done: u64, total: u64) -> u64 {
        (self.size() as f64 * (done as f64 / total as f64).min(1.0)) as u64
    }

    pub fn place(&self, number: u64) -> String {
        format!("{} {} {number}", self.name, self.unit)
    }
}

pub fn which_layer<T: AsRef<str>>(asked: Option<&str>, layers: impl IntoIterator<Item = T>) -> Error {
    let cause = match asked {
        Some(asked) => format!("{} does not name one of its layers: {}", quoted(asked), listed(layers)),
        None => format!("it has several layers: {}", listed(layers)),
    };
    Error::new(cause).advise("Choose one with --layer NAME, or all of them with --layer '*'.")
}
