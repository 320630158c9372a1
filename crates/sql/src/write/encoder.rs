//! A table's rows as features: the values that are filled in, the constraints that are checked, and the ids.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use meander_catalog::{ClusterError, Collection};
use meander_feature::{Id, Value};
use meander_geometry::Crs;
use meander_geometry::wkb::{self, Dimensions};
use meander_loader::Load;
use meander_router::{Feature, Writes};

use super::declare::declare;
use crate::context::Context;
use crate::error::{Result, cluster, invalid};
use crate::functions;
use crate::geometry::{Geom, ewkb, srid};
use crate::table::{Column, Source, Table};
use crate::types::column_type::Modifier;
use crate::types::{self, JSON, is_spatial, value};

pub struct Encoder {
    context: Arc<Context>,
    name: String,
    /// Absent while the table is being made.
    collection: Option<Arc<Collection>>,
    columns: Vec<Column>,
    /// Where the columns are that ids are made of.
    pub key: Vec<usize>,
    /// That of the features' geometry. Absent until the first geometry says.
    pub srid: Option<i32>,
    /// The next id that is generated. They start at random, and are small enough for JavaScript to read them exactly.
    next_id: i64,
}

impl Encoder {
    pub fn new(context: &Arc<Context>, name: &str, columns: Vec<Column>) -> Self {
        let next_id = (1 << 52) + (meander_runtime::random() % (15 << 48)) as i64;
        Self {
            context: context.clone(),
            name: name.into(),
            collection: None,
            columns,
            key: Vec::new(),
            srid: None,
            next_id,
        }
    }

    pub fn of(table: &Table) -> Self {
        let Table { context, collection, columns, .. } = table;
        let position = |name: &String| columns.iter().position(|own| own.name == *name);
        let mut key = Vec::from_iter(collection.sql.primary_key.iter().filter_map(position));
        key.extend(columns.iter().position(|own| own.source == Source::Id));
        let is_open = collection.sql.is_table && collection.crs == Crs::planar() && table.extent().is_empty();
        let srid = (!is_open).then(|| srid::of(&collection.crs));
        Self {
            collection: Some(collection.clone()),
            key,
            srid,
            ..Self::new(context, &collection.name, columns.clone())
        }
    }

    /// A plan that gives these values as the columns' types, and then any further ones as they are.
    pub fn typed(&self, input: LogicalPlan, values: Vec<Expr>) -> Result<LogicalPlan> {
        let convert = |(at, value): (usize, Expr)| {
            let Some(column) = self.columns.get(at) else { return Ok(value) };
            let (from, to) = (value.get_type(input.schema())?, column.arrow());
            let is_temporal =
                |own: &DataType| own.is_temporal() && !matches!(own, DataType::Interval(_) | DataType::Duration(_));
            let fits = from == *to
                || matches!(from, DataType::Null | DataType::Utf8)
                || *to == DataType::Utf8
                || [DataType::is_numeric, is_spatial, is_temporal].iter().any(|is| is(&from) && is(to))
                || (is_spatial(to) && matches!(from, DataType::Binary | types::BOX2D));
            let value = match from {
                _ if !fits => {
                    let (name, to, from) = (&column.name, types::name(to), types::name(&from));
                    return Err(invalid(format!("column {name:?} is of type {to}, but its value is of type {from}")));
                }
                DataType::Utf8 if *to == JSON => functions::call("_json", vec![value])?,
                _ if from == *to => value,
                _ => datafusion::logical_expr::cast(value, to.clone()),
            };
            Ok(value.alias(self.context.new_name(&column.name)))
        };
        let values = values.into_iter().enumerate().map(convert).collect::<Result<Vec<_>>>()?;
        LogicalPlanBuilder::from(input).project(values)?.build()
    }

    /// Gives new rows their serial numbers and ids, where those are null.
    pub async fn fill(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let (schema, mut arrays, _) = batch.into_parts();
        for (at, array) in arrays.iter_mut().enumerate().filter(|(_, array)| array.null_count() > 0) {
            let (column, count, host) = (&self.columns[at], array.null_count(), &self.context.host);
            let numbers = match (&self.collection, &column.declared) {
                (Some(collection), Some(declared)) if declared.next_serial.is_some() => {
                    host.serials.take(host, collection.id, &column.name, count).await?
                }
                _ if column.source == Source::Id => self.generate_ids(count).collect(),
                _ => continue,
            };
            let mut numbers = numbers.into_iter();
            let numbers =
                Int64Array::from_iter((0..array.len()).map(|row| array.is_null(row).then(|| numbers.next()).flatten()));
            let numbers =
                cast_with_options(&numbers, array.data_type(), &CastOptions { safe: false, ..CastOptions::default() })?;
            *array = datafusion::arrow::compute::kernels::zip::zip(
                &datafusion::arrow::compute::is_null(array)?,
                &numbers,
                array,
            )?;
        }
        Ok(RecordBatch::try_new(nullable(&schema), arrays)?)
    }

