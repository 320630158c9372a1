//! A join's rows as features, with properties that are fetched by id.

use std::collections::HashMap;

use meander_catalog::Collection;
use meander_client::{Batch, Client, Field, FieldType, Id, Value};
use meander_feature::{Record, Records};
use meander_formats::{Writer, unused_name};
use meander_geometry::wkb::Geometry;
use meander_geometry::{PreparedGeometry, distance_between};
use meander_query::find_field;

use crate::args::export;

/// How many rows' features are fetched at once.
const FETCHED_ROWS: usize = 4096;

/// One collection of the join, and what is wanted of it.
pub struct Side {
    collection: String,
    properties: Vec<String>,
    needs_geometry: bool,
}

impl Side {
    /// The name `*` stands for every property.
    pub fn new(collection: &Collection, names: &[String], needs_geometry: bool) -> anyhow::Result<Self> {
        let mut properties = Vec::new();
        for name in names.iter().filter(|name| !name.is_empty()) {
            let named = match &**name {
                "*" => &collection.fields[..],
                _ => std::slice::from_ref(&collection.fields[find_field(&collection.fields, name)? as usize]),
            };
            for field in named {
                properties.extend((!properties.contains(&field.name)).then(|| field.name.clone()));
            }
        }
        Ok(Self { collection: collection.name.clone(), properties, needs_geometry })
    }

    async fn fetch<'a>(&self, client: &Client, ids: impl Iterator<Item = &'a Id<'a>>) -> anyhow::Result<Option<Batch>> {
        if self.properties.is_empty() && !self.needs_geometry {
            return Ok(None);
        }
        let distinct: std::collections::HashSet<_> = ids.map(Id::borrowed).collect();
        Ok(Some(client.get(&self.collection, &Vec::from_iter(distinct)).await?))
    }
}

/// The features of one side that some rows name. One that was deleted since has only nulls.
struct Fetched<'a> {
    records: HashMap<Id<'a>, Record<'a>>,
    positions: Vec<Option<u32>>,
    prepared: HashMap<Id<'a>, Option<PreparedGeometry>>,
}

impl<'a> Fetched<'a> {
    fn new(side: &Side, batch: Option<&'a Batch>) -> anyhow::Result<Self> {
        let records = Records(batch.map(Batch::records).transpose()?.map_or(&[], |bytes| bytes));
        let records = records.map(|record| record.map(|record| (record.id(), record))).collect::<Result<_, _>>()?;
        let position = |name: &String| find_field(batch?.fields(), name).ok();
        Ok(Self { records, positions: side.properties.iter().map(position).collect(), prepared: HashMap::new() })
    }

    fn values(&self, id: &Id<'a>) -> anyhow::Result<Vec<Value<'a>>> {
        let value = |position: &Option<u32>| {
            let found = self.records.get(id).zip(*position).map(|(record, position)| record.property(position));
            Ok(found.transpose()?.flatten().unwrap_or(Value::Null))
        };
        self.positions.iter().map(value).collect()
    }

    fn geometry(&self, id: &Id<'a>) -> &'a [u8] {
        self.records.get(id).map_or(&[], Record::geometry)
    }

    fn prepared(&mut self, id: &Id<'a>) -> Option<&PreparedGeometry> {
        let stored = self.geometry(id);
        let prepare = || Geometry::read(stored).ok().flatten().map(PreparedGeometry::new);
        self.prepared.entry(id.clone()).or_insert_with(prepare).as_ref()
    }
}

pub struct JoinWriter<'a> {
    client: &'a Client,
    sides: [Side; 2],
    fields: Vec<Field>,
    pub writer: Writer,
    has_geometry: bool,
    /// If distances are wanted, whether they are on the sphere.
    distances: Option<bool>,
    rows: i64,
}

impl<'a> JoinWriter<'a> {
    /// Each pair is a numbered feature with the left one's geometry. A name that both sides have says whose it is.
    pub fn of_pairs(
        client: &'a Client,
        collections: [&Collection; 2],
        mut sides: [Side; 2],
        with_distance: bool,
        export: &export::Args,
    ) -> anyhow::Result<Self> {
        let mut fields = Vec::new();
        for (at, label) in ["left", "right"].into_iter().enumerate() {
            add_field(&mut fields, &format!("{label}_id"), FieldType::Null);
            for name in &sides[at].properties {
                let is_shared = sides[1 - at].properties.contains(name);
                let own = if is_shared { format!("{label}_{name}") } else { name.clone() };
                add_field(&mut fields, &own, type_of(collections[at], name));
            }
        }
        let (has_geometry, distances) = (sides[0].needs_geometry, with_distance.then_some(collections[0].crs.lon_lat));
        sides.iter_mut().for_each(|side| side.needs_geometry |= with_distance);
        let writer = export.open(collections[0], &fields, with_distance)?;
        Ok(Self { client, sides, fields, writer, has_geometry, distances, rows: 0 })
    }

