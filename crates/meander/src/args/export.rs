//! Where features go, and in what format.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::bail;
use meander_catalog::Collection;
use meander_crs::parse_crs;
use meander_feature::Field;
use meander_formats::{Format, WriteOptions, Writer};
use meander_geometry::Crs;
use tokio::signal::unix::{SignalKind, signal};

use crate::output;

/// How many rows a terminal is shown, unless more are asked for.
pub const PREVIEW_ROWS: usize = 100;

#[derive(clap::Args)]
#[group(id = "export")]
pub struct Args {
    /// table, geojsonl, geojson, csv, csv-xy, csv-excel, xlsx, gpkg, shp.zip, parquet, fgb or ids [default: table on a
    /// terminal, and otherwise geojsonl]
    #[arg(long, value_name = "F")]
    format: Option<Format>,
    /// Write to this file, in the format that its extension names
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Reproject the features to this CRS
    #[arg(long, value_name = "CODE", value_parser = parse_crs)]
    to_crs: Option<Crs>,
}

impl Args {
    pub fn format(&self) -> anyhow::Result<Format> {
        Ok(match (self.format, &self.output) {
            (Some(format), None) if output::is_json() && format != Format::GeoJson => {
                bail!(output::WrongUsage("--json prints GeoJSON: leave out --format".into()))
            }
            (Some(format), _) => format,
            (None, Some(path)) => Format::of_path(path)?,
            (None, None) if output::is_json() => Format::GeoJson,
            (None, None) if self.is_preview() => Format::Table,
            (None, None) => Format::GeoJsonLines,
        })
    }

    pub fn is_given(&self) -> bool {
        self.format.is_some() || self.output.is_some() || self.to_crs.is_some()
    }

    /// Whether the features go to a person who has not said in what form.
    pub fn is_preview(&self) -> bool {
        self.format.is_none() && self.output.is_none() && !output::is_json() && std::io::stdout().is_terminal()
    }

    /// Gives a person GeoJSON too.
    pub fn without_preview(self) -> Self {
        Self { format: self.format.or(self.is_preview().then_some(Format::GeoJsonLines)), ..self }
    }

    /// For features that come with `distances`, or not.
    pub fn open(&self, collection: &Collection, fields: &[Field], distances: bool) -> anyhow::Result<Writer> {
        let (crs, layer) = (&collection.crs, Some(collection.name.clone()));
        let options = WriteOptions { format: self.format()?, to_crs: self.to_crs.clone(), distances, layer };
        Ok(match &self.output {
            Some(path) => tidy_when_stopped(Writer::create(path, fields, crs, options)?)?,
            None if options.format.is_binary() && std::io::stdout().is_terminal() => {
                bail!("{} is not text: give --output FILE", options.format)
            }
            None => Writer::to_stream(std::io::stdout(), fields, crs, options)?,
        })
    }

    pub fn finish(&self, writer: Writer) -> anyhow::Result<()> {
        let written = writer.finish()?;
        written.notices.iter().for_each(output::notice);
        match &self.output {
            Some(path) => {
                output::done(format!("wrote {} to {}", output::counted(written.features, "feature"), path.display()))
            }
            None => Ok(()),
        }
    }
}

/// Has a signal remove the unfinished file before it ends the process, whatever the writer is busy with.
fn tidy_when_stopped(writer: Writer) -> anyhow::Result<Writer> {
    let Some(partial) = writer.partial_path().map(PathBuf::from) else { return Ok(writer) };
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, partial) = (signal(kind)?, partial.clone());
        tokio::spawn(async move {
            signals.recv().await;
            if std::fs::remove_file(partial).is_ok() {
                output::tell("error: interrupted\n  Nothing was written.");
            }
            std::process::exit(1);
        });
    }
    Ok(writer)
}
