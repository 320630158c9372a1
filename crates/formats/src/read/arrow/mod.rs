//! Arrow record batches as features, for Parquet files and for Arrow Flight.

pub(super) mod cells;
pub(super) mod geometry;
pub(super) mod times;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field as Column, FieldRef, IntervalUnit, Schema, TimeUnit};
use meander_crs::Reprojection;
use meander_feature::{Field, FieldType, Id, Value};
use meander_geometry::Crs;
use meander_geometry::wkb::{Builder, Kind};
use serde_json::Value as Json;

use self::cells::Cells;
use self::geometry::Geometries;
use super::pipeline::rows::to_id;
use super::text::geometry::GeometryText;
use crate::error::{Error, Result, contained, listed, quoted};
use crate::table;

/// Reads batches of one schema, whose geometry is the column that GeoParquet's metadata names, or the first
/// GeoArrow column, or else WKB in one named `geometry`.
pub struct ArrowDecoder {
    schema: Arc<Schema>,
    geometry: Option<usize>,
    native: Option<Kind>,
    id: Option<usize>,
    /// Each with its column and what that column's strings stand for.
    properties: Vec<(usize, Field, FieldType)>,
    crs: Option<Crs>,
    reprojection: Option<Reprojection>,
}

/// One feature of a batch. Its geometry is unchecked.
pub struct ArrowRow<'a> {
    pub id: Option<Id<'a>>,
    pub geometry: &'a [u8],
    pub properties: Vec<(&'a str, Value<'a>)>,
}

impl ArrowDecoder {
    /// `id` names the column of ids, which stays a property too. Without it, that is the one that exports add.
    pub fn new(schema: Arc<Schema>, id: Option<&str>) -> Result<Self> {
        Self::open(schema, id, true)
    }

    /// For a table whose columns are all properties.
    pub fn without_geometry(schema: Arc<Schema>, id: Option<&str>) -> Result<Self> {
        Self::open(schema, id, false)
    }

    fn open(schema: Arc<Schema>, id: Option<&str>, has_geometry: bool) -> Result<Self> {
        let columns = schema.fields();
        let names = || columns.iter().map(|column| column.name().as_str());
        let find = |name: &str| {
            let missing = || Error::new(format!("there is no column {}; there are {}", quoted(name), listed(names())));
            names().position(|own| own == name).ok_or_else(missing)
        };
        let geo: Json =
            schema.metadata().get("geo").and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let described = |at: usize| &geo["columns"][columns[at].name()];
        let encoding = |at: usize| {
            let extension = columns[at].extension_type_name().unwrap_or_default();
            extension
                .strip_prefix("geoarrow.")
                .or(extension.strip_prefix("ogc."))
                .or(described(at)["encoding"].as_str())
        };
        let primary = geo["primary_column"].as_str().and_then(|name| find(name).ok());
        let marked = primary.or_else(|| (0..columns.len()).find(|at| encoding(*at).is_some()));
        let geometry = has_geometry.then(|| marked.map_or_else(|| find("geometry"), Ok)).transpose()?;
        let covering = geometry.and_then(|at| find(described(at)["covering"]["bbox"]["xmin"][0].as_str()?).ok());
        let added = table::find_added(table::ID, names());
        let property = |at: usize| {
            let meaning = match (columns[at].extension_type_name(), plain(columns[at].data_type())) {
                (Some("arrow.json"), _) => FieldType::Json,
                (Some("arrow.uuid"), _) | (_, DataType::Utf8) => FieldType::Text,
                _ => FieldType::Bytes,
            };
            let field_type = cells::declared(&plain(columns[at].data_type()), meaning);
            (at, Field { name: columns[at].name().clone(), field_type }, meaning)
        };
        Ok(Self {
            geometry,
            native: Kind::ALL
                .into_iter()
                .find(|kind| Some(&*kind.name().to_lowercase()) == geometry.and_then(encoding)),
            id: id.map(find).transpose()?.or(added),
            properties: (0..columns.len())
                .filter(|at| ![geometry, added, covering].contains(&Some(*at)))
                .map(property)
                .collect(),
            crs: geometry.map(|at| stated_crs(&columns[at], described(at))).transpose()?.flatten(),
            reprojection: None,
            schema,
        })
    }

    pub fn crs(&self) -> Option<&Crs> {
        self.crs.as_ref()
    }

    /// Has the rows come in this CRS. If they state none, they are taken to be in it already.
    pub fn reproject_to(&mut self, to: &Crs) -> Result<()> {
        let from = self.crs.as_ref().filter(|from| !meander_crs::same_crs(from, to));
        self.reprojection = from.map(|from| Reprojection::new(from, to)).transpose()?;
        Ok(())
    }

