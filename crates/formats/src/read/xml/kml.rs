//! KML: each placemark is a feature, whichever folder it is in.

use std::collections::{BTreeSet, HashMap};

use meander_feature::{FieldType, Value};
use meander_geometry::wkb::{Builder, Dimensions, Kind};

use super::coordinate;
use super::elements::{Element, Elements};
use crate::error::{Error, Result, quoted};
use crate::read::files::blob::Blob;
use crate::read::options::Decimal;
use crate::read::pipeline::prescan::Prescan;
use crate::read::pipeline::rows::Rows;
use crate::read::reader::{Reader, Source};
use crate::read::source::which_layer;
use crate::read::text::Reading;
use crate::table;

const PLACEMARK: &str = "Placemark";

struct Kml {
    blob: Blob,
    /// By the schema's id, and the field's name.
    types: HashMap<(String, String), FieldType>,
    only_folder: Option<String>,
    /// Whether a property must say which folder a placemark came from.
    has_folders: bool,
}

pub fn open(blob: Blob, asked: Option<&str>, notices: &mut Vec<String>) -> Result<Source> {
    let (mut elements, mut types) = (Elements::open(&blob)?, HashMap::new());
    let (mut folders, mut left_out) = (BTreeSet::new(), BTreeSet::new());
    while let Some(element) = elements.next(&[PLACEMARK, "Schema", "NetworkLink", "GroundOverlay"])? {
        let link = element.child("Link").and_then(|link| link.child("href")).map_or("", Element::text);
        match &*element.tag {
            PLACEMARK => _ = folders.insert(folder(&elements).unwrap_or_default().to_owned()),
            "Schema" => types.extend(declared_types(&element)),
            "GroundOverlay" => _ = left_out.insert("images"),
            // Within a KMZ file the links lead to its other parts, which are all read.
            _ if blob.path().is_none() && !link.contains("://") => {}
            _ => _ = left_out.insert("links to other files"),
        }
    }
    notices.extend(left_out.iter().map(|what| format!("{}: its {what} are left out.", blob.name)));
    let named = |asked: &str| {
        let found = folders.iter().find(|name| name.eq_ignore_ascii_case(asked));
        found.cloned().ok_or_else(|| which_layer(Some(asked), &folders))
    };
    let only_folder = asked.filter(|asked| *asked != "*").map(named).transpose()?;
    let mut about = super::about(&blob, "placemark");
    about.layer = only_folder.clone().unwrap_or_default();
    let has_folders = folders.len() > 1 && only_folder.is_none();
    Ok(Source { about, reader: Box::new(Kml { blob, types, only_folder, has_folders }) })
}

/// The name of the innermost folder or document that is open.
fn folder(elements: &Elements) -> Option<&str> {
    elements.open.iter().rev().find_map(|own| own.child("name")).map(Element::text)
}

fn declared_types(schema: &Element) -> impl Iterator<Item = ((String, String), FieldType)> {
    let id = schema.attribute("id").or(schema.attribute("name")).unwrap_or_default();
    schema.all("SimpleField").filter_map(move |field| {
        let field_type = match field.attribute("type")?.trim_start_matches("xsd:") {
            "int" | "uint" | "short" | "ushort" | "long" => FieldType::Integer,
            "float" | "double" => FieldType::Float,
            "bool" | "boolean" => FieldType::Boolean,
            _ => return None,
        };
        Some(((id.into(), field.attribute("name")?.into()), field_type))
    })
}

impl Kml {
    fn properties<'a>(&self, placemark: &'a Element) -> Vec<(&'a str, Value<'a>)> {
        let text = |element: &'a Element| Value::Text(element.text().into());
        let time = |element: &'a Element| table::from_text(element.text(), FieldType::Timestamp);
        let mut properties = Vec::from_iter(placemark.attribute("id").map(|id| ("id", Value::Text(id.into()))));
        for child in &placemark.children {
            match &*child.tag {
                tag @ ("name" | "description" | "address" | "phoneNumber") => properties.push((tag, text(child))),
                "TimeStamp" => properties.extend(child.child("when").map(|when| ("timestamp", time(when)))),
                "TimeSpan" => properties.extend(child.children.iter().map(|end| (&*end.tag, time(end)))),
                "Track" => {
                    let ends = [("begin", child.child("when")), ("end", child.all("when").last())];
                    properties.extend(ends.into_iter().filter_map(|(name, when)| Some((name, time(when?)))));
                }
                _ => {}
            }
        }
        for data in placemark.all("ExtendedData").flat_map(|extended| &extended.children) {
            properties.extend(data.attribute("name").zip(data.child("value").map(text)));
            let schema = data.attribute("schemaUrl").and_then(|url| url.rsplit('#').next()).unwrap_or_default();
            for (name, cell) in data.all("SimpleData").filter_map(|cell| Some((cell.attribute("name")?, cell))) {
                let typed = self.types.get(&(schema.into(), name.into())).and_then(|field_type| {
                    let reading = Reading { decimal: Some(Decimal::Point), ..Reading::of(*field_type) };
                    reading.value(cell.text(), &mut String::new())
                });
                properties.push((name, typed.unwrap_or_else(|| text(cell))));
            }
        }
        properties
    }
}

