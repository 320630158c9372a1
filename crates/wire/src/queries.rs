//! Between the generated types of queries and the ones that evaluate them.

use meander_catalog::ClusterError;
use meander_feature::{Id, Value};
use meander_geometry::{Predicate, wkt};
use meander_query::{Aggregation, Group, Grouping, JoinCondition, Measure, Projection, Row, Selection, Spatial};

use crate::v1;

/// The API numbers the predicates in the order of [`Predicate::ALL`].
fn predicate(number: i32) -> Result<Predicate, ClusterError> {
    let known = usize::try_from(number).ok().and_then(|number| Predicate::ALL.get(number));
    known.copied().ok_or_else(|| ClusterError::invalid(format!("{number} is not the number of a predicate")))
}

impl TryFrom<v1::Selection> for Selection {
    type Error = ClusterError;

    fn try_from(selection: v1::Selection) -> Result<Self, ClusterError> {
        Ok(Self {
            spatial: selection.spatial.map(Spatial::try_from).transpose()?,
            filter: selection.filter,
            ..Self::default()
        })
    }
}

impl TryFrom<v1::selection::Spatial> for Spatial {
    type Error = ClusterError;

    fn try_from(spatial: v1::selection::Spatial) -> Result<Self, ClusterError> {
        use v1::geometry_test::Geometry;
        use v1::selection::Spatial as Wire;
        Ok(match spatial {
            Wire::Bbox(window) => Self::Window(window.into()),
            Wire::Circle(v1::Circle { x, y, radius }) => Self::Near { point: [x, y], distance: radius },
            Wire::Geometry(test) => {
                let wkb =
                    match test.geometry.ok_or_else(|| ClusterError::invalid("a geometry test needs WKB or WKT"))? {
                        Geometry::Wkb(wkb) => wkb.to_vec(),
                        Geometry::Wkt(text) => wkt::parse(&text).map_err(ClusterError::invalid)?.bytes.into_owned(),
                    };
                Self::Geometry { wkb, predicate: predicate(test.predicate)? }
            }
        })
    }
}

impl From<v1::Projection> for Projection {
    fn from(projection: v1::Projection) -> Self {
        Self { properties: projection.properties.map(|list| list.names), omit_geometry: projection.omit_geometry }
    }
}

impl v1::AggregateRequest {
    pub fn aggregation(&self) -> Result<Aggregation, ClusterError> {
        use v1::aggregate_request::Grouping as Wire;
        use v1::measure::Function;
        let grouping = self.grouping.clone().map(|grouping| match grouping {
            Wire::Property(name) => Grouping::Property(name),
            Wire::CellSize(size) => Grouping::Grid(size),
        });
        let measures = self.measures.iter().map(|measure| match measure.function.clone() {
            Some(Function::Sum(name)) => Ok(Measure::Sum(name)),
            Some(Function::Min(name)) => Ok(Measure::Min(name)),
            Some(Function::Max(name)) => Ok(Measure::Max(name)),
            Some(Function::Avg(name)) => Ok(Measure::Avg(name)),
            None => Err(ClusterError::invalid("a measure needs one of sum, avg, min and max")),
        });
        Ok(Aggregation { grouping, measures: measures.collect::<Result<_, _>>()? })
    }
}

impl From<Row> for v1::AggregateRow {
    fn from(row: Row) -> Self {
        use v1::aggregate_row::Group as Wire;
        let group = match row.group {
            Group::Value(value) if value != Value::Null => Some(Wire::Value(property(0, value))),
            _ => row.cell.map(|cell| Wire::Cell(cell.into())),
        };
        let values = (0..).zip(row.values).map(|(position, value)| property(position, value)).collect();
        Self { group, count: row.count, values }
    }
}

fn property(field: u32, value: Value<'_>) -> v1::Property {
    use v1::property::Value as Wire;
    let value = match value {
        Value::Null => None,
        Value::Boolean(flag) => Some(Wire::Boolean(flag)),
        Value::Integer(number) => Some(Wire::Integer(number)),
        Value::Float(number) => Some(Wire::Float(number)),
        Value::Text(text) => Some(Wire::Text(text.into())),
        Value::Date(text) => Some(Wire::Date(text.into())),
        Value::Time(text) => Some(Wire::Time(text.into())),
        Value::Timestamp(text) => Some(Wire::Timestamp(text.into())),
        Value::Json(text) => Some(Wire::Json(text.into())),
        Value::Bytes(bytes) => Some(Wire::Bytes(bytes.into_owned().into())),
    };
    v1::Property { field, value }
}

impl v1::JoinRequest {
    pub fn join_condition(&self) -> Result<JoinCondition, ClusterError> {
        use v1::join_request::Condition;
        match self.condition {
            None => Ok(JoinCondition::Predicate(Predicate::default())),
            Some(Condition::Predicate(number)) => predicate(number).map(JoinCondition::Predicate),
            Some(Condition::Distance(distance)) => Ok(JoinCondition::Distance(distance)),
        }
    }
}

impl From<Id<'_>> for v1::FeatureId {
    fn from(id: Id<'_>) -> Self {
        let id = match id {
            Id::Integer(number) => v1::feature_id::Id::IntegerId(number),
            Id::Text(text) => v1::feature_id::Id::TextId(text.into()),
        };
        Self { id: Some(id) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_predicate_has_the_number_of_its_name() {
        for number in 0..10 {
            let name = v1::Predicate::try_from(number).unwrap().as_str_name().trim_start_matches("PREDICATE_");
            assert_eq!(predicate(number).ok(), name.parse().ok());
        }
        assert!(predicate(10).is_err());
    }
}
