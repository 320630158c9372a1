//! CREATE INDEX and DROP INDEX. The store indexes one property at a time, and always the geometry and the id.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{CreateIndex, Expr, ObjectName};
use meander_catalog::{ClusterError, Collection};
use meander_router::Router;

use super::declare::declare;
use crate::context::Context;
use crate::error::{Result, cluster, invalid, unsupported};
use crate::syntax;
use crate::table::{Source, Table};

pub async fn create(context: &Arc<Context>, create: CreateIndex) -> Result<()> {
    let table = Table::named(context, &syntax::table_name(&create.table_name)?)?;
    let column = match &Vec::from_iter(create.columns.iter().map(|own| &own.column.expr))[..] {
        _ if create.unique => return Err(unsupported("a unique index, unlike a primary key,")),
        _ if create.predicate.is_some() => return Err(unsupported("an index with WHERE")),
        [only] if let Some(name) = indexed(only) => name,
        _ => return Err(invalid("an index is of one column: make one for each, and a query uses them together")),
    };
    let source = table.column(&column).ok_or_else(|| invalid(format!("column {column:?} does not exist")))?.source;
    let name =
        create.name.as_ref().map_or_else(|| format!("{}_{column}_idx", table.collection.name), syntax::last_name);
    if owner(context, &name).is_some() && create.name.is_some() {
        return if create.if_not_exists {
            Ok(())
        } else {
            Err(cluster(ClusterError::conflict(format!("index {name:?} already exists"))))
        };
    }
    let (collection, property) = (table.collection.clone(), column.clone());
    let build = |router: Router| async move {
        if matches!(source, Source::Field(_)) {
            router.start_index(&collection.name, &property, false).await?;
            router.await_index(&collection.name, &property, |_| {}).await?;
        }
        Ok(())
    };
    context.host.call(build).await?;
    declare(&context.host, table.collection.id, |own| Ok(own.after.index_names.insert(name.clone(), column.clone())))
        .await
        .map(std::mem::drop)
}

/// The index of the geometry also serves it as geography.
fn indexed(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(syntax::name(name)),
        Expr::Nested(inner) => indexed(inner),
        Expr::Cast { expr, data_type, .. } if data_type.to_string().eq_ignore_ascii_case("geography") => indexed(expr),
        _ => None,
    }
}

pub async fn drop(context: &Arc<Context>, names: &[ObjectName], if_exists: bool) -> Result<()> {
    for name in names.iter().map(syntax::last_name) {
        let collection = match owner(context, &name) {
            Some(collection) => collection,
            None if if_exists => continue,
            None => return Err(cluster(ClusterError::not_found(format!("index {name:?} does not exist")))),
        };
        let columns = &collection.sql.index_names;
        let is_last = |column: &&String| columns.values().filter(|own| own == column).count() == 1;
        let unused = columns.get(&name).filter(is_last).filter(|own| collection.indexes.properties.contains(*own));
        if let Some((table, property)) = unused.map(|own| (collection.name.clone(), own.clone())) {
            context.host.call(|router| async move { Ok(router.drop_index(&table, &property).await?) }).await?;
        }
        declare(&context.host, collection.id, |own| Ok(own.after.index_names.remove(&name))).await?;
    }
    Ok(())
}

fn owner(context: &Context, index: &str) -> Option<Arc<Collection>> {
    context.host.map().published().find(|own| own.sql.index_names.contains_key(index)).cloned()
}