impl Reader for Kml {
    fn prescan(&self, _: &mut Prescan<'_>) -> Result<()> {
        Ok(())
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let (mut elements, mut number) = (Elements::open(&self.blob)?, 0);
        while let Some(placemark) = elements.next(&[PLACEMARK])? {
            number += 1;
            rows.advance(elements.bytes_read(), self.blob.size);
            let folder = folder(&elements);
            if self.only_folder.as_deref().is_none_or(|only| only == folder.unwrap_or_default()) {
                let folder = folder.filter(|_| self.has_folders).map(|name| ("folder", Value::Text(name.into())));
                super::push(rows, number, geometry(&placemark), folder.into_iter().chain(self.properties(&placemark)))?;
            }
        }
        Ok(())
    }
}

type Path = Vec<(f64, f64, Option<f64>)>;

/// A geometry before it is known whether any of it has heights.
struct Shape {
    kind: Kind,
    paths: Vec<Path>,
    parts: Vec<Shape>,
}

impl Shape {
    /// `None` if the element is no geometry.
    fn of(element: &Element) -> Result<Option<Self>> {
        let simple = |kind, paths| Self { kind, paths, parts: Vec::new() };
        Ok(Some(match &*element.tag {
            "Point" => simple(Kind::Point, vec![coordinates(element)?.into_iter().take(1).collect()]),
            "LineString" | "LinearRing" => simple(Kind::LineString, vec![coordinates(element)?]),
            "Track" => {
                let positions = element.all("coord").filter(|own| !own.text().is_empty());
                simple(Kind::LineString, vec![positions.map(|own| position(own.text(), ' ')).collect::<Result<_>>()?])
            }
            "Polygon" => {
                let boundaries = element.all("outerBoundaryIs").chain(element.all("innerBoundaryIs"));
                simple(
                    Kind::Polygon,
                    boundaries.flat_map(|own| own.all("LinearRing")).map(ring).collect::<Result<_>>()?,
                )
            }
            "MultiGeometry" | "MultiTrack" => {
                let parts: Vec<Self> =
                    element.children.iter().filter_map(|own| Self::of(own).transpose()).collect::<Result<_>>()?;
                let fits = |kind: &Kind| !parts.is_empty() && parts.iter().all(|part| Some(part.kind) == kind.part());
                let kind = Kind::ALL.into_iter().find(fits).unwrap_or(Kind::GeometryCollection);
                Self { kind, paths: Vec::new(), parts }
            }
            _ => return Ok(None),
        }))
    }

    fn has_z(&self) -> bool {
        self.paths.iter().flatten().any(|(.., z)| z.is_some()) || self.parts.iter().any(Self::has_z)
    }

    fn write(&self, out: &mut Builder) {
        let add = |path: &Path, out: &mut Builder| {
            path.iter().for_each(|(x, y, z)| _ = out.position(*x, *y, z.unwrap_or(0.0), f64::NAN));
        };
        out.begin(self.kind);
        for path in &self.paths {
            if self.kind == Kind::Polygon {
                add(path, out.begin_ring());
                out.end();
            } else {
                add(path, out);
            }
        }
        self.parts.iter().for_each(|part| part.write(out));
        out.end();
    }
}

fn geometry(placemark: &Element) -> Result<Vec<u8>> {
    let mut out = Builder::default();
    if let Some(shape) = placemark.children.iter().find_map(|own| Shape::of(own).transpose()).transpose()? {
        shape.write(out.reset(Dimensions::new(shape.has_z(), false)));
    }
    Ok(out.into_bytes())
}

fn position(text: &str, separator: char) -> Result<(f64, f64, Option<f64>)> {
    match text.split(separator).filter(|part| !part.is_empty()).map(coordinate).collect::<Result<Vec<_>>>()?[..] {
        [x, y] => Ok((x, y, None)),
        [x, y, z] => Ok((x, y, Some(z))),
        _ => Err(Error::new(format!("{} is not a longitude and a latitude", quoted(text)))),
    }
}

/// Spaces part the positions, but people also put them beside the commas.
fn coordinates(geometry: &Element) -> Result<Path> {
    let text = geometry.child("coordinates").map_or("", Element::text);
    let tight = Vec::from_iter(text.split(',').map(str::trim)).join(",");
    tight.split_whitespace().map(|own| position(own, ',')).collect()
}

fn ring(element: &Element) -> Result<Path> {
    let mut ring = coordinates(element)?;
    ring.extend(ring.first().copied().filter(|first| Some(first) != ring.last()));
    Ok(ring)
}