    fn generate_ids(&mut self, count: usize) -> std::ops::Range<i64> {
        self.next_id += count as i64;
        self.next_id - count as i64..self.next_id
    }

    /// Checks the columns at these positions, and gives a geometry that has no SRID its column's.
    pub fn check(&mut self, batch: RecordBatch, positions: impl Iterator<Item = usize>) -> Result<RecordBatch> {
        let (schema, mut arrays, _) = batch.into_parts();
        for at in positions {
            let (column, array) = (self.columns[at].clone(), &mut arrays[at]);
            let refuse = |why: String| invalid(format!("column {:?} of table {:?} {why}", column.name, self.name));
            if array.null_count() > 0
                && (self.key.contains(&at) || column.declared.as_ref().is_some_and(|own| own.not_null))
            {
                return Err(refuse("cannot be null".into()));
            }
            let mut texts = array.as_string_opt::<i32>().into_iter().flatten().flatten();
            match column.column_type.modifier {
                Modifier::Characters(most) if texts.any(|own| own.chars().count() as u64 > most) => {
                    return Err(refuse(format!("takes at most {most} characters")));
                }
                Modifier::Uuid if let Some(text) = texts.find(|own| !is_uuid(own)) => {
                    return Err(refuse(format!("takes a UUID in small letters with hyphens, not {text:?}")));
                }
                _ if is_spatial(array.data_type()) => *array = self.check_geometry(&column, array)?,
                _ => {}
            }
        }
        Ok(RecordBatch::try_new(nullable(&schema), arrays)?)
    }

    fn check_geometry(&mut self, column: &Column, array: &ArrayRef) -> Result<ArrayRef> {
        let mut check = |row| {
            let Some(geom) = (!array.is_null(row)).then(|| Geom::read(value::bytes(array, row))) else {
                return Ok(None);
            };
            let refuse = |takes: String, given: String| {
                invalid(format!("column {:?} takes {takes}, and the geometry {given}", column.name))
            };
            let (view, letters) = (geom.view()?, |own: Dimensions| format!("{own:?}").to_uppercase());
            if let Modifier::Spatial { kind, dimensions, .. } = column.column_type.modifier {
                if let Some(kind) = kind.filter(|kind| *kind != view.kind()) {
                    return Err(refuse(format!("a {}", kind.name()), format!("is a {}", view.kind().name())));
                }
                if let Some(dimensions) = dimensions.filter(|own| *own != view.dimensions()) {
                    return Err(refuse(letters(dimensions), format!("has {}", letters(view.dimensions()))));
                }
            }
            let own = if column.source == Source::Geometry {
                Some(*self.srid.get_or_insert(geom.srid))
            } else {
                column.column_type.srid()
            };
            match own.unwrap_or(geom.srid) {
                srid if geom.srid == srid || geom.srid == 0 => Ok(Some(Geom { srid, ..geom })),
                srid => Err(refuse(
                    format!("SRID {srid}"),
                    format!("has SRID {}\n  Use ST_Transform or ST_SetSRID.", geom.srid),
                )),
            }
        };
        let checked = (0..array.len()).map(&mut check).collect::<Result<Vec<_>>>()?;
        let is_same = |(row, own): (usize, &Option<Geom<'_>>)| {
            own.is_none_or(|own| own.srid == Geom::read(value::bytes(array, row)).srid)
        };
        if checked.iter().enumerate().all(is_same) {
            return Ok(array.clone());
        }
        Ok(cast(
            &BinaryViewArray::from_iter(checked.into_iter().map(|own| own.map(Geom::to_value))),
            array.data_type(),
        )?)
    }

    /// Gives the collection the SRID of its first geometry, which must be done before that is written.
    pub async fn declare_srid(&mut self) -> Result<()> {
        let Some((collection, own)) =
            self.collection.as_ref().zip(self.srid).filter(|(held, own)| srid::of(&held.crs) != *own)
        else {
            return Ok(());
        };
        let (crs, host) = (srid::to_crs(own)?, &self.context.host);
        declare(host, collection.id, |declaration| Ok(declaration.crs.replace(crs.clone()))).await?;
        self.collection = Some(host.map().collection(collection.id).map_err(cluster)?.clone());
        Ok(())
    }

