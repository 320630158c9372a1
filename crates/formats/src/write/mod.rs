//! Records in, one file out.
//!
//! GeoJSON and plain CSV are written as records come. The others must know their columns and their extent first, so
//! they [`spool`] the records and are written at the end.

mod arrow;
mod cells;
mod csv;
mod destination;
pub mod feature;
mod flat_rows;
mod flatgeobuf;
mod geojson;
mod geopackage;
pub(crate) mod json;
mod parquet;
mod shapefile;
mod spool;
mod text_table;
mod xlsx;

use std::io::Write;
use std::path::Path;

use meander_crs::{Reprojection, same_crs};
use meander_feature::{Field, Record, Records};
use meander_geometry::Crs;
use meander_geometry::wkb::Builder;

pub use self::arrow::{ArrowEncoder, ArrowShape};
pub use self::csv::{csv_header, csv_row};
use self::destination::Destination;
use self::feature::Feature;
use self::flat_rows::FlatRows;
pub use self::geojson::GeoJsonEncoder;
use self::spool::{Column, Spool};
use crate::error::{Error, Result, quoted};
use crate::format::Format;

/// How many bytes gather before they are passed on.
const CHUNK: usize = 128 << 10;

#[derive(Clone, Debug)]
pub struct WriteOptions {
    pub format: Format,
    /// `--to-crs`: what to reproject to.
    pub to_crs: Option<Crs>,
    /// Whether records come with distances, so that a table needs a column for them.
    pub distances: bool,
    /// What a format that names its layer calls it. Absent: the file's name.
    pub layer: Option<String>,
}

impl WriteOptions {
    pub fn new(format: Format) -> Self {
        Self { format, to_crs: None, distances: false, layer: None }
    }
}

/// What was written, and what the user should know about it.
#[derive(Clone, Debug, Default)]
pub struct Written {
    pub features: u64,
    pub notices: Vec<String>,
}

enum Encoder {
    Ids,
    GeoJson(GeoJsonEncoder),
    Csv(csv::Encoder),
    Spooled(Box<Spool>),
}

/// Writes one file. Dropped before [`Writer::finish`], it leaves no file, and a stream that is visibly cut short.
pub struct Writer {
    destination: Destination,
    format: Format,
    layer: Option<String>,
    encoder: Encoder,
    crs: Crs,
    reprojection: Option<(Reprojection, Builder)>,
    buffer: Vec<u8>,
    written: Written,
}

impl Writer {
    /// Writes beside `path` and takes its name at the end. A name that ends in `.gz` is compressed.
    pub fn create(path: &Path, fields: &[Field], crs: &Crs, mut options: WriteOptions) -> Result<Self> {
        options.layer = options.layer.or_else(|| Some(path.file_prefix()?.to_string_lossy().into()));
        let mut writer = Self::new(Destination::file(path)?, fields, crs, options)?;
        if matches!(writer.format, Format::Csv | Format::CsvXy | Format::CsvExcel | Format::Xlsx | Format::GeoJsonLines)
            && ![Crs::wgs84(), Crs::planar()].contains(&writer.crs)
        {
            let (name, crs) = (path.display(), &writer.crs);
            writer.written.notices.push(format!("{name}: the format cannot state its CRS, which is {crs}."));
        }
        Ok(writer)
    }

    /// Writes to stdout or any other stream. It needs no buffering.
    pub fn to_stream(
        out: impl Write + Send + 'static,
        fields: &[Field],
        crs: &Crs,
        options: WriteOptions,
    ) -> Result<Self> {
        Self::new(Destination::stream(Box::new(out)), fields, crs, options)
    }

    fn new(destination: Destination, fields: &[Field], from: &Crs, options: WriteOptions) -> Result<Self> {
        let (format, mut buffer, written) = (options.format, Vec::new(), Written::default());
        let (crs, reprojection) = match options.to_crs.filter(|to| !same_crs(from, to)) {
            Some(to) => {
                let reprojection = Reprojection::new(from, &to)?;
                (to, Some((reprojection, Builder::default())))
            }
            None => (from.clone(), None),
        };
        let encoder = match format {
            Format::Ids => Encoder::Ids,
            Format::GeoJsonLines => Encoder::GeoJson(GeoJsonEncoder::lines()),
            Format::GeoJson => Encoder::GeoJson(GeoJsonEncoder::collection(&crs, &mut buffer)),
            Format::Csv => Encoder::Csv(csv::Encoder::new(fields, options.distances)),
            _ => Encoder::Spooled(Spool::new(fields, options.distances)?.into()),
        };
        Ok(Self { destination, format, layer: options.layer, encoder, crs, reprojection, buffer, written })
    }

