//! Coordinate reference systems: from the many ways that files and users spell them, to one name, and back.
//!
//! A CRS that EPSG knows is named by its code, also when a file gives only its definition. Any other keeps the name
//! and the definition that its file gave it.

mod epsg;
mod error;
mod identify;
mod lon_lat;
mod model;
mod parse;
mod print;
mod projection;
mod reproject;
#[cfg(test)]
mod tests;
mod window_cover;

use meander_geometry::Crs;

use crate::error::Result;
pub use crate::error::{Error, catch_panic, quoted};
use epsg::Listed;
pub use lon_lat::LonLat;
use model::system::{Shape, System};
pub use reproject::Reprojection;

/// How a CRS that is not tied to the Earth is spelled in WKT.
const PLANAR_WKT: &str = r#"LOCAL_CS["planar",UNIT["metre",1]]"#;

/// Reads what a user gives as a CRS: `planar`, an EPSG code in any usual form, WKT, PROJJSON, a PROJ string, or the
/// path of a .prj file.
pub fn parse_crs(text: &str) -> Result<Crs> {
    let from_file = text.to_ascii_lowercase().ends_with(".prj").then(|| std::fs::read_to_string(text));
    let content = from_file.transpose().map_err(|error| Error::unreadable(text, &error))?;
    let is_known = |crs: &Crs| crs.definition.is_some() || *crs == Crs::planar() || listed(crs).is_some();
    let advice = "Give an EPSG code such as EPSG:27700, the word planar, WKT, or a .prj file.";
    match from_text(content.as_deref().unwrap_or(text)).filter(is_known) {
        Some(crs) if listed(&crs).is_some_and(|listed| listed.is_vertical()) => {
            Err(Error::new(format!("{crs} is a vertical CRS: it measures heights, not places")).advise(advice))
        }
        Some(crs) => Ok(crs),
        None => Err(Error::new(format!("{} is not a known CRS", quoted(text))).advise(advice)),
    }
}

/// The EPSG codes of all the geographic and projected systems that are known.
pub fn epsg_codes() -> impl Iterator<Item = u32> {
    Listed::geographic().chain(Listed::projected()).map(|listed| listed.code)
}

/// Whether coordinates in one mean the same in the other.
pub fn same_crs(a: &Crs, b: &Crs) -> bool {
    if a.name == b.name && code(a).is_some() || a == b || a.definition.is_some() && a.definition == b.definition {
        return true;
    }
    let both_coded = code(a).is_some() && code(b).is_some();
    !both_coded && system(a).zip(system(b)).is_some_and(|(a, b)| a.is_same(&b))
}

pub fn from_text(text: &str) -> Option<Crs> {
    let text = text.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}');
    if text.starts_with('+') && !text.to_ascii_lowercase().starts_with("+init=epsg:") {
        let lon_lat = parse::proj_string::parse(text)?.0.is_latlong();
        return Some(Crs { name: text.into(), lon_lat, definition: Some(text.into()) });
    }
    if let Some(system) = System::parse(text) {
        return Some(from_system(system, text));
    }
    // `27700`, `EPSG:27700`, `urn:ogc:def:crs:EPSG:6.6:27700`, `http://www.opengis.net/def/crs/EPSG/0/27700`.
    let upper = text.to_ascii_uppercase();
    let parts: Vec<&str> = upper.split([':', '/', '#', ' ', '=']).filter(|part| !part.is_empty()).collect();
    let authority = parts.iter().find_map(|part| ["EPSG", "ESRI"].into_iter().find(|name| part.starts_with(name)));
    match (parts.as_slice(), authority) {
        (["PLANAR"], _) => Some(Crs::planar()),
        ([.., "CRS84" | "CRS84H" | "WGS84"] | ["WGS" | "CRS", "84"], _) => Some(Crs::wgs84()),
        ([.., code], Some(_)) | ([code] | ["SRID", code], _) => {
            Some(from_code(authority.unwrap_or("EPSG"), &code.parse::<u32>().ok()?.to_string(), None))
        }
        _ => None,
    }
}

