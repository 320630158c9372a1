//! A GeoPackage of one table. SQLite writes only by name, so it is made in a temporary folder and then copied.

mod spatial_index;

use std::fs::File;
use std::io::{self, Write};

use meander_feature::{FieldType, Value};
use meander_geometry::wkb::{self, Kind};
use meander_geometry::{Crs, Rect};
use rusqlite::types::Value as Cell;
use rusqlite::{Connection, params, params_from_iter};

use self::spatial_index::SpatialIndex;
use super::spool::{Column, Shapes, Spool, TimeEncoding, as_float, plain_text};
use crate::error::{Error, Result};
use crate::read::files::blob::no_room;
use crate::read::geopackage::{EXPORTED, quote};
use crate::table::names_distinct_in_any_case;

/// SQLite's limit, less the key and the geometry.
const MOST_COLUMNS: usize = 1998;
const UNDEFINED_SRS: i32 = -1;
const OWN_SRS: i32 = 100_000;

const TABLES: &str = "
PRAGMA application_id = 0x47504B47; PRAGMA user_version = 10400; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
BEGIN;
CREATE TABLE gpkg_spatial_ref_sys (
  srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
  organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
CREATE TABLE gpkg_contents (
  table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE, description TEXT DEFAULT '',
  last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
  min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE, srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
CREATE TABLE gpkg_geometry_columns (
  table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name), column_name TEXT NOT NULL,
  geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
  z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
CREATE TABLE gpkg_extensions (
  table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL, scope TEXT NOT NULL,
  CONSTRAINT ge_tce UNIQUE (table_name, column_name, extension_name));
INSERT INTO gpkg_spatial_ref_sys VALUES
  ('Undefined Cartesian SRS', -1, 'NONE', -1, 'undefined', NULL),
  ('Undefined geographic SRS', 0, 'NONE', 0, 'undefined', NULL);";

pub fn write(mut spool: Spool, layer: &str, crs: &Crs, mut out: impl Write, notices: &mut Vec<String>) -> Result<()> {
    let columns = spool.columns();
    if columns.len() > MOST_COLUMNS {
        let cause = format!("a GeoPackage holds at most {MOST_COLUMNS} columns, and there are {}", columns.len());
        return Err(Error::new(cause).advise("Choose some with --properties."));
    }
    let wanted = columns.iter().map(|column| &*column.name).chain(["fid", "geom"]);
    let names = names_distinct_in_any_case(wanted, usize::MAX);
    notices.extend(super::renaming_notice(&columns, &names));
    let is_reserved = ["gpkg", "sqlite_", "rtree_"].iter().any(|start| layer.to_lowercase().starts_with(start));
    let table = if is_reserved { format!("_{layer}") } else { layer.into() };

    let folder = tempfile::tempdir().map_err(no_room)?;
    let path = folder.path().join("export.gpkg");
    let failed = |error: rusqlite::Error| no_room(io::Error::other(error));
    let database = Connection::open(&path).map_err(failed)?;
    let srs = describe(&database, (&table, &names), &columns, &spool.shapes, crs).map_err(failed)?;
    let insert = format!("INSERT INTO {} VALUES (NULL, ?{})", quote(&table), ", ?".repeat(columns.len()));
    let mut insert = database.prepare(&insert).map_err(failed)?;
    let mut index =
        SpatialIndex::create(&database, &table, &names[columns.len()], &names[columns.len() + 1]).map_err(failed)?;
    spool.each(|row| {
        let bounds = wkb::bounds(row.geometry)?;
        let cells = columns.iter().zip(row.values).map(|(column, value)| cell(value, column.field_type));
        let cells = [geometry(row.geometry, &bounds, srs)].into_iter().chain(cells);
        insert.insert(params_from_iter(cells)).and_then(|key| index.add(key, &bounds)).map_err(failed)
    })?;
    index.finish().and_then(|()| database.execute_batch("COMMIT")).map_err(failed)?;
    Ok(io::copy(&mut File::open(path)?, &mut out).map(drop)?)
}

/// Makes the tables, and returns the id of the CRS. `names` are those of the columns, the key and the geometry.
fn describe(
    database: &Connection,
    (table, names): (&str, &[String]),
    columns: &[Column],
    shapes: &Shapes,
    crs: &Crs,
) -> rusqlite::Result<i32> {
    database.execute_batch(TABLES)?;
    add_crs(database, &Crs::wgs84())?;
    let srs = if *crs == Crs::planar() { UNDEFINED_SRS } else { add_crs(database, crs)? };
    let kinds = || shapes.kinds.iter().map(|(kind, _)| *kind);
    let kind = kinds().next().filter(|first| kinds().all(|kind| kind == *first));
    let kind = kind.map_or("Geometry", Kind::name).to_uppercase();
    let (key, geometry) = (&names[columns.len()], &names[columns.len() + 1]);
    let declared: String =
        columns.iter().zip(names).map(|(column, name)| format!(", {} {}", quote(name), sql_type(column))).collect();
    let start = format!("{} INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, {} {kind}", quote(key), quote(geometry));
    database.execute(&format!("CREATE TABLE {} ({start}{declared})", quote(table)), [])?;

    let [west, south, east, north] = shapes.bounds.to_array().map(|edge| (!shapes.bounds.is_empty()).then_some(edge));
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, description, min_x, min_y, max_x, max_y, srs_id)
         VALUES (?1, 'features', ?1, ?2, ?3, ?4, ?5, ?6, ?7)",
        params![table, EXPORTED, west, south, east, north, srs],
    )?;
    // 0 forbids an ordinate, 1 demands it and 2 allows it.
    let z = match shapes.kinds.iter().filter(|(_, has_z)| *has_z).count() {
        0 => 0,
        all if all == shapes.kinds.len() => 1,
        _ => 2,
    };
    let row = params![table, geometry, kind, srs, z, 2 * u8::from(shapes.has_m)];
    database.execute("INSERT INTO gpkg_geometry_columns VALUES (?, ?, ?, ?, ?, ?)", row).map(|_| srs)
}

