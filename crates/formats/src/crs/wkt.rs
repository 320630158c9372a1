//! CRS definitions in WKT: versions 1 and 2, and ESRI's dialect.
//!
//! Written by hand because the crates that read it give only a PROJ string, and no names to identify a CRS by.

use super::method::Parameter;
use super::system::{Shape, System};

const DEPTH: usize = 16;
const DEGREE: f64 = 0.017_453_292_519_943_3;

/// `KEYWORD[value, …, CHILD[…], …]`.
struct Node<'a> {
    keyword: &'a str,
    values: Vec<&'a str>,
    children: Vec<Node<'a>>,
}

/// A quoted text without its quotes, or a bare word.
fn token<'a>(rest: &mut &'a str) -> Option<&'a str> {
    *rest = rest.trim_start();
    let (token, after) = match rest.strip_prefix('"') {
        Some(inner) => {
            let mut quotes = inner.match_indices('"').map(|(at, _)| at);
            let end = loop {
                match quotes.next()? {
                    at if inner[at + 1..].starts_with('"') => _ = quotes.next(),
                    at => break at,
                }
            };
            (&inner[..end], &inner[end + 1..])
        }
        None => rest.split_at(rest.find([',', '[', ']', '(', ')'])?),
    };
    *rest = after.trim_start();
    Some(token.trim_end())
}

impl<'a> Node<'a> {
    /// Reads on from the keyword.
    fn read(keyword: &'a str, rest: &mut &'a str, depth: usize) -> Option<Self> {
        *rest = rest.strip_prefix(['[', '(']).filter(|_| depth < DEPTH)?;
        let mut node = Self { keyword, values: Vec::new(), children: Vec::new() };
        loop {
            match token(rest)? {
                keyword if rest.starts_with(['[', '(']) => node.children.push(Self::read(keyword, rest, depth + 1)?),
                value => node.values.push(value),
            }
            let (separator, after) = rest.trim_start().split_at_checked(1)?;
            *rest = after;
            match separator {
                "," => {}
                "]" | ")" => return Some(node),
                _ => return None,
            }
        }
    }

    fn is(&self, keywords: &str) -> bool {
        keywords.split(' ').any(|keyword| keyword.eq_ignore_ascii_case(self.keyword))
    }

    fn child(&self, keywords: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(keywords))
    }

    fn name(&self) -> &'a str {
        self.values.first().copied().unwrap_or_default()
    }

    fn number(&self, index: usize) -> Option<f64> {
        self.values.get(index)?.parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// Metres or radians in the node's unit, or in that of its first axis.
    fn unit(&self) -> Option<f64> {
        let unit = self.child("UNIT LENGTHUNIT ANGLEUNIT SCALEUNIT").and_then(|unit| unit.number(1));
        unit.or_else(|| self.child("AXIS")?.unit())
    }
}

/// Degrees in a unit of so many radians. Definitions round the degree in several ways.
pub fn degrees(radians: f64) -> f64 {
    if (radians / DEGREE - 1.0).abs() < 1e-6 { 1.0 } else { radians / DEGREE }
}

pub fn parse(mut text: &str) -> Option<System> {
    system(&Node::read(token(&mut text)?, &mut text, 0)?)
}

fn system(node: &Node<'_>) -> Option<System> {
    if node.is("COMPD_CS COMPOUNDCRS BOUNDCRS SOURCECRS") {
        return system(node.children.first()?);
    }
    let is_cartesian = node.child("CS").is_some_and(|cs| cs.name().eq_ignore_ascii_case("cartesian"));
    let shape = match () {
        () if node.is("PROJCS PROJCRS PROJECTEDCRS") => Shape::Projected,
        () if node.is("GEOCCS") || node.is("GEODCRS GEODETICCRS") && is_cartesian => Shape::Geocentric,
        () if node.is("GEOGCS GEOGCRS GEOGRAPHICCRS GEODCRS GEODETICCRS") => Shape::Geographic,
        () if node.is("LOCAL_CS ENGCRS ENGINEERINGCRS") => return Some(System::default()),
        () => return None,
    };
    let base = if shape == Shape::Projected { node.child("GEOGCS BASEGEOGCRS BASEGEODCRS")? } else { node };
    let datum = base.child("DATUM ENSEMBLE GEODETICDATUM TRF")?;
    let (ellipsoid, angle) = (datum.child("SPHEROID ELLIPSOID")?, base.unit().map_or(1.0, degrees));
    let meridian =
        base.child("PRIMEM").and_then(|meridian| Some(meridian.number(1)? * meridian.unit().map_or(1.0, degrees)));
    let shift = datum.child("TOWGS84").map(|shift| (0..7).map_while(|index| shift.number(index)).collect());
    let mut system = System {
        name: node.name().into(),
        code: node.child("AUTHORITY ID").and_then(|id| Some((id.name().into(), (*id.values.get(1)?).into()))),
        shape,
        base: base.name().into(),
        datum: datum.name().into(),
        ellipsoid: ellipsoid.name().into(),
        semi_major: ellipsoid.number(1)? * ellipsoid.unit().unwrap_or(1.0),
        inverse_flattening: ellipsoid.number(2)?,
        meridian: meridian.unwrap_or(0.0),
        to_wgs84: shift.unwrap_or_default(),
        unit: if shape == Shape::Geographic { angle } else { node.unit().unwrap_or(1.0) },
        ..System::default()
    };
    if shape == Shape::Projected {
        let (conversion, length) = (node.child("CONVERSION").unwrap_or(node), system.unit);
        let given = conversion.children.iter().filter(|child| child.is("PARAMETER")).map(|given| {
            let value = move |parameter: Parameter| {
                let unit = match parameter {
                    Parameter::Scale => given.unit().unwrap_or(1.0),
                    _ if parameter.is_length() => given.unit().unwrap_or(length),
                    _ => given.unit().map_or(angle, degrees),
                };
                given.number(1).unwrap_or(f64::NAN) * unit
            };
            (given.name(), value)
        });
        system.project(conversion.child("PROJECTION METHOD").map_or("", Node::name), given);
    }
    Some(system)
}

/// As WKT 1.
pub fn print(system: &System) -> Option<String> {
    let [name, base, datum, ellipsoid] =
        [&system.name, &system.base, &system.datum, &system.ellipsoid].map(|name| name.replace('"', ""));
    let System { semi_major, inverse_flattening, meridian, unit, .. } = system;
    let geographic = format!(
        "GEOGCS[\"{base}\",DATUM[\"{datum}\",SPHEROID[\"{ellipsoid}\",{semi_major},{inverse_flattening}]],\
         PRIMEM[\"{}\",{meridian}],UNIT[\"degree\",{DEGREE}]]",
        if *meridian == 0.0 { "Greenwich" } else { "unknown" },
    );
    if system.is_lon_lat() {
        return Some(geographic);
    }
    let method = system.method?;
    let parameter = |(parameter, ..): &super::method::Use| {
        let value = system.parameter(*parameter) / if parameter.is_length() { *unit } else { 1.0 };
        format!("PARAMETER[\"{}\",{value}],", parameter.names().1)
    };
    let (method, parameters) =
        (method.aliases.split(' ').next()?, method.parameters.iter().map(parameter).collect::<String>());
    Some(format!("PROJCS[\"{name}\",{geographic},PROJECTION[\"{method}\"],{parameters}UNIT[\"unit\",{unit}]]"))
}
