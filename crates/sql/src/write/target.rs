//! The table that an INSERT, UPDATE or DELETE writes to, and what the statement has written to it.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    Delete, FromTable, Ident, Insert, ObjectName, SelectItem, TableFactor, TableObject, TableWithJoins, Update,
};

use super::encoder::Encoder;
use crate::context::Context;
use crate::error::{Result, invalid, unsupported};
use crate::plan::{Planner, result_columns};
use crate::statement::Answer;
use crate::syntax;
use crate::table::{Column, Table};

pub struct Target {
    pub table: Table,
    /// What the statement calls it.
    pub alias: Ident,
    pub encoder: Encoder,
    returning: Option<Vec<SelectItem>>,
    pub written: u64,
    /// The rows that were written, if RETURNING needs them.
    rows: Vec<RecordBatch>,
}

impl Target {
    pub fn of_insert(context: &Arc<Context>, insert: &Insert) -> Result<Self> {
        let TableObject::TableName(name) = &insert.table else {
            return Err(unsupported("INSERT into anything but a table"));
        };
        Self::new(context, name, insert.table_alias.as_ref().map(|own| &own.alias), &insert.returning)
    }

    pub fn of_update(context: &Arc<Context>, update: &Update) -> Result<Self> {
        Self::of_relation(context, std::slice::from_ref(&update.table), &update.returning)
    }

    pub fn of_delete(context: &Arc<Context>, delete: &Delete) -> Result<Self> {
        let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
        Self::of_relation(context, from, &delete.returning)
    }

    fn of_relation(
        context: &Arc<Context>,
        from: &[TableWithJoins],
        returning: &Option<Vec<SelectItem>>,
    ) -> Result<Self> {
        match from {
            [TableWithJoins { relation: TableFactor::Table { name, alias, args: None, .. }, joins }]
                if joins.is_empty() =>
            {
                Self::new(context, name, alias.as_ref().map(|own| &own.name), returning)
            }
            _ => Err(invalid("a statement writes to one table: name the others in FROM or USING")),
        }
    }

    fn new(
        context: &Arc<Context>,
        name: &ObjectName,
        alias: Option<&Ident>,
        returning: &Option<Vec<SelectItem>>,
    ) -> Result<Self> {
        let table = Table::named(context, &syntax::table_name(name)?)?;
        let alias = syntax::quoted(alias.map_or_else(|| table.collection.name.clone(), syntax::name));
        let (encoder, returning) = (Encoder::of(&table), returning.clone());
        let target = Self { table, alias, encoder, returning, written: 0, rows: Vec::new() };
        target.returning_columns().map(|_| target)
    }

    pub fn context(&self) -> Arc<Context> {
        self.table.context.clone()
    }

    /// Where a column is among the table's.
    pub fn position(&self, name: &ObjectName) -> Result<usize> {
        let (name, table) = (syntax::last_name(name), &self.table.collection.name);
        let is_it = |own: &Column| own.name == name;
        self.table
            .columns
            .iter()
            .position(is_it)
            .ok_or_else(|| invalid(format!("column {name:?} of table {table:?} does not exist")))
    }

    /// Where the columns are that an INSERT names, or all of them.
    pub fn positions(&self, names: &[ObjectName]) -> Result<Vec<usize>> {
        let named = names.iter().map(|own| self.position(own)).collect::<Result<Vec<_>>>()?;
        if named.iter().collect::<HashSet<_>>().len() < named.len() {
            return Err(invalid("a column is named more than once"));
        }
        Ok(if named.is_empty() { (0..self.table.columns.len()).collect() } else { named })
    }

    /// Goes on with the collection that another client's COPY has put in the place of this one.
    pub fn follow_load(&mut self) -> Result<()> {
        let (context, held) = (self.context(), &self.table.collection);
        if !held.is_unwritten || context.host.map().collection(held.id).is_ok() {
            return Ok(());
        }
        let table = Table::named(&context, &held.name)?;
        if table.schema() == self.table.schema() && table.collection.sql.primary_key == held.sql.primary_key {
            (self.encoder, self.table) = (Encoder::of(&table), table);
        }
        Ok(())
    }

    pub fn has_returning(&self) -> bool {
        self.returning.is_some()
    }

    /// Counts these rows of a batch that begins with the table's columns.
    pub fn note_written(&mut self, batch: &RecordBatch, rows: impl Iterator<Item = usize>) -> Result<()> {
        let rows = UInt32Array::from_iter_values(rows.map(|row| row as u32));
        self.written += rows.len() as u64;
        if self.has_returning() {
            let columns = batch.columns()[..self.table.columns.len()].to_vec();
            let kept = take_record_batch(&RecordBatch::try_new(self.table.schema(), columns)?, &rows)?;
            self.table.context.memory.try_grow(kept.get_array_memory_size())?;
            self.rows.push(kept);
        }
        Ok(())
    }

    /// Its RETURNING as a query of the table itself.
    pub fn returning_columns(&self) -> Result<Option<LogicalPlan>> {
        self.returning_from(Arc::new(self.table.clone()))
    }

    fn returning_from(&self, rows: Arc<dyn TableProvider>) -> Result<Option<LogicalPlan>> {
        let Some(items) = self.returning.clone() else { return Ok(None) };
        let name = self.table.context.new_name("written");
        let query = syntax::select(items, vec![syntax::table(&name, self.alias.clone())?], None)?;
        Planner::new(&self.table.context).with_table(&name, rows).logical(query).map(Some)
    }

    pub async fn finish(self, command: &'static str) -> Result<Answer> {
        let (planner, written) = (Planner::new(&self.table.context), Some(self.written));
        let rows = MemTable::try_new(self.table.schema(), vec![self.rows.clone()])?;
        let (Some(plan), Some(columns)) = (self.returning_from(Arc::new(rows))?, self.returning_columns()?) else {
            return Ok(Answer { written, ..Answer::done(command) });
        };
        let answer = Answer::of_plan(&planner, command, plan).await?;
        let described = answer.rows.as_ref().map(|rows| result_columns(&rows.schema(), Some(&columns)));
        Ok(Answer { written, described, ..answer })
    }
}
