//! COPY FROM. Into a table that has never been written to it is a bulk load, which takes the table's place.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::sql::sqlparser::ast::{SetExpr, Statement};
use futures::{Stream, StreamExt, TryStreamExt};
use meander_catalog::{ClusterErrorKind, Collection, Retention};
use meander_loader::{Load, LoadError, LoadOptions};

use super::insert::{self, CompiledInsert, Conflict};
use super::spool::Spool;
use super::target::Target;
use crate::command::CopyInto;
use crate::context::Context;
use crate::error::{Result, cluster, internal};
use crate::geometry::srid;
use crate::plan::{ResultColumn, ResultColumns};
use crate::prepared::parameter;
use crate::table::Table;
use crate::{syntax, types};

pub struct Copy {
    target: Target,
    insert: CompiledInsert,
    /// Those that each row has.
    pub columns: ResultColumns,
}

impl Copy {
    pub fn new(context: &Arc<Context>, into: &CopyInto) -> Result<Self> {
        super::check_role(context)?;
        let all = Table::named(context, &into.table)?.columns.into_iter().map(|own| own.name);
        let names = if into.columns.is_empty() { all.collect() } else { into.columns.clone() };
        let list = Vec::from_iter(names.iter().map(|own| syntax::quoted(own).to_string())).join(", ");
        let text = format!("INSERT INTO {} ({list}) VALUES (1)", syntax::quoted(&into.table));
        let Statement::Insert(mut insert) = syntax::statement(&text)? else {
            return Err(internal("an INSERT was not read as one"));
        };
        let target = Target::of_insert(context, &insert)?;
        let positions = target.positions(&insert.columns)?.into_iter();
        let columns: ResultColumns = positions.filter_map(|at| ResultColumn::of_table(&target.table, at)).collect();
        let given = Vec::from_iter(columns.iter().map(|own| into.given_as(own.pg_type)));
        let cells = given.iter().enumerate().map(|(at, own)| Ok(parameter(at, syntax::data_type(&types::name(own))?)));
        if let Some(SetExpr::Values(values)) = insert.source.as_mut().map(|own| &mut *own.body)
            && let [row] = &mut values.rows[..]
        {
            row.content = cells.collect::<Result<_>>()?;
        }
        Ok(Self { insert: CompiledInsert::new(context, insert, &given)?, target, columns })
    }

    /// Gives the number of rows.
    pub async fn run(self, given: impl Stream<Item = Result<Vec<ArrayRef>>> + Send) -> Result<u64> {
        let Self { mut target, insert, .. } = self;
        let (mut rows, planned) =
            (std::pin::pin!(given.map(|own| insert.row.evaluate(own?))), target.table.collection.clone());
        if !can_load(&planned) {
            return insert::write_all(&mut target, rows, &Conflict::Fail).await.map(|()| target.written);
        }
        let (mut spool, mut load) = (Spool::new(&target.context()), None);
        while let Some(batch) = rows.try_next().await? {
            target.follow_load()?;
            let batch = target.encoder.fill(batch).await?;
            let batch = target.encoder.check(batch, 0..target.table.columns.len())?;
            if target.table.collection.id == planned.id {
                let (load, _) = match &mut load {
                    Some(load) => load,
                    none => none.insert((begin(&target).await?, target.encoder.srid)),
                };
                let ids = target.encoder.ids(&batch)?;
                tokio::task::block_in_place(|| target.encoder.load(load, &ids, &batch))?;
            }
            spool.push(batch)?;
        }
        // The first rows may have had no geometry to tell the SRID by.
        if let Some((load, _)) = load.filter(|(_, srid)| *srid == target.encoder.srid)
            && let Some(count) = publish(&target, &planned, load).await?
        {
            return Ok(count);
        }
        insert::write_all(&mut target, spool.steps()?, &Conflict::Fail).await.map(|()| target.written)
    }
}

/// A load would not be in the change feed.
fn can_load(collection: &Collection) -> bool {
    collection.is_unwritten && collection.retention == Retention::default()
}

async fn begin(target: &Target) -> Result<Load> {
    let (held, mut options) = (&target.table.collection, LoadOptions::default());
    let (srid, name) = (target.encoder.srid.filter(|own| *own != srid::of(&held.crs)), held.name.clone());
    options.collection.crs = Some(srid.map_or(Ok(held.crs.clone()), srid::to_crs)?);
    (options.replace, options.collection.partition_bytes) = (true, held.partition_bytes);
    let mut load =
        target.context().host.call(|router| async move { Ok(Load::begin(&router, &name, options).await?) }).await?;
    load.set_fields(held.fields.clone());
    Ok(load)
}

/// `None` if another client has written to the table, or changed it, and then nothing has been written.
async fn publish(target: &Target, planned: &Collection, mut load: Load) -> Result<Option<u64>> {
    let host = target.context().host.clone();
    let is_same = |own: &Arc<Collection>| {
        (own.altered, &own.fields, &own.crs, &own.sql.primary_key, own.sql.columns.len())
            == (planned.altered, &planned.fields, &planned.crs, &planned.sql.primary_key, planned.sql.columns.len())
    };
    let Some(held) = host.map().collection(planned.id).ok().cloned().filter(|own| is_same(own) && can_load(own)) else {
        return Ok(None);
    };
    load.replace_only(&held);
    load.set_sql_schema(held.sql.clone());
    load.set_arrow_types(held.arrow_types.clone());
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
        Err(other) => Err(cluster(meander_router::Error::from(other))),
    }
}
