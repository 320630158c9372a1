//! The names that people give to coordinate and geometry columns.

use super::options::{AxisOrder, ReadOptions};
use super::source::CrsClaim;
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
/// For two coordinates in one cell.
const PAIR: &str = "latlon latlng latlong lonlat lnglat longlat latitudelongitude longitudelatitude coordinates coords \
                    geopoint geopoint2d geolocation location position gps point";
/// What may follow `lon` or `lat` in a name.
const UNITS: &str = "deg degree degrees dd dms dec decimal wgs84 e east w west n north s south";

/// What a column's values are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Geometry,
    /// Two coordinates in each cell.
    Pairs,
    Nothing,
    Other,
}

/// Where a table keeps its geometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Located {
    Geometry(usize),
    Xy { x: usize, y: usize, degrees: bool },
    Nowhere,
}

impl Located {
    pub fn uses(self, column: usize) -> bool {
        match self {
            Self::Geometry(geometry) => column == geometry,
            Self::Xy { x, y, .. } => column == x || column == y,
            Self::Nowhere => false,
        }
    }

    pub fn claim(self, names: &[String]) -> CrsClaim {
        match self {
            Self::Xy { x, y, degrees: true } => CrsClaim::Degrees { x: names[x].clone(), y: names[y].clone() },
            Self::Nowhere => CrsClaim::NoGeometry,
            _ => CrsClaim::Nothing,
        }
    }
}

/// The words of a name in lower case, without a unit in brackets: `stopLat (deg)` has `stop` and `lat`.
fn words(name: &str) -> Vec<String> {
    all_words(name.split(['(', '[', '（']).find(|part| !part.is_empty()).unwrap_or(name))
}

fn all_words(name: &str) -> Vec<String> {
    let (mut spaced, mut after_lower) = (String::new(), false);
    for letter in name.chars().take(100) {
        if after_lower && letter.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    spaced
        .split(|letter: char| !letter.is_alphanumeric() || letter == 'º')
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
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

/// Finds the geometry by the options, else by name. `content` looks at a column's values.
pub fn locate(names: &[String], options: &ReadOptions, content: impl Fn(usize) -> Content) -> Option<Located> {
    if let Some((x, y)) = &options.xy {
        let in_degrees =
            |name: &&String| words(name).iter().any(|word| among(LONGITUDE, word) || among(LATITUDE, word));
        let degrees = [x, y].iter().all(in_degrees);
        return Some(Located::Xy { x: position(names, x)?, y: position(names, y)?, degrees });
    }
    if let Some(column) = &options.geometry_column {
        return position(names, column).map(Located::Geometry);
    }
    let holding = |wanted| geometry_columns(names).into_iter().find(|column| content(*column) == wanted);
    let is_plain = |column: &usize| is_plainly_geometry(&names[*column]);
    let empty = || geometry_columns(names).into_iter().filter(is_plain).find(|at| content(*at) == Content::Nothing);
    let pairs = || named(names, PAIR).into_iter().find(|column| content(*column) == Content::Pairs);
    match (holding(Content::Geometry), coordinate_columns(names)) {
        (Some(column), _) => Some(Located::Geometry(column)),
        (None, Some(xy @ Located::Xy { x, .. })) if content(x) != Content::Nothing => Some(xy),
        (None, xy) => pairs().or_else(empty).map(Located::Geometry).or(xy),
    }
}

/// Unlike `shape` or `location`, such a name can hardly mean anything else.
pub fn is_plainly_geometry(name: &str) -> bool {
    ["wkt", "geom"].iter().any(|word| name.to_lowercase().contains(word))
}

/// Whether a name has a word for one coordinate, such as `pos_x` or `UTM Easting`.
pub fn suggests_axis(name: &str) -> bool {
    let lists = [LONGITUDE, LATITUDE, X, Y, "utm coord coordinate rechtswert hochwert"];
    all_words(name).iter().any(|word| lists.iter().any(|list| among(list, word.trim_end_matches(char::is_numeric))))
}

/// The columns that have one of these names, in the list's order.
fn named(names: &[String], list: &str) -> Vec<usize> {
    let bare_names: Vec<String> = names.iter().map(|name| bare(name)).collect();
    list.split(' ').filter_map(|known| bare_names.iter().position(|name| name == known)).collect()
}

pub fn geometry_columns(names: &[String]) -> Vec<usize> {
    let exported = table::find_added(table::WKT, names.iter().map(String::as_str));
    exported.into_iter().chain(named(names, GEOMETRY)).collect()
}

pub fn coordinate_columns(names: &[String]) -> Option<Located> {
    let pair =
        |xs, ys, degrees| Some(Located::Xy { x: *named(names, xs).first()?, y: *named(names, ys).first()?, degrees });
    let with_unit = |list: &str| {
        let fits = |column: &usize| {
            let rest: Vec<_> = words(&names[*column]).into_iter().filter(|word| !among(UNITS, word)).collect();
            matches!(&rest[..], [word] if among(list, word))
        };
        let mut columns = (0..names.len()).filter(fits);
        columns.next().filter(|_| columns.next().is_none())
    };
    let qualified = || match qualified_pairs(names)[..] {
        [pair] => Some(pair),
        _ => with_unit(LONGITUDE).zip(with_unit(LATITUDE)),
    };
    let plain = pair(LONGITUDE, LATITUDE, true).or_else(|| pair(X, Y, false));
    plain.or_else(|| qualified().map(|(x, y)| Located::Xy { x, y, degrees: true }))
}

/// Whether the name of `columns[axis]` says that longitudes count to the west, or latitudes to the south.
pub fn is_reversed(names: &[String], columns: [usize; 2], axis: usize) -> bool {
    let (list, usual, reversed) = [(LONGITUDE, "e east", "w west"), (LATITUDE, "n north", "s south")][axis];
    let (name, partner) = (&names[columns[axis]], &names[columns[1 - axis]]);
    let says = |name: &str, list: &str| all_words(name).iter().any(|word| among(list, word));
    // `(negative west)` and `(-W)` describe the usual way.
    let is_usual = says(name, "negative neg minus") || name.split_once('(').is_some_and(|(_, note)| note.contains('-'));
    // So do `west_lon`, and `lon_w` beside `lon_e`, which are the edges of boxes.
    let leads = all_words(name).first().is_some_and(|word| among(reversed, word)) && !name.contains(' ');
    let is_edge =
        leads || says(name, "bound bounding bbox most") || names.iter().any(|own| says(own, list) && says(own, usual));
    // In `lon_s` and `lat_s`, the letter names the point.
    says(name, reversed) && !(is_usual || is_edge || says(partner, reversed))
}

/// What a name such as `LatLng` or `Location (lon, lat)` says of the pairs below it.
pub fn axis_order(name: &str) -> Option<AxisOrder> {
    let name = name.to_lowercase();
    let (lat, lon) = (name.find("lat")?, name.find("lon").or_else(|| name.find("lng"))?);
    Some(if lat < lon { AxisOrder::Yx } else { AxisOrder::Xy })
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
