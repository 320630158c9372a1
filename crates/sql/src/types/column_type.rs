//! The types that a column may be declared with, and the fields that store them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::sql::sqlparser::ast::{self, CharacterLength, ExactNumberInfo, TimezoneInfo};
use meander_feature::FieldType;
use meander_geometry::wkb::{Dimensions, Kind};

use super::{BOX2D, GEOGRAPHY, GEOMETRY, JSON, TIME_ZONE, TIMESTAMP};
use crate::error::{Result, invalid, unsupported};
use crate::geometry::srid::WGS84;

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnType {
    pub arrow: DataType,
    pub modifier: Modifier,
}

/// What a type demands of a value, beyond being of its Arrow type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Modifier {
    None,
    Characters(u64),
    Uuid,
    /// With no SRID, the column takes that of its first geometry.
    Spatial {
        kind: Option<Kind>,
        dimensions: Option<Dimensions>,
        srid: Option<i32>,
    },
}

impl From<DataType> for ColumnType {
    fn from(arrow: DataType) -> Self {
        Self { arrow, modifier: Modifier::None }
    }
}

impl ColumnType {
    pub fn parse(text: &str) -> Result<Self> {
        Self::of(&crate::syntax::data_type(text)?)?.ok_or_else(|| unsupported(format!("a column of the type {text}")))
    }

    /// `None` for one that DataFusion reads as PostgreSQL does, or not at all, and that no column can have.
    pub fn of(given: &ast::DataType) -> Result<Option<Self>> {
        use ast::DataType::*;
        let arrow = match given {
            Bool | Boolean => DataType::Boolean,
            SmallInt(_) | Int2(_) => DataType::Int16,
            Int(_) | Integer(_) | Int4(_) => DataType::Int32,
            BigInt(_) | Int8(_) => DataType::Int64,
            Real | Float4 | Float(ExactNumberInfo::Precision(..=24)) => DataType::Float32,
            Numeric(digits) | Decimal(digits) | Dec(digits) => match *digits {
                ExactNumberInfo::Precision(all @ 1..=38) => DataType::Decimal128(all as u8, 0),
                ExactNumberInfo::PrecisionAndScale(all @ 1..=38, after @ 0..=38) => {
                    DataType::Decimal128(all as u8, after as i8)
                }
                _ => DataType::Float64,
            },
            Float(_) | Float8 | DoublePrecision => DataType::Float64,
            Varchar(length) | CharacterVarying(length) | CharVarying(length) | Char(length) | Character(length) => {
                let modifier = match length {
                    Some(CharacterLength::IntegerLength { length, .. }) => Modifier::Characters(*length),
                    _ => Modifier::None,
                };
                return Ok(Some(Self { arrow: DataType::Utf8, modifier }));
            }
            Text => DataType::Utf8,
            Uuid => return Ok(Some(Self { arrow: DataType::Utf8, modifier: Modifier::Uuid })),
            Bytea => DataType::Binary,
            ast::DataType::JSON | JSONB => super::JSON,
            Date => DataType::Date32,
            Time(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => DataType::Time64(TimeUnit::Microsecond),
            Timestamp(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => TIMESTAMP,
            Timestamp(..) => DataType::Timestamp(TimeUnit::Microsecond, Some(TIME_ZONE.into())),
            Custom(name, modifiers) => match &*crate::syntax::last_name(name) {
                "geometry" => return Self::spatial(GEOMETRY, modifiers).map(Some),
                "geography" => return Self::spatial(GEOGRAPHY, modifiers).map(Some),
                "box2d" | "box3d" => BOX2D,
                "oid" => DataType::UInt32,
                "name" => DataType::Utf8,
                _ => return Err(invalid(format!("there is no type {name}"))),
            },
            _ => return Ok(None),
        };
        Ok(Some(arrow.into()))
    }

    fn spatial(arrow: DataType, modifiers: &[String]) -> Result<Self> {
        let name = modifiers.first().map(|name| name.trim_matches(['\'', '"']).to_uppercase());
        let (mut kind, mut dimensions) = (None, None);
        if let Some(name) = name {
            let base = name.trim_end_matches(['Z', 'M']);
            kind = Kind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(base));
            dimensions = Some(Dimensions::new(name[base.len()..].contains('Z'), name.ends_with('M')));
            if kind.is_none() && base != "GEOMETRY" {
                return Err(invalid(format!("{name} is not a type of geometry that can be stored")));
            }
        }
        let srid =
            modifiers.get(1).map(|srid| srid.parse::<i32>().map_err(|_| invalid(format!("{srid} is not an SRID"))));
        let srid = srid.transpose()?.filter(|srid| *srid > 0).or((arrow == GEOGRAPHY).then_some(WGS84));
        Ok(Self { arrow, modifier: Modifier::Spatial { kind, dimensions, srid } })
    }

    pub fn srid(&self) -> Option<i32> {
        if let Modifier::Spatial { srid, .. } = self.modifier { srid } else { None }
    }

    /// That of the field which stores it. A table's second geometry is stored as EWKB.
    pub fn field_type(&self) -> Option<FieldType> {
        Some(match self.arrow {
            DataType::Boolean => FieldType::Boolean,
            DataType::Int16 | DataType::Int32 | DataType::Int64 => FieldType::Integer,
            DataType::Float32 | DataType::Float64 | DataType::Decimal128(..) => FieldType::Float,
            DataType::Utf8 => FieldType::Text,
            JSON => FieldType::Json,
            DataType::Binary | GEOMETRY | GEOGRAPHY => FieldType::Bytes,
            DataType::Date32 => FieldType::Date,
            DataType::Time64(_) => FieldType::Time,
            DataType::Timestamp(..) => FieldType::Timestamp,
            _ => return None,
        })
    }
}

/// Gives casts the same types.
#[derive(Debug)]
pub struct Types;

impl TypePlanner for Types {
    fn plan_type_field(&self, given: &ast::DataType) -> Result<Option<FieldRef>> {
        Ok(ColumnType::of(given)?.map(|own| Arc::new(Field::new("", own.arrow, true))))
    }
}
