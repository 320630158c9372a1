//! Writes a system as WKT 1, which Shapefiles and GeoPackages hold. It has no words for some projections.

use crate::model::axes::Axes;
use crate::model::method::{Method, Parameter};
use crate::model::system::{Shape, System};
use crate::model::units::DEGREE;

/// The methods whose origin WKT 1 calls a centre.
const CENTRED: [&str; 7] = ["aea", "eqdc", "laea", "aeqd", "omerc", "robin", "sinu"];

pub fn print(system: &System, code: Option<(&str, &str)>) -> Option<String> {
    let authority = code.map(|(authority, code)| format!(r#",AUTHORITY["{authority}","{code}"]"#)).unwrap_or_default();
    let name = quoted(&system.name);
    let text = match system.shape {
        Shape::Geographic => format!("GEOGCS[{name},{}{authority}]", geographic(system, system.unit)),
        Shape::Projected => {
            let base = format!("GEOGCS[{},{}]", quoted(&system.base), geographic(system, 1.0));
            let unit = format!(r#"UNIT["{}",{}]"#, if system.unit == 1.0 { "metre" } else { "unit" }, system.unit);
            let [first, second] = system.axes.directions().map(str::to_uppercase);
            let axes = match system.axes {
                Axes::EastNorth => String::new(),
                _ => format!(r#",AXIS["X",{first}],AXIS["Y",{second}]"#),
            };
            format!("PROJCS[{name},{base},{},{unit}{axes}{authority}]", projection(system, system.method?)?)
        }
        Shape::Geocentric | Shape::Local => return None,
    };
    System::parse(&text).is_some_and(|read| read.has_coordinates_of(system)).then_some(text)
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "'"))
}

/// `unit` is in degrees.
fn geographic(system: &System, unit: f64) -> String {
    let words = system.datum.split(|letter: char| !letter.is_alphanumeric() && letter != '+');
    let datum = Vec::from_iter(words.filter(|word| !word.is_empty() && *word != "ensemble")).join("_");
    let datum = quoted(if datum == "World_Geodetic_System_1984" { "WGS_1984" } else { &datum });
    let figure = format!("SPHEROID[{},{},{}]", quoted(&system.ellipsoid), system.semi_major, system.inverse_flattening);
    let shift = system.own_shift().map(|shift| format!(",TOWGS84[{}]", shift.map(|own| own.to_string()).join(",")));
    let meridian = if system.meridian == 0.0 { "Greenwich" } else { "Reference_Meridian" };
    let meridian = format!(r#"PRIMEM["{meridian}",{}]"#, system.meridian);
    let unit = format!(r#"UNIT["{}",{}]"#, if unit == 1.0 { "degree" } else { "unit" }, unit * DEGREE);
    format!("DATUM[{datum},{figure}{}],{meridian},{unit}", shift.unwrap_or_default())
}

fn projection(system: &System, method: &Method) -> Option<String> {
    if system.is_web_mercator() {
        let zeros =
            ["False_Easting", "False_Northing", "Central_Meridian", "Standard_Parallel_1", "Auxiliary_Sphere_Type"];
        let zeros = zeros.map(|name| format!(r#",PARAMETER["{name}",0]"#)).concat();
        return Some(format!(r#"PROJECTION["Mercator_Auxiliary_Sphere"]{zeros}"#));
    }
    let family = method.proj.split(' ').next().unwrap_or_default();
    let is_polar = method.name.starts_with("Polar Stereographic");
    let name = match family {
        "krovak" => "Krovak",
        _ if is_polar => "Polar_Stereographic",
        _ => method.aliases.split_whitespace().next()?,
    };
    let is_centred = CENTRED.contains(&family) || family == "krovak";
    let parameters = method.parameters.iter().map(|(parameter, ..)| {
        let name = match parameter {
            Parameter::Latitude if is_centred => "latitude_of_center",
            Parameter::Longitude if is_centred => "longitude_of_center",
            Parameter::Parallel1 if family == "krovak" => "pseudo_standard_parallel_1",
            Parameter::Parallel1 if !is_polar => "standard_parallel_1",
            Parameter::Latitude | Parameter::Parallel1 => "latitude_of_origin",
            Parameter::Longitude => "central_meridian",
            Parameter::Parallel2 => "standard_parallel_2",
            Parameter::Azimuth => "azimuth",
            Parameter::GridAngle => "rectified_grid_angle",
            Parameter::Scale => "scale_factor",
            Parameter::Easting => "false_easting",
            Parameter::Northing => "false_northing",
            Parameter::Height => "height",
        };
        let unit = if parameter.is_length() { system.unit } else { 1.0 };
        format!(r#",PARAMETER["{name}",{}]"#, system.parameter(*parameter) / unit)
    });
    Some(format!(r#"PROJECTION["{name}"]{}"#, parameters.collect::<String>()))
}
