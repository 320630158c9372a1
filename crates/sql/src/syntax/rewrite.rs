//! Binding parameters, and respelling what PostgreSQL takes and DataFusion does not.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::ast::BinaryOperator as Operator;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, DataType, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, LimitClause, Query, Select,
    SelectItem, Statement, TableAlias, TableAliasColumnDef, TableFactor, TableFunctionArgs, Value, VisitMut,
    VisitorMut, visit_expressions_mut,
};
use meander_feature::Value as Parameter;
use meander_wire::v1::{SqlValue, sql_value};

use super::calls::{call, rewrite_call, rewrite_dump};
use super::names::name_columns;
use super::operators::at_time_zone;
use super::{cast, last_name, name, quantifiers, system, using};
use crate::error::{Result, invalid, unsupported};
use crate::types::column_type::{ColumnType, Modifier};
use crate::types::{JSON, number, text};

fn flow(outcome: Result<()>) -> ControlFlow<DataFusionError> {
    outcome.err().map_or(ControlFlow::Continue(()), ControlFlow::Break)
}

/// Puts each parameter's value in its place in the tree, so that none is ever read as SQL.
pub fn bind(statement: &mut Statement, parameters: &[SqlValue]) -> Result<()> {
    let replace = |expr: &mut Expr| {
        if let Expr::Value(value) = expr
            && let Value::Placeholder(name) = &value.value
        {
            let given =
                name.strip_prefix('$').and_then(|number| parameters.get(number.parse::<usize>().ok()?.checked_sub(1)?));
            *expr = literal(given.ok_or_else(|| invalid(format!("no value was given for the parameter {name}")))?)?;
        }
        Ok(())
    };
    visit_expressions_mut(statement, |expr| flow(replace(expr))).break_value().map_or(Ok(()), Err)
}

fn literal(parameter: &SqlValue) -> Result<Expr> {
    let quoted = |text: &str| Expr::value(Value::SingleQuotedString(text.into()));
    let typed = |text: &str, name: &str| Ok(cast(quoted(text), super::data_type(name)?));
    let whole = |number: i64| Expr::value(Value::Number(number.to_string(), false));
    let bytes = |bytes: &[u8]| call("_bytea", [quoted(&format!("\\x{}", text::to_hex(bytes)))]);
    if let Some(sql_value::Value::Geometry(geometry)) = &parameter.value {
        let srid = (geometry.srid != 0).then(|| whole(geometry.srid.into()));
        return Ok(call("st_geomfromwkb", [bytes(&geometry.wkb)].into_iter().chain(srid)));
    }
    match Parameter::from(parameter.clone()) {
        Parameter::Null => Ok(super::null()),
        Parameter::Boolean(flag) => Ok(Expr::value(Value::Boolean(flag))),
        Parameter::Integer(number) => Ok(whole(number)),
        Parameter::Float(own) => typed(&number::float(own), "float8"),
        Parameter::Text(text) => Ok(quoted(&text)),
        Parameter::Date(text) => typed(&text, "date"),
        Parameter::Time(text) => typed(&text, "time"),
        Parameter::Timestamp(text) if text.get(10..).is_some_and(|time| time.contains(['Z', '+', '-'])) => {
            typed(&text, "timestamptz")
        }
        Parameter::Timestamp(text) => typed(&text, "timestamp"),
        Parameter::Json(text) => typed(&text, "json"),
        Parameter::Bytes(own) => Ok(bytes(&own)),
    }
}

pub fn rewrite(tree: &mut impl VisitMut) -> Result<()> {
    let mut tables = TableNames::default();
    _ = tree.visit(&mut tables);
    tree.visit(&mut Rewriter { tables: tables.0, depth: 0 }).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct TableNames(HashSet<String>);

impl VisitorMut for TableNames {
    type Break = ();

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        self.0.extend(using::table_alias(table).filter(|_| !matches!(table, TableFactor::Table { args: Some(_), .. })));
        ControlFlow::Continue(())
    }
}

struct Rewriter {
    tables: HashSet<String>,
    /// How many queries it is within.
    depth: usize,
}

impl VisitorMut for Rewriter {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        self.depth += 1;
        flow(if query.locks.is_empty() { fetch_as_limit(query) } else { Err(unsupported("locking rows")) })
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        if select.into.is_some() {
            return ControlFlow::Break(invalid("SELECT INTO is not supported: use CREATE TABLE … AS"));
        }
        name_columns(select);
        using::qualify(select);
        for item in select.projection.iter_mut().filter(|_| self.depth == 1) {
            if let SelectItem::ExprWithAlias { expr, .. } = item {
                system::show_as_name(expr);
            }
        }
        flow(move_series_to_from(select))
    }

    /// A function that gives one column names it as the table is named.
    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        if let TableFactor::Table { name, alias, args: Some(given), .. } = table {
            name.0.drain(..name.0.len().saturating_sub(1));
            if let ("unnest", [FunctionArg::Unnamed(FunctionArgExpr::Expr(array))]) =
                (&*last_name(name), &given.args[..])
            {
                let (alias, array_exprs) = (alias.take(), vec![array.clone()]);
                *table = TableFactor::UNNEST {
                    alias,
                    array_exprs,
                    with_offset: false,
                    with_offset_alias: None,
                    with_ordinality: false,
                };
            }
        }
        let (own, alias) = match table {
            TableFactor::Table { name, alias, args: Some(_), .. } => (last_name(name), alias),
            TableFactor::UNNEST { alias, array_exprs, .. } if array_exprs.len() == 1 => ("unnest".into(), alias),
            _ => return ControlFlow::Continue(()),
        };
        let alias =
            alias.get_or_insert(TableAlias { explicit: true, name: Ident::new(own), columns: Vec::new(), at: None });
        if alias.columns.is_empty() {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        flow(self.respelt(expr).map(|respelt| respelt.into_iter().for_each(|respelt| *expr = respelt)))
    }
}