    /// The ids of new rows. A key that is not one integer or text becomes a JSON array.
    pub fn ids(&mut self, batch: &RecordBatch) -> Result<Vec<Id<'static>>> {
        let rows = 0..batch.num_rows();
        match &Vec::from_iter(self.key.iter().map(|at| batch.column(*at)))[..] {
            [] => Ok(self.generate_ids(rows.len()).map(Id::from).collect()),
            [one] if one.data_type().is_integer() => Ok(cast(one, &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .map(|own| Id::from(*own))
                .collect()),
            [one] if *one.data_type() == DataType::Utf8 => Ok(text_ids(one)),
            many => {
                let parts = |row| many.iter().map(|own| types::json::to_json(own, row)).collect::<Result<Vec<_>>>();
                rows.map(|row| Ok(format!("[{}]", parts(row)?.join(",")).into())).collect()
            }
        }
    }

    /// Adds a row. With `before`, only the columns at those positions differ from that feature, whose other values are
    /// kept exactly as they are stored.
    pub fn put(
        &self,
        writes: &mut Writes,
        id: Id<'_>,
        batch: &RecordBatch,
        row: usize,
        before: Option<(&Feature<'_>, &[usize])>,
    ) -> Result<()> {
        let (mut geometry, mut properties) = (&[][..], Vec::new());
        if let Some((feature, changed)) = before {
            geometry = feature.geometry();
            properties = feature.properties().collect::<std::result::Result<_, _>>().map_err(cluster)?;
            let is_changed = |name: &str| changed.iter().any(|at| self.columns[*at].name == name);
            properties.retain(|(name, _)| !is_changed(name));
        }
        for (at, column) in
            self.columns.iter().enumerate().filter(|(at, _)| before.is_none_or(|(_, changed)| changed.contains(at)))
        {
            match column.source {
                Source::Geometry => geometry = stored_geometry(batch.column(at), row),
                Source::Field(_) => {
                    properties.extend(stored_value(batch.column(at), row)?.map(|own| (&*column.name, own)))
                }
                Source::Id | Source::Digest => {}
            }
        }
        writes.put(id.borrowed(), geometry, properties).map_err(cluster)
    }

    /// Adds rows to a load that has the table's fields.
    pub fn load(&self, load: &mut Load, ids: &[Id<'_>], batch: &RecordBatch) -> Result<()> {
        let mut properties = Vec::new();
        for (row, id) in ids.iter().enumerate() {
            let mut geometry = &[][..];
            for (column, array) in self.columns.iter().zip(batch.columns()) {
                match column.source {
                    Source::Geometry => geometry = stored_geometry(array, row),
                    Source::Field(at) => properties.extend(stored_value(array, row)?.map(|own| (at as u32, own))),
                    Source::Id | Source::Digest => {}
                }
            }
            let bounds = wkb::bounds(geometry).map_err(invalid)?;
            load.add_typed(id, geometry, bounds, &properties).map_err(cluster)?;
            properties.clear();
        }
        Ok(())
    }

    pub fn duplicate(&self, id: &Id<'_>) -> datafusion::common::DataFusionError {
        let key = Vec::from_iter(self.key.iter().map(|at| &*self.columns[*at].name)).join(", ");
        cluster(ClusterError::conflict(format!(
            "duplicate key: table {:?} already has a row with ({key})=({id})",
            self.name
        )))
    }
}

fn stored_geometry(array: &ArrayRef, row: usize) -> &[u8] {
    if array.is_null(row) { &[] } else { Geom::read(value::bytes(array, row)).wkb }
}

/// What a field holds of a cell, unless that is null.
fn stored_value(array: &ArrayRef, row: usize) -> Result<Option<Value<'_>>> {
    Ok(match array.data_type() {
        _ if value::is_null(array, row) => None,
        own if is_spatial(own) => {
            Some(Value::Bytes(ewkb::to_bytes(Geom::read(value::bytes(array, row)), ewkb::EXTENDED)?.into()))
        }
        _ => Some(value::to_value(array, row)?),
    })
}

/// Those in a column of text that has no nulls.
pub fn text_ids(array: &ArrayRef) -> Vec<Id<'static>> {
    let id = |text: &str| Id::from(text.to_owned());
    array.as_string_opt::<i32>().into_iter().flatten().map(|own| id(own.unwrap_or_default())).collect()
}

fn nullable(schema: &datafusion::arrow::datatypes::Schema) -> datafusion::arrow::datatypes::SchemaRef {
    let fields = schema.fields().iter().map(|own| own.as_ref().clone().with_nullable(true));
    datafusion::arrow::datatypes::Schema::new(Vec::from_iter(fields)).into()
}

fn is_uuid(text: &str) -> bool {
    let is_digit = |letter: u8| matches!(letter, b'0'..=b'9' | b'a'..=b'f');
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && text.split('-').flat_map(str::bytes).all(is_digit)
}
