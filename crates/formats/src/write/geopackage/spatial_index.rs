//! The R-tree extension of GeoPackage 1.4. Without it, QGIS reads the whole table each time that it draws.

use meander_geometry::Rect;
use rusqlite::{Connection, Result, Statement, params};

use crate::read::geopackage::quote;

const DEFINITION: &str = "http://www.geopackage.org/spec120/#extension_rtree";

pub struct SpatialIndex<'a> {
    database: &'a Connection,
    insert: Statement<'a>,
    triggers: String,
}

impl<'a> SpatialIndex<'a> {
    pub fn create(database: &'a Connection, table: &str, key: &str, geometry: &str) -> Result<Self> {
        let name = format!("rtree_{table}_{geometry}");
        database
            .execute(&format!("CREATE VIRTUAL TABLE {} USING rtree(id, minx, maxx, miny, maxy)", quote(&name)), [])?;
        let register = "INSERT INTO gpkg_extensions VALUES (?, ?, 'gpkg_rtree_index', ?, 'write-only')";
        database.execute(register, [table, geometry, DEFINITION])?;
        let insert = database.prepare(&format!("INSERT INTO {} VALUES (?, ?, ?, ?, ?)", quote(&name)))?;
        Ok(Self { database, insert, triggers: triggers(&name, &quote(table), &quote(key), &quote(geometry)) })
    }

    pub fn add(&mut self, key: i64, bounds: &Rect) -> Result<()> {
        if !bounds.is_empty() {
            self.insert.execute(params![key, bounds.west, bounds.east, bounds.south, bounds.north])?;
        }
        Ok(())
    }

    /// The triggers come last, since they call functions that only a program which edits GeoPackages has.
    pub fn finish(self) -> Result<()> {
        self.database.execute_batch(&self.triggers)
    }
}

/// What keeps the index right when the table is edited. The standard fixes their names. All but `name` come quoted.
fn triggers(name: &str, table: &str, key: &str, geometry: &str) -> String {
    let index = quote(name);
    let placed = |row: &str| format!("({row}.{geometry} NOT NULL AND NOT ST_IsEmpty({row}.{geometry}))");
    let (was_placed, is_placed) = (placed("OLD"), placed("NEW"));
    let edges = ["MinX", "MaxX", "MinY", "MaxY"].map(|edge| format!("ST_{edge}(NEW.{geometry})")).join(", ");
    let add = format!("INSERT OR REPLACE INTO {index} VALUES (NEW.{key}, {edges});");
    let change = format!("UPDATE {index} SET (minx, maxx, miny, maxy) = ({edges}) WHERE id = NEW.{key};");
    let remove = format!("DELETE FROM {index} WHERE id = OLD.{key};");
    let reshaped = format!("UPDATE OF {geometry} ON {table} WHEN OLD.{key} = NEW.{key}");
    let renumbered = format!("UPDATE ON {table} WHEN OLD.{key} != NEW.{key}");
    [
        ("insert", format!("INSERT ON {table} WHEN {is_placed}"), &add),
        ("update2", format!("{reshaped} AND NOT {is_placed}"), &remove),
        ("update4", format!("{renumbered} AND NOT {is_placed}"), &remove),
        ("update5", format!("{renumbered} AND {is_placed}"), &format!("{remove} {add}")),
        ("update6", format!("{reshaped} AND {is_placed} AND {was_placed}"), &change),
        ("update7", format!("{reshaped} AND {is_placed} AND NOT {was_placed}"), &add),
        ("delete", format!("DELETE ON {table} WHEN OLD.{geometry} NOT NULL"), &remove),
    ]
    .map(|(own, event, action)| {
        format!("CREATE TRIGGER {} AFTER {event} BEGIN {action} END;", quote(&format!("{name}_{own}")))
    })
    .concat()
}