impl Rewriter {
    fn respelt(&self, expr: &mut Expr) -> Result<Option<Expr>> {
        Ok(match expr {
            Expr::Function(function) if let Some(own) = system::rewrite_call(function)? => Some(own),
            Expr::Identifier(own) if own.quote_style.is_none() && name(own) == "current_schema" => {
                Some(call("current_schema", []))
            }
            Expr::BinaryOp { op, .. } => {
                if let Operator::PGCustomBinaryOperator(parts) = op {
                    *op = system::operator(parts)?;
                }
                None
            }
            Expr::Function(function) => rewrite_call(function, &self.tables)?,
            Expr::CompoundFieldAccess { root, access_chain } if let Some(own) = rewrite_dump(root, access_chain)? => {
                Some(own)
            }
            // DataFusion takes the name of a member of `(value)` as text.
            Expr::CompoundFieldAccess { root, access_chain } if matches!(**root, Expr::Nested(_)) => {
                for access in access_chain {
                    if let AccessExpr::Dot(member) = access
                        && let Expr::Identifier(own) = member
                    {
                        *member = Expr::value(Value::SingleQuotedString(name(own)));
                    }
                }
                None
            }
            Expr::AllOp { left, compare_op, right } => Some(quantifiers::all(left, compare_op, right)?),
            Expr::AnyOp { left, compare_op, right, .. } => Some(quantifiers::any(left, compare_op, right)?),
            Expr::SimilarTo { escape_char: Some(_), .. } => return Err(unsupported("ESCAPE after SIMILAR TO")),
            Expr::SimilarTo { negated, expr, pattern, .. } => Some(Expr::BinaryOp {
                left: expr.clone(),
                op: if *negated { Operator::PGRegexNotMatch } else { Operator::PGRegexMatch },
                right: call("_similar_to", [(**pattern).clone()]).into(),
            }),
            Expr::AtTimeZone { timestamp, time_zone } => Some(at_time_zone(timestamp, time_zone)),
            Expr::Collate { expr, collation } => match &*last_name(collation) {
                "C" | "POSIX" | "default" => Some((**expr).clone()),
                other => return Err(invalid(format!("there is no collation {other:?}: text is ordered as by \"C\""))),
            },
            Expr::Extract { .. } => Some(cast(expr.clone(), DataType::Float8)),
            Expr::TypedString(own) => Some(cast(Expr::Value(own.value.clone()), own.data_type.clone())),
            Expr::Cast { expr, data_type, .. } => rewrite_cast(expr, data_type)?,
            _ => None,
        })
    }
}

fn rewrite_cast(value: &Expr, to: &mut DataType) -> Result<Option<Expr>> {
    if let Some(own) = system::rewrite_cast(value, to)? {
        return Ok(Some(own));
    }
    Ok(match ColumnType::of(to)? {
        Some(ColumnType { arrow: JSON, .. }) => Some(call("_json", [value.clone()])),
        Some(ColumnType { modifier: Modifier::Characters(length), .. }) => {
            let length = Expr::value(Value::Number(length.to_string(), false));
            Some(call("left", [cast(value.clone(), DataType::Text), length]))
        }
        _ => None,
    })
}

fn fetch_as_limit(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    let none = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    match query.limit_clause.get_or_insert(none) {
        LimitClause::LimitOffset { limit: limit @ None, .. } if !fetch.with_ties && !fetch.percent => {
            *limit = fetch.quantity.or_else(|| Some(Expr::value(Value::Number("1".into(), false))));
            Ok(())
        }
        _ => Err(unsupported("FETCH with a LIMIT, PERCENT or WITH TIES")),
    }
}

/// `SELECT generate_series(1, 9)` reads the table of that name, which needs no memory for its rows.
fn move_series_to_from(select: &mut Select) -> Result<()> {
    for item in &mut select.projection {
        if let SelectItem::ExprWithAlias { expr, .. } = item
            && let Expr::Function(function) = expr
            && let FunctionArguments::List(list) = &function.args
            && select.from.is_empty()
            && last_name(&function.name) == "generate_series"
        {
            let (mut table, given): (_, Vec<FunctionArg>) =
                (super::table("generate_series", Ident::new("generate_series"))?, list.args.clone());
            if let TableFactor::Table { name, args, .. } = &mut table.relation {
                (*name, *args) = (function.name.clone(), Some(TableFunctionArgs { args: given, settings: None }));
            }
            select.from.push(table);
            *expr = Expr::Identifier(Ident::new("generate_series"));
        }
    }
    Ok(())
}
