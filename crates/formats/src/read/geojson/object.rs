//! One GeoJSON object, parsed in a single pass whatever the order of its members.

use std::borrow::Cow;
use std::fmt;

use meander_geometry::Crs;
use meander_geometry::wkb::{Builder, Dimensions, Kind};
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::{Error, Result, quoted};

/// A feature, a geometry, or a collection without its features.
#[derive(Deserialize)]
#[serde(expecting = "a GeoJSON object")]
pub struct Object<'a> {
    #[serde(rename = "type", borrow)]
    kind: Option<Text<'a>>,
    #[serde(borrow)]
    pub id: Option<&'a RawValue>,
    #[serde(borrow)]
    pub properties: Option<Members<'a>>,
    #[serde(borrow)]
    geometry: Option<Box<Object<'a>>>,
    #[serde(borrow)]
    geometries: Option<Vec<Object<'a>>>,
    coordinates: Option<Coordinates>,
    crs: Option<serde_json::Value>,
    /// Whether `features` is there and holds none. SQL aggregates no rows to null.
    #[serde(default, rename = "features", deserialize_with = "is_empty_list")]
    has_empty_list: bool,
}

fn is_empty_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    Option::<Vec<de::IgnoredAny>>::deserialize(deserializer).map(|features| features.is_none_or(|list| list.is_empty()))
}

#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// An object's members in order, their values unparsed.
pub struct Members<'a>(pub Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Object<'a> {
    pub fn parse(json: &'a str) -> Result<Self> {
        serde_json::from_str(json).map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            let line = json.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            let near = &line[line.floor_char_boundary(error.column().saturating_sub(30))..];
            Error::new(format!("the GeoJSON is not valid: {cause}, near {}", quoted(near.trim())))
        })
    }

    fn is(&self, kind: &str) -> bool {
        self.kind.as_ref().is_some_and(|own| own.0.eq_ignore_ascii_case(kind))
    }

    pub fn is_collection(&self) -> bool {
        self.is("FeatureCollection") && self.has_empty_list
    }

    /// The `crs` member of the 2008 specification, from the object or its geometry.
    pub fn crs(&self) -> Result<Option<Crs>> {
        let Some(member) = &self.crs else { return self.geometry.as_ref().map_or(Ok(None), |inner| inner.crs()) };
        let properties = &member["properties"];
        let name = properties["name"].as_str().or(properties["href"].as_str()).or(member.as_str());
        let name = name.map(String::from).or_else(|| Some(properties.get("code")?.to_string().replace('"', "")));
        let unknown = || Error::new(format!("its crs {} is not understood", quoted(&member.to_string())));
        let crs = name.and_then(|name| meander_crs::from_text(&name));
        crs.map(Some).ok_or_else(|| unknown().advise("Name the CRS with --crs."))
    }

    /// Writes the geometry of a feature, or a bare geometry. No geometry leaves no bytes.
    pub fn build(&self, builder: &mut Builder) -> Result<()> {
        let untyped_feature = self.kind.is_none() && (self.geometry.is_some() || self.properties.is_some());
        let geometry = if self.is("Feature") || untyped_feature { self.geometry.as_deref() } else { Some(self) };
        let width = geometry.map_or(0, Self::width);
        builder.reset(Dimensions::new(width > 2, width > 3));
        geometry.map_or(Ok(()), |geometry| geometry.write(builder, 0))
    }

    fn width(&self) -> usize {
        let own = self.coordinates.iter().map(|coordinates| coordinates.width);
        own.chain(self.geometries.iter().flatten().map(Self::width)).max().unwrap_or(0)
    }

    fn write(&self, builder: &mut Builder, depth: usize) -> Result<()> {
        let Some(kind) = Kind::ALL.into_iter().find(|kind| self.is(kind.name())) else {
            return Err(match &self.kind {
                _ if self.is("FeatureCollection") => {
                    Error::new("the FeatureCollection has no list of \"features\", or lies within another")
                }
                _ if self.is("Topology") => Error::new("this is TopoJSON").advise("Convert it to GeoJSON first."),
                Some(kind) => Error::new(format!("{} is not a GeoJSON feature or geometry type", quoted(&kind.0))),
                None => Error::new("the object is not GeoJSON: it has no \"type\""),
            });
        };
        match (kind, &self.geometries, &self.coordinates) {
            (Kind::GeometryCollection, ..) if depth >= meander_geometry::wkb::MAX_DEPTH => {
                Err(meander_geometry::wkb::Error::TooDeep.into())
            }
            (Kind::GeometryCollection, Some(parts), _) => {
                builder.begin(kind);
                parts.iter().try_for_each(|part| part.write(builder, depth + 1))?;
                builder.end();
                Ok(())
            }
            (Kind::GeometryCollection, None, _) => Err(Error::new("the GeometryCollection has no \"geometries\"")),
            (_, _, None) => Err(Error::new(format!("the {} has no \"coordinates\"", kind.name()))),
            (_, _, Some(coordinates)) => {
                let mut cursor = Cursor { arrays: &coordinates.arrays, numbers: &coordinates.numbers, builder };
                let misshapen = || Error::new(format!("the coordinates are not nested as a {}'s are", kind.name()));
                cursor.geometry(kind).ok_or_else(misshapen)
            }
        }
    }
}

