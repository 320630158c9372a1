//! INSERT, with ON CONFLICT.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch, StringArray};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::logical_expr::{self, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ConflictTarget, DoUpdate, Expr, Ident, Insert, OnConflict, OnConflictAction, OnInsert, SelectItem,
    SetExpr, Statement, With,
};
use futures::{Stream, TryStreamExt, stream};
use meander_feature::Id;
use meander_router::{Router, Writes};

use super::modify::{Modification, assignments, default_of, fetch, is_default, qualified};
use super::spool::Spool;
use super::target::Target;
use crate::context::Context;
use crate::error::{Result, cluster, internal, invalid, unsupported};
use crate::plan::Planner;
use crate::prepared::{CompiledRow, parameter_batch, parameter_count};
use crate::statement::Answer;
use crate::table::HIDDEN_ID;
use crate::{syntax, types};

#[derive(Clone)]
pub enum Conflict {
    Fail,
    Skip,
    /// Every column takes the new row's value, so there is no need to read the old one.
    Replace,
    /// The columns at these positions take it.
    Merge(Vec<usize>),
    Update(Box<DoUpdate>),
}

/// An INSERT of one row of VALUES, which can be run without being planned.
pub struct CompiledInsert {
    insert: Insert,
    pub row: CompiledRow,
    conflict: Conflict,
}

impl CompiledInsert {
    pub fn new(context: &Arc<Context>, insert: Insert, parameters: &[DataType]) -> Result<Self> {
        let (target, planner) = (Target::of_insert(context, &insert)?, Planner::new(context));
        let plan = planner.analyse(source(&target, &planner, None, insert.clone())?)?;
        let (row, conflict) =
            (CompiledRow::of_plan(&planner, &plan, parameters)?, conflict(&target, insert.on.clone())?);
        Ok(Self { insert, row, conflict })
    }

    /// Only its row can take parameters.
    pub fn can_repeat(&self) -> bool {
        let rest = Insert { source: None, ..self.insert.clone() };
        !self.row.is_for_one_statement && parameter_count(&Statement::Insert(rest)).is_ok_and(|count| count == 0)
    }

    pub async fn run(&self, context: &Arc<Context>, values: &[Option<String>]) -> Result<Answer> {
        super::check_role(context)?;
        let (mut target, row) = (Target::of_insert(context, &self.insert)?, self.row.evaluate(parameter_batch(values)));
        write_all(&mut target, stream::iter([row]), &self.conflict).await?;
        target.finish("INSERT").await
    }
}

pub async fn run(mut target: Target, with: Option<With>, insert: Insert) -> Result<Answer> {
    let (context, conflict) = (target.context(), conflict(&target, insert.on.clone())?);
    let planner = Planner::new(&context);
    let rows = planner.execute(planner.analyse(source(&target, &planner, with, insert)?)?).await?;
    write_all(&mut target, rows, &conflict).await?;
    target.finish("INSERT").await
}

/// The rows have all of the table's columns.
pub async fn write_all(
    target: &mut Target,
    mut rows: impl Stream<Item = Result<RecordBatch>> + Unpin,
    conflict: &Conflict,
) -> Result<()> {
    let (mut spool, mut seen) = (Spool::new(&target.context()), HashSet::new());
    while let Some(batch) = rows.try_next().await? {
        target.follow_load()?;
        spool.push(checked(target, batch, &mut seen, conflict).await?)?;
    }
    let mut steps = spool.steps()?;
    target.follow_load()?;
    target.encoder.declare_srid().await?;
    while let Some(step) = steps.try_next().await? {
        write(target, step, conflict).await?;
    }
    Ok(())
}

