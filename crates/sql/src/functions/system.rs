//! The functions that read the system catalog or the session.

use meander_rpc::RELEASE;
use meander_wire::Role;

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, cluster, invalid};
use crate::syntax::{self, quote_if_needed};
use crate::system::{Attribute, Index, POSTGIS_VERSION, Relation, SCHEMAS, schema_oid};
use crate::types::postgres::{PgType, SpatialModifier};

pub const TABLE: Table = &[
    ("version() text", |row| {
        give(format!("PostgreSQL {}", row.system()?.caller.setting("server_version").map_err(cluster)?))
    }),
    ("current_schema() text", |_| text("public")),
    ("current_database|current_catalog() text", |row| text(&row.system()?.caller.database)),
    ("current_user|session_user|user() text", |row| text(&row.system()?.caller.user)),
    ("pg_get_userbyid(integer) text", |row| text(&row.system()?.caller.user)),
    ("current_setting(text, boolean?) text", |row| match row.system()?.caller.setting(row.text(0)) {
        Err(_) if row.boolean_or(1, false) => Ok(Datum::Null),
        value => give(value.map_err(cluster)?),
    }),
    ("set_config(text, text, boolean) text", |row| match row.system()?.caller.setting(row.text(0)) {
        Ok(value) if value == row.text(1) => give(value),
        _ => Err(invalid("changing a setting by set_config is not supported: use SET")),
    }),
    ("pg_backend_pid() integer", |row| give(i64::from(row.system()?.caller.process))),
    ("pg_client_encoding|pg_encoding_to_char(integer?) text", |_| text("UTF8")),
    ("pg_is_in_recovery|pg_relation_is_publishable(any?) boolean", |_| give(false)),
    ("pg_table_is_visible(integer) boolean", |row| {
        give(row.system()?.relation(row.integer(0)).is_none_or(|own| own.schema != "information_schema"))
    }),
    ("pg_type_is_visible|pg_function_is_visible|pg_collation_is_visible(integer) boolean", |_| give(true)),
    (
        "has_table_privilege|has_column_privilege|has_any_column_privilege|has_schema_privilege|has_database_privilege\
            |has_sequence_privilege|pg_has_role(any, any, any?, any?) boolean",
        |row| {
            let is_read = |own: &str| ["select", "usage", "connect"].contains(&&*own.trim().to_lowercase());
            give(row.system()?.caller.role >= Role::Write || row.text(row.count() - 1).split(',').any(is_read))
        },
    ),
    ("format_type(integer, integer) text on null", |row| {
        give(row.cell(0).map(|_| pg_type(row).map_or("???".into(), |own| own.spelt(row.integer_or(1, -1) as i32))))
    }),
    ("pg_get_expr(text, integer, boolean?) text", |row| text(row.text(0))),
    ("pg_get_indexdef(integer, integer?, boolean?) text", |row| {
        give(index(row)?.and_then(|(table, own)| match row.integer(1) {
            0 => Some(table.index_definition(own, !row.boolean_or(2, false))),
            number => table.spelt_columns(own).into_iter().nth(usize::try_from(number).ok()? - 1),
        }))
    }),
    ("pg_get_constraintdef(integer, boolean?) text", |row| {
        give(index(row)?.map(|(table, own)| format!("PRIMARY KEY ({})", table.spelt_columns(own).join(", "))))
    }),
    ("pg_get_serial_sequence(text, text) text", |row| {
        let table = regclass(row)?.and_then(|oid| row.system().ok()?.relation(oid));
        let column = table.and_then(|table| table.attributes.iter().find(|own| own.name == row.text(1)));
        give(column.and_then(|own| Some(format!("public.{}", quote_if_needed(&own.sequence.as_ref()?.1)))))
    }),
    // Meander has none of what these describe.
    (
        "pg_get_viewdef|pg_get_triggerdef|pg_get_partkeydef|pg_get_statisticsobjdef_columns|shobj_description\
            |pg_advisory_unlock_all(any...) text",
        |_| Ok(Datum::Null),
    ),
    ("obj_description(integer, text?) text", |row| give(relation(row)?.and_then(|own| own.comment.clone()))),
    ("col_description(integer, integer) text", |row| {
        give(relation(row)?.and_then(|own| own.attribute(row.integer(1))?.comment.clone()))
    }),
    ("pg_relation_size|pg_table_size|pg_total_relation_size(any) integer", |row| {
        give(relation(row)?.map_or(0, |own| own.size.volume as i64))
    }),
    ("pg_size_pretty(integer) text", |row| give(pretty_size(row.integer(0)))),
    ("to_regclass(text) oid", |row| give(regclass(row)?)),
    ("regclass(any) oid", |row| {
        give(regclass(row)?.ok_or_else(|| invalid(format!("table {:?} does not exist", row.text(0))))?)
    }),
    ("_regclass_name(integer) text", |row| {
        let found = row.system()?.names().find(|own| i64::from(own.0) == row.integer(0));
        give(found.map_or(row.integer(0).to_string(), |own| quote_if_needed(own.2)))
    }),
    ("to_regtype(text) oid", |row| give(regtype(row.text(0)))),
    ("regtype(text) oid", |row| {
        give(regtype(row.text(0)).ok_or_else(|| invalid(format!("there is no type {}", row.text(0))))?)
    }),
    ("regtype|regnamespace(integer) oid", |row| give(row.integer(0))),
    ("_regtype_name(integer) text", |row| give(pg_type(row).map_or("-".into(), |own| own.spelt(-1)))),
    ("regnamespace(text) oid", |row| {
        let oid = schema_oid(row.text(0).trim_matches('"'));
        give(i64::from(oid.ok_or_else(|| invalid(format!("there is no schema {:?}", row.text(0))))?))
    }),
    ("_regnamespace_name(integer) text", |row| {
        text(SCHEMAS.iter().find(|own| i64::from(own.1) == row.integer(0)).map_or("-", |own| own.0))
    }),
    // Clients choose by these which functions they call.
    ("postgis_version() text", |_| give(format!("{} USE_GEOS=1 USE_PROJ=1 USE_STATS=1", &POSTGIS_VERSION[..3]))),
    ("postgis_lib_version|postgis_scripts_installed() text", |_| text(POSTGIS_VERSION)),
    ("postgis_full_version() text", |_| give(format!("POSTGIS=\"{POSTGIS_VERSION}\" MEANDER=\"{RELEASE}\""))),
    ("postgis_geos_version|postgis_proj_version() text", |_| give(format!("Meander {RELEASE}"))),
    ("postgis_typmod_type(integer) text", |row| give(modifier(row).name())),
    ("postgis_typmod_srid(integer) integer", |row| give(i64::from(modifier(row).srid))),
    ("postgis_typmod_dims(integer) integer", |row| give((row.integer(0) >= 0).then(|| modifier(row).coordinates()))),
    ("Find_SRID(text, text, text) integer", |row| {
        give(i64::from(SpatialModifier::unpacked(column(row)?.modifier).srid))
    }),
    // A reach can be far larger than the data. Without an estimate, clients ask for the exact extent.
    ("ST_EstimatedExtent(text, text, text?) box2d", |row| column(row).map(|_| Datum::Null)),
];

