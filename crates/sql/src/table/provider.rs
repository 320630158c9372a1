//! The table that DataFusion plans with.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraint, Constraints, DFSchema};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use meander_catalog::{ClusterError, Collection};
use meander_feature::KeyRange;
use meander_geometry::Rect;
use meander_query::{Matcher, SortKey};
use meander_router::{Batch, Query, may_match};

use super::filter::Translator;
use super::{Column, Decoder, Pushdown, ScanExec, ScanSpec, Source};
use crate::context::Context;
use crate::error::{Result, cluster, invalid};

/// A scan of partitions that hold less than this is one stream to the node that was asked.
const LARGE_SCAN_BYTES: u64 = 2 << 20;

#[derive(Clone, Debug)]
pub struct Table {
    pub context: Arc<Context>,
    pub collection: Arc<Collection>,
    pub columns: Vec<Column>,
    schema: SchemaRef,
    constraints: Constraints,
    /// Present if it stands for these features alone.
    features: Option<Batch>,
}

impl Table {
    pub fn named(context: &Arc<Context>, name: &str) -> Result<Self> {
        let map = context.host.map();
        let collection = map.collection_named(name).map_err(|_| {
            let alike = map.collections.values().find(|own| own.name != name && own.name.eq_ignore_ascii_case(name));
            let advice = alike.map(|own| format!("\n  A name with capitals goes in double quotes: \"{}\".", own.name));
            cluster(ClusterError::not_found(format!("table {name:?} does not exist{}", advice.unwrap_or_default())))
        })?;
        context.note_table(name);
        Self::of(context, collection.clone())
    }

    pub fn of(context: &Arc<Context>, collection: Arc<Collection>) -> Result<Self> {
        let columns = super::columns(&collection)?;
        let is_key = |own: &Column| own.source == Source::Id || collection.sql.primary_key.contains(&own.name);
        let key = Vec::from_iter((0..columns.len()).filter(|at| is_key(&columns[*at])));
        let constraints =
            Constraints::new_unverified(Vec::from_iter((!key.is_empty()).then_some(Constraint::PrimaryKey(key))));
        Ok(Self {
            context: context.clone(),
            schema: super::schema(&columns),
            constraints,
            collection,
            columns,
            features: None,
        })
    }

