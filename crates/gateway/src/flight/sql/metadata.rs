//! What Flight SQL's drivers ask about the server and its tables.

use arrow_array::RecordBatch;
use arrow_flight::sql::metadata::{SqlInfoDataBuilder, XdbcTypeInfoDataBuilder};
use arrow_flight::sql::{Command, SqlInfo, SqlSupportedTransaction};
use meander_catalog::ClusterError;
use meander_router::Router;
use meander_sql::output;

const CATALOG: &str = "meander";
const SCHEMA: &str = "public";
const TABLE: &str = "TABLE";

pub fn table(router: &Router, command: Command) -> Result<RecordBatch, ClusterError> {
    let built = match command {
        Command::CommandGetSqlInfo(asked) => {
            let mut all = SqlInfoDataBuilder::new();
            all.append(SqlInfo::FlightSqlServerName, "Meander");
            all.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
            all.append(SqlInfo::FlightSqlServerReadOnly, false);
            all.append(SqlInfo::FlightSqlServerSql, true);
            all.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
            all.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
            all.build().and_then(|all| asked.into_builder(&all).build())
        }
        Command::CommandGetXdbcTypeInfo(asked) => {
            XdbcTypeInfoDataBuilder::new().build().and_then(|none| asked.into_builder(&none).build())
        }
        Command::CommandGetCatalogs(asked) => {
            let mut catalogs = asked.into_builder();
            catalogs.append(CATALOG);
            catalogs.build()
        }
        Command::CommandGetDbSchemas(asked) => {
            let mut schemas = asked.into_builder();
            schemas.append(CATALOG, SCHEMA);
            schemas.build()
        }
        Command::CommandGetTableTypes(asked) => {
            let mut types = asked.into_builder();
            types.append(TABLE);
            types.build()
        }
        Command::CommandGetTables(asked) => {
            let (mut tables, map) = (asked.into_builder(), router.cluster().map());
            for collection in map.published() {
                let schema = output::table_schema(collection)?;
                tables.append(CATALOG, SCHEMA, &collection.name, TABLE, &schema).map_err(ClusterError::internal)?;
            }
            tables.build()
        }
        other => return Err(super::unsupported(&other)),
    };
    built.map_err(ClusterError::invalid)
}