fn text(own: &str) -> Result<Datum> {
    give(own.to_owned())
}

fn pg_type(row: &Row<'_>) -> Option<PgType> {
    PgType::with_oid(row.integer(0).try_into().ok()?)
}

fn modifier(row: &Row<'_>) -> SpatialModifier {
    SpatialModifier::unpacked(row.integer(0) as i32)
}

/// The oid that the first argument is, or that it names.
fn regclass(row: &Row<'_>) -> Result<Option<i64>> {
    let Some((array, at)) = row.cell(0) else { return Ok(None) };
    let given = crate::types::text::to_text(array, at)?.unwrap_or_default();
    if let Ok(oid) = given.parse() {
        return Ok(Some(oid));
    }
    let (schema, name) = syntax::qualified_name(&given)?;
    Ok(row.system()?.oid_of(schema.as_deref(), &name).map(i64::from))
}

fn regtype(name: &str) -> Option<i64> {
    let (own, _) = PgType::of_declared(&syntax::data_type(name).ok()?)?;
    Some(own.oid().into())
}

fn relation<'a>(row: &Row<'a>) -> Result<Option<&'a Relation>> {
    let system = row.system()?;
    Ok(regclass(row)?.and_then(|oid| system.relation(oid)))
}

fn index<'a>(row: &Row<'a>) -> Result<Option<(&'a Relation, &'a Index)>> {
    Ok(row.system()?.indexes().find(|(_, own)| i64::from(own.oid) == row.integer(0)))
}

/// The spatial column that the last two arguments name.
fn column<'a>(row: &Row<'a>) -> Result<&'a Attribute> {
    let [table, name] = [2, 1].map(|back| row.text(row.count() - back));
    let is_it = |(own, column): &(&Relation, &Attribute)| {
        own.name == table && column.name == name && column.pg_type.is_spatial()
    };
    row.system()?
        .attributes()
        .find(is_it)
        .map(|own| own.1)
        .ok_or_else(|| invalid(format!("the geometry column {name:?} of {table:?} does not exist")))
}

fn pretty_size(bytes: i64) -> String {
    let units = ["bytes", "kB", "MB", "GB", "TB", "PB"].into_iter().zip(0..);
    let mut sizes = units.map(|(unit, power)| ((bytes as f64 / 1024_f64.powi(power)).round(), unit));
    sizes.find(|(size, _)| size.abs() < 10240.0).map(|(size, unit)| format!("{size} {unit}")).unwrap_or_default()
}
