//! CREATE TABLE, from a list of columns or from a query. A constraint that would not be enforced is refused.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::Expr as LogicalExpr;
use datafusion::sql::sqlparser::ast::{
    ColumnDef, ColumnOption, CreateTable, DataType, Expr, GeneratedAs, Query, TableConstraint,
};
use futures::TryStreamExt;
use meander_catalog::{ClusterError, Declaration, SqlColumn, SqlSchema};
use meander_feature::Field;
use meander_loader::{Load, LoadOptions};
use meander_router::{NewCollection, Router, Writes};

use super::declare::declare;
use super::encoder::Encoder;
use super::spool::Spool;
use crate::context::Context;
use crate::error::{Result, cluster, internal, invalid, unsupported};
use crate::geometry::srid;
use crate::plan::Planner;
use crate::statement::Answer;
use crate::syntax;
use crate::table::{Column, Source};
use crate::types::column_type::ColumnType;
use crate::types::{self, is_spatial};

pub async fn table(context: &Arc<Context>, create: CreateTable) -> Result<Answer> {
    let refused = [
        (create.external || create.location.is_some() || create.file_format.is_some(), "a table in a file"),
        (create.temporary, "a temporary table"),
        (create.or_replace, "CREATE OR REPLACE TABLE"),
        (
            create.like.is_some() || create.clone.is_some() || create.inherits.is_some(),
            "a table that copies or inherits another's columns",
        ),
        (create.partition_by.is_some() || create.partition_of.is_some(), "PARTITION, which Meander does by itself,"),
        (
            create.query.is_some() && !(create.columns.is_empty() && create.constraints.is_empty()),
            "a list of columns before AS",
        ),
    ];
    if let Some((_, what)) = refused.iter().find(|(is_used, _)| *is_used) {
        return Err(unsupported(what));
    }
    let name = syntax::table_name(&create.name)?;
    match create.query {
        _ if super::exists(context, &name) && create.if_not_exists => {}
        _ if super::exists(context, &name) => {
            return Err(cluster(ClusterError::conflict(format!("table {name:?} already exists"))));
        }
        Some(query) => {
            return Ok(Answer { written: Some(from_query(context, name, *query).await?), ..Answer::done("SELECT") });
        }
        None => from_columns(context, name, &create).await?,
    }
    Ok(Answer::done("CREATE TABLE"))
}

async fn from_columns(context: &Arc<Context>, name: String, create: &CreateTable) -> Result<()> {
    let mut table = empty_table();
    create.columns.iter().try_for_each(|own| add_column(context, &mut table, own))?;
    create.constraints.iter().try_for_each(|own| add_constraint(&mut table.after, own))?;
    let geometry = table.after.geometry.as_ref().and_then(|own| table.after.column(own));
    let mut new = NewCollection::default();
    new.crs = Some(srid::to_crs(
        geometry.map(|own| ColumnType::parse(&own.sql_type)).transpose()?.and_then(|own| own.srid()).unwrap_or(0),
    )?);
    let make = |router: Router| async move {
        router.create_collection(&name, new).await?;
        Ok(router.cluster().collection(&name).await?.1)
    };
    let collection = context.host.call(make).await?;
    let declared = declare(&context.host, collection.id, |own| {
        (own.after, own.fields) = (table.after.clone(), table.fields.clone());
        Ok(())
    });
    if let Err(error) = declared.await {
        context.host.call(|router| async move { Ok(router.drop_collection(&collection.name).await?) }).await.ok();
        return Err(error);
    }
    Ok(())
}

fn empty_table() -> Declaration {
    Declaration {
        before: SqlSchema::default(),
        after: SqlSchema { is_table: true, ..SqlSchema::default() },
        fields: Vec::new(),
        crs: None,
    }
}

fn not_enforced(constraint: impl std::fmt::Display) -> datafusion::common::DataFusionError {
    invalid(format!(
        "`{constraint}` is not supported: a table can have a PRIMARY KEY, and a column NOT NULL and a DEFAULT"
    ))
}

pub fn add_constraint(schema: &mut SqlSchema, constraint: &TableConstraint) -> Result<()> {
    let TableConstraint::PrimaryKey(key) = constraint else { return Err(not_enforced(constraint)) };
    let name = |own: &Expr| if let Expr::Identifier(name) = own { syntax::name(name) } else { own.to_string() };
    set_key(schema, key.columns.iter().map(|own| name(&own.column.expr)).collect())
}

fn set_key(schema: &mut SqlSchema, key: Vec<String>) -> Result<()> {
    if let Some(name) = key.iter().find(|name| schema.column(name).is_none() || schema.geometry.as_ref() == Some(name))
    {
        return Err(invalid(format!("the primary key names {name:?}, which is not a column that a key can have")));
    }
    if std::mem::replace(&mut schema.primary_key, key).is_empty() {
        Ok(())
    } else {
        Err(invalid("a table has only one primary key"))
    }
}

