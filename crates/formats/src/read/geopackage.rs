//! GeoPackage: each feature table of the SQLite file is a layer.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use meander_feature::{FieldType, Value};
use meander_geometry::Crs;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Row};

use super::files::blob::{Blob, no_room};
use super::pipeline::prescan::Prescan;
use super::pipeline::rows::{Parsed, Rows, recycle};
use super::reader::{Reader, Source};
use super::source::{CrsClaim, SourceInfo, which_layer};
use crate::error::{Error, Result, quoted};
use crate::table;

/// What SQLite adds to a file's name for its write-ahead log, which holds the latest edits.
pub const LOG: &str = "-wal";

/// How an export describes its table, whose ids are then not in its key.
pub const EXPORTED: &str = "Exported from Meander";

struct Column {
    name: String,
    declared: FieldType,
    /// Whether it holds 32-bit floats, which SQLite has widened.
    is_narrow: bool,
}

struct Layer {
    database: Arc<Mutex<Connection>>,
    table: String,
    geometry: String,
    key: Option<String>,
    columns: Vec<Column>,
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DatabaseBusy) => Self::new(error).advise("Close the program that is writing it."),
            _ => Self::damaged(error),
        }
    }
}

fn open_file(path: &Path, immutable: bool) -> Result<Connection> {
    let path = std::path::absolute(path)?;
    let escaped: String = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
    let uri = format!("file:{escaped}?immutable={}", u8::from(immutable));
    let database = Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)?;
    database.execute_batch("PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON")?;
    // The first read opens the log.
    database.query_row("PRAGMA schema_version", [], |_| Ok(()))?;
    Ok(database)
}

/// SQLite opens only by name. It goes on reading after the names are gone.
fn open_copy(blob: &Blob, log: Option<&Blob>) -> Result<Connection> {
    let folder = tempfile::tempdir().map_err(no_room)?;
    for (blob, name) in [(blob, "copy".into())].into_iter().chain(log.map(|log| (log, format!("copy{LOG}")))) {
        let mut copy = File::create(folder.path().join::<String>(name)).map_err(no_room)?;
        io::copy(&mut blob.buffered()?, &mut copy).map_err(no_room)?;
    }
    open_file(&folder.path().join("copy"), log.is_none())
}

fn connect(blob: &Blob, log: Option<&Blob>) -> Result<Connection> {
    let Some(path) = blob.path() else { return open_copy(blob, log) };
    let mut beside = path.canonicalize()?.into_os_string();
    beside.push(LOG);
    match Blob::at(Path::new(&beside)) {
        // Reading a log takes a third file, which a read-only folder has no room for.
        Ok(log) => open_file(path, false).or_else(|_| open_copy(blob, Some(&log))),
        // Immutable writes nothing beside the file, but would miss the edits in a log.
        Err(_) => open_file(path, true),
    }
}

/// `log` is the write-ahead log of a file that came out of an archive.
pub fn open(blob: &Blob, log: Option<&Blob>, asked: Option<&str>) -> Result<Vec<Source>> {
    let shared = Arc::new(Mutex::new(connect(blob, log)?));
    let database = shared.lock().unwrap_or_else(PoisonError::into_inner);
    let mut layers: Vec<(String, String, i64)> = Vec::new();
    if database.table_exists(None, "gpkg_geometry_columns")? {
        let mut query =
            database.prepare("SELECT table_name, column_name, srs_id FROM gpkg_geometry_columns LIMIT 100000")?;
        layers = query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?;
    }
    let several = layers.len() > 1;
    let named = layers.iter().position(|(name, ..)| asked.is_some_and(|asked| asked.eq_ignore_ascii_case(name)));
    match (named, asked) {
        _ if layers.is_empty() => return Err(Error::new("the SQLite file has no GeoPackage table of features")),
        (Some(named), _) => layers = vec![layers.swap_remove(named)],
        (None, Some("*")) => {}
        (None, None) if !several => {}
        _ => return Err(which_layer(asked, layers.iter().map(|(name, ..)| name))),
    }
    let source = |(table, geometry, srs): (String, String, i64)| {
        let mut query = database.prepare("SELECT name, upper(type), pk FROM pragma_table_info(?)")?;
        let columns: Vec<(String, String, bool)> =
            query.query_map([&table], |row| row.try_into())?.collect::<Result<_, _>>()?;
        let key =
            columns.iter().find(|(_, declared, is_key)| *is_key && declared == "INTEGER").map(|key| key.0.clone());
        let described = "SELECT 1 FROM gpkg_contents WHERE table_name = ? AND description = ?";
        let is_export = database.query_row(described, [&*table, EXPORTED], |_| Ok(())).is_ok();
        let id = table::find_added(table::ID, columns.iter().map(|(name, ..)| &**name)).filter(|_| is_export);
        let (row_number, key) = (key.clone(), id.map(|id| columns[id].0.clone()).or(key));
        let is_property = |name: &String| {
            !name.eq_ignore_ascii_case(&geometry) && row_number.iter().chain(&key).all(|own| own != name)
        };
        let columns = columns.into_iter().filter(|(name, ..)| is_property(name));
        let columns = columns
            .map(|(name, own, _)| Column { name, declared: field_type(&own), is_narrow: own == "FLOAT" })
            .collect();
        let about = SourceInfo {
            name: if several { format!("{} layer {table}", blob.name) } else { blob.name.clone() },
            layer: table.clone(),
            claim: stated_crs(&database, srs)?.map_or(CrsClaim::Nothing, CrsClaim::Stated),
            id_column: key.clone(),
            ..SourceInfo::new(blob, "row")
        };
        Ok(Source { about, reader: Box::new(Layer { database: shared.clone(), table, geometry, key, columns }) })
    };
    layers.into_iter().map(source).collect()
}