    /// For a statement that writes to it: with the hidden columns, and perhaps with only these features.
    pub fn as_target(&self, features: Option<Batch>) -> Self {
        let columns = [&self.columns[..], &super::hidden_columns()].concat();
        Self { schema: super::schema(&columns), columns, features, ..self.clone() }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|own| own.name == name)
    }

    /// The column whose value is the id, if there is one.
    pub fn key(&self) -> Option<&Column> {
        match &self.collection.sql.primary_key[..] {
            [name] => self.column(name).filter(|own| own.arrow().is_integer() || *own.arrow() == DataType::Utf8),
            _ => self.columns.first().filter(|own| own.source == Source::Id),
        }
    }

    pub fn extent(&self) -> Rect {
        self.context.host.map().table(self.collection.id.features()).map_or(Rect::EMPTY, |table| table.extent())
    }

    pub fn query(&self, pushdown: &Pushdown) -> Query {
        let query = Query::new(&self.collection.name).selection(pushdown.selection.clone());
        self.context.time().into_iter().fold(query, Query::at)
    }

    /// The store's order by an expression, if it has one.
    pub fn sort_key(&self, expr: &Expr, descending: bool) -> Option<SortKey> {
        let translator = Translator { table: self, conjuncts: &[] };
        let is_id = matches!(expr, Expr::Column(own) if self.column(&own.name)?.source == Source::Id)
            && self.column("id").is_none();
        translator
            .property(expr)
            .map(|own| &*own.name)
            .or(is_id.then_some("id"))
            .map(|name| SortKey::new(name, descending))
    }

    pub fn is_large(&self, pushdown: &Pushdown) -> Result<bool> {
        let (map, Collection { crs, fields, id, .. }) = (self.context.host.map(), &*self.collection);
        let matcher = Matcher::new(&pushdown.selection, crs, fields).map_err(invalid)?;
        let matching = map
            .table(id.features())
            .map_err(cluster)?
            .partitions()
            .iter()
            .filter(|own| may_match(&matcher, &own.reach));
        let sizes = Vec::from_iter(matching.map(|own| own.size.volume));
        Ok(self.features.is_none()
            && pushdown.ids.is_none()
            && sizes.len() > 2
            && sizes.iter().sum::<u64>() >= LARGE_SCAN_BYTES)
    }

    pub async fn count(&self, pushdown: &Pushdown) -> Result<u64> {
        let query = self.query(pushdown);
        self.context.host.call(|router| async move { Ok(router.count(&query).await?.features) }).await
    }

    /// All of a small query's rows, with the columns that these expressions need.
    pub async fn read(&self, query: Query, needed: &[&Expr]) -> Result<RecordBatch> {
        let is_needed =
            |own: &&Column| needed.iter().flat_map(|expr| expr.column_refs()).any(|used| used.name == own.name);
        let columns = Vec::from_iter(self.columns.iter().filter(is_needed).cloned());
        let mut decoder = Decoder::new(&self.collection, &columns)?;
        let query = query.projection(decoder.projection.clone());
        let read = |router: meander_router::Router| async move {
            let (mut features, mut batches) = (router.query(&query).await?, Vec::new());
            while let Some(batch) = features.next().await? {
                batches.push(batch);
            }
            Ok(batches)
        };
        let batches =
            self.context.host.call(read).await?.iter().map(|own| decoder.decode(own)).collect::<Result<Vec<_>>>()?;
        Ok(datafusion::arrow::compute::concat_batches(&super::schema(&columns), &batches)?)
    }

    async fn source(
        &self,
        columns: Vec<usize>,
        pushdown: &Pushdown,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(features) = &self.features {
            let columns = Vec::from_iter(columns.iter().map(|at| self.columns[*at].clone()));
            let rows = Decoder::new(&self.collection, &columns)?.decode(features)?;
            return Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], super::schema(&columns), None)?);
        }
        let is_large = limit.is_none() && !columns.is_empty() && self.is_large(pushdown)?;
        if is_large {
            self.context.fix_time_for(vec![self.query(pushdown)]).await?;
        }
        let rows = match &pushdown.ids {
            Some(ids) => Some(ids.len()),
            None if self.context.has_join.load(Ordering::Relaxed) => {
                Some((self.count(pushdown).await? as usize).min(limit.unwrap_or(usize::MAX)))
            }
            None => limit,
        };
        let map = self.context.host.map();
        let partitions = map.table(self.collection.id.features()).map_err(cluster)?.partitions();
        let spec = ScanSpec {
            collection: self.collection.clone(),
            columns,
            selection: pushdown.selection.clone(),
            ids: pushdown.ids.clone(),
            limit,
            time: self.context.time().map(|time| (time,)),
            keys: if is_large { partitions.iter().map(|own| own.range.clone()).collect() } else { vec![KeyRange::ALL] },
        };
        Ok(Arc::new(ScanExec::new(self.context.host.clone(), spec, rows)?))
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// What the store can test depends on the other conditions, so it takes them all, and tests the rest itself.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Exact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let pushdown = match self.features {
            Some(_) => Pushdown { residual: filters.into(), ..Pushdown::default() },
            None => Pushdown::of(self, filters),
        };
        let mut columns = projection.cloned().unwrap_or_else(|| (0..self.columns.len()).collect());
        let Some(residual) = conjunction(pushdown.residual.clone()) else {
            return self.source(columns, &pushdown, limit).await;
        };
        let shown = (0..columns.len()).collect();
        for used in residual.column_refs() {
            columns.extend(Some(self.schema.index_of(&used.name)?).filter(|at| !columns.contains(at)));
        }
        let source = self.source(columns, &pushdown, None).await?;
        let residual = state.create_physical_expr(residual, &DFSchema::try_from(source.schema())?)?;
        Ok(Arc::new(FilterExecBuilder::new(residual, source).apply_projection(Some(shown))?.build()?))
    }
}
