//! GPX, in the five layers that GDAL gives it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use meander_feature::{FieldType, Value};
use meander_geometry::wkb::{Builder, Kind};

use super::coordinate;
use super::elements::{Element, Elements};
use crate::error::{Error, Result};
use crate::read::files::blob::Blob;
use crate::read::pipeline::prescan::Prescan;
use crate::read::pipeline::rows::Rows;
use crate::read::reader::{Reader, Source};
use crate::read::source::{SourceInfo, which_layer};
use crate::table;

#[derive(Clone, Copy)]
struct Layer {
    name: &'static str,
    tag: &'static str,
    /// Whether its features are the points of that element.
    is_of_points: bool,
}

const LAYERS: [Layer; 5] = [
    Layer { name: "waypoints", tag: "wpt", is_of_points: false },
    Layer { name: "routes", tag: "rte", is_of_points: false },
    Layer { name: "tracks", tag: "trk", is_of_points: false },
    Layer { name: "route_points", tag: "rte", is_of_points: true },
    Layer { name: "track_points", tag: "trk", is_of_points: true },
];

struct Gpx {
    blob: Blob,
    layer: Layer,
    /// The type that fits every value of each name.
    types: Arc<HashMap<String, FieldType>>,
}

pub fn open(blob: Blob, asked: Option<&str>, notices: &mut Vec<String>) -> Result<Vec<Source>> {
    let (mut elements, mut tags, mut types) = (Elements::open(&blob)?, BTreeSet::new(), HashMap::new());
    while let Some(element) = elements.next(&["wpt", "rte", "trk"])? {
        for (name, text) in paths(&element).into_iter().flatten().chain([&element]).flat_map(texts) {
            let seen = type_of(&name, text);
            let held = types.entry(name).or_insert(seen);
            *held = held.widen(seen).unwrap_or(FieldType::Text);
        }
        tags.insert(element.tag);
    }
    let present = || LAYERS.into_iter().filter(|layer| tags.contains(layer.tag));
    let named = present().find(|layer| asked.is_some_and(|asked| asked.eq_ignore_ascii_case(layer.name)));
    let layers = match (named, asked, tags.len()) {
        (.., 0) => return Err(Error::new("the file has no waypoint, route or track")),
        (Some(named), ..) => vec![named],
        (_, Some("*"), _) | (_, None, 1) => present().filter(|layer| !layer.is_of_points).collect(),
        _ => return Err(which_layer(asked, present().map(|layer| layer.name))),
    };
    if named.is_none() && tags.contains("trk") {
        notices.push(format!(
            "{}: tracks are read as lines. --layer track_points has their times and heights.",
            blob.name
        ));
    }
    let types = Arc::new(types);
    let source = |layer: Layer| Source {
        about: SourceInfo { layer: layer.name.into(), ..super::about(&blob, &layer.name[..layer.name.len() - 1]) },
        reader: Box::new(Gpx { blob: blob.clone(), layer, types: types.clone() }),
    };
    Ok(layers.into_iter().map(source).collect())
}

/// The points of a route, or of each segment of a track.
fn paths(element: &Element) -> Vec<Vec<&Element>> {
    match &*element.tag {
        "rte" => vec![element.all("rtept").collect()],
        _ => element.all("trkseg").map(|segment| segment.all("trkpt").collect()).collect(),
    }
}

/// Each value with its name. One within an extension is named by its innermost element.
fn texts(element: &Element) -> Vec<(String, &str)> {
    let (mut found, mut links) = (Vec::new(), 0);
    for child in &element.children {
        match &*child.tag {
            "rtept" | "trkseg" => {}
            "link" => {
                links += 1;
                let parts = child.attribute("href").map(|href| ("href".into(), href)).into_iter().chain(texts(child));
                found.extend(parts.map(|(name, text)| (format!("link{links}_{name}"), text)));
            }
            _ if !child.children.is_empty() => found.extend(texts(child)),
            _ if child.text().is_empty() => {}
            tag => found.push((tag.into(), child.text())),
        }
    }
    found
}

fn type_of(name: &str, text: &str) -> FieldType {
    match name {
        "name" | "cmt" | "desc" | "src" | "sym" | "type" | "fix" => FieldType::Text,
        "ele" | "magvar" | "geoidheight" | "hdop" | "vdop" | "pdop" | "ageofdgpsdata" | "speed" | "course"
            if text.parse::<f64>().is_ok() =>
        {
            FieldType::Float
        }
        "time" => FieldType::Timestamp,
        _ => match table::from_json(text) {
            Some(number @ (Value::Integer(_) | Value::Float(_))) => number.field_type(),
            _ => FieldType::Text,
        },
    }
}

fn geometry(element: &Element) -> Result<Vec<u8>> {
    let path = |kind, points: &[&Element], out: &mut Builder| {
        out.begin(kind);
        for point in points {
            let [x, y] = ["lon", "lat"].map(|name| coordinate(point.attribute(name).unwrap_or_default()));
            out.xy(x?, y?);
        }
        out.end();
        Ok::<_, Error>(())
    };
    let mut out = Builder::default();
    match &*element.tag {
        "rte" => path(Kind::LineString, &paths(element).concat(), &mut out)?,
        "trk" => {
            out.begin(Kind::MultiLineString);
            let segments = paths(element).into_iter().filter(|points| !points.is_empty());
            segments.into_iter().try_for_each(|points| path(Kind::LineString, &points, &mut out))?;
            out.end();
        }
        _ => path(Kind::Point, &[element], &mut out)?,
    }
    Ok(out.into_bytes())
}

impl Gpx {
    fn properties<'a>(&self, element: &'a Element) -> impl Iterator<Item = (String, Value<'a>)> {
        texts(element).into_iter().map(|(name, text)| {
            let value = match self.types.get(&name) {
                Some(FieldType::Integer | FieldType::LargeInteger) => text.parse().map(Value::Integer).ok(),
                Some(FieldType::Float) => text.parse().map(Value::Float).ok(),
                Some(other) => Some(table::from_text(text, *other)),
                None => None,
            };
            (name, value.unwrap_or(Value::Text(text.into())))
        })
    }

    /// What ties a point to its route or track.
    fn numbers(&self, [line, segment, point]: [i64; 3]) -> impl Iterator<Item = (String, Value<'static>)> {
        let named = match self.layer.tag {
            "rte" => vec![("route_fid", line), ("route_point_id", point)],
            _ => vec![("track_fid", line), ("track_seg_id", segment), ("track_seg_point_id", point)],
        };
        named.into_iter().map(|(name, number)| (name.into(), Value::Integer(number)))
    }
}

impl Reader for Gpx {
    fn prescan(&self, _: &mut Prescan<'_>) -> Result<()> {
        Ok(())
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let (mut elements, mut number, mut line) = (Elements::open(&self.blob)?, 0, 0);
        while let Some(element) = elements.next(&[self.layer.tag])? {
            rows.advance(elements.bytes_read(), self.blob.size);
            if !self.layer.is_of_points {
                number += 1;
                super::push(rows, number, geometry(&element), self.properties(&element))?;
                continue;
            }
            for (segment, points) in (0..).zip(paths(&element)) {
                for (at, point) in (0..).zip(points) {
                    number += 1;
                    let numbers = Vec::from_iter(self.numbers([line, segment, at]));
                    super::push(rows, number, geometry(point), numbers.into_iter().chain(self.properties(point)))?;
                }
            }
            line += 1;
        }
        Ok(())
    }
}
