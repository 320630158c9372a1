//! PostGIS's functions, and those of PostgreSQL that DataFusion lacks or answers otherwise.
//!
//! Each is a line in a table: its signature, and what it does with one row. A name that starts with `_` is for plans alone.

mod accessors;
mod casts;
mod constructors;
mod editors;
mod formats;
mod general;
mod geography;
mod json;
mod measures;
mod operators;
mod output;
mod processing;
mod row;
mod signature;
mod system;
mod tiles;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, ScalarValue};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

pub use self::operators::{checked_arithmetic, hash, scale_interval};
use self::output::{Datum, Output};
use self::row::Row;
use self::signature::Overload;
use crate::cancellation::Cancellation;
use crate::error::{Result, internal};
use crate::system::System;
use crate::types;

type Body = fn(&Row<'_>) -> Result<Datum>;
type Table = &'static [(&'static str, Body)];

const TABLES: [Table; 11] = [
    accessors::TABLE,
    casts::TABLE,
    constructors::TABLE,
    editors::TABLE,
    formats::TABLE,
    general::TABLE,
    geography::TABLE,
    json::TABLE,
    measures::TABLE,
    processing::TABLE,
    tiles::TABLE,
];

static FUNCTIONS: LazyLock<BTreeMap<String, Arc<ScalarUDF>>> = LazyLock::new(|| {
    let function = |(name, overloads): (String, _)| (name.clone(), Function::udf(name, overloads, None));
    by_name(&TABLES).into_iter().map(function).collect()
});
static SYSTEM_FUNCTIONS: LazyLock<BTreeMap<String, Vec<Overload>>> = LazyLock::new(|| by_name(&[system::TABLE]));

fn by_name(tables: &[Table]) -> BTreeMap<String, Vec<Overload>> {
    let mut overloads: BTreeMap<String, Vec<Overload>> = BTreeMap::new();
    for overload in tables.iter().copied().flatten().filter_map(|(text, body)| Overload::parse(text, *body)) {
        overload.names().for_each(|name| overloads.entry(name.to_lowercase()).or_default().push(overload.clone()));
    }
    overloads
}

/// One that reads the catalog is made for each statement.
pub fn of_system(name: &str, system: impl FnOnce() -> Option<Arc<System>>) -> Option<Arc<ScalarUDF>> {
    SYSTEM_FUNCTIONS.get(name).map(|overloads| Function::udf(name.into(), overloads.clone(), system()))
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.keys().chain(SYSTEM_FUNCTIONS.keys()).map(String::as_str).filter(|name| !name.starts_with('_'))
}

pub fn all() -> impl Iterator<Item = Arc<ScalarUDF>> {
    FUNCTIONS.values().cloned().chain(operators::all())
}

/// The arguments must have the types that it takes.
pub fn call(name: &str, arguments: Vec<Expr>) -> Result<Expr> {
    Ok(FUNCTIONS.get(name).ok_or_else(|| internal(format!("{name} is not a function")))?.call(arguments))
}

#[derive(Debug)]
struct Function {
    name: String,
    overloads: Vec<Overload>,
    signature: Signature,
    system: Option<Arc<System>>,
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl Function {
    fn udf(name: String, overloads: Vec<Overload>, system: Option<Arc<System>>) -> Arc<ScalarUDF> {
        let signature =
            Signature::user_defined(if system.is_some() { Volatility::Stable } else { Volatility::Immutable });
        Arc::new(Self { name, overloads, signature, system }.into())
    }

    /// The overload that needs the least conversion, and the types that it takes.
    fn resolve(&self, given: &[DataType]) -> Result<(&Overload, Vec<DataType>)> {
        let fitting = self.overloads.iter().filter_map(|overload| Some((overload, overload.fit(given)?)));
        fitting.min_by_key(|(_, (cost, _))| *cost).map(|(overload, (_, types))| (overload, types)).ok_or_else(|| {
            let given = Vec::from_iter(given.iter().map(types::name)).join(", ");
            let known = Vec::from_iter(self.overloads.iter().map(Overload::parameter_list)).join(" or ");
            DataFusionError::Plan(format!("there is no function {}({given}): it takes {known}.", self.name))
        })
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        self.resolve(given).map(|(_, types)| types)
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        self.resolve(given).map(|(overload, types)| overload.return_type(&types))
    }

    /// A cast of geometry to its own type is dropped, so that the column is in plain view of the store's index.
    fn simplify(&self, mut arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let is_cast = matches!(&*self.name, "geometry" | "geography") && arguments.len() == 1;
        Ok(match is_cast && types::name(&context.get_data_type(&arguments[0])?) == self.name {
            true => ExprSimplifyResult::Simplified(arguments.remove(0)),
            false => ExprSimplifyResult::Original(arguments),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (overload, _) = self.resolve(&Vec::from_iter(call.args.iter().map(ColumnarValue::data_type)))?;
        let is_constant = call.args.iter().all(|own| matches!(own, ColumnarValue::Scalar(_)));
        let (rows, cancellation) =
            (if is_constant { 1 } else { call.number_rows }, Cancellation::of(&call.config_options));
        let arguments = row::arguments(&call.args)?;
        let (mut row, mut output) =
            (Row::new(&arguments, self.system.as_deref()), Output::new(call.return_field.data_type(), rows));
        for at in 0..rows {
            cancellation.check()?;
            row.at = at;
            output.push(if overload.is_strict && row.has_null() { Datum::Null } else { (overload.body)(&row)? })?;
        }
        let array = output.finish(call.return_field.data_type())?;
        Ok(if is_constant { ColumnarValue::Scalar(ScalarValue::try_from_array(&array, 0)?) } else { array.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_signature_can_be_read_and_every_function_is_in_the_manual() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/sql.md")).unwrap();
        for (text, body) in TABLES.into_iter().flatten() {
            for name in Overload::parse(text, *body).expect(text).names().filter(|name| !name.starts_with('_')) {
                assert!(manual.contains(&format!("`{name}`")), "docs/sql.md lacks {name}");
            }
        }
        assert!(system::TABLE.iter().all(|(text, body)| Overload::parse(text, *body).is_some()));
    }
}
