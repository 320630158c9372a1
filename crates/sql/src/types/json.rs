//! Values as JSON.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use meander_feature::Value;

use super::{is_spatial, number, text, value};
use crate::error::Result;
use crate::geometry::{Geom, print};

pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

pub fn object(members: impl IntoIterator<Item = Result<(String, String)>>) -> Result<String> {
    let members = members.into_iter().map(|member| member.map(|(name, json)| format!("{}:{json}", quoted(&name))));
    Ok(format!("{{{}}}", members.collect::<Result<Vec<_>>>()?.join(",")))
}

/// A geometry is GeoJSON.
pub fn to_json(array: &ArrayRef, row: usize) -> Result<String> {
    Ok(match array.data_type() {
        _ if value::is_null(array, row) => "null".into(),
        spatial if is_spatial(spatial) => {
            let geom = Geom::read(value::bytes(array, row));
            print::geojson(geom, print::WKT_DIGITS, (geom.srid != 0).then(|| format!("EPSG:{}", geom.srid)), false)?
        }
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            format!("[{}]", (0..items.len()).map(|at| to_json(&items, at)).collect::<Result<Vec<_>>>()?.join(","))
        }
        DataType::Struct(fields) => {
            let members = fields.iter().zip(array.as_struct().columns());
            object(members.map(|(field, column)| Ok((field.name().clone(), to_json(column, row)?))))?
        }
        _ => match value::to_value(array, row)? {
            Value::Boolean(flag) => flag.to_string(),
            Value::Integer(own) => own.to_string(),
            Value::Float(own) if own.is_finite() => number::float(own),
            Value::Json(json) => json.into(),
            Value::Timestamp(text) => quoted(&text.replace('Z', "+00:00")),
            _ => quoted(&text::to_text(array, row)?.unwrap_or_default()),
        },
    })
}
