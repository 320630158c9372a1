//! CRS definitions in PROJJSON, which GeoParquet requires.

use serde_json::{Value as Json, json};

use super::method::{Parameter, Use};
use super::system::{Shape, System};
use super::wkt::degrees;

/// Degrees or metres in a unit, which is either a name that stands for one of them or an object.
fn factor(unit: &Json) -> f64 {
    let factor = unit["conversion_factor"].as_f64();
    factor.map_or(1.0, |factor| if unit["type"] == "AngularUnit" { degrees(factor) } else { factor })
}

/// A number, alone or with its unit.
fn measure(json: &Json) -> Option<f64> {
    json.as_f64().or_else(|| Some(json["value"].as_f64()? * factor(&json["unit"])))
}

pub fn parse(json: &Json) -> Option<System> {
    let text = |json: &Json| json.as_str().map_or_else(|| json.to_string(), String::from);
    let id = json.get("id").or(json["ids"].get(0));
    let code = id.map(|id| (text(&id["authority"]), text(&id["code"])));
    let shape = match json["type"].as_str().unwrap_or_default() {
        "BoundCRS" => return parse(&json["source_crs"]),
        "CompoundCRS" => return parse(&json["components"][0]),
        "EngineeringCRS" => return Some(System::default()),
        "ProjectedCRS" => Shape::Projected,
        _ if json["coordinate_system"]["subtype"] == "Cartesian" => Shape::Geocentric,
        _ => Shape::Geographic,
    };
    let base = json.get("base_crs").unwrap_or(json);
    let Some(datum) = base.get("datum").or(base.get("datum_ensemble")) else {
        // Some writers give the code alone.
        return code.map(|code| System { code: Some(code), ..System::default() });
    };
    let ellipsoid = &datum["ellipsoid"];
    let semi_major = measure(&ellipsoid["semi_major_axis"]).or(measure(&ellipsoid["radius"]))?;
    let from_minor = measure(&ellipsoid["semi_minor_axis"]).map(|minor| semi_major / (semi_major - minor));
    let mut system = System {
        name: text(&json["name"]),
        code,
        shape,
        base: text(&base["name"]),
        datum: text(&datum["name"]),
        ellipsoid: text(&ellipsoid["name"]),
        semi_major,
        inverse_flattening: measure(&ellipsoid["inverse_flattening"])
            .or(from_minor)
            .filter(|f| f.is_finite())
            .unwrap_or(0.0),
        meridian: measure(&datum["prime_meridian"]["longitude"]).unwrap_or(0.0),
        unit: factor(&json["coordinate_system"]["axis"][0]["unit"]),
        ..System::default()
    };
    if let Some(method) = json["conversion"]["method"]["name"].as_str() {
        let given = json["conversion"]["parameters"].as_array().into_iter().flatten();
        let given =
            given.map(|given| (given["name"].as_str().unwrap_or_default(), |_| measure(given).unwrap_or(f64::NAN)));
        system.project(method, given);
    }
    Some(system)
}

pub fn print(system: &System, code: Option<(&str, &str)>) -> Option<Json> {
    let axis = |name, abbreviation, direction, unit: &Json| json!({"name": name, "abbreviation": abbreviation, "direction": direction, "unit": unit});
    let ellipsoid = match system.inverse_flattening {
        0.0 => json!({"name": system.ellipsoid, "radius": system.semi_major}),
        other => json!({"name": system.ellipsoid, "semi_major_axis": system.semi_major, "inverse_flattening": other}),
    };
    let mut datum = json!({"type": "GeodeticReferenceFrame", "name": system.datum, "ellipsoid": ellipsoid});
    if system.meridian != 0.0 {
        datum["prime_meridian"] = json!({"name": "unknown", "longitude": system.meridian});
    }
    let degree = json!("degree");
    let axes = [axis("Geodetic latitude", "Lat", "north", &degree), axis("Geodetic longitude", "Lon", "east", &degree)];
    let axes = json!({"subtype": "ellipsoidal", "axis": axes});
    let geographic = json!({"type": "GeographicCRS", "name": system.base, "datum": datum, "coordinate_system": axes});

    let mut crs = if system.is_lon_lat() {
        geographic
    } else {
        let method = system.method?;
        let parameter = |(parameter, code, name): &Use| {
            let unit = match parameter {
                Parameter::Scale => "unity",
                _ if parameter.is_length() => "metre",
                _ => "degree",
            };
            let (value, id) = (system.parameter(*parameter), json!({"authority": "EPSG", "code": code}));
            json!({"name": name, "value": value, "unit": unit, "id": id})
        };
        let parameters: Vec<_> = method.parameters.iter().map(parameter).collect();
        let unit = match system.unit {
            1.0 => json!("metre"),
            other => json!({"type": "LinearUnit", "name": "unit", "conversion_factor": other}),
        };
        let axes = [axis("Easting", "E", "east", &unit), axis("Northing", "N", "north", &unit)];
        json!({
            "type": "ProjectedCRS",
            "name": system.name,
            "base_crs": geographic,
            "conversion": {"name": system.name, "method": {"name": method.name}, "parameters": parameters},
            "coordinate_system": {"subtype": "Cartesian", "axis": axes},
        })
    };
    if let Some((authority, code)) = code {
        crs["id"] = json!({"authority": authority, "code": code.parse::<u64>().map_or(json!(code), Json::from)});
    }
    Some(crs)
}
