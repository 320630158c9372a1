//! Naming the columns of a SELECT as PostgreSQL does: `count`, not `count(*)`.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, CaseWhen, Expr, Query, Select, SelectItem, Value, visit_expressions_mut,
};

use super::{HIDDEN, last_name, name, quoted};

const NO_NAME: &str = "?column?";

pub fn shown_name(name: &str) -> &str {
    name.split(HIDDEN).next().unwrap_or(name)
}

/// Gives every column that is not a plain one an alias. DataFusion takes no name twice, so a second gets a hidden ending.
pub fn name_columns(select: &mut Select) {
    let has_wildcard = select
        .projection
        .iter()
        .any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let is_plain = |expr: &Expr| match expr {
        Expr::Identifier(own) => name(own) != "current_schema",
        other => matches!(other, Expr::CompoundIdentifier(_)),
    };
    let plain = select
        .projection
        .iter()
        .filter_map(|item| if let SelectItem::UnnamedExpr(expr) = item { Some(expr) } else { None });
    let mut taken = HashSet::<_>::from_iter(plain.filter(|expr| is_plain(expr)).filter_map(implied_name));
    let mut seen = HashSet::new();
    for (position, item) in select.projection.iter_mut().enumerate() {
        let (expr, wanted, may_clash) = match item {
            SelectItem::UnnamedExpr(expr) if is_plain(expr) && !has_wildcard && seen.insert(expr.clone()) => continue,
            SelectItem::UnnamedExpr(expr) => (expr.clone(), implied_name(expr).unwrap_or(NO_NAME.into()), has_wildcard),
            SelectItem::ExprWithAlias { expr, alias } => (expr.clone(), name(alias), false),
            _ => continue,
        };
        let is_free = !may_clash && taken.insert(wanted.clone());
        *item = SelectItem::ExprWithAlias {
            expr,
            alias: quoted(if is_free { wanted } else { format!("{wanted}{HIDDEN}{position}") }),
        };
    }
}

fn implied_name(expr: &Expr) -> Option<String> {
    let word = match expr {
        Expr::Identifier(own) => return Some(name(own)),
        Expr::CompoundIdentifier(parts) => return parts.last().map(name),
        Expr::Function(function) => return Some(last_name(&function.name)),
        Expr::Nested(inner) => return implied_name(inner),
        Expr::CompoundFieldAccess { root, access_chain } => {
            return if let Some(AccessExpr::Dot(member)) = access_chain.last() {
                implied_name(member)
            } else {
                implied_name(root)
            };
        }
        Expr::Cast { expr, data_type, .. } => {
            let mut inner = &**expr;
            while let Expr::Cast { expr, .. } | Expr::Nested(expr) = inner {
                inner = expr;
            }
            let named = implied_name(inner).filter(|_| !matches!(inner, Expr::TypedString(_)));
            return named.or_else(|| Some(type_name(&data_type.to_string())));
        }
        Expr::TypedString(own) => return Some(type_name(&own.data_type.to_string())),
        Expr::Subquery(query) => {
            return match query.body.as_select()?.projection.first()? {
                SelectItem::UnnamedExpr(expr) => implied_name(expr),
                SelectItem::ExprWithAlias { alias, .. } => Some(name(alias)),
                _ => None,
            };
        }
        Expr::Case { else_result, .. } => return else_result.as_deref().and_then(implied_name).or(Some("case".into())),
        Expr::Exists { negated: false, .. } => "exists",
        Expr::Array(_) => "array",
        Expr::Extract { .. } => "extract",
        Expr::Ceil { .. } => "ceil",
        Expr::Floor { .. } => "floor",
        Expr::Position { .. } => "position",
        Expr::Substring { shorthand, .. } => {
            if *shorthand {
                "substr"
            } else {
                "substring"
            }
        }
        Expr::Trim { .. } => "btrim",
        Expr::Interval(_) => "interval",
        Expr::AtTimeZone { .. } => "timezone",
        _ => return None,
    };
    Some(word.into())
}

/// PostgreSQL's own name for a type.
fn type_name(spelt: &str) -> String {
    let spelt = spelt.to_lowercase();
    let own = match spelt.split(['(', '[']).next().unwrap_or_default() {
        "smallint" => "int2",
        "int" | "integer" => "int4",
        "bigint" => "int8",
        "real" => "float4",
        "float" | "double precision" => "float8",
        "boolean" => "bool",
        "decimal" => "numeric",
        other => other,
    };
    own.into()
}

/// DataFusion leaves casts out of an expression's name, and refuses two aggregates of one name. This puts each cast's
/// type into its name, by a condition that is simplified away later.
pub fn name_casts(query: &mut Query) {
    _ = visit_expressions_mut(query, |expr| {
        if let Expr::Cast { data_type, .. } = expr {
            let condition = Expr::IsNotNull(Expr::value(Value::SingleQuotedString(data_type.to_string())).into());
            let conditions = vec![CaseWhen { condition, result: expr.clone() }];
            let (case_token, end_token) = (AttachedToken::empty(), AttachedToken::empty());
            *expr = Expr::Case { case_token, end_token, operand: None, conditions, else_result: None };
        }
        ControlFlow::<()>::Continue(())
    });
}
