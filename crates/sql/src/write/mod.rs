//! Statements that write. Each first works out and checks all of its rows, and only then writes them. So one that has a
//! bad row writes nothing, and none reads what it has written itself.

mod alter;
mod create;
mod declare;
mod encoder;
mod index;
mod insert;
mod modify;
mod serials;
mod spool;
mod target;

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectType, Statement, With};
use meander_router::Query;

pub use self::serials::Serials;
use self::target::Target;
use crate::context::Context;
use crate::error::{Result, unsupported};
use crate::statement::Answer;
use crate::syntax;
use crate::table::Table;

pub fn is_write(statement: &Statement) -> bool {
    use Statement::*;
    matches!(
        statement,
        Insert(_)
            | Update(_)
            | Delete(_)
            | Truncate(_)
            | CreateTable(_)
            | CreateIndex(_)
            | AlterTable(_)
            | Drop { object_type: ObjectType::Table | ObjectType::Index, .. }
    )
}

pub async fn run(context: &Arc<Context>, with: Option<With>, statement: Statement) -> Result<Answer> {
    let command = match statement {
        Statement::Insert(own) => return insert::run(Target::of_insert(context, &own)?, with, own).await,
        Statement::Update(own) => return modify::update(Target::of_update(context, &own)?, with, own).await,
        Statement::Delete(own) => return modify::delete(Target::of_delete(context, &own)?, with, own).await,
        Statement::CreateTable(own) => return create::table(context, own).await,
        Statement::CreateIndex(own) => index::create(context, own).await.map(|()| "CREATE INDEX")?,
        Statement::AlterTable(own) => alter::table(context, own).await.map(|()| "ALTER TABLE")?,
        Statement::Truncate(own) => {
            for table in tables(context, own.table_names.iter().map(|own| &own.name), own.if_exists)? {
                delete_all(&table).await?;
            }
            "TRUNCATE TABLE"
        }
        Statement::Drop { object_type: ObjectType::Table, names, if_exists, .. } => {
            for Table { collection, .. } in tables(context, names.iter(), if_exists)? {
                context.host.call(|router| async move { Ok(router.drop_collection(&collection.name).await?) }).await?;
            }
            "DROP TABLE"
        }
        Statement::Drop { names, if_exists, .. } => {
            index::drop(context, &names, if_exists).await.map(|()| "DROP INDEX")?
        }
        other => return Err(unsupported(other)),
    };
    Ok(Answer::done(command))
}

/// The plan of its RETURNING, if it has one.
pub fn describe(context: &Arc<Context>, statement: &Statement) -> Result<Option<LogicalPlan>> {
    match statement {
        Statement::Insert(own) => Target::of_insert(context, own)?.returning_plan(),
        Statement::Update(own) => Target::of_update(context, own)?.returning_plan(),
        Statement::Delete(own) => Target::of_delete(context, own)?.returning_plan(),
        _ => Ok(None),
    }
}

fn exists(context: &Context, name: &str) -> bool {
    context.host.map().collection_named(name).is_ok()
}

fn tables<'a>(
    context: &Arc<Context>,
    names: impl Iterator<Item = &'a ObjectName>,
    if_exists: bool,
) -> Result<Vec<Table>> {
    let names = names.map(syntax::table_name).collect::<Result<Vec<_>>>()?;
    names.iter().filter(|name| !if_exists || exists(context, name)).map(|name| Table::named(context, name)).collect()
}

async fn delete_all(table: &Table) -> Result<u64> {
    let query = Query::new(&table.collection.name).filter("TRUE");
    table.context.host.call(|router| async move { Ok(router.delete(&query).await?) }).await
}