fn add_crs(database: &Connection, crs: &Crs) -> rusqlite::Result<i32> {
    let coded = meander_crs::current_code(crs).and_then(|(authority, code)| Some((authority, code.parse().ok()?)));
    let (authority, id) = coded.filter(|(_, code)| *code > 0).unwrap_or(("NONE", OWN_SRS));
    let definition = meander_crs::to_wkt1(crs).or_else(|| meander_crs::to_wkt(crs)).unwrap_or("undefined".into());
    let insert = "INSERT OR IGNORE INTO gpkg_spatial_ref_sys VALUES (?1, ?2, ?3, ?2, ?4, NULL)";
    database.execute(insert, params![crs.name, id, authority, definition]).map(|_| id)
}

fn sql_type(column: &Column) -> &'static str {
    match (column.field_type, column.clock) {
        (FieldType::Boolean, _) => "BOOLEAN",
        (FieldType::Integer | FieldType::LargeInteger, _) => "INTEGER",
        (FieldType::Float, _) => "REAL",
        (FieldType::Bytes, _) => "BLOB",
        (_, TimeEncoding::Text) => "TEXT",
        (FieldType::Date, _) => "DATE",
        (FieldType::Timestamp, _) => "DATETIME",
        _ => "TEXT",
    }
}

fn cell(value: &Value<'_>, column: FieldType) -> Cell {
    match (value, column) {
        (Value::Boolean(flag), FieldType::Boolean) => (*flag).into(),
        (Value::Integer(number), FieldType::Integer | FieldType::LargeInteger) => (*number).into(),
        (Value::Bytes(bytes), FieldType::Bytes) => bytes.to_vec().into(),
        (_, FieldType::Float) => as_float(value).into(),
        _ => plain_text(value).map(String::from).into(),
    }
}

/// A header, the box unless it is a point or empty, and the WKB.
fn geometry(stored: &[u8], bounds: &Rect, srs: i32) -> Cell {
    const LITTLE_ENDIAN: u8 = 1;
    const BOXED: u8 = 2;
    const EMPTY: u8 = 16;
    if stored.is_empty() {
        return Cell::Null;
    }
    let (flag, edges) = match wkb::as_point(stored) {
        _ if bounds.is_empty() => (EMPTY, &[][..]),
        Some(_) => (0, &[][..]),
        None => (BOXED, &[bounds.west, bounds.east, bounds.south, bounds.north][..]),
    };
    let mut blob = [[b'G', b'P', 0, LITTLE_ENDIAN | flag], srs.to_le_bytes()].concat();
    blob.extend(edges.iter().flat_map(|edge| edge.to_le_bytes()));
    blob.extend_from_slice(stored);
    blob.into()
}
