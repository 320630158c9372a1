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
    /// CSV with a column for each coordinate, if all the geometries are points.
    CsvXy,
    /// The same, with the marks by which Excel knows its encoding and its times.
    CsvExcel,
    Xlsx,
    GeoPackage,
    /// In a zip.
    Shapefile,
    /// Aligned columns, for a terminal.
    Table,
}

impl Format {
    pub const ALL: [Self; 12] = [
        Self::GeoJsonLines,
        Self::GeoJson,
        Self::Csv,
        Self::GeoParquet,
        Self::FlatGeobuf,
        Self::Ids,
        Self::CsvXy,
        Self::CsvExcel,
        Self::Xlsx,
        Self::GeoPackage,
        Self::Shapefile,
        Self::Table,
    ];

    /// The name, then the other names and extensions that mean the same.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::GeoJsonLines => &["geojsonl", "geojsons", "geojsonseq", "jsonl", "ndjson", "ndgeojson"],
            Self::GeoJson => &["geojson", "json"],
            Self::Csv => &["csv"],
            Self::GeoParquet => &["parquet", "geoparquet", "pq"],
            Self::FlatGeobuf => &["fgb", "flatgeobuf"],
            Self::Ids => &["ids", "txt"],
            Self::CsvXy => &["csv-xy"],
            Self::CsvExcel => &["csv-excel"],
            Self::Xlsx => &["xlsx"],
            Self::GeoPackage => &["gpkg", "geopackage"],
            Self::Shapefile => &["shp.zip", "zip", "shz", "shapefile"],
            Self::Table => &["table"],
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
                .advise("End the name in .geojson, .geojsonl, .csv, .xlsx, .gpkg, .shp.zip, .parquet or .fgb, or give --format.")
        })
    }

    /// Whether the file is unfit for a terminal.
    pub fn is_binary(self) -> bool {
        self.prefers_curve_order() || matches!(self, Self::Xlsx | Self::GeoPackage | Self::Shapefile)
    }

    /// Whether readers of the file search it faster when its records were given in the order of their keys.
    pub fn prefers_curve_order(self) -> bool {
        matches!(self, Self::GeoParquet | Self::FlatGeobuf)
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
