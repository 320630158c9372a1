//! COPY FROM. Into a table that has never been written to it is a bulk load, which takes the table's place.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::sql::sqlparser::ast::{SetExpr, Statement};
use futures::{Stream, StreamExt, TryStreamExt};
use meander_catalog::{ClusterErrorKind, Collection, Retention};
use meander_loader::{Load, LoadError, LoadOptions};

use super::insert::{self, CompiledInsert, Conflict};
use super::spool::Spool;
use super::target::Target;
use crate::command::CopyInto;
use crate::context::Context;
use crate::error::{Result, cluster, internal, invalid};
use crate::plan::{ResultColumn, ResultColumns};
use crate::prepared::text_parameter;
use crate::syntax;
use crate::table::Table;

pub struct Copy {
    target: Target,
    insert: CompiledInsert,
    /// Those that each row has.
    pub columns: ResultColumns,
}

impl Copy {
    pub fn new(context: &Arc<Context>, CopyInto { table, columns }: &CopyInto) -> Result<Self> {
        super::check_role(context)?;
        let held = Table::named(context, table)?;
        let names = if columns.is_empty() {
            held.columns.iter().map(|own| own.name.clone()).collect()
        } else {
            columns.clone()
        };
        let list = Vec::from_iter(names.iter().map(|own| syntax::quoted(own).to_string())).join(", ");
        let Statement::Insert(mut insert) =
            syntax::statement(&format!("INSERT INTO {} ({list}) VALUES (1)", syntax::quoted(table)))?
        else {
            return Err(internal("an INSERT was not read as one"));
        };
        if let Some(SetExpr::Values(values)) = insert.source.as_mut().map(|own| &mut *own.body) {
            values.rows.iter_mut().for_each(|row| row.content = (0..names.len()).map(text_parameter).collect());
        }
        let target = Target::of_insert(context, &insert)?;
        let positions = insert.columns.iter().map(|own| target.position(own)).collect::<Result<Vec<_>>>()?;
        let columns = positions.into_iter().filter_map(|at| ResultColumn::of_table(&target.table, at)).collect();
        Ok(Self { insert: CompiledInsert::new(context, insert, names.len())?, target, columns })
    }

    /// Takes a column of text for each of its columns, and gives the number of rows.
    pub async fn run(self, texts: impl Stream<Item = Result<Vec<ArrayRef>>> + Send) -> Result<u64> {
        let Self { mut target, insert, .. } = self;
        let mut rows = std::pin::pin!(texts.map(|own| insert.row.evaluate(own?)));
        if !can_load(&target.table.collection) {
            return insert::write_all(&mut target, rows, &Conflict::Fail).await.map(|()| target.written);
        }
        let mut spool = Spool::new(&target.context());
        while let Some(batch) = rows.try_next().await? {
            target.follow_load()?;
            let batch = target.encoder.fill(batch).await?;
            spool.push(target.encoder.check(batch, 0..target.table.columns.len())?)?;
        }
        target.encoder.declare_srid().await?;
        let spool = spool.finish()?;
        if let Some(count) = load(&mut target, spool.steps()).await? {
            return Ok(count);
        }
        insert::write_all(&mut target, spool.steps(), &Conflict::Fail).await.map(|()| target.written)
    }
}

/// A load would not be in the change feed.
fn can_load(collection: &Collection) -> bool {
    collection.is_unwritten && collection.retention == Retention::default()
}

/// `None` if another client has written to the table, or changed it, and then nothing has been written.
async fn load(target: &mut Target, steps: impl Stream<Item = Result<RecordBatch>>) -> Result<Option<u64>> {
    let (host, planned) = (target.context().host.clone(), target.table.collection.clone());
    let map = host.map();
    let is_same = |own: &&Arc<Collection>| (own.altered, &own.fields) == (planned.altered, &planned.fields);
    let mut steps = std::pin::pin!(steps.peekable());
    let Some(held) = map.collection(planned.id).ok().filter(is_same).filter(|own| can_load(own)).cloned() else {
        return Ok(None);
    };
    if steps.as_mut().peek().await.is_none() {
        return Ok(Some(0));
    }
    let (mut options, name) = (LoadOptions::default(), held.name.clone());
    (options.replace, options.collection.crs) = (true, Some(held.crs.clone()));
    options.collection.partition_bytes = held.partition_bytes;
    let mut load = host.call(|router| async move { Ok(Load::begin(&router, &name, options).await?) }).await?;
    load.replace_only(&held);
    load.set_sql_schema(held.sql.clone());
    load.set_fields(held.fields.clone());
    load.set_arrow_types(held.arrow_types.clone());
    while let Some(step) = steps.try_next().await? {
        let ids = target.encoder.ids(&step)?;
        tokio::task::block_in_place(|| target.encoder.load(&mut load, &ids, &step))?;
    }
    match host.call(|_| async move { Ok(load.finish_unless(std::future::pending()).await) }).await? {
        Ok(loaded) => {
            host.serials.hand_over(&host.map(), &held).await;
            Ok(Some(loaded.features))
        }
        Err(LoadError::Repeated(id)) => Err(target.encoder.duplicate(&id)),
        Err(LoadError::ClusterError(error)) if error.kind == ClusterErrorKind::PreconditionFailed => {
            host.call(|router| async move { router.cluster().refresh(Default::default(), None).await }).await?;
            Ok(None)
        }
        Err(LoadError::Stopped) => Err(invalid("the statement was cancelled")),
        Err(other) => Err(cluster(meander_router::Error::from(other))),
    }
}
