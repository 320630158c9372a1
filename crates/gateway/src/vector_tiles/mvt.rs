//! Encodes a rendered tile of a collection, with its features' ids and properties.

use meander_catalog::{ClusterError, Collection};
use meander_feature::{Field, FieldType, Id, Record, Value};
use meander_formats::{ID, unused_name};
use meander_vector_tile::{LayerEncoder, SIDE, TileFeature};

/// The property that holds an id which a tile's own ids cannot: text, or a negative number.
pub fn id_key(fields: &[Field]) -> String {
    unused_name(ID, fields)
}

/// A tile with no features is no bytes.
pub fn encode(collection: &Collection, marks: &[TileFeature]) -> Result<Vec<u8>, ClusterError> {
    let (id_key, mut layer) = (id_key(&collection.fields), LayerEncoder::default());
    for TileFeature { outline, record } in marks {
        let record = Record::read(record)?;
        let id = match record.id() {
            Id::Integer(number) => u64::try_from(number).ok(),
            Id::Text(_) => None,
        };
        if id.is_none() || collection.text_ids {
            layer.tag(&id_key, Value::Text(record.id().to_string().into()));
        }
        for property in record.properties() {
            let (position, value) = property?;
            let Some(field) = collection.fields.get(position as usize) else { continue };
            match (field.field_type, value) {
                // A reader takes a field's type from its values.
                (FieldType::Float, Value::Integer(number)) => layer.tag(&field.name, Value::Float(number as f64)),
                (_, value) => layer.tag(&field.name, value),
            }
        }
        layer.add(id, outline.0, &outline.1);
    }
    Ok(layer.finish(collection.name.clone(), SIDE))
}
