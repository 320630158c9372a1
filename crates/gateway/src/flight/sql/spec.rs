//! A statement in Meander's own JSON, for a client that has no Flight SQL.

use base64::prelude::{BASE64_STANDARD, Engine};
use meander_catalog::ClusterError;
use meander_wire::v1::sql_value::Value;
use meander_wire::v1::{SqlGeometry, SqlRequest, SqlValue};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SqlSpec {
    statement: String,
    #[serde(default)]
    parameters: Vec<Option<Parameter>>,
}

/// Bytes are in Base64, and a float is text, since JSON has no infinity.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Parameter {
    Boolean(bool),
    Integer(i64),
    Float(String),
    Text(String),
    Date(String),
    Time(String),
    Timestamp(String),
    Json(String),
    Bytes(String),
    /// Its WKB and its SRID.
    Geometry(String, i32),
}

impl SqlSpec {
    pub fn request(self) -> Result<SqlRequest, ClusterError> {
        let parameters =
            self.parameters.into_iter().map(|own| Ok(SqlValue { value: own.map(Parameter::value).transpose()? }));
        Ok(SqlRequest { sql: self.statement, parameters: parameters.collect::<Result<_, ClusterError>>()? })
    }
}

impl Parameter {
    fn value(self) -> Result<Value, ClusterError> {
        let bytes = |text| {
            BASE64_STANDARD
                .decode(text)
                .map(Into::into)
                .map_err(|_| ClusterError::invalid("a parameter's bytes are not Base64"))
        };
        Ok(match self {
            Self::Boolean(flag) => Value::Boolean(flag),
            Self::Integer(number) => Value::Integer(number),
            Self::Float(text) => {
                Value::Float(text.parse().map_err(|_| ClusterError::invalid(format!("{text:?} is not a number")))?)
            }
            Self::Text(text) => Value::Text(text),
            Self::Date(text) => Value::Date(text),
            Self::Time(text) => Value::Time(text),
            Self::Timestamp(text) => Value::Timestamp(text),
            Self::Json(text) => Value::Json(text),
            Self::Bytes(text) => Value::Bytes(bytes(text)?),
            Self::Geometry(text, srid) => Value::Geometry(SqlGeometry { wkb: bytes(text)?, srid }),
        })
    }
}
