//! Statements that are parsed once and run many times, with their parameters as PostgreSQL's text.

mod compiled;
mod parameters;
mod scan;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::Statement;
use meander_catalog::{Map, Version};
use parking_lot::Mutex;

pub use self::compiled::{CompiledRow, parameter_batch};
pub use self::parameters::{count as parameter_count, parameter};
pub use self::scan::{BoundScan, CompiledScan};
use crate::context::Context;
use crate::error::Result;
use crate::plan::ResultColumns;
use crate::types::postgres::PgType;
use crate::write::CompiledInsert;
use crate::{statement, syntax, write};

/// `None` for one whose type neither the caller nor the statement tells. It is read as quoted text is.
pub type ParameterTypes = Arc<[Option<PgType>]>;

pub struct Prepared {
    statement: Statement,
    given: ParameterTypes,
    is_write: bool,
    has_run: AtomicBool,
    analysis: Mutex<Arc<Analysis>>,
}

/// What has been worked out, each part when it was first needed. It holds until any table's definition changes.
#[derive(Default)]
pub(crate) struct Analysis {
    definitions: (usize, Version),
    pub parameters: OnceLock<ParameterTypes>,
    pub columns: OnceLock<ResultColumns>,
    /// `None` for a statement that has to be planned with its values.
    pub compiled: OnceLock<Option<Compiled>>,
}

pub(crate) enum Compiled {
    Scan(Arc<CompiledScan>),
    Insert(Box<CompiledInsert>),
}

impl Prepared {
    pub(crate) fn new(statement: Statement, types: &[Option<PgType>]) -> Result<Self> {
        let count = parameters::count(&statement)?.max(types.len());
        Ok(Self {
            given: (0..count).map(|at| types.get(at).copied().flatten()).collect(),
            is_write: write::is_write(&statement::normalised(statement.clone())?.1),
            statement,
            has_run: AtomicBool::new(false),
            analysis: Mutex::default(),
        })
    }

    pub fn is_write(&self) -> bool {
        self.is_write
    }

    pub fn parameter_count(&self) -> usize {
        self.given.len()
    }

    pub(crate) fn analysis(&self, map: &Map) -> Arc<Analysis> {
        let definitions =
            (map.collections.len(), map.collections.values().map(|own| own.stamp).max().unwrap_or_default());
        let mut analysis = self.analysis.lock();
        if analysis.definitions != definitions {
            *analysis = Analysis { definitions, ..Analysis::default() }.into();
        }
        if self.given.iter().all(Option::is_some) {
            analysis.parameters.get_or_init(|| self.given.clone());
        }
        analysis.clone()
    }

    pub(crate) fn parameters(&self, context: &Arc<Context>, analysis: &Analysis) -> ParameterTypes {
        analysis.parameters.get_or_init(|| parameters::infer(context, &self.statement, &self.given).into()).clone()
    }

    /// Those of its result: none if it gives no rows.
    pub(crate) fn columns(&self, context: &Arc<Context>, analysis: &Analysis) -> Result<ResultColumns> {
        let types = self.parameters(context, analysis);
        let columns =
            statement::result_columns(context, parameters::typed(&self.statement, &types)?).or_else(|error| {
                // Some arguments must be constants, such as those of generate_series.
                let sample = |own: &Option<PgType>| own.is_none_or(|own| own.category() == 'N').then(|| "1".into());
                let bound = parameters::bound(&self.statement, &types, &Vec::from_iter(types.iter().map(sample)))?;
                statement::result_columns(context, bound).or(Err(error))
            })?;
        Ok(analysis.columns.get_or_init(|| columns).clone())
    }

    /// Whether it is worth compiling, which a statement with no parameters is from its second run on.
    pub(crate) fn is_repeated(&self) -> bool {
        self.has_run.swap(true, Ordering::Relaxed) || !self.given.is_empty()
    }

    /// Any mistake in the statement is left for its planning to report.
    pub(crate) fn compile(&self, context: &Arc<Context>, analysis: &Analysis) -> Option<Compiled> {
        let types = self.parameters(context, analysis);
        if types.iter().flatten().any(|own| own.is_array) || !syntax::is_simple(&self.statement) {
            return None;
        }
        let texts = vec![DataType::Utf8; types.len()];
        match statement::normalised(parameters::typed(&self.statement, &types).ok()?).ok()? {
            (_, statement) if write::is_procedure_call(&statement) => None,
            (None, Statement::Query(query)) => {
                CompiledScan::new(context, *query, &texts).map(|own| Compiled::Scan(own.into()))
            }
            (None, Statement::Insert(insert)) => {
                let compiled = CompiledInsert::new(context, insert, &texts).ok()?;
                compiled.can_repeat().then(|| Compiled::Insert(compiled.into()))
            }
            _ => None,
        }
    }

    pub(crate) fn bound(
        &self,
        context: &Arc<Context>,
        analysis: &Analysis,
        values: &[Option<String>],
    ) -> Result<Statement> {
        parameters::bound(&self.statement, &self.parameters(context, analysis), values)
    }
}
