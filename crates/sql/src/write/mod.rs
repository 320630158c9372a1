//! Statements that write. Each first works out and checks all of its rows, and only then writes them. So one that has a
//! bad row writes nothing, and none reads what it has written itself.

mod alter;
mod comment;
mod copy;
mod create;
mod declare;
mod encoder;
mod expressions;
mod index;
mod insert;
mod modify;
mod procedures;
mod serials;
mod spool;
mod target;

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectType, Statement, With};
use meander_router::Query;
use meander_wire::Role;

pub use self::copy::Copy;
pub use self::expressions::expressions_as_queries;
pub use self::insert::CompiledInsert;
pub use self::procedures::is_procedure_call;
pub use self::serials::{SERIAL_BLOCK, Serials};
use self::target::Target;
use crate::context::Context;
use crate::error::{Result, cluster, unsupported};
use crate::statement::Answer;
use crate::syntax;
use crate::table::Table;

pub fn is_write(statement: &Statement) -> bool {
    use Statement::*;
    is_procedure_call(statement)
        || matches!(
            statement,
            Insert(_)
                | Update(_)
                | Delete(_)
                | Truncate(_)
                | CreateTable(_)
                | CreateIndex(_)
                | AlterTable(_)
                | Comment { .. }
                | Drop { object_type: ObjectType::Table | ObjectType::Index, .. }
        )
}

pub async fn run(context: &Arc<Context>, with: Option<With>, statement: Statement) -> Result<Answer> {
    check_role(context)?;
    let command = match statement {
        Statement::Query(own) => return procedures::run(context, *own).await,
        Statement::Comment { object_type, object_name, comment, .. } => {
            comment::run(context, object_type, object_name, comment).await.map(|()| "COMMENT")?
        }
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

fn check_role(context: &Context) -> Result<()> {
    meander_rpc::check_role(context.caller.role, Role::Write).map_err(cluster)
}

/// A plan with the columns that it gives, if it gives any.
pub fn describe(context: &Arc<Context>, statement: &Statement) -> Result<Option<LogicalPlan>> {
    match statement {
        Statement::Insert(own) => Target::of_insert(context, own)?.returning_columns(),
        Statement::Update(own) => Target::of_update(context, own)?.returning_columns(),
        Statement::Delete(own) => Target::of_delete(context, own)?.returning_columns(),
        Statement::Query(own) => procedures::result(own, None).map(Some),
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