pub fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn field_type(declared: &str) -> FieldType {
    match declared.split('(').next().unwrap_or_default().trim() {
        "BOOLEAN" => FieldType::Boolean,
        "DATE" => FieldType::Date,
        "DATETIME" => FieldType::Timestamp,
        "TEXT" => FieldType::Text,
        "BLOB" => FieldType::Bytes,
        "FLOAT" | "DOUBLE" | "REAL" => FieldType::Float,
        other if other.contains("INT") => FieldType::Integer,
        _ => FieldType::Null,
    }
}

/// The ids -1 and 0 stand for no CRS.
fn stated_crs(database: &Connection, srs: i64) -> Result<Option<Crs>> {
    let sql = "SELECT organization, organization_coordsys_id, definition FROM gpkg_spatial_ref_sys WHERE srs_id = ?";
    let found: Option<(String, i64, String)> = database.query_row(sql, [srs], |row| row.try_into()).optional()?;
    Ok(found.filter(|_| srs > 0).and_then(|(authority, code, wkt)| match authority.to_uppercase().as_str() {
        "EPSG" | "ESRI" => Some(meander_crs::from_code(&authority, &code.to_string(), Some(&wkt))),
        _ if wkt.contains("\"Undefined ") => None,
        _ => meander_crs::from_text(&wkt),
    }))
}

/// The WKB that follows the header and its envelope.
fn wkb(cell: ValueRef<'_>) -> Result<&[u8]> {
    let wkb = match cell {
        ValueRef::Null | ValueRef::Blob([]) => Some(&[][..]),
        ValueRef::Blob(blob @ [b'G', b'P', _, flags, ..]) => {
            [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7)).and_then(|envelope| blob.get(8 + envelope..))
        }
        _ => None,
    };
    wkb.ok_or_else(|| Error::new("the geometry has no GeoPackage header"))
}

fn value(cell: ValueRef<'_>, declared: FieldType) -> Option<Value<'_>> {
    Some(match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(flag @ (0 | 1)) if declared == FieldType::Boolean => Value::Boolean(flag == 1),
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Real(number) => Value::Float(number),
        ValueRef::Blob(bytes) => Value::Bytes(bytes.into()),
        ValueRef::Text(bytes) => table::from_text(str::from_utf8(bytes).ok()?, declared),
    })
}

impl Layer {
    /// Visits each row's geometry, key and `columns`, with its number and the count of rows.
    fn each(&self, columns: &[Column], mut visit: impl FnMut(u64, u64, &Row<'_>) -> Result<()>) -> Result<()> {
        let database = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let table = quote(&self.table);
        let count: i64 = database.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0))?;
        let mut selected = vec![quote(&self.geometry), self.key.as_deref().map_or("NULL".into(), quote)];
        selected.extend(columns.iter().map(|column| quote(&column.name)));
        let mut query = database.prepare(&format!("SELECT {} FROM {table}", selected.join(", ")))?;
        let (mut found, mut number) = (query.query([])?, 0);
        while let Some(row) = found.next()? {
            number += 1;
            visit(number, count as u64, row)?;
        }
        Ok(())
    }
}

impl Reader for Layer {
    fn prescan(&self, prescan: &mut Prescan<'_>) -> Result<()> {
        self.each(&[], |number, count, row| {
            prescan.advance(number, count);
            _ = wkb(row.get_ref(0)?).map(|geometry| prescan.see(geometry));
            Ok(())
        })
    }

    fn read(&self, rows: &mut Rows<'_>) -> Result<()> {
        let positions = rows.table(self.columns.iter().map(|column| (&*column.name, column.declared)))?;
        let mut spare = Vec::new();
        self.each(&self.columns, |number, count, row| {
            rows.advance(number, count);
            let (mut properties, mut geometry) = (recycle(std::mem::take(&mut spare)), wkb(row.get_ref(0)?));
            for (index, (Column { name, declared, is_narrow }, position)) in
                self.columns.iter().zip(&positions).enumerate()
            {
                match value(row.get_ref(index + 2)?, *declared) {
                    Some(Value::Float(number)) if *is_narrow && f64::from(number as f32) == number => {
                        properties.push((*position, Value::Float(table::widen_float(number as f32))));
                    }
                    Some(value) => properties.push((*position, value)),
                    None => geometry = Err(Error::new(format!("the text of {} is not valid UTF-8", quoted(name)))),
                }
            }
            let id = value(row.get_ref(1)?, FieldType::Integer).unwrap_or(Value::Null);
            let parsed = Parsed { number, id, geometry: &[], properties: &mut properties, text: None };
            match geometry {
                Ok(geometry) => rows.push(Parsed { geometry, ..parsed })?,
                Err(reason) => rows.reject_parsed(&parsed, reason)?,
            }
            spare = recycle(properties);
            Ok(())
        })
    }
}
