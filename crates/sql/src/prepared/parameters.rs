//! A statement's parameters: which types they have, and putting their values into its tree, where none is read as SQL.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr;
use datafusion::sql::sqlparser::ast::{self, Expr, Statement, Value, visit_expressions, visit_expressions_mut};

use crate::context::Context;
use crate::error::{Result, invalid};
use crate::plan::{Planner, find_expression, find_in};
use crate::types::postgres::PgType;
use crate::{statement, syntax, write};

/// The protocol counts them in 16 bits.
const MOST_PARAMETERS: usize = u16::MAX as usize;

/// That of `$1` is 0.
pub fn position(name: &str) -> Option<usize> {
    name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1).filter(|at| *at < MOST_PARAMETERS)
}

fn position_of(expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Value(own) if let Value::Placeholder(name) = &own.value => position(name),
        Expr::Nested(inner) => position_of(inner),
        _ => None,
    }
}

pub fn count(statement: &Statement) -> Result<usize> {
    let mut count = 0;
    let unknown = visit_expressions(statement, |expr| {
        if let Expr::Value(own) = expr
            && let Value::Placeholder(name) = &own.value
        {
            let Some(at) = position(name) else { return ControlFlow::Break(name.clone()) };
            count = count.max(at + 1);
        }
        ControlFlow::Continue(())
    });
    unknown
        .break_value()
        .map_or(Ok(count), |name| Err(invalid(format!("syntax error: a parameter is such as $1, not {name}"))))
}

fn replaced(statement: &Statement, mut by: impl FnMut(usize) -> Result<Option<Expr>>) -> Result<Statement> {
    let mut statement = statement.clone();
    let failure = visit_expressions_mut(&mut statement, |expr| {
        match position_of(expr).filter(|_| matches!(expr, Expr::Value(_))).map(&mut by) {
            Some(Err(error)) => return ControlFlow::Break(error),
            Some(Ok(Some(value))) => *expr = value,
            _ => {}
        }
        ControlFlow::Continue(())
    });
    failure.break_value().map_or(Ok(statement), Err)
}

/// Reads text as a type. A whole number is a `bigint`, like one that is written out.
fn read_as(text: Expr, pg_type: Option<PgType>) -> Result<Expr> {
    let Some(own) = pg_type else { return Ok(text) };
    let name = match own.name() {
        "int2" | "int4" | "oid" => "bigint",
        "varchar" | "bpchar" | "char" | "name" | "uuid" | "int2vector" | "oidvector" => "text",
        other => other,
    };
    Ok(syntax::cast(text, syntax::data_type(&format!("{name}{}", if own.is_array { "[]" } else { "" }))?))
}

pub fn parameter(at: usize, given_as: ast::DataType) -> Expr {
    syntax::cast(Expr::value(Value::Placeholder(format!("${}", at + 1))), given_as)
}

/// With each parameter as text that is read as its type.
pub fn typed(statement: &Statement, types: &[Option<PgType>]) -> Result<Statement> {
    replaced(statement, |at| match types.get(at).copied().flatten() {
        own @ Some(PgType { is_array: true, .. }) => read_as(syntax::null(), own).map(Some),
        own => read_as(parameter(at, ast::DataType::Text), own).map(Some),
    })
}

pub fn bound(statement: &Statement, types: &[Option<PgType>], values: &[Option<String>]) -> Result<Statement> {
    replaced(statement, |at| {
        let value =
            values.get(at).ok_or_else(|| invalid(format!("no value was given for the parameter ${}", at + 1)))?;
        let pg_type = types.get(at).copied().flatten();
        let scalar = pg_type.filter(|own| !own.is_array);
        Ok(Some(match (value, scalar.map(PgType::name)) {
            (Some(text), Some("int2" | "int4" | "int8" | "oid")) => {
                let number = text
                    .trim()
                    .parse::<i64>()
                    .map_err(|_| invalid(format!("invalid input for an integer: {text:?}")))?;
                Expr::value(Value::Number(number.to_string(), false))
            }
            (Some(text), _) if scalar.is_some_and(|own| own.category() == 'S') => {
                Expr::value(Value::SingleQuotedString(text.clone()))
            }
            (Some(text), _) => read_as(Expr::value(Value::SingleQuotedString(text.clone())), pg_type)?,
            (None, _) => read_as(syntax::null(), pg_type)?,
        }))
    })
}

/// Adds the types that follow from what the parameters are cast to, stored in, compared with or passed to.
pub fn infer(context: &Arc<Context>, statement: &Statement, given: &[Option<PgType>]) -> Vec<Option<PgType>> {
    let mut types = given.to_vec();
    let queries = statement::normalised(statement.clone()).and_then(|(with, own)| match own {
        Statement::Query(query) => Ok(vec![*query]),
        Statement::Explain { ref statement, .. } if let Statement::Query(query) = &**statement => {
            Ok(vec![(**query).clone()])
        }
        other => write::expressions_as_queries(context, with, other),
    });
    for query in queries.unwrap_or_default() {
        infer_from(context, Statement::Query(query.into()), &mut types).ok();
    }
    types
}

fn infer_from(context: &Arc<Context>, mut query: Statement, types: &mut [Option<PgType>]) -> Result<()> {
    let mut arrays = HashSet::new();
    _ = visit_expressions_mut(&mut query, |expr| {
        match expr {
            Expr::Cast { expr, data_type, .. }
                if let Some(own @ None) = position_of(expr).and_then(|at| types.get_mut(at)) =>
            {
                *own = PgType::of_declared(data_type).map(|own| own.0);
            }
            // An array has the type of what its items are compared with.
            Expr::AnyOp { left, compare_op, right, .. } | Expr::AllOp { left, compare_op, right }
                if let Some(at) = position_of(right).filter(|at| types.get(*at) == Some(&None)) =>
            {
                arrays.insert(at);
                *expr = Expr::BinaryOp { left: left.clone(), op: compare_op.clone(), right: right.clone() };
            }
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    let known = |at: usize| types.get(at).copied().flatten().map(|own| read_as(syntax::null(), Some(own))).transpose();
    let (Statement::Query(query), true) = (replaced(&query, known)?, types.contains(&None)) else { return Ok(()) };
    let planner = Planner::new(context);
    let plan = planner.logical(*query)?;
    let mut note = |expr: &logical_expr::Expr| {
        let (name, data_type) = match expr {
            logical_expr::Expr::Placeholder(own) => (&own.id, own.field.as_ref()?.data_type()),
            logical_expr::Expr::Cast(cast)
                if let logical_expr::Expr::Placeholder(own) = &*cast.expr
                    && own.field.is_none() =>
            {
                (&own.id, cast.field.data_type())
            }
            _ => return None::<()>,
        };
        let (at, mut own) = (position(name).filter(|_| *data_type != DataType::Null)?, PgType::of_arrow(data_type));
        own.is_array |= arrays.contains(&at);
        types.get_mut(at)?.get_or_insert(own);
        None
    };
    find_in(&planner.analyse(plan.clone()).unwrap_or(plan), |own| find_expression(own, &mut note)).map(drop)
}