    /// Each left feature keeps its id, and gains a count.
    pub fn of_counts(
        client: &'a Client,
        left: &Collection,
        sides: [Side; 2],
        export: &export::Args,
    ) -> anyhow::Result<Self> {
        let mut fields = Vec::new();
        sides[0].properties.iter().for_each(|name| add_field(&mut fields, name, type_of(left, name)));
        add_field(&mut fields, "count", FieldType::Integer);
        let (writer, has_geometry) = (export.open(left, &fields, false)?, sides[0].needs_geometry);
        Ok(Self { client, sides, fields, writer, has_geometry, distances: None, rows: 0 })
    }

    pub async fn write_pairs(&mut self, pairs: &[(Id<'_>, Id<'_>)]) -> anyhow::Result<()> {
        for pairs in pairs.chunks(FETCHED_ROWS) {
            let batches = tokio::try_join!(
                self.sides[0].fetch(self.client, pairs.iter().map(|pair| &pair.0)),
                self.sides[1].fetch(self.client, pairs.iter().map(|pair| &pair.1))
            )?;
            let mut lefts = Fetched::new(&self.sides[0], batches.0.as_ref())?;
            let mut rights = Fetched::new(&self.sides[1], batches.1.as_ref())?;
            for (left, right) in pairs {
                let distance = self
                    .distances
                    .and_then(|lon_lat| distance_between(lefts.prepared(left)?, rights.prepared(right)?, lon_lat));
                let values = [vec![as_value(left)], lefts.values(left)?, vec![as_value(right)], rights.values(right)?];
                self.rows += 1;
                self.write(&Id::Integer(self.rows), lefts.geometry(left), values.concat(), distance)?;
            }
        }
        Ok(self.writer.flush()?)
    }

    pub async fn write_counts(&mut self, counts: &[(Id<'_>, u64)]) -> anyhow::Result<()> {
        for counts in counts.chunks(FETCHED_ROWS) {
            let batch = self.sides[0].fetch(self.client, counts.iter().map(|(id, _)| id)).await?;
            let lefts = Fetched::new(&self.sides[0], batch.as_ref())?;
            for (id, count) in counts {
                let values = [lefts.values(id)?, vec![Value::Integer(*count as i64)]];
                self.write(id, lefts.geometry(id), values.concat(), None)?;
            }
        }
        Ok(self.writer.flush()?)
    }

    fn write(
        &mut self,
        id: &Id<'_>,
        geometry: &[u8],
        values: Vec<Value<'_>>,
        distance: Option<f64>,
    ) -> anyhow::Result<()> {
        let (geometry, mut record) = (if self.has_geometry { geometry } else { &[] }, Vec::new());
        Record::encode(&mut record, id, geometry, &Vec::from_iter((0..).zip(values)));
        Ok(self.writer.write(&self.fields, &Record::read(&record)?, distance)?)
    }
}

fn add_field(fields: &mut Vec<Field>, name: &str, field_type: FieldType) {
    let is_taken = fields.iter().any(|field| field.name == name);
    fields.push(Field { name: if is_taken { unused_name(name, fields) } else { name.into() }, field_type });
}

fn type_of(collection: &Collection, name: &str) -> FieldType {
    collection.fields.iter().find(|field| field.name == name).map_or(FieldType::Null, |field| field.field_type)
}

fn as_value<'a>(id: &'a Id<'_>) -> Value<'a> {
    match id {
        Id::Integer(number) => Value::Integer(*number),
        Id::Text(text) => Value::Text((**text).into()),
    }
}
