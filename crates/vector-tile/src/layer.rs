//! Encodes one layer as a Mapbox Vector Tile, version 2.1.
//!
//! The messages are declared here, since the `mvt` crate drops the start of a ring that begins where the last one
//! ended, which after rounding to a tile's units is common.

use std::collections::HashMap;

use meander_feature::Value;
use prost::Message;

use crate::Dimension;

const MOVE_TO: u32 = 1;
const LINE_TO: u32 = 2;
const CLOSE_PATH: u32 = 7;

#[derive(Message)]
struct Tile {
    #[prost(message, repeated, tag = "3")]
    layers: Vec<Layer>,
}

#[derive(Message)]
struct Layer {
    #[prost(string, required, tag = "1")]
    name: String,
    #[prost(message, repeated, tag = "2")]
    features: Vec<Feature>,
    #[prost(string, repeated, tag = "3")]
    keys: Vec<String>,
    /// Each an encoded [`Cell`].
    #[prost(bytes = "vec", repeated, tag = "4")]
    values: Vec<Vec<u8>>,
    #[prost(uint32, required, tag = "5")]
    extent: u32,
    #[prost(uint32, required, tag = "15")]
    version: u32,
}

#[derive(Message)]
struct Feature {
    #[prost(uint64, optional, tag = "1")]
    id: Option<u64>,
    #[prost(uint32, repeated, tag = "2")]
    tags: Vec<u32>,
    #[prost(uint32, required, tag = "3")]
    kind: u32,
    #[prost(uint32, repeated, tag = "4")]
    geometry: Vec<u32>,
}

#[derive(Message)]
struct Cell {
    #[prost(string, optional, tag = "1")]
    text: Option<String>,
    #[prost(double, optional, tag = "3")]
    float: Option<f64>,
    #[prost(sint64, optional, tag = "6")]
    integer: Option<i64>,
    #[prost(bool, optional, tag = "7")]
    boolean: Option<bool>,
}

#[derive(Default)]
pub struct LayerEncoder {
    keys: Numbering<String>,
    values: Numbering<Vec<u8>>,
    features: Vec<Feature>,
    /// Of the next feature.
    tags: Vec<u32>,
}

impl LayerEncoder {
    /// Gives the next feature a property.
    pub fn tag(&mut self, name: &String, value: Value<'_>) {
        if let Some(cell) = cell(value) {
            self.tags.extend([self.keys.of(name), self.values.of(&cell.encode_to_vec())]);
        }
    }

    /// A ring does not repeat its first point.
    pub fn add<T: Copy + Into<i32>>(&mut self, id: Option<u64>, dimension: Dimension, paths: &[Vec<[T; 2]>]) {
        let (tags, geometry) = (std::mem::take(&mut self.tags), commands(dimension, paths));
        self.features.push(Feature { id, tags, kind: dimension as u32 + 1, geometry });
    }

    /// A tile with no features is no bytes.
    pub fn finish(self, name: String, extent: u32) -> Vec<u8> {
        let Self { keys, values, features, .. } = self;
        let layer = Layer { name, features, keys: keys.list, values: values.list, extent, version: 2 };
        Tile { layers: Vec::from_iter(Some(layer).filter(|layer| !layer.features.is_empty())) }.encode_to_vec()
    }
}

/// Tiles have no nulls and no bytes.
fn cell(value: Value<'_>) -> Option<Cell> {
    let mut cell = Cell::default();
    match value {
        Value::Null | Value::Bytes(_) => return None,
        Value::Boolean(flag) => cell.boolean = Some(flag),
        Value::Integer(number) => cell.integer = Some(number),
        Value::Float(number) => cell.float = Some(number),
        Value::Text(text) | Value::Date(text) | Value::Time(text) | Value::Timestamp(text) | Value::Json(text) => {
            cell.text = Some(text.into());
        }
    }
    Some(cell)
}

fn commands<T: Copy + Into<i32>>(dimension: Dimension, paths: &[Vec<[T; 2]>]) -> Vec<u32> {
    let (mut commands, mut pen) = (Vec::new(), [0; 2]);
    for path in paths {
        let moves = if dimension == Dimension::Points { path.len() } else { path.len().min(1) };
        let (start, rest) = path.split_at(moves);
        for (command, spots) in [(MOVE_TO, start), (LINE_TO, rest)].into_iter().filter(|(_, spots)| !spots.is_empty()) {
            commands.push(command | (spots.len() as u32) << 3);
            for spot in spots {
                let spot: [i32; 2] = spot.map(Into::into);
                let steps = [0, 1].map(|axis| spot[axis].wrapping_sub(pen[axis]));
                commands.extend(steps.map(|step| (step << 1 ^ step >> 31) as u32));
                pen = spot;
            }
        }
        commands.extend((dimension == Dimension::Polygons).then_some(CLOSE_PATH | 1 << 3));
    }
    commands
}

/// Lists each distinct item once.
#[derive(Default)]
struct Numbering<T> {
    list: Vec<T>,
    numbers: HashMap<T, u32>,
}

impl<T: Clone + Eq + std::hash::Hash> Numbering<T> {
    fn of(&mut self, item: &T) -> u32 {
        self.numbers.get(item).copied().unwrap_or_else(|| {
            let number = self.list.len() as u32;
            self.list.push(item.clone());
            self.numbers.insert(item.clone(), number);
            number
        })
    }
}
