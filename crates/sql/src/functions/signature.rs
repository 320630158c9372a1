//! A function's signature, such as `ST_Buffer(geometry, float, integer?) geometry`, and which arguments fit it.
//!
//! Other names follow a `|`. A parameter with `?` may be left out, and one with `...` comes any number of times. `spatial` is a
//! geometry or a geography, and as the result the first argument's type. A null argument makes the result null, unless
//! the signature ends with `on null`.

use datafusion::arrow::datatypes::DataType;

use super::Body;
use crate::types::{BOX2D, GEOGRAPHY, GEOMETRY, JSON, TIMESTAMP, is_spatial};

#[derive(Clone, Debug)]
pub struct Overload {
    names: &'static str,
    list: &'static str,
    parameters: Vec<Type>,
    required: usize,
    returns: Type,
    pub is_strict: bool,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
enum Type {
    Any,
    Spatial,
    Geometries,
    One(DataType),
}

impl Type {
    fn named(name: &str) -> Option<Self> {
        Some(Self::One(match name {
            "any" => return Some(Self::Any),
            "spatial" => return Some(Self::Spatial),
            "geometry[]" => return Some(Self::Geometries),
            "geometry" => GEOMETRY,
            "geography" => GEOGRAPHY,
            "box2d" => BOX2D,
            "json" => JSON,
            "timestamp" => TIMESTAMP,
            "boolean" => DataType::Boolean,
            "integer" => DataType::Int64,
            "oid" => DataType::UInt32,
            "integer[]" => DataType::new_list(DataType::Int64, true),
            "float" => DataType::Float64,
            "text" => DataType::Utf8,
            "bytea" => DataType::Binary,
            _ => return None,
        }))
    }

    /// How unlike it an argument is, and the type that this becomes.
    fn fit(&self, given: &DataType) -> Option<(u32, DataType)> {
        let wanted = match (self, given) {
            (Self::Any, _) => return Some((0, given.clone())),
            (Self::Spatial, own) if is_spatial(own) => return Some((0, given.clone())),
            (Self::Geometries, DataType::List(item)) if is_spatial(item.data_type()) => {
                return Some((0, given.clone()));
            }
            (Self::Geometries, _) => return None,
            (Self::Spatial, _) => &GEOMETRY,
            (Self::One(wanted), _) => wanted,
        };
        let cost = match (given, wanted) {
            _ if given == wanted => 0,
            (DataType::Utf8View, DataType::Utf8) | (DataType::Timestamp(..) | DataType::Date32, &TIMESTAMP) => 0,
            (_, DataType::Int64) if given.is_integer() => 0,
            (_, DataType::Float64) if given.is_numeric() => u32::from(given.is_integer()),
            (DataType::Null, _) | (&BOX2D, &GEOMETRY) => 1,
            (&GEOMETRY, &GEOGRAPHY) | (&JSON, DataType::Utf8) | (DataType::Utf8 | DataType::Utf8View, &GEOMETRY) => 2,
            (DataType::Binary, &GEOMETRY) | (&GEOMETRY, DataType::Binary) => 3,
            // Quoted text has no type yet.
            (DataType::Utf8 | DataType::Utf8View, _) => 4,
            _ => return None,
        };
        Some((cost, wanted.clone()))
    }
}

impl Overload {
    pub fn parse(text: &'static str, body: Body) -> Option<Self> {
        let (names, rest) = text.split_once('(')?;
        let (list, returns) = rest.split_once(") ")?;
        let (returns, is_strict) = returns.strip_suffix(" on null").map_or((returns, true), |returns| (returns, false));
        let words = || list.split(", ").filter(|word| !word.is_empty());
        let parameters = words().map(|word| Type::named(word.trim_end_matches(['?', '.']))).collect::<Option<_>>()?;
        let required = words().filter(|word| !word.ends_with(['?', '.'])).count();
        Some(Self { names, list, parameters, required, returns: Type::named(returns)?, is_strict, body })
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.names.split('|')
    }

    pub fn parameter_list(&self) -> String {
        format!("({})", self.list.replace("spatial", "geometry or geography"))
    }

    /// How unlike its parameters the arguments are, and the types that they become.
    pub fn fit(&self, given: &[DataType]) -> Option<(u32, Vec<DataType>)> {
        let repeated = self.parameters.last().filter(|_| self.list.ends_with("..."));
        let fits = given.iter().enumerate().map(|(at, given)| self.parameters.get(at).or(repeated)?.fit(given));
        let (costs, types): (Vec<u32>, _) = fits.collect::<Option<_>>().filter(|_| given.len() >= self.required)?;
        Some((costs.into_iter().sum(), types))
    }

    pub fn return_type(&self, arguments: &[DataType]) -> DataType {
        match &self.returns {
            Type::One(own) => own.clone(),
            Type::Geometries => DataType::new_list(GEOMETRY, true),
            Type::Any | Type::Spatial => arguments.first().cloned().unwrap_or(DataType::Null),
        }
    }
}
