//! Giving casts and arithmetic PostgreSQL's meaning, once every type is known.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};

use crate::error::{Result, invalid};
use crate::functions::{call, checked_arithmetic};
use crate::types::{self, BOX2D, GEOGRAPHY, GEOMETRY, JSON, is_spatial};

/// Changes every expression of a plan's own, from the inside out, and keeps the names of its columns.
pub fn map_expressions(
    plan: LogicalPlan,
    change: &mut dyn FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&plan);
    plan.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(&mut *change)?.update_data(|expr| name.restore(expr)))
    })
}

pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|plan| {
        let schema = merge_schema(&plan.inputs());
        map_expressions(plan, &mut |expr| {
            Ok(replacement(&expr, &schema)?.map_or(Transformed::no(expr), Transformed::yes))
        })
    });
    Ok(rewritten?.data)
}

fn replacement(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    match expr {
        Expr::Cast(own) => converted(&own.expr, &own.expr.get_type(schema)?, own.field.data_type()),
        Expr::TryCast(own) if is_spatial(own.field.data_type()) => Err(invalid("TRY_CAST does not make geometry")),
        Expr::BinaryExpr(own) if own.op.is_numerical_operators() => {
            let (left, right) = (own.left.get_type(schema)?, own.right.get_type(schema)?);
            let function = checked_arithmetic(own.op, &left).filter(|_| left == right);
            Ok(function.map(|function| function.call(vec![(*own.left).clone(), (*own.right).clone()])))
        }
        _ => Ok(None),
    }
}

fn converted(value: &Expr, from: &DataType, to: &DataType) -> Result<Option<Expr>> {
    let (apply, is_own) =
        (|name, value: &Expr| call(name, vec![value.clone()]), |own| is_spatial(own) || *own == BOX2D);
    Ok(Some(match (from, to) {
        _ if from == to || *from == DataType::Null => return Ok(None),
        (_, &GEOMETRY) => apply("geometry", value)?,
        (_, &GEOGRAPHY) => apply("geography", value)?,
        (_, &BOX2D) => apply("box2d", &apply("geometry", value)?)?,
        (DataType::Utf8, DataType::Binary) => apply("_bytea", value)?,
        (DataType::Utf8, DataType::Interval(_)) => cast(apply("_interval_text", value)?, to.clone()),
        (DataType::Utf8, DataType::Date32) => {
            cast(call("_timestamp_text", vec![value.clone(), lit(false)])?, to.clone())
        }
        (DataType::Utf8, DataType::Timestamp(_, zone)) => {
            cast(call("_timestamp_text", vec![value.clone(), lit(zone.is_some())])?, to.clone())
        }
        (DataType::Utf8 | DataType::Utf8View | &JSON, _) => return Ok(None),
        (_, DataType::Utf8) => apply("_text", value)?,
        (_, DataType::Utf8View) => cast(apply("_text", value)?, to.clone()),
        (_, &JSON) => apply("to_json", value)?,
        (_, DataType::Binary) if is_spatial(from) => apply("st_asewkb", value)?,
        _ if is_own(from) => {
            return Err(invalid(format!("{} cannot be cast to {}", types::name(from), types::name(to))));
        }
        // A number that is written with a point is a `numeric`, whose halves go away from zero. A float's go to the even.
        _ if to.is_integer() && from.is_numeric() && !from.is_integer() => {
            let is_numeric = from.is_decimal() || matches!(value, Expr::Literal(ScalarValue::Float64(_), _));
            let arguments = [cast(value.clone(), DataType::Float64)].into_iter().chain(is_numeric.then(|| lit(0_i64)));
            cast(call("round", arguments.collect())?, to.clone())
        }
        _ => return Ok(None),
    }))
}
