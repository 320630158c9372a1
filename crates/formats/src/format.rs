//! The formats that can be written, and their names.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// One GeoJSON feature a line.
    GeoJsonLines,
    GeoJson,
    Csv,
    GeoParquet,
    FlatGeobuf,
    /// One id a line.
    Ids,
}

impl Format {
    pub const ALL: [Self; 6] =
        [Self::GeoJsonLines, Self::GeoJson, Self::Csv, Self::GeoParquet, Self::FlatGeobuf, Self::Ids];

    /// The name, then the other names and extensions that mean the same.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::GeoJsonLines => &["geojsonl", "geojsons", "geojsonseq", "jsonl", "ndjson", "ndgeojson"],
            Self::GeoJson => &["geojson", "json"],
            Self::Csv => &["csv"],
            Self::GeoParquet => &["parquet", "geoparquet", "pq"],
            Self::FlatGeobuf => &["fgb", "flatgeobuf"],
            Self::Ids => &["ids", "txt"],
        }
    }

    pub fn name(self) -> &'static str {
        self.names()[0]
    }

    /// The format that a file's extension names, looking past `.gz`.
    pub fn of_path(path: &Path) -> Result<Self, Error> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let extension = name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension);
        extension.parse().map_err(|_| {
            Error::new("the extension names no format that can be written")
                .about(path.display())
                .advise("End the name in .geojson, .geojsonl, .csv, .parquet or .fgb, or give --format.")
        })
    }

    /// Whether the file is unfit for a terminal.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::GeoParquet | Self::FlatGeobuf)
    }

    /// Whether readers of the file search it faster when its records were given in the order of their keys.
    pub fn prefers_curve_order(self) -> bool {
        self.is_binary()
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let known = |format: &Self| format.names().iter().any(|known| known.eq_ignore_ascii_case(name));
        let unknown = || Error::new(format!("the formats are {}", Self::ALL.map(Self::name).join(", ")));
        Self::ALL.into_iter().find(known).ok_or_else(unknown)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
