//! UPDATE and DELETE. A SELECT finds the rows and their new values. Each is then written only if its feature is still as
//! the SELECT saw it. For one that has changed, the SELECT runs again on the feature as it is now, as PostgreSQL's does
//! under READ COMMITTED. So no write is lost, and no row is changed that no longer matches.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::{concat_batches, filter_record_batch};
use datafusion::catalog::MemTable;
use datafusion::logical_expr::{self, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    Assignment, AssignmentTarget, Delete, Expr, Ident, SelectItem, TableWithJoins, Update, UpdateTableFromKind, With,
};
use futures::{Stream, TryStreamExt};
use meander_catalog::ClusterError;
use meander_feature::{Id, Records};
use meander_router::{Batch, Router, Writes};

use super::encoder::text_ids;
use super::spool::Spool;
use super::target::Target;
use crate::error::{Result, cluster, internal, invalid, unsupported};
use crate::plan::Planner;
use crate::statement::Answer;
use crate::syntax;
use crate::table::{Column, HIDDEN_DIGEST, HIDDEN_ID, digest};
use crate::types::value;

pub struct Modification {
    pub with: Option<With>,
    /// Each column's position and new value. Absent for a DELETE.
    pub assignments: Option<Vec<(usize, Expr)>>,
    /// The tables besides the target.
    pub from: Vec<TableWithJoins>,
    pub condition: Option<Expr>,
    /// One of those that is not a collection, and its name.
    pub table: Option<(String, Arc<MemTable>)>,
}

pub async fn update(mut target: Target, with: Option<With>, update: Update) -> Result<Answer> {
    if update.limit.is_some() || !update.order_by.is_empty() {
        return Err(unsupported("ORDER BY or LIMIT in an UPDATE"));
    }
    let from = update
        .from
        .map_or(Vec::new(), |(UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from))| from);
    let assignments = Some(assignments(&target, update.assignments)?);
    Modification { with, assignments, from, condition: update.selection, table: None }.run(&mut target).await?;
    target.finish("UPDATE").await
}

pub async fn delete(mut target: Target, with: Option<With>, delete: Delete) -> Result<Answer> {
    if delete.limit.is_some() || !delete.order_by.is_empty() || !delete.tables.is_empty() {
        return Err(unsupported("ORDER BY, LIMIT or a list of tables in a DELETE"));
    }
    if delete.selection.is_none() && delete.using.is_none() && !target.has_returning() {
        return Ok(Answer { written: Some(super::delete_all(&target.table).await?), ..Answer::done("DELETE") });
    }
    Modification {
        with,
        assignments: None,
        from: delete.using.unwrap_or_default(),
        condition: delete.selection,
        table: None,
    }
    .run(&mut target)
    .await?;
    target.finish("DELETE").await
}

pub fn assignments(target: &Target, given: Vec<Assignment>) -> Result<Vec<(usize, Expr)>> {
    let mut all: Vec<(usize, Expr)> = Vec::new();
    for Assignment { target: names, value } in given {
        let pairs = match (names, value) {
            (AssignmentTarget::ColumnName(name), value) => vec![(name, value)],
            (AssignmentTarget::Tuple(names), Expr::Tuple(values)) if names.len() == values.len() => {
                names.into_iter().zip(values).collect()
            }
            _ => return Err(invalid("SET (…) = takes a list with one value for each column")),
        };
        for (name, value) in pairs {
            let at = target.position(&name)?;
            if all.iter().any(|(own, _)| *own == at) {
                return Err(invalid(format!("column {name} is set more than once")));
            }
            all.push((at, if is_default(&value) { default_of(&target.table.columns[at])? } else { value }));
        }
    }
    Ok(all)
}

