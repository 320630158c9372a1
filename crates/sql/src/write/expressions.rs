//! A write's expressions as queries, which are planned only to learn the types of its parameters.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    Assignment, Expr, Ident, Insert, OnConflict, OnConflictAction, OnInsert, Query, SelectItem, SetExpr, Statement,
    TableWithJoins, UpdateTableFromKind, With,
};

use super::modify::{assignments, is_default};
use super::target::Target;
use crate::context::Context;
use crate::error::Result;
use crate::syntax;
use crate::system::Attribute;

pub fn expressions_as_queries(context: &Arc<Context>, with: Option<With>, statement: Statement) -> Result<Vec<Query>> {
    let mut queries = match statement {
        Statement::Insert(own) => of_insert(&Target::of_insert(context, &own)?, own)?,
        Statement::Update(own) => {
            let target = Target::of_update(context, &own)?;
            let from =
                own.from.map(|(UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from))| from);
            vec![of_change(&target, own.assignments, from.unwrap_or_default(), own.selection)?]
        }
        Statement::Delete(own) => {
            vec![of_change(
                &Target::of_delete(context, &own)?,
                Vec::new(),
                own.using.unwrap_or_default(),
                own.selection,
            )?]
        }
        Statement::CreateTable(own) => Vec::from_iter(own.query.map(|own| *own)),
        _ => Vec::new(),
    };
    queries.iter_mut().for_each(|query| query.with = query.with.take().or(with.clone()));
    Ok(queries)
}

/// A value as it is stored in the column at a position.
fn stored(target: &Target, at: usize, value: Expr) -> Result<SelectItem> {
    let own = Attribute::of(&target.table.collection, at, &target.table.columns[at]).pg_type;
    Ok(SelectItem::UnnamedExpr(syntax::cast(value, syntax::data_type(&own.spelt(-1))?)))
}

fn of_insert(target: &Target, insert: Insert) -> Result<Vec<Query>> {
    let (positions, mut queries) = (target.positions(&insert.columns)?, Vec::new());
    match insert.source {
        Some(ref query) if let SetExpr::Values(values) = &*query.body => {
            let cells = values
                .rows
                .iter()
                .flat_map(|row| positions.iter().zip(&row.content))
                .filter(|(_, own)| !is_default(own));
            let items = cells.map(|(at, own)| stored(target, *at, own.clone())).collect::<Result<_>>()?;
            queries.push(syntax::select(items, Vec::new(), None)?);
        }
        query => queries.extend(query.map(|own| *own)),
    }
    if let Some(OnInsert::OnConflict(OnConflict { action: OnConflictAction::DoUpdate(update), .. })) = insert.on {
        let excluded = syntax::table(&target.table.collection.name, Ident::new("excluded"))?;
        queries.push(of_change(target, update.assignments, vec![excluded], update.selection)?);
    }
    Ok(queries)
}

fn of_change(
    target: &Target,
    given: Vec<Assignment>,
    mut from: Vec<TableWithJoins>,
    condition: Option<Expr>,
) -> Result<Query> {
    let values = assignments(target, given)?.into_iter().map(|(at, own)| stored(target, at, own));
    let items = values.chain([Ok(SelectItem::UnnamedExpr(syntax::null()))]).collect::<Result<_>>()?;
    from.insert(0, syntax::table(&target.table.collection.name, target.alias.clone())?);
    syntax::select(items, from, condition)
}