    /// The unfinished file, for a caller who must remove it without dropping the writer.
    pub fn partial_path(&self) -> Option<&Path> {
        self.destination.partial_path()
    }

    /// `fields` are the collection's as they are now. They may have grown since the last record.
    pub fn write(&mut self, fields: &[Field], record: &Record<'_>, distance: Option<f64>) -> Result<()> {
        self.write_with(fields, record, distance, None)
    }

    /// Only GeoJSON has a place for the version.
    pub fn write_version(&mut self, fields: &[Field], record: &Record<'_>, version: &str) -> Result<()> {
        self.write_with(fields, record, None, Some(version))
    }

    #[inline]
    fn write_with(
        &mut self,
        fields: &[Field],
        record: &Record<'_>,
        distance: Option<f64>,
        version: Option<&str>,
    ) -> Result<()> {
        let about = |error: Error| error.about(format!("feature {}", quoted(&record.id().to_string())));
        let geometry = match &mut self.reprojection {
            Some((reprojection, builder)) => {
                reprojection.geometry(record.geometry(), builder).map_err(Error::from).map_err(about)?;
                builder.bytes()
            }
            None => record.geometry(),
        };
        let (feature, out) = (Feature { record, geometry, distance }, &mut self.buffer);
        match &mut self.encoder {
            Encoder::Ids => Ok(writeln!(out, "{}", record.id())?),
            Encoder::GeoJson(encoder) => {
                encoder.write(fields, record, geometry, (distance, version), out).map_err(about)
            }
            Encoder::Csv(encoder) => encoder.write(fields, &feature, out).map_err(about),
            Encoder::Spooled(spool) => spool.write(fields, &feature),
        }?;
        self.written.features += 1;
        if self.buffer.len() >= CHUNK { self.flush() } else { Ok(()) }
    }

    /// Writes records that are laid end to end.
    pub fn write_all(&mut self, fields: &[Field], records: &[u8]) -> Result<()> {
        Records(records).try_for_each(|record| self.write(fields, &record?, None))
    }

    /// Passes on what a text format has gathered, for a reader who is waiting.
    pub fn flush(&mut self) -> Result<()> {
        let passed = self.destination.write_all(&self.buffer).and_then(|()| self.destination.flush());
        self.buffer.clear();
        passed.map_err(|error| self.destination.explain(error.into()))
    }

    pub fn finish(mut self) -> Result<Written> {
        let (crs, notices) = (&self.crs, &mut self.written.notices);
        notices.extend(self.reprojection.as_ref().and_then(|(reprojection, _)| reprojection.notice()));
        let mut finished = Ok(());
        match std::mem::replace(&mut self.encoder, Encoder::Ids) {
            Encoder::Ids => {}
            Encoder::GeoJson(encoder) => self.buffer.extend_from_slice(encoder.ending()),
            Encoder::Csv(encoder) => notices.extend(encoder.finish(&mut self.buffer)),
            Encoder::Spooled(spool) => {
                let (out, layer) = (&mut self.destination, self.layer.as_deref().unwrap_or("features"));
                finished = match self.format {
                    Format::GeoParquet => parquet::write(*spool, crs, out, notices),
                    Format::FlatGeobuf => flatgeobuf::write(*spool, self.layer.as_deref(), crs, out),
                    Format::GeoPackage => geopackage::write(*spool, layer, crs, out, notices),
                    Format::Shapefile => shapefile::write(*spool, layer, crs, out, notices),
                    Format::Xlsx => xlsx::write(FlatRows::new(*spool, crs), layer, out, notices),
                    Format::Table => text_table::write(FlatRows::new(*spool, crs), out),
                    format => csv::write_flat(FlatRows::new(*spool, crs), format == Format::CsvExcel, out),
                };
            }
        }
        finished.map_err(|error| self.destination.explain(error))?;
        self.flush()?;
        self.destination.commit()?;
        Ok(self.written)
    }
}

/// Says which columns a format could not call by their own names.
fn renaming_notice(columns: &[Column], names: &[String]) -> Option<String> {
    let changed = columns.iter().zip(names).filter(|(column, name)| column.name != **name);
    let changed = Vec::from_iter(changed.map(|(column, name)| format!("{} as {}", quoted(&column.name), quoted(name))));
    (!changed.is_empty()).then(|| format!("to fit the format, it has {}.", changed.join(", ")))
}