/// Some clients send a serial column's default as the catalog spells it.
pub fn is_default(value: &Expr) -> bool {
    match value {
        Expr::Identifier(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"),
        Expr::Function(call) => syntax::last_name(&call.name) == "nextval",
        _ => false,
    }
}

pub fn default_of(column: &Column) -> Result<Expr> {
    column.declared.as_ref().and_then(|own| own.default.as_deref()).map_or(Ok(syntax::null()), syntax::expression)
}

pub fn qualified(table: &Ident, column: &str) -> Expr {
    Expr::CompoundIdentifier(vec![table.clone(), syntax::quoted(column)])
}

impl Modification {
    pub async fn run(&self, target: &mut Target) -> Result<()> {
        let context = target.context();
        let mut steps = Spool::all(&context, self.select(target, None).await?).await?;
        while let Some(step) = steps.try_next().await? {
            let features = fetch(target, text_ids(step.column(target.table.columns.len()))).await?;
            let changed = self.write(target, &step, &features).await?;
            self.apply_to(target, changed).await?;
        }
        Ok(())
    }

    /// Applies it to these features as they are now, and gives the ids that name none.
    pub async fn apply_to(&self, target: &mut Target, mut ids: Vec<Id<'static>>) -> Result<HashSet<Id<'static>>> {
        let mut absent = HashSet::new();
        while !ids.is_empty() {
            let features = fetch(target, ids.clone()).await?;
            absent.extend(ids.drain(..));
            for feature in features.iter() {
                absent.remove(&feature.map_err(cluster)?.id().into_owned());
            }
            let rows: Vec<_> = self.select(target, Some(features.clone())).await?.try_collect().await?;
            if let Some(first) = rows.first() {
                ids = self.write(target, &concat_batches(&first.schema(), &rows)?, &features).await?;
            }
        }
        Ok(absent)
    }

    /// Its rows have the table's columns as they will be, the id, and the digest of the feature as it was.
    pub fn plan(&self, target: &Target, features: Option<Batch>) -> Result<(Planner, LogicalPlan)> {
        let (context, name) = (target.context(), target.context().new_name("target"));
        let value = |(at, column): (usize, &Column)| match self.assignments.iter().flatten().find(|(own, _)| *own == at)
        {
            Some((_, value)) => value.clone(),
            None => qualified(&target.alias, &column.name),
        };
        let values = target
            .table
            .columns
            .iter()
            .enumerate()
            .map(value)
            .chain([HIDDEN_ID, HIDDEN_DIGEST].map(|own| qualified(&target.alias, own)));
        let items =
            values.map(|expr| SelectItem::ExprWithAlias { expr, alias: syntax::quoted(context.new_name("value")) });
        let from = [&[syntax::table(&name, target.alias.clone())?], &self.from[..]].concat();
        let mut query = syntax::select(items.collect(), from, self.condition.clone())?;
        query.with = self.with.clone();
        let planner = Planner::new(&context).with_table(&name, Arc::new(target.table.as_target(features)));
        let planner = self.table.iter().fold(planner, |planner, (name, table)| planner.with_table(name, table.clone()));
        let input = planner.analyse(planner.logical(query)?)?;
        let values = input.schema().columns().into_iter().map(logical_expr::Expr::Column).collect();
        let plan = planner.analyse(target.encoder.typed(input, values)?)?;
        Ok((planner, plan))
    }

    /// The rows of [`Modification::plan`], checked, and with one for each feature though a join may give several.
    async fn select<'a>(
        &'a self,
        target: &'a mut Target,
        features: Option<Batch>,
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + 'a> {
        let ((planner, plan), mut seen) = (self.plan(target, features)?, HashSet::new());
        let mut check = move |mut batch: RecordBatch| {
            let ids = text_ids(batch.column(target.table.columns.len()));
            let assigned = || self.assignments.iter().flatten().map(|(at, _)| *at);
            batch = target.encoder.check(batch, assigned())?;
            if assigned().any(|at| target.encoder.key.contains(&at)) && target.encoder.ids(&batch)? != ids {
                return Err(invalid(
                    "a row's key cannot be changed: insert the row with its new key, and delete the old one",
                ));
            }
            if self.from.is_empty() {
                return Ok(batch);
            }
            target.table.context.memory.try_grow(ids.len() * 2 * size_of::<Id<'_>>())?;
            Ok(filter_record_batch(&batch, &BooleanArray::from_iter(ids.into_iter().map(|id| Some(seen.insert(id)))))?)
        };
        Ok(planner.execute(plan).await?.and_then(move |batch| std::future::ready(check(batch))))
    }

    /// Writes the rows whose features are still as they were, and gives the ids of those that have changed.
    async fn write(&self, target: &mut Target, rows: &RecordBatch, features: &Batch) -> Result<Vec<Id<'static>>> {
        target.encoder.declare_srid().await?;
        let mut now = HashMap::new();
        for ((feature, record), version) in
            features.iter().zip(Records(features.records().map_err(cluster)?)).zip(features.versions())
        {
            let feature = feature.map_err(cluster)?;
            now.insert(feature.id().into_owned(), (feature, digest(record.map_err(internal)?.bytes()), version));
        }
        let (ids, digests) =
            (text_ids(rows.column(target.table.columns.len())), rows.column(target.table.columns.len() + 1));
        let assigned = self.assignments.as_ref().map(|all| Vec::from_iter(all.iter().map(|(at, _)| *at)));
        let (mut writes, mut versions, mut changed) = (Writes::default(), HashMap::new(), Vec::new());
        for (row, (id, (feature, digest, version))) in
            ids.iter().enumerate().filter_map(|(row, id)| Some((row, now.get_key_value(id)?)))
        {
            match &assigned {
                _ if value::bytes(digests, row) != digest => {
                    changed.push(id.clone());
                    continue;
                }
                Some(assigned) => {
                    target.encoder.put(&mut writes, id.borrowed(), rows, row, Some((feature, assigned)))?
                }
                None => writes.delete(id.borrowed()),
            }
            versions.insert(id.clone(), (*version).clone());
        }
        let (held, mut written) = (target.table.collection.clone(), HashSet::<_>::from_iter(versions.keys().cloned()));
        let send = |router: Router| async move { Ok(router.write_unchanged(&held, &writes, Some(&versions)).await?) };
        changed.extend(target.context().host.call(send).await?.into_iter().inspect(|id| _ = written.remove(id)));
        target.note_written(rows, (0..ids.len()).filter(|row| written.contains(&ids[*row])))?;
        Ok(changed)
    }
}

pub async fn fetch(target: &Target, ids: Vec<Id<'static>>) -> Result<Batch> {
    let held = target.table.collection.clone();
    let get = |router: Router| async move {
        let features = router.get_with_versions(&held.name, &ids).await?;
        let is_same = (features.collection().id, features.collection().altered) == (held.id, held.altered);
        if is_same {
            Ok(features)
        } else {
            Err(ClusterError::conflict(format!("{:?} was altered while it was being written to", held.name)))
        }
    };
    target.context().host.call(get).await
}
