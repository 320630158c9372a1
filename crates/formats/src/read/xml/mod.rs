//! The formats that are XML. Their own crates hold a whole document in memory, so these read one feature at a time.

mod elements;
mod gpx;
mod kml;

use meander_feature::{FieldType, Value};
use meander_geometry::Crs;

use self::elements::Elements;
use super::files::blob::Blob;
use super::pipeline::rows::{Parsed, Properties, Rows};
use super::reader::Source;
use super::source::{CrsClaim, SourceInfo};
use crate::error::{Error, Result, quoted};

/// `blob` is UTF-8.
pub fn open(blob: Blob, layer: Option<&str>, notices: &mut Vec<String>) -> Result<Vec<Source>> {
    match Elements::open(&blob)?.root().ok().as_deref() {
        Some("kml" | "Document" | "Folder" | "Placemark") => Ok(vec![kml::open(blob, layer, notices)?]),
        Some("gpx") => gpx::open(blob, layer, notices),
        _ => Err(Error::new("the file is XML or HTML, but neither KML nor GPX")
            .advise("Convert GML and OpenStreetMap XML first, for example with ogr2ogr.")),
    }
}

fn about(blob: &Blob, unit: &'static str) -> SourceInfo {
    SourceInfo { claim: CrsClaim::Stated(Crs::wgs84()), ..SourceInfo::new(blob, unit) }
}

fn coordinate(text: &str) -> Result<f64> {
    let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| Error::new(format!("the coordinate {} is not a number", quoted(text))))
}

/// Of two properties with one name, the later is kept.
fn push<'a>(
    rows: &mut Rows<'_>,
    number: u64,
    geometry: Result<Vec<u8>>,
    named: impl IntoIterator<Item = (impl AsRef<str>, Value<'a>)>,
) -> Result<()> {
    let mut properties = Properties::new();
    for (name, value) in named {
        let position = rows.fields.position(name.as_ref(), FieldType::Null)?;
        properties.retain(|(other, _)| *other != position);
        properties.push((position, value));
    }
    let parsed = Parsed { number, id: Value::Null, geometry: &[], properties: &mut properties, text: None };
    match geometry {
        Ok(geometry) => rows.push(Parsed { geometry: &geometry, ..parsed }),
        Err(reason) => rows.reject_parsed(&parsed, reason),
    }
}
