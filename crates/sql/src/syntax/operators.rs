//! The operators whose meaning follows from their operands' types, and whole rows as values.

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::expr_fn::named_struct;
use datafusion::functions::datetime::expr_fn::to_local_time;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, RawFieldAccessExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, GetFieldAccess, cast, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};

use super::{HIDDEN, shown_name};
use crate::error::{Result, invalid};
use crate::functions::{call, scale_interval};
use crate::types::{BOX2D, JSON, TIME_ZONE, is_spatial};

const AT_TIME_ZONE: &str = "AT TIME ZONE";

/// A table's row. It is spelt as an operator, since only those are planned with the columns in view.
pub fn whole_row(table: String) -> ast::Expr {
    let table = ast::Expr::value(ast::Value::SingleQuotedString(table));
    ast::Expr::BinaryOp { left: table.into(), op: BinaryOperator::Custom(HIDDEN.into()), right: super::null().into() }
}

pub fn is_whole_row(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::BinaryOp { op: BinaryOperator::Custom(own), .. } if own.starts_with(HIDDEN))
}

pub fn at_time_zone(time: &ast::Expr, zone: &ast::Expr) -> ast::Expr {
    let op = BinaryOperator::Custom(AT_TIME_ZONE.into());
    ast::Expr::BinaryOp { left: time.clone().into(), op, right: zone.clone().into() }
}

#[derive(Debug)]
pub struct Operators;

impl ExprPlanner for Operators {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let has_type = |test: fn(&_) -> bool| {
            [&raw.left, &raw.right].iter().any(|own| own.get_type(schema).is_ok_and(|own| test(&own)))
        };
        let on_geometry = || has_type(|own| is_spatial(own) || *own == BOX2D);
        let name = match (&raw.op, &raw.left) {
            (BinaryOperator::Custom(own), Expr::Literal(ScalarValue::Utf8(Some(table)), _))
                if own.starts_with(HIDDEN) =>
            {
                return row(table, schema).map(PlannerResult::Planned);
            }
            (BinaryOperator::Custom(own), _) if own == AT_TIME_ZONE => {
                return in_zone(raw.left, &raw.right, schema).map(PlannerResult::Planned);
            }
            (BinaryOperator::Multiply | BinaryOperator::Divide, _) if has_type(is_interval) => {
                return scaled(raw, schema).map(PlannerResult::Planned);
            }
            (BinaryOperator::Divide, _) if [&raw.left, &raw.right].iter().any(|own| is_sum_of_bigints(own, schema)) => {
                return Ok(PlannerResult::Planned(cast(raw.left, DataType::Float64) / raw.right));
            }
            (BinaryOperator::Eq | BinaryOperator::NotEq, _)
                if let Some(value) = read_as(&raw.right, &raw.left.get_type(schema).unwrap_or(DataType::Null)) =>
            {
                return Ok(PlannerResult::Original(RawBinaryExpr { right: value, ..raw }));
            }
            (BinaryOperator::LtDashGt, _) => "_distance",
            (BinaryOperator::PGOverlap, _) if on_geometry() => "_boxes_meet",
            (BinaryOperator::PGRegexMatch, _) if on_geometry() => "_box_contains",
            (BinaryOperator::At, _) => {
                return call("_box_contains", vec![raw.right, raw.left]).map(PlannerResult::Planned);
            }
            (BinaryOperator::Arrow, _) if has_type(|own| *own == JSON) => "_member",
            (BinaryOperator::LongArrow, _) if has_type(|own| *own == JSON) => "_member_text",
            _ => return Ok(PlannerResult::Original(raw)),
        };
        call(name, vec![raw.left, raw.right]).map(PlannerResult::Planned)
    }

    fn plan_field_access(
        &self,
        raw: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        let is_vector = matches!(raw.expr.get_type(schema), Ok(DataType::LargeList(_)));
        let field_access = match raw.field_access {
            GetFieldAccess::ListIndex { key } if is_vector => {
                GetFieldAccess::ListIndex { key: (*key + lit(1_i64)).into() }
            }
            other => other,
        };
        Ok(PlannerResult::Original(RawFieldAccessExpr { field_access, ..raw }))
    }
}

