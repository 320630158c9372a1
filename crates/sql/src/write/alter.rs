//! ALTER TABLE: adding, dropping and renaming columns, adding a primary key, and renaming the table. None rewrites the data.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{AlterTable, AlterTableOperation, ColumnDef, RenameTableNameKind};
use meander_router::Alteration;

use super::create::{add_column, add_constraint};
use super::declare::declare;
use crate::context::Context;
use crate::error::{Result, invalid, unsupported};
use crate::syntax;
use crate::table::{Pushdown, Source, Table};

pub async fn table(context: &Arc<Context>, alter: AlterTable) -> Result<()> {
    let name = syntax::table_name(&alter.name)?;
    if alter.if_exists && !super::exists(context, &name) {
        return Ok(());
    }
    for operation in alter.operations {
        let (table, alteration) = (Table::named(context, &name)?, Alteration::default());
        let field = |name| match table.column(&syntax::name(name)) {
            Some(own) if matches!(own.source, Source::Field(_)) => Ok(own.name.clone()),
            Some(_) => Err(unsupported(format!("dropping or renaming {name}, which is the id or the geometry,"))),
            None => Err(invalid(format!("column {name} does not exist"))),
        };
        let alteration = match &operation {
            AlterTableOperation::AddColumn { if_not_exists, column_def, .. } => {
                if !if_not_exists || table.column(&syntax::name(&column_def.name)).is_none() {
                    add(&table, column_def).await?;
                }
                continue;
            }
            AlterTableOperation::AddConstraint { constraint, .. } if table.collection.sql.is_table => {
                declare(&context.host, table.collection.id, |own| add_constraint(&mut own.after, constraint)).await?;
                continue;
            }
            AlterTableOperation::DropColumn { column_names, if_exists, .. } => {
                let names = column_names.iter().filter(|own| !if_exists || table.column(&syntax::name(own)).is_some());
                names.map(field).collect::<Result<Vec<_>>>()?.into_iter().fold(alteration, Alteration::drop_field)
            }
            AlterTableOperation::RenameColumn { old_column_name, new_column_name } => {
                check_free(&table, &syntax::name(new_column_name))?;
                alteration.rename_field(field(old_column_name)?, syntax::name(new_column_name))
            }
            AlterTableOperation::RenameTable { table_name: RenameTableNameKind::To(new) } => {
                alteration.rename(syntax::table_name(new)?)
            }
            other => return Err(unsupported(format!("ALTER TABLE … {other}"))),
        };
        if !alteration.is_empty() {
            let name = name.clone();
            context.host.call(|router| async move { Ok(router.alter(&name, alteration).await?) }).await?;
        }
    }
    Ok(())
}

fn check_free(table: &Table, name: &str) -> Result<()> {
    table.column(name).map_or(Ok(()), |_| Err(invalid(format!("there is already a column {name:?}"))))
}

async fn add(table: &Table, given: &ColumnDef) -> Result<()> {
    let (context, name) = (&table.context, syntax::name(&given.name));
    check_free(table, &name)?;
    let is_empty = table.count(&Pushdown::default()).await? == 0;
    let change = |own: &mut meander_catalog::Declaration| {
        add_column(context, own, given)?;
        let needs_values = own
            .after
            .column(&name)
            .is_some_and(|own| own.not_null || own.default.is_some() || own.next_serial.is_some());
        if own.after.primary_key != own.before.primary_key || (needs_values && !is_empty) {
            return Err(invalid(format!(
                "the rows that are there have no value for {name:?}: add it as a plain column, and then UPDATE it"
            )));
        }
        Ok(())
    };
    declare(&context.host, table.collection.id, change).await
}