pub fn add_column(context: &Arc<Context>, table: &mut Declaration, given: &ColumnDef) -> Result<()> {
    let serial = match &given.data_type {
        DataType::Custom(name, _) => match &*syntax::last_name(name) {
            "smallserial" | "serial2" => Some("smallint"),
            "serial" | "serial4" => Some("integer"),
            "bigserial" | "serial8" => Some("bigint"),
            _ => None,
        },
        _ => None,
    };
    let sql_type = serial.map_or_else(|| given.data_type.to_string(), String::from);
    let mut column =
        SqlColumn { name: syntax::name(&given.name), sql_type, next_serial: serial.map(|_| 1), ..SqlColumn::default() };
    let (is_integer, mut is_key) = (ColumnType::parse(&column.sql_type)?.arrow.is_integer(), false);
    for option in given.options.iter().map(|own| &own.option) {
        match option {
            ColumnOption::Null => {}
            ColumnOption::NotNull => column.not_null = true,
            ColumnOption::PrimaryKey(_) => is_key = true,
            ColumnOption::Default(value) => {
                column.default = Planner::new(context).expression(value.clone()).map(|_| Some(value.to_string()))?
            }
            ColumnOption::Generated {
                generated_as: GeneratedAs::Always | GeneratedAs::ByDefault,
                generation_expr: None,
                sequence_options,
                ..
            } if is_integer && sequence_options.iter().all(Vec::is_empty) => column.next_serial = Some(1),
            other => return Err(not_enforced(other)),
        }
    }
    let name = column.name.clone();
    declare_column(table, column)?;
    if is_key { set_key(&mut table.after, vec![name]) } else { Ok(()) }
}

/// A table's first column of geometry is the features' own. Any other column is a field.
fn declare_column(table: &mut Declaration, column: SqlColumn) -> Result<Column> {
    let (name, column_type) = (column.name.clone(), ColumnType::parse(&column.sql_type)?);
    if table.after.column(&name).is_some() {
        return Err(invalid(format!("there is already a column {name:?}")));
    }
    let source = if is_spatial(&column_type.arrow) && table.after.is_table && table.after.geometry.is_none() {
        (table.after.geometry, table.crs) = (Some(name.clone()), column_type.srid().map(srid::to_crs).transpose()?);
        Source::Geometry
    } else {
        let field_type =
            column_type.field_type().ok_or_else(|| unsupported(format!("a column of the type {}", column.sql_type)))?;
        table.fields.push(Field { name: name.clone(), field_type });
        Source::Field(table.fields.len() - 1)
    };
    table.after.columns.push(column.clone());
    Ok(Column { name, source, column_type, declared: Some(column) })
}

/// It is loaded in bulk, and so appears whole or not at all.
async fn from_query(context: &Arc<Context>, name: String, query: Query) -> Result<u64> {
    let (planner, mut table) = (Planner::new(context), empty_table());
    let input = planner.analyse(planner.logical(query)?)?;
    let column = |own: &Arc<datafusion::arrow::datatypes::Field>| {
        let (name, sql_type) = (syntax::shown_name(own.name()).into(), types::name(own.data_type()));
        declare_column(&mut table, SqlColumn { name, sql_type, ..SqlColumn::default() })
    };
    let columns = input.schema().fields().iter().map(column).collect::<Result<Vec<_>>>()?;
    let (values, count) = (input.schema().columns().into_iter().map(LogicalExpr::Column).collect(), columns.len());
    let mut encoder = Encoder::new(context, &name, columns);
    let rows = planner.execute(planner.analyse(encoder.typed(input, values)?)?).await?;
    let mut steps =
        Spool::all(context, rows.and_then(|batch: RecordBatch| std::future::ready(encoder.check(batch, 0..count))))
            .await?;

    let mut options = LoadOptions::default();
    options.collection.crs = Some(table.crs.map_or_else(|| srid::to_crs(encoder.srid.unwrap_or(0)), Ok)?);
    let mut load = context.host.call(|router| async move { Ok(Load::begin(&router, &name, options).await?) }).await?;
    load.set_sql_schema(table.after);
    load.add(&Writes::with_fields(table.fields)).map_err(cluster)?;
    while let Some(step) = steps.try_next().await? {
        let mut writes = Writes::default();
        encoder
            .ids(&step)?
            .into_iter()
            .enumerate()
            .try_for_each(|(row, id)| encoder.put(&mut writes, id, &step, row, None))?;
        load = tokio::task::spawn_blocking(move || load.add(&writes).map(|()| load))
            .await
            .map_err(internal)?
            .map_err(cluster)?;
    }
    context.host.call(|_| async move { Ok(load.finish().await?.features) }).await
}
