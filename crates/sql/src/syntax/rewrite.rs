//! Binding parameters, and respelling what PostgreSQL takes and DataFusion does not.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::ast::BinaryOperator as Operator;
use datafusion::sql::sqlparser::ast::{
    DataType, Expr, FunctionArg, FunctionArguments, Ident, LimitClause, Query, Select, SelectItem, Statement,
    TableAlias, TableAliasColumnDef, TableFactor, TableFunctionArgs, Value, VisitMut, VisitorMut,
    visit_expressions_mut,
};
use meander_feature::Value as Parameter;
use meander_wire::v1::{SqlValue, sql_value};

use super::calls::{call, rewrite_call, rewrite_dump};
use super::names::name_columns;
use super::operators::at_time_zone;
use super::{cast, last_name, name, quantifiers};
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
    tree.visit(&mut Rewriter { tables: tables.0 }).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct TableNames(HashSet<String>);

impl VisitorMut for TableNames {
    type Break = ();

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        self.0.extend(match table {
            TableFactor::Table { args: Some(_), .. } => None,
            TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
                Some(name(&alias.name))
            }
            TableFactor::Table { name, .. } => Some(last_name(name)),
            _ => None,
        });
        ControlFlow::Continue(())
    }
}

struct Rewriter {
    tables: HashSet<String>,
}

impl VisitorMut for Rewriter {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        flow(if query.locks.is_empty() { fetch_as_limit(query) } else { Err(unsupported("locking rows")) })
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        if select.into.is_some() {
            return ControlFlow::Break(invalid("SELECT INTO is not supported: use CREATE TABLE … AS"));
        }
        name_columns(select);
        flow(move_series_to_from(select))
    }

    /// A function that gives one column names it as the table is named.
    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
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
            Expr::Function(function) => rewrite_call(function, &self.tables)?,
            Expr::CompoundFieldAccess { root, access_chain } => rewrite_dump(root, access_chain)?,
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
                "C" | "POSIX" => Some((**expr).clone()),
                other => return Err(invalid(format!("there is no collation {other:?}: text is ordered as by \"C\""))),
            },
            Expr::Extract { .. } => Some(cast(expr.clone(), DataType::Float8)),
            Expr::TypedString(own) => Some(cast(Expr::Value(own.value.clone()), own.data_type.clone())),
            Expr::Cast { expr, data_type, .. } => match ColumnType::of(data_type)? {
                Some(ColumnType { arrow: JSON, .. }) => Some(call("_json", [(**expr).clone()])),
                Some(ColumnType { modifier: Modifier::Characters(length), .. }) => {
                    let length = Expr::value(Value::Number(length.to_string(), false));
                    Some(call("left", [cast((**expr).clone(), DataType::Text), length]))
                }
                _ => None,
            },
            _ => None,
        })
    }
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