fn conflict(target: &Target, on: Option<OnInsert>) -> Result<Conflict> {
    let OnConflict { conflict_target, action } = match on {
        None => return Ok(Conflict::Fail),
        Some(OnInsert::OnConflict(own)) => own,
        Some(_) => return Err(unsupported("ON DUPLICATE KEY, unlike ON CONFLICT,")),
    };
    let (columns, key) = (&target.table.columns, &target.encoder.key);
    let key_names = HashSet::<_>::from_iter(key.iter().map(|at| columns[*at].name.clone()));
    let is_key = match &conflict_target {
        Some(ConflictTarget::Columns(names)) => key_names == names.iter().map(syntax::name).collect(),
        Some(ConflictTarget::OnConstraint(_)) => !key.is_empty(),
        None => action == OnConflictAction::DoNothing,
    };
    if !is_key {
        return Err(invalid("ON CONFLICT must name the columns of the table's primary key"));
    }
    let OnConflictAction::DoUpdate(update) = action else { return Ok(Conflict::Skip) };
    let assigned = assignments(target, update.assignments.clone())?;
    let is_new_value = |at: usize| {
        let is_named = |parts: &[Ident]| parts.iter().map(syntax::name).eq(["excluded", &columns[at].name]);
        assigned
            .iter()
            .any(|(own, value)| *own == at && matches!(value, Expr::CompoundIdentifier(parts) if is_named(parts)))
    };
    let is_whole = |at| is_new_value(at) || (key.contains(&at) && assigned.iter().all(|(own, _)| *own != at));
    if update.selection.is_none() && (0..columns.len()).all(is_whole) {
        return Ok(Conflict::Replace);
    }
    let positions = Vec::from_iter(assigned.iter().map(|(at, _)| *at));
    if update.selection.is_none() && !target.has_returning() && positions.iter().all(|at| is_new_value(*at)) {
        return Ok(Conflict::Merge(positions));
    }
    // Its mistakes are found before anything is written.
    on_conflict(target, &update, &RecordBatch::new_empty(target.table.schema()), &[])?.plan(target, None)?;
    Ok(Conflict::Update(update.into()))
}

/// The new rows, with all of the table's columns.
fn source(target: &Target, planner: &Planner, with: Option<With>, insert: Insert) -> Result<LogicalPlan> {
    let columns = &target.table.columns;
    let (positions, named) = (target.positions(&insert.columns)?, insert.columns.len());
    let input = match insert.source {
        None => LogicalPlanBuilder::empty(true).build()?,
        Some(mut query) => {
            query.with = query.with.or(with);
            if let SetExpr::Values(values) = &mut *query.body {
                // The cells of one column may differ in type, such as text and a geometry.
                for (at, column) in positions.iter().map(|at| &columns[*at]).enumerate() {
                    let (own_type, default) = (syntax::data_type(&types::name(column.arrow()))?, default_of(column)?);
                    let is_single = values.rows.len() == 1;
                    for cell in values.rows.iter_mut().filter_map(|row| row.content.get_mut(at)) {
                        let value =
                            if is_default(cell) { default.clone() } else { std::mem::replace(cell, syntax::null()) };
                        *cell = if is_single { value } else { syntax::cast(value, own_type.clone()) };
                    }
                }
                if let [row] = &values.rows[..] {
                    let items = row.content.iter().cloned().map(SelectItem::UnnamedExpr).collect();
                    query.body = syntax::select(items, Vec::new(), None)?.body;
                }
            }
            planner.analyse(planner.logical(*query)?)?
        }
    };
    let given = input.schema().columns();
    if given.len() > positions.len() || given.len() < named {
        return Err(invalid(format!("INSERT has {} values for {} columns", given.len(), positions.len())));
    }
    let value = |(at, column)| match positions.iter().zip(&given).find(|(own, _)| **own == at) {
        Some((_, given)) => Ok(logical_expr::Expr::Column(given.clone())),
        None => planner.expression(default_of(column)?),
    };
    let values = columns.iter().enumerate().map(value).collect::<Result<_>>()?;
    target.encoder.typed(input, values)
}

