//! The answers that are one small table: an aggregation, a query's plan, and a collection's indexes.

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use meander_catalog::ClusterError;
use meander_feature::{Field, FieldType, Record, Value};
use meander_formats::{ArrowEncoder, ArrowShape};
use meander_geometry::Crs;
use meander_query::{Projection, Projector};
use meander_router::Router;

use super::command::{AggregateSpec, Search};

pub async fn aggregate(router: &Router, spec: AggregateSpec) -> Result<RecordBatch, ClusterError> {
    let (query, name, aggregation) = (spec.query.query()?, spec.query.collection.clone(), spec.aggregation()?);
    let rows = router.aggregate(&query, &aggregation).await?.rows;
    let (_, collection) = router.cluster().collection(&name).await?;
    // Times keep the Arrow type of the property that they come from.
    let (names, mut types) = (aggregation.column_names(), BTreeMap::new());
    let figures = names.iter().rev().zip(aggregation.measures.iter().rev().map(|measure| measure.property()));
    for (column, property) in figures.chain(names.first().map(|group| (group, group.as_str()))) {
        types.extend(collection.arrow_types.get(property).map(|held| (column.clone(), held.clone())));
    }
    table(names, rows.into_iter().map(|row| aggregation.columns_of(row)).collect(), &types)
}

pub async fn explain(router: &Router, search: &Search) -> Result<RecordBatch, ClusterError> {
    let mut features = router.query(&search.query()?).await?;
    while features.next().await?.is_some() {}
    let rows = features.contributions().into_iter().map(|own| {
        let counts = [own.partitions, own.examined, own.features, own.bytes].map(|count| Value::Integer(count as i64));
        let rest = [
            Value::Float(own.time.as_secs_f64() * 1e3),
            Value::Json(serde_json::json!(own.indexes).to_string().into()),
        ];
        [Value::Text(own.node.into())].into_iter().chain(counts).chain(rest).collect()
    });
    let names = ["name", "partitions", "examined", "features", "bytes", "ms", "indexes"];
    table(names.map(String::from).into(), rows.collect(), &BTreeMap::new())
}

pub async fn indexes(router: &Router, collection: &str) -> Result<RecordBatch, ClusterError> {
    let rows = router.indexes(collection).await?.into_iter().map(|own| {
        vec![
            Value::Text(own.property.into()),
            Value::Integer(own.bytes as i64),
            Value::Float(own.progress),
            Value::Boolean(own.ready),
        ]
    });
    table(["property", "bytes", "progress", "ready"].map(String::from).into(), rows.collect(), &BTreeMap::new())
}

/// Each column has the narrowest type that holds its values.
fn table(
    names: Vec<String>,
    rows: Vec<Vec<Value<'_>>>,
    types: &BTreeMap<String, String>,
) -> Result<RecordBatch, ClusterError> {
    let field = |(at, name): (usize, String)| {
        let widest = rows.iter().try_fold(FieldType::Null, |held, row| held.widen(row[at].field_type()));
        Field { name, field_type: widest.unwrap_or(FieldType::Json) }
    };
    let (fields, mut records): (Vec<_>, _) = (names.into_iter().enumerate().map(field).collect(), Vec::new());
    rows.into_iter().for_each(|row| Record::encode(&mut records, &0.into(), &[], &(0..).zip(row).collect::<Vec<_>>()));
    let projector = &Projector::new(&Projection { properties: None, omit_geometry: true }, &fields)
        .map_err(ClusterError::internal)?;
    let (fields, crs) = (&fields[..], &Crs::planar());
    let shape = ArrowShape { fields, text_ids: false, types, crs, projector, distances: false, times_as_text: false };
    let mut batch = ArrowEncoder::new(&shape).encode(records.into(), &[]).map_err(ClusterError::conflict)?;
    batch.remove_column(0);
    Ok(batch)
}