/// Nested arrays of numbers, flattened.
#[derive(Default)]
struct Coordinates {
    /// Each array in the order that it opens.
    arrays: Vec<Array>,
    numbers: Vec<f64>,
    /// The most numbers in one position.
    width: usize,
}

#[derive(Clone, Copy, Default)]
struct Array {
    numbers: u32,
    arrays: u32,
}

struct Cursor<'a> {
    arrays: &'a [Array],
    numbers: &'a [f64],
    builder: &'a mut Builder,
}

impl Cursor<'_> {
    fn geometry(&mut self, kind: Kind) -> Option<()> {
        self.builder.begin(kind);
        match (kind, kind.part()) {
            (_, Some(part)) => self.each(|cursor| cursor.geometry(part))?,
            (Kind::Polygon, _) => self.each(|cursor| {
                cursor.builder.begin_ring();
                cursor.each(Self::position)?;
                cursor.builder.end();
                Some(())
            })?,
            (Kind::LineString, _) => self.each(Self::position)?,
            _ if self.arrays.first()?.numbers == 0 => self.each(|_| None)?,
            _ => self.position()?,
        }
        self.builder.end();
        Some(())
    }

    fn each(&mut self, mut member: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        let array = self.arrays.split_off_first().filter(|array| array.numbers == 0)?;
        (0..array.arrays).try_for_each(|_| member(self))
    }

    fn position(&mut self) -> Option<()> {
        let array = self.arrays.split_off_first().filter(|array| array.arrays == 0)?;
        let [x, y, rest @ ..] = self.numbers.split_off(..array.numbers as usize)? else { return None };
        let optional = |index: usize| rest.get(index).copied().unwrap_or(f64::NAN);
        self.builder.position(*x, *y, optional(0), optional(1));
        Some(())
    }
}

impl<'de> Deserialize<'de> for Coordinates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut coordinates = Self::default();
        match Flatten(&mut coordinates).deserialize(deserializer)? {
            Element::Array => Ok(coordinates),
            Element::Number => Err(de::Error::custom("the coordinates are not an array")),
        }
    }
}

struct Flatten<'a>(&'a mut Coordinates);

enum Element {
    Number,
    Array,
}

impl<'de> DeserializeSeed<'de> for Flatten<'_> {
    type Value = Element;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Element, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Flatten<'_> {
    type Value = Element;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a coordinate")
    }

    fn visit_f64<E>(self, number: f64) -> Result<Element, E> {
        self.0.numbers.push(number);
        Ok(Element::Number)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Element, E> {
        self.visit_f64(number as f64)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Element, E> {
        self.visit_f64(number as f64)
    }

    /// A missing z. A missing x or y is refused later, as any NaN is.
    fn visit_unit<E: de::Error>(self) -> Result<Element, E> {
        self.visit_f64(f64::NAN)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Element, E> {
        let number = text.trim().parse().map_err(|_| E::invalid_type(de::Unexpected::Str(text), &self))?;
        self.visit_f64(number)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Element, A::Error> {
        let (at, mut array) = (self.0.arrays.len(), Array::default());
        self.0.arrays.push(array);
        while let Some(element) = elements.next_element_seed(Flatten(self.0))? {
            match element {
                Element::Number => array.numbers += 1,
                Element::Array => array.arrays += 1,
            }
        }
        self.0.arrays[at] = array;
        self.0.width = self.0.width.max(array.numbers as usize);
        Ok(Element::Array)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Members<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(InOrder)
    }
}

struct InOrder;

impl<'de> Visitor<'de> for InOrder {
    type Value = Members<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of properties")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Members)
    }

    /// PHP and Lua write an empty object as `[]`.
    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        match elements.next_element::<de::IgnoredAny>()? {
            None => Ok(Members(Vec::new())),
            Some(_) => Err(de::Error::invalid_type(de::Unexpected::Seq, &self)),
        }
    }
}

/// The same JSON with null for the `NaN` and `Infinity` that Python writes. `None` if it has none.
pub fn without_non_numbers(json: &str) -> Option<String> {
    let (mut out, mut rest, mut in_string, mut escaped) = (String::new(), json, false, false);
    while let Some(letter) = rest.chars().next() {
        let word = ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !in_string && rest.starts_with(word));
        match word {
            Some(_) => out.push_str("null"),
            None => out.push(letter),
        }
        rest = &rest[word.map_or(letter.len_utf8(), str::len)..];
        in_string ^= letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
    }
    (out != json).then_some(out)
}

/// Writes a geometry that a cell of some table holds.
pub fn geometry(json: &str, builder: &mut Builder) -> Result<()> {
    Object::parse(json)?.build(builder)
}

/// The WKB of a GeoJSON geometry.
pub fn geojson_geometry(json: &str) -> Result<Vec<u8>> {
    let mut builder = Builder::default();
    Object::parse(json)?.build(&mut builder).map(|()| builder.bytes().to_vec())
}
