//! Respelling what queries of the system catalog use: casts between names and oids, and functions of arrays.

use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArguments, GroupByExpr, OrderByKind, Query, SelectItem, SetExpr, Value,
};

use super::calls::call;
use super::{cast, data_type, expression, last_name, name, quantifiers};
use crate::error::{Result, unsupported};

/// Types whose values are oids, and are shown as names.
const NAMED_OIDS: [&str; 3] = ["regclass", "regtype", "regnamespace"];

fn type_name(given: &DataType) -> Option<String> {
    match given {
        DataType::Regclass => Some("regclass".into()),
        DataType::Custom(name, _) => Some(last_name(name)),
        _ => None,
    }
}

/// Which of those types it has.
fn named_oid(expr: &Expr) -> Option<&'static str> {
    let own = match expr {
        Expr::Cast { data_type, .. } => type_name(data_type)?,
        Expr::Function(function) => last_name(&function.name),
        Expr::Nested(inner) => return named_oid(inner),
        _ => return None,
    };
    NAMED_OIDS.into_iter().find(|known| *known == own.trim_start_matches("to_"))
}

/// For a column of the result.
pub fn show_as_name(expr: &mut Expr) {
    if named_oid(expr).is_some() {
        *expr = cast(expr.clone(), DataType::Text);
    }
}

/// Leaves `pg_catalog.` out of a type's name.
fn unqualify(given: &mut DataType) -> Result<()> {
    match given {
        DataType::Array(ArrayElemTypeDef::SquareBracket(item, _)) => unqualify(item)?,
        DataType::Custom(own, modifiers) if last_name(own) == "char" && modifiers.is_empty() => *given = DataType::Text,
        DataType::Custom(own, modifiers) if own.0.len() > 1 && modifiers.is_empty() => {
            *given = data_type(&last_name(own))?
        }
        _ => {}
    }
    Ok(())
}

pub fn rewrite_cast(value: &Expr, to: &mut DataType) -> Result<Option<Expr>> {
    unqualify(to)?;
    let text = if let Expr::Value(own) = value { own.value.clone().into_string() } else { None };
    Ok(match (type_name(to), &*to) {
        (Some(own), _) if NAMED_OIDS.contains(&&*own) => Some(call(&own, [value.clone()])),
        // The catalog has a function's name in place of its oid.
        (Some(own), _) if own == "regproc" => Some(match text {
            Some(text) => Expr::value(Value::SingleQuotedString(text.trim_start_matches("pg_catalog.").into())),
            None => value.clone(),
        }),
        (_, DataType::Text | DataType::Varchar(_)) => {
            named_oid(value).map(|own| call(&format!("_{own}_name"), [value.clone()]))
        }
        (_, DataType::Array(_)) if text.is_some() => {
            let mut items = quantifiers::items(&cast(value.clone(), to.clone()))?.unwrap_or_default();
            items.iter_mut().try_for_each(super::rewrite)?;
            Some(if items.is_empty() { cast(call("make_array", []), to.clone()) } else { array(items) })
        }
        _ => None,
    })
}

fn array(elem: Vec<Expr>) -> Expr {
    Expr::Array(datafusion::sql::sqlparser::ast::Array { elem, named: true })
}

/// The operator that `OPERATOR(pg_catalog.~)` names.
pub fn operator(parts: &[String]) -> Result<BinaryOperator> {
    match expression(&format!("a {} b", parts.last().map_or("", |own| own)))? {
        Expr::BinaryOp { op, .. } => Ok(op),
        _ => Err(unsupported("this OPERATOR()")),
    }
}

pub fn rewrite_call(function: &Function) -> Result<Option<Expr>> {
    let first = match &function.args {
        FunctionArguments::Subquery(query) if last_name(&function.name) == "array" => return gathered(query).map(Some),
        FunctionArguments::List(list)
            if let Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(own))) = list.args.first() =>
        {
            own
        }
        _ => return Ok(None),
    };
    let text = |own: &str| Expr::value(Value::SingleQuotedString(own.into()));
    let subscripts = |start| call("unnest", [call("_subscripts", [first.clone(), start])]);
    Ok(Some(match &*last_name(&function.name) {
        "current_schemas" if first.to_string() == "true" => array(vec![text("pg_catalog"), text("public")]),
        "current_schemas" => array(vec![text("public")]),
        "array_upper" => {
            call("nullif", [cast(call("array_length", [first.clone()]), DataType::BigInt(None)), expression("0")?])
        }
        "generate_subscripts" => subscripts(super::null()),
        "_pg_expandarray" => {
            call("named_struct", [text("x"), call("unnest", [first.clone()]), text("n"), subscripts(expression("1")?)])
        }
        _ => return Ok(None),
    }))
}

/// `ARRAY(SELECT x … ORDER BY y)` is `array_agg(x ORDER BY y)`, but is empty where that is null.
fn gathered(query: &Query) -> Result<Expr> {
    let (mut query, refusal) =
        (query.clone(), || unsupported("ARRAY(SELECT …) with DISTINCT, GROUP BY, LIMIT or UNION"));
    let SetExpr::Select(select) = &mut *query.body else { return Err(refusal()) };
    let is_grouped = !matches!(&select.group_by, GroupByExpr::Expressions(own, _) if own.is_empty());
    let (item, alias) = match &select.projection[..] {
        _ if is_grouped || select.distinct.is_some() || query.limit_clause.is_some() => return Err(refusal()),
        [SelectItem::UnnamedExpr(expr)] => (expr.clone(), None),
        [SelectItem::ExprWithAlias { expr, alias }] => (expr.clone(), Some(name(alias))),
        _ => return Err(unsupported("ARRAY(SELECT …) of several columns")),
    };
    let mut all = call("array_agg", [item.clone()]);
    if let Some(OrderByKind::Expressions(mut order)) = query.order_by.take().map(|own| own.kind)
        && let Expr::Function(Function { args: FunctionArguments::List(list), .. }) = &mut all
    {
        let is_item =
            |own: &Expr| own.to_string() == "1" || matches!(own, Expr::Identifier(own) if Some(name(own)) == alias);
        order.iter_mut().filter(|own| is_item(&own.expr)).for_each(|own| own.expr = item.clone());
        list.clauses.push(FunctionArgumentClause::OrderBy(order));
    }
    select.projection = vec![SelectItem::UnnamedExpr(all)];
    Ok(call("coalesce", [Expr::Subquery(query.into()), call("make_array", [])]))
}