/// A definition's contents count for more than the code that it carries, which an editor may have left behind.
fn from_system(system: System, text: &str) -> Crs {
    let carried = system.code.as_ref().map(|(authority, code)| named(authority, code, Some(text)));
    let found = match (carried.as_ref().and_then(listed), carried) {
        (None, Some(unlisted)) => return unlisted,
        (Some(listed), _) if !identify::contradicts(&system, &listed) => Some(listed),
        _ if system.shape == Shape::Local => return Crs::planar(),
        _ => identify::identify(&system),
    };
    let Some(found) = found.filter(|found| identify::has_shift_of(&system, found)) else {
        let crs = Crs { lon_lat: system.is_lon_lat(), name: system.name, definition: Some(text.into()) };
        return if listed(&crs).is_some() { Crs { name: format!("{crs} (altered)"), ..crs } } else { crs };
    };
    let mut crs = named("EPSG", &found.code.to_string(), Some(text));
    if system.own_shift().is_some() && crs != Crs::wgs84() {
        crs.definition = Some(text.into());
    }
    crs
}

/// For a file that gives a code, and perhaps a definition beside it.
pub fn from_code(authority: &str, code: &str, definition: Option<&str>) -> Crs {
    let crs = named(authority, code, definition);
    match definition.and_then(|text| Some((System::parse(text)?, text))).zip(listed(&crs)) {
        Some(((system, text), listed)) if identify::contradicts(&system, &listed) => from_system(system, text),
        _ => crs,
    }
}

fn named(authority: &str, code: &str, definition: Option<&str>) -> Crs {
    let name = match (authority.to_ascii_uppercase().as_str(), code) {
        ("EPSG", "4326" | "4979") | ("OGC", "CRS84" | "CRS84h") => return Crs::wgs84(),
        ("EPSG" | "ESRI", "900913" | "102100" | "3785") => "EPSG:3857".into(),
        (authority, _) => format!("{authority}:{code}"),
    };
    let mut crs = Crs { name, lon_lat: false, definition: None };
    // A client of the first release knows fewer codes, and needs a file's PROJJSON to export it.
    crs.definition = definition.filter(|text| listed(&crs).is_none() || text.starts_with('{')).map(String::from);
    crs.lon_lat = system(&crs).is_some_and(|system| system.is_lon_lat());
    crs
}

/// The authority and the code, if the CRS is named by them.
pub fn code(crs: &Crs) -> Option<(&str, &str)> {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    crs.name.split_once(':').filter(|(authority, code)| is_word(authority) && is_word(code))
}

/// The code that an export may give alone. GDAL would put a deprecated one's successor in its place, which can lie
/// thousands of kilometres away, so that has to be written as a definition.
pub fn current_code(crs: &Crs) -> Option<(&str, &str)> {
    code(crs).filter(|_| !listed(crs).is_some_and(|listed| listed.deprecated))
}

fn listed(crs: &Crs) -> Option<Listed> {
    Listed::get(crs.name.strip_prefix("EPSG:")?.parse().ok()?)
}

/// A listed CRS takes from a file's definition only its shift to WGS 84.
fn system(crs: &Crs) -> Option<System> {
    let given = crs.definition.as_deref().and_then(System::parse);
    match listed(crs) {
        Some(listed) => Some(System { to_wgs84: given.and_then(|given| given.to_wgs84), ..listed.system()? }),
        None => given,
    }
}

pub fn to_wkt(crs: &Crs) -> Option<String> {
    match &crs.definition {
        _ if *crs == Crs::planar() => Some(PLANAR_WKT.into()),
        Some(definition) if listed(crs).is_none() && !definition.starts_with(['{', '+']) => Some(definition.clone()),
        _ => print::wkt2::print(&to_projjson(crs)?),
    }
}

/// `None` for a CRS that is not on the Earth, or that WKT 1 has no words for.
pub fn to_wkt1(crs: &Crs) -> Option<String> {
    let given = crs.definition.clone().filter(|text| text.starts_with("PROJCS[") || text.starts_with("GEOGCS["));
    given.or_else(|| print::wkt1::print(&system(crs)?, current_code(crs)))
}

/// The metres in the unit that distances are measured in. `None` if the CRS is not on the Earth.
pub fn metres_per_unit(crs: &Crs) -> Option<f64> {
    let projected = || system(crs).filter(|system| system.shape == Shape::Projected).map(|system| system.unit);
    crs.lon_lat.then_some(1.0).or_else(projected)
}

pub fn to_projjson(crs: &Crs) -> Option<serde_json::Value> {
    let given = || serde_json::from_str(crs.definition.as_deref()?).ok();
    listed(crs)
        .and_then(|listed| listed.projjson())
        .or_else(given)
        .or_else(|| print::projjson::print(&system(crs)?, code(crs)))
}
