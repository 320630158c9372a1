//! Comparisons with ANY and ALL. Where one is an IN it is spelt so, which an index or a hash join can serve.

use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, BinaryOperator, DataType, Expr, Query, SetExpr, TableFactor, UnaryOperator, Value,
};

use super::{cast, null, parser};
use crate::error::{Result, internal, invalid};

/// All that a comparison can tell of a set: its least, its greatest, and a null if it has one. DataFusion's own plan compares
/// every pair, and confuses the two sides where they come from one table.
const SUMMARY: &str = "SELECT array_slice(
        make_array(min(member), max(member), CASE WHEN count(*) = count(member) THEN min(member) END),
        1, CASE WHEN count(*) = 0 THEN 0 ELSE 3 END
    ) FROM (SELECT 1) AS members (member)";

/// `left op ALL (set)`. ANY is the negation of this with the opposite operator.
pub fn all(left: &Expr, op: &BinaryOperator, set: &Expr) -> Result<Expr> {
    let (expr, negated) = (Box::new(left.clone()), true);
    let right = match (op, set, items(set)?) {
        (_, _, Some(list)) if list.is_empty() => return Ok(Expr::value(Value::Boolean(true))),
        (BinaryOperator::NotEq, _, Some(list)) => return Ok(Expr::InList { expr, list, negated }),
        (BinaryOperator::NotEq, Expr::Subquery(own), _) => {
            return Ok(Expr::InSubquery { expr, subquery: own.clone(), negated });
        }
        (_, Expr::Subquery(own), _) => Expr::Nested(Expr::Subquery(summary(own)?).into()),
        (_, _, Some(list)) => super::calls::call("make_array", list),
        _ => set.clone(),
    };
    Ok(Expr::AllOp { left: expr, compare_op: op.clone(), right: right.into() })
}

pub fn any(left: &Expr, op: &BinaryOperator, set: &Expr) -> Result<Expr> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let opposite = match op {
        Eq => NotEq,
        NotEq => Eq,
        Lt => GtEq,
        GtEq => Lt,
        Gt => LtEq,
        LtEq => Gt,
        _ => return Err(invalid(format!("ANY takes a comparison, such as = or <, and not {op}"))),
    };
    Ok(match all(left, &opposite, set)? {
        Expr::InList { expr, list, .. } => Expr::InList { expr, list, negated: false },
        Expr::InSubquery { expr, subquery, .. } => Expr::InSubquery { expr, subquery, negated: false },
        other => Expr::UnaryOp { op: UnaryOperator::Not, expr: other.into() },
    })
}

fn summary(set: &Query) -> Result<Box<Query>> {
    let mut query = parser(SUMMARY)?.parse_query()?;
    if let SetExpr::Select(select) = &mut *query.body
        && let Some(TableFactor::Derived { subquery, .. }) = select.from.first_mut().map(|own| &mut own.relation)
    {
        **subquery = set.clone();
        return Ok(query);
    }
    Err(internal("a SELECT was not read as one"))
}

/// Those of an array that is written out, as `ARRAY[1, 2]` or `'{1,2}'`.
pub fn items(array: &Expr) -> Result<Option<Vec<Expr>>> {
    Ok(match array {
        Expr::Array(own) => Some(own.elem.clone()),
        Expr::Nested(inner) => items(inner)?,
        Expr::Cast { expr, data_type: DataType::Array(ArrayElemTypeDef::SquareBracket(of, _)), .. } => {
            items(expr)?.map(|list| list.into_iter().map(|own| cast(own, (**of).clone())).collect())
        }
        Expr::Value(own) if let Value::SingleQuotedString(text) = &own.value => {
            Some(text_items(text).ok_or_else(|| invalid(format!("{text:?} is not an array, such as {{1,2}}")))?)
        }
        _ => None,
    })
}

pub fn text_items(text: &str) -> Option<Vec<Expr>> {
    let (mut rest, mut items) = (text.trim().strip_prefix('{')?.strip_suffix('}')?.trim(), Vec::new());
    while !rest.is_empty() {
        let (mut item, is_quoted) = (String::new(), rest.starts_with('"'));
        let mut letters = rest.chars();
        if is_quoted {
            letters.next();
            loop {
                match letters.next()? {
                    '"' => break,
                    '\\' => item.push(letters.next()?),
                    other => item.push(other),
                }
            }
            rest = letters.as_str().trim_start();
        } else {
            let bare;
            (bare, rest) = rest.split_at(rest.find([',', '{', '}', '"', '\\']).unwrap_or(rest.len()));
            item = Some(bare.trim()).filter(|own| !own.is_empty())?.into();
        }
        let is_null = !is_quoted && item.eq_ignore_ascii_case("null");
        items.push(if is_null { null() } else { Expr::value(Value::SingleQuotedString(item)) });
        if !rest.is_empty() {
            rest = Some(rest.strip_prefix(',')?.trim_start()).filter(|own| !own.is_empty())?;
        }
    }
    Some(items)
}