/// The rows as they will be written, unless one of them cannot be.
async fn checked(
    target: &mut Target,
    batch: RecordBatch,
    seen: &mut HashSet<Id<'static>>,
    conflict: &Conflict,
) -> Result<RecordBatch> {
    let (context, encoder) = (target.context(), &mut target.encoder);
    let has_keys = encoder.key.iter().any(|at| batch.column(*at).null_count() < batch.num_rows());
    let batch = encoder.fill(batch).await?;
    let batch = encoder.check(batch, 0..target.table.columns.len())?;
    if !has_keys {
        return Ok(batch);
    }
    let (ids, is_alone) = (encoder.ids(&batch)?, seen.is_empty() && batch.num_rows() == 1);
    context.memory.try_grow(ids.len() * 2 * size_of::<Id<'_>>())?;
    let is_first = BooleanArray::from_iter(ids.iter().map(|id| Some(seen.insert(id.clone()))));
    match (conflict, ids.iter().zip(is_first.values()).find(|(_, is_first)| !is_first)) {
        (Conflict::Skip, _) => return Ok(filter_record_batch(&batch, &is_first)?),
        (Conflict::Fail, Some((id, _))) => return Err(encoder.duplicate(id)),
        (_, Some((id, _))) => {
            return Err(invalid(format!("ON CONFLICT DO UPDATE is given the key {id} more than once")));
        }
        (Conflict::Fail, None) if !is_alone => {
            let name = target.table.collection.name.clone();
            let held = context.host.call(|router| async move { Ok(router.get(&name, &ids).await?) }).await?;
            if let Some(feature) = held.iter().next() {
                return Err(encoder.duplicate(&feature.map_err(cluster)?.id()));
            }
        }
        _ => {}
    }
    Ok(batch)
}

async fn write(target: &mut Target, mut batch: RecordBatch, conflict: &Conflict) -> Result<()> {
    while batch.num_rows() > 0 {
        let (ids, mut writes) = (target.encoder.ids(&batch)?, Writes::default());
        ids.iter()
            .enumerate()
            .try_for_each(|(row, id)| target.encoder.put(&mut writes, id.borrowed(), &batch, row, None))?;
        let (held, replaces) = (target.table.collection.clone(), matches!(conflict, Conflict::Replace));
        let send = |router: Router| async move {
            Ok(if replaces {
                router.write_into(&held, &writes).await.map(|_| Vec::new())
            } else {
                router.write_unchanged(&held, &writes, None).await
            }?)
        };
        let taken = target.context().host.call(send).await?;
        let is_taken = HashSet::<_>::from_iter(&taken);
        target.note_written(&batch, (0..ids.len()).filter(|row| !is_taken.contains(&ids[*row])))?;
        let deleted = match (conflict, taken.first()) {
            (Conflict::Fail, Some(id)) => return Err(target.encoder.duplicate(id)),
            (Conflict::Merge(positions), Some(_)) => {
                let rows = ids.iter().cloned().zip(0..).filter(|(id, _)| is_taken.contains(id)).collect();
                merge(target, &batch, rows, positions).await?
            }
            (Conflict::Update(update), Some(_)) => {
                on_conflict(target, update, &batch, &ids)?.apply_to(target, taken.clone()).await?
            }
            _ => break,
        };
        // The rows that they conflicted with have been deleted since.
        batch = filter_record_batch(&batch, &ids.iter().map(|id| Some(deleted.contains(id))).collect())?;
    }
    Ok(())
}

/// Gives features some columns of their rows in a batch, and gives the ids that name none.
async fn merge(
    target: &mut Target,
    batch: &RecordBatch,
    mut rows: HashMap<Id<'static>, usize>,
    positions: &[usize],
) -> Result<HashSet<Id<'static>>> {
    let mut ids = Vec::from_iter(rows.keys().cloned());
    while !ids.is_empty() {
        let (features, mut writes, mut versions) = (fetch(target, ids).await?, Writes::default(), HashMap::new());
        for (feature, version) in features.iter().zip(features.versions()) {
            let feature = feature.map_err(cluster)?;
            let (id, row) =
                rows.get_key_value(&feature.id().into_owned()).ok_or_else(|| internal("a get gave another id"))?;
            target.encoder.put(&mut writes, id.borrowed(), batch, *row, Some((&feature, positions)))?;
            versions.insert(id.clone(), version.clone());
        }
        let (held, sent) = (target.table.collection.clone(), HashSet::<_>::from_iter(versions.keys().cloned()));
        let send = |router: Router| async move { Ok(router.write_unchanged(&held, &writes, Some(&versions)).await?) };
        ids = target.context().host.call(send).await?;
        let changed = HashSet::from_iter(ids.iter().cloned());
        target.note_written(batch, sent.difference(&changed).filter_map(|id| rows.remove(id)))?;
    }
    Ok(rows.into_keys().collect())
}

/// An UPDATE from the table `excluded`, which has the new rows.
fn on_conflict(target: &Target, update: &DoUpdate, batch: &RecordBatch, ids: &[Id<'_>]) -> Result<Modification> {
    let schema = Arc::new(Schema::new(
        [target.table.schema().fields(), &[Field::new(HIDDEN_ID, DataType::Utf8, true).into()][..]].concat(),
    ));
    let ids = Arc::new(StringArray::from_iter_values(ids.iter().map(Id::to_string)));
    let rows = RecordBatch::try_new(schema.clone(), [batch.columns(), &[ids]].concat())?;
    let (name, excluded) = (target.context().new_name("excluded"), Ident::new("excluded"));
    let both = |left: Expr, op, right: Expr| Expr::BinaryOp {
        left: left.into(),
        op,
        right: Expr::Nested(right.into()).into(),
    };
    let same_id = both(qualified(&target.alias, HIDDEN_ID), BinaryOperator::Eq, qualified(&excluded, HIDDEN_ID));
    Ok(Modification {
        with: None,
        assignments: Some(assignments(target, update.assignments.clone())?),
        from: vec![syntax::table(&name, excluded)?],
        condition: Some(update.selection.iter().fold(same_id, |all, own| both(all, BinaryOperator::And, own.clone()))),
        table: Some((name, Arc::new(MemTable::try_new(schema, vec![vec![rows]])?))),
    })
}