/// Quoted text that is compared with a boolean or an array is one too.
fn read_as(text: &Expr, other: &DataType) -> Option<Expr> {
    let own = text.as_literal()?.try_as_str()??;
    let item = |own| {
        if let ast::Expr::Value(own) = own { Some(lit(ScalarValue::Utf8(own.value.into_string()))) } else { None }
    };
    let value = match other {
        DataType::Boolean => text.clone(),
        DataType::List(_) => {
            make_array(super::quantifiers::text_items(own)?.into_iter().map(item).collect::<Option<_>>()?)
        }
        _ => return None,
    };
    Some(cast(value, other.clone()))
}

/// A moment becomes what the zone's clocks show at it, and the other way round.
fn in_zone(time: Expr, zone: &Expr, schema: &DFSchema) -> Result<Expr> {
    // PostgreSQL takes the sign of an offset here to mean west, which few people intend.
    let name = zone.as_literal().and_then(|own| own.try_as_str()?).filter(|own| !own.starts_with(['+', '-']));
    let name = name.ok_or_else(|| invalid("AT TIME ZONE takes a zone's name in quotes, such as 'Europe/Zurich'"))?;
    let name = if name.eq_ignore_ascii_case(TIME_ZONE) { TIME_ZONE } else { name };
    let with_zone = |time, zone: &str| cast(time, DataType::Timestamp(TimeUnit::Microsecond, Some(zone.into())));
    Ok(match time.get_type(schema)? {
        DataType::Timestamp(_, None) => with_zone(with_zone(time, name), TIME_ZONE),
        _ => to_local_time(vec![with_zone(with_zone(time, TIME_ZONE), name)]),
    })
}

fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_) | DataType::Duration(_))
}

fn scaled(RawBinaryExpr { op, left, right }: RawBinaryExpr, schema: &DFSchema) -> Result<Expr> {
    let (interval, factor) = match (op, is_interval(&right.get_type(schema)?)) {
        (BinaryOperator::Divide, false) => (left, lit(1.0) / right),
        (_, false) => (left, right),
        (BinaryOperator::Multiply, _) if !is_interval(&left.get_type(schema)?) => (right, left),
        _ => return Err(invalid("an interval can be multiplied or divided only by a number")),
    };
    let interval = cast(interval, DataType::Interval(IntervalUnit::MonthDayNano));
    Ok(scale_interval().call(vec![interval, cast(factor, DataType::Float64)]))
}

/// Such a sum is a `numeric` in PostgreSQL, and is divided exactly. One of smaller integers, as of ones and zeros, is not.
fn is_sum_of_bigints(expr: &Expr, schema: &DFSchema) -> bool {
    let is_bigint = |own: &Expr| own.get_type(schema).is_ok_and(|own| own == DataType::Int64);
    let is_declared = |own: &Expr| matches!(own, Expr::Column(_) | Expr::Cast(_)) && is_bigint(own);
    let is_sum = |own: &Expr| {
        let (name, arguments) = match own {
            Expr::AggregateFunction(own) => (own.func.name(), &own.params.args),
            Expr::WindowFunction(own) => (own.fun.name(), &own.params.args),
            _ => return false,
        };
        name == "sum" && arguments.iter().any(|own| has_operand(own, &is_declared))
    };
    has_operand(expr, &is_sum) && is_bigint(expr)
}

/// Whether it passes the test, or something from which it takes its type does.
fn has_operand(expr: &Expr, test: &dyn Fn(&Expr) -> bool) -> bool {
    let has = |own: &Expr| has_operand(own, test);
    test(expr)
        || match expr {
            Expr::BinaryExpr(own) => has(&own.left) || has(&own.right),
            Expr::Case(own) => own.when_then_expr.iter().map(|own| &own.1).chain(&own.else_expr).any(|own| has(own)),
            Expr::ScalarFunction(own) if ["abs", "coalesce", "nullif"].contains(&own.name()) => {
                own.args.iter().any(has)
            }
            Expr::Negative(own) => has(own),
            _ => false,
        }
}

/// A column of that name comes before the table.
fn row(table: &str, schema: &DFSchema) -> Result<Expr> {
    let columns = schema.columns();
    if let Some(column) = columns.iter().find(|column| column.name == table) {
        return Ok(Expr::Column(column.clone()));
    }
    let own = columns.into_iter().filter(|column| column.relation.as_ref().is_some_and(|own| own.table() == table));
    let members = Vec::from_iter(own.flat_map(|column| [lit(shown_name(&column.name)), Expr::Column(column)]));
    if members.is_empty() { Err(invalid(format!("column {table} does not exist"))) } else { Ok(named_struct(members)) }
}
