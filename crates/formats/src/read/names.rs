//! The names that people give to coordinate and geometry columns.

use super::{Claim, ReadOptions};
use crate::error::{Error, listed, quoted};
use crate::table;

/// Each list is in order of preference, and in the form that [`bare`] gives.
const GEOMETRY: &str = "wkt geometry geom thegeom wkbgeometry geometrywkt wktgeom geomwkt wktgeometry ewkt wkb ewkb \
                        geog geography shape geojson geo geoshape stastext way location point polygon";
const LONGITUDE: &str =
    "longitude lon lng long decimallongitude longitud lngd lond laengengrad längengrad 经度 経度 долгота";
const LATITUDE: &str = "latitude lat decimallatitude latitud latd breitengrad 纬度 緯度 широта";
const X: &str = "x xcoord xcoordinate coordx pointx centroidx xpos easting eastings east";
const Y: &str = "y ycoord ycoordinate coordy pointy centroidy ypos northing northings north";

/// Where a table keeps its geometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Located {
    Geometry(usize),
    Xy { x: usize, y: usize, degrees: bool },
}

impl Located {
    pub fn uses(self, column: usize) -> bool {
        match self {
            Self::Geometry(geometry) => column == geometry,
            Self::Xy { x, y, .. } => column == x || column == y,
        }
    }

    pub fn claim(self, names: &[String]) -> Claim {
        match self {
            Self::Xy { x, y, degrees: true } => Claim::Degrees { x: names[x].clone(), y: names[y].clone() },
            _ => Claim::Nothing,
        }
    }
}

/// The words of a name in lower case, without a unit in brackets: `stopLat (deg)` has `stop` and `lat`.
fn words(name: &str) -> Vec<String> {
    let name = name.split(['(', '[']).find(|part| !part.is_empty()).unwrap_or(name);
    let (mut spaced, mut after_lower) = (String::new(), false);
    for letter in name.chars().take(100) {
        if after_lower && letter.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).map(String::from).collect()
}

fn bare(name: &str) -> String {
    words(name).concat()
}

fn among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// A column that the user named, in any letter case if none matches exactly.
pub fn position(names: &[String], wanted: &str) -> Option<usize> {
    let exact = names.iter().position(|name| name == wanted);
    exact.or_else(|| names.iter().position(|name| name.to_lowercase() == wanted.to_lowercase()))
}

/// Finds the geometry by the options, else by name. `holds_geometry` looks at a column's values.
pub fn locate(names: &[String], options: &ReadOptions, holds_geometry: impl Fn(usize) -> bool) -> Option<Located> {
    if let Some((x, y)) = &options.xy {
        let in_degrees =
            |name: &&String| words(name).iter().any(|word| among(LONGITUDE, word) || among(LATITUDE, word));
        let degrees = [x, y].iter().all(in_degrees);
        return Some(Located::Xy { x: position(names, x)?, y: position(names, y)?, degrees });
    }
    if let Some(column) = &options.geometry_column {
        return position(names, column).map(Located::Geometry);
    }
    let bare_names: Vec<String> = names.iter().map(|name| bare(name)).collect();
    let named =
        |list: &'static str| list.split(' ').filter_map(|known| bare_names.iter().position(|name| name == known));
    let pair = |xs, ys, degrees| Some(Located::Xy { x: named(xs).next()?, y: named(ys).next()?, degrees });
    let exported = table::find_added(table::WKT, names.iter().map(String::as_str));
    let geometry = exported.into_iter().chain(named(GEOMETRY)).find(|column| holds_geometry(*column));
    geometry.map(Located::Geometry).or_else(|| pair(LONGITUDE, LATITUDE, true)).or_else(|| pair(X, Y, false)).or_else(
        || match qualified_pairs(names)[..] {
            [(x, y)] => Some(Located::Xy { x, y, degrees: true }),
            _ => None,
        },
    )
}

/// Pairs such as `stop_lon` and `stop_lat`, which differ in that word alone.
fn qualified_pairs(names: &[String]) -> Vec<(usize, usize)> {
    let without = |list: &str| -> Vec<(usize, Vec<String>)> {
        let rest = |(column, name): (usize, &String)| {
            let mut words = words(name);
            words.remove(words.iter().position(|word| among(list, word))?);
            Some((column, words))
        };
        names.iter().enumerate().filter_map(rest).collect()
    };
    let latitudes = without(LATITUDE);
    let partner = |(x, rest)| latitudes.iter().find(|(y, other)| *other == rest && *y != x).map(|(y, _)| (x, *y));
    without(LONGITUDE).into_iter().filter_map(partner).collect()
}

pub fn not_located(names: &[String], options: &ReadOptions) -> Error {
    let asked = options.xy.iter().flat_map(|(x, y)| [x, y]).chain(&options.geometry_column);
    let pairs = qualified_pairs(names);
    let cause = match asked.into_iter().find(|name| position(names, name).is_none()) {
        Some(missing) => format!("it has no column {}", quoted(missing)),
        None if pairs.len() > 1 => "it has several pairs of coordinate columns".into(),
        None => "it has no geometry column and no pair of coordinate columns".into(),
    };
    let advice = format!("Its columns are {}. Name them with --x and --y, or with --geometry-column.", listed(names));
    Error::new(cause).advise(advice)
}
