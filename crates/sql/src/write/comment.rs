//! COMMENT ON a table or a column.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{CommentObject, ObjectName};

use super::declare::declare;
use crate::context::Context;
use crate::error::{Result, invalid, unsupported};
use crate::syntax;
use crate::table::Table;

pub async fn run(
    context: &Arc<Context>,
    kind: CommentObject,
    mut name: ObjectName,
    text: Option<String>,
) -> Result<()> {
    let column = match kind {
        CommentObject::Table => None,
        CommentObject::Column => name.0.pop().map(|own| syntax::last_name(&ObjectName(vec![own]))),
        other => return Err(unsupported(format!("COMMENT ON {other}"))),
    };
    let (table, text) = (Table::named(context, &syntax::table_name(&name)?)?, text.filter(|own| !own.is_empty()));
    if let Some(column) = column.as_ref().filter(|own| table.column(own).is_none()) {
        return Err(invalid(format!("column {column:?} does not exist")));
    }
    let change = |own: &mut meander_catalog::Declaration| {
        match (&column, text.clone()) {
            (None, text) => own.after.comment = text,
            (Some(column), Some(text)) => _ = own.after.column_comments.insert(column.clone(), text),
            (Some(column), None) => _ = own.after.column_comments.remove(column),
        }
        Ok(())
    };
    declare(&context.host, table.collection.id, change).await
}