    /// The property that the ids come from, if they come from one.
    pub fn id_column(&self) -> Option<&str> {
        self.properties.iter().find(|(at, ..)| self.id == Some(*at)).map(|(_, field, _)| &*field.name)
    }

    pub fn fields(&self) -> Vec<Field> {
        self.properties.iter().map(|(_, field, _)| field.clone()).collect()
    }

    /// The Arrow type of each property, for [`ArrowEncoder`](crate::ArrowEncoder) to give back. Nested ones are JSON.
    pub fn types(&self) -> BTreeMap<String, String> {
        let columns = self.properties.iter().map(|(at, ..)| self.schema.field(*at));
        let flat = columns.filter(|column| !column.data_type().is_nested());
        flat.map(|column| (column.name().clone(), column.data_type().to_string())).collect()
    }

    pub fn read<E: From<Error>>(
        &self,
        batch: &RecordBatch,
        mut sink: impl FnMut(ArrowRow<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if batch.schema_ref().fields() != self.schema.fields() {
            return Err(Error::new("the columns changed in the middle of the stream").into());
        }
        let about = |at: usize, error: Error| error.about(format!("column {}", quoted(self.schema.field(at).name())));
        let cells = |at: usize, meaning| {
            contained(|| Cells::new(&cast(batch.column(at))?, meaning)).map_err(|error| about(at, error))
        };
        let geometries =
            self.geometry.map(|at| contained(|| Geometries::new(&cast(batch.column(at))?, self.native))).transpose()?;
        let ids = self.id.map(|at| cells(at, FieldType::Text)).transpose()?;
        let columns = self.properties.iter().map(|(at, field, meaning)| Ok((&*field.name, cells(*at, *meaning)?)));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let (mut maker, mut image) = (GeometryText::default(), Builder::default());
        for row in 0..batch.num_rows() {
            let given = ids.as_ref().map(|ids| ids.value(row));
            let id = match &given {
                None => None,
                Some(Value::Text(text)) => Some(Id::Text((**text).into())),
                Some(other) => Some(to_id(other)?.ok_or_else(|| Error::new("an id is an integer or text, not null"))?),
            };
            let mut geometry = geometries.as_ref().map_or(Ok(&[][..]), |own| own.get(row, &mut maker))?;
            if let Some(reprojection) = &self.reprojection {
                let normal = meander_geometry::wkb::normalise(geometry).map_err(Error::from)?;
                reprojection.geometry(&normal.bytes, &mut image).map_err(Error::from)?;
                geometry = image.bytes();
            }
            let properties = columns.iter().map(|(name, cells)| (*name, cells.value(row))).collect();
            sink(ArrowRow { id, geometry, properties })?;
        }
        Ok(())
    }
}

/// By the column's own metadata, or else by how GeoParquet's has `described` it, where no CRS means lon/lat.
fn stated_crs(column: &Column, described: &Json) -> Result<Option<Crs>> {
    let metadata = column.extension_type_metadata().filter(|text| !text.is_empty()).unwrap_or("{}");
    let metadata: Json = serde_json::from_str(metadata).map_err(Error::new)?;
    let text = match metadata.get("crs").or(described.get("crs")) {
        None if described.is_object() => return Ok(Some(Crs::wgs84())),
        None | Some(Json::Null) => return Ok(None),
        Some(Json::String(text)) => text.clone(),
        Some(projjson) => projjson.to_string(),
    };
    meander_crs::from_text(&text).map(Some).ok_or_else(|| Error::new(format!("{} is not a known CRS", quoted(&text))))
}

/// The type that holds the same values and is one of those that Parquet has.
fn plain(data_type: &DataType) -> DataType {
    use DataType::*;
    let member = |field: &FieldRef| Arc::new(Column::new(field.name(), plain(field.data_type()), true));
    match data_type {
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Dictionary(_, values) => plain(values),
        Date64 => Date32,
        // Bit for bit, since clients narrow it again only if that loses nothing.
        Float16 | Float32 => Float64,
        Interval(_) => Interval(IntervalUnit::MonthDayNano),
        Time32(_) => Time32(TimeUnit::Millisecond),
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        List(item) | LargeList(item) | FixedSizeList(item, _) => List(member(item)),
        Struct(fields) => Struct(fields.iter().map(member).collect()),
        other => other.clone(),
    }
}

fn cast(array: &ArrayRef) -> Result<ArrayRef> {
    arrow_cast::cast(array, &plain(array.data_type())).map_err(Error::new)
}
