//! The flags that say how to read files.

use std::path::PathBuf;

use meander_crs::parse_crs;
use meander_formats::{AxisOrder, ColumnType, DateOrder, Decimal, ReadOptions};
use meander_geometry::Crs;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading")]
pub struct InputArgs {
    /// The column that holds the ids [default: the one that the collection remembers, the format's own ids, or generated ones]
    #[arg(long, value_name = "COLUMN")]
    id: Option<String>,
    /// Give a column a type: text, integer, float, boolean, date, time, timestamp or json. May be repeated
    #[arg(long = "type", value_name = "COLUMN=TYPE")]
    types: Vec<ColumnType>,
    /// What the coordinates are, whatever the files say
    #[arg(long, value_name = "CODE|planar", value_parser = parse_crs)]
    crs: Option<Crs>,
    /// Reproject to this CRS
    #[arg(long, value_name = "CODE", value_parser = parse_crs)]
    to_crs: Option<Crs>,
    /// The table, sheet, KML folder, GPX layer or file of a zip, or `*` for all of them
    #[arg(long, value_name = "NAME")]
    layer: Option<String>,
    /// The encoding of the text, whatever the files say
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The column of longitudes or eastings
    #[arg(long, value_name = "COLUMN", requires = "y")]
    x: Option<String>,
    /// The column of latitudes or northings
    #[arg(long, value_name = "COLUMN", requires = "x")]
    y: Option<String>,
    /// The column of WKT, WKB, GeoJSON or pairs of coordinates
    #[arg(long, value_name = "COLUMN", conflicts_with = "x")]
    geometry_column: Option<String>,
    /// Load a CSV or Parquet file as features without a geometry, even if it seems to hold coordinates
    #[arg(long, conflicts_with_all = ["x", "geometry_column", "axis_order"])]
    no_geometry: bool,
    /// Which of two coordinates in one cell comes first
    #[arg(long, value_name = "lat-lon|lon-lat", conflicts_with = "x")]
    axis_order: Option<AxisOrder>,
    /// What separates the cells of a CSV file: one character, or `tab`
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The decimal mark of a CSV file; the other mark may then group thousands
    #[arg(long, value_name = "point|comma")]
    decimal: Option<Decimal>,
    /// The order of day, month and year in dates such as 01/02/2026
    #[arg(long, value_name = "dmy|mdy|ymd")]
    date_order: Option<DateOrder>,
    /// Write bad rows to a file, with the reasons, and go on without them
    #[arg(long)]
    skip_bad: bool,
    /// Where --skip-bad writes [default: COLLECTION.rejects.jsonl]
    #[arg(long, value_name = "FILE", requires = "skip_bad")]
    rejects: Option<PathBuf>,
}

impl InputArgs {
    /// `name` names the file of rejected rows.
    pub fn options(&self, name: &str) -> ReadOptions {
        let name = name.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "_");
        ReadOptions {
            id: self.id.clone(),
            crs: self.crs.clone(),
            to_crs: self.to_crs.clone(),
            layer: self.layer.clone(),
            encoding: self.encoding.clone(),
            xy: self.x.clone().zip(self.y.clone()),
            geometry_column: self.geometry_column.clone(),
            no_geometry: self.no_geometry,
            delimiter: self.delimiter,
            decimal: self.decimal,
            date_order: self.date_order,
            axis_order: self.axis_order,
            types: self.types.clone(),
            rejects: self.rejects.clone().or_else(|| self.skip_bad.then(|| format!("{name}.rejects.jsonl").into())),
            ..ReadOptions::default()
        }
    }
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character other than a quote, or the word tab"),
    }
}
