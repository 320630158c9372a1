//! Calls that stand for others. An aggregate of geometry is a function of `array_agg`, and so has its ORDER BY, DISTINCT,
//! FILTER and OVER, its spilling, and its partial results on the nodes.

use std::collections::HashSet;

use datafusion::sql::sqlparser::ast::{
    AccessExpr, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName, Value,
};

use super::operators::{is_whole_row, whole_row};
use super::{cast, last_name, name, null};
use crate::error::{Result, invalid};

/// The functions that are commonly called with named arguments, and their parameters.
const NAMED: [(&str, &[&str]); 4] = [
    ("st_tileenvelope", &["zoom", "x", "y", "bounds", "margin"]),
    ("st_asmvtgeom", &["geom", "bounds", "extent", "buffer", "clip_geom"]),
    ("st_asgeojson", &["geom", "maxdecimaldigits", "options"]),
    ("st_point", &["xcoordinate", "ycoordinate", "srid"]),
];

/// PostgreSQL's names for what DataFusion calls otherwise.
const ALIASES: [(&str, &str); 5] = [
    ("ceiling", "ceil"),
    ("every", "bool_and"),
    ("gen_random_uuid", "uuid"),
    ("sign", "signum"),
    ("variance", "var_samp"),
];

pub fn call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let args = arguments.into_iter().map(|own| FunctionArg::Unnamed(FunctionArgExpr::Expr(own))).collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Another aggregate of one argument, with this one's clauses.
fn aggregate(like: &Function, name: &str, argument: Expr) -> Expr {
    let mut function = Function { name: ObjectName::from(vec![Ident::new(name)]), ..like.clone() };
    if let FunctionArguments::List(list) = &mut function.args {
        list.args = vec![FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))];
    }
    Expr::Function(function)
}

/// With named ones in their places, and tables as their rows. `None` if one is not an expression.
fn arguments(function: &Function, tables: &HashSet<String>) -> Result<Option<Vec<Expr>>> {
    let (FunctionArguments::List(list), own) = (&function.args, last_name(&function.name)) else { return Ok(None) };
    let (parameters, mut all) = (NAMED.iter().find(|(name, _)| *name == own).map_or(&[][..], |own| own.1), Vec::new());
    for argument in &list.args {
        let (given, argument) = match argument {
            FunctionArg::Unnamed(argument) => (None, argument),
            FunctionArg::Named { name: given, arg, .. }
            | FunctionArg::ExprNamed { name: Expr::Identifier(given), arg, .. } => (Some(name(given)), arg),
            FunctionArg::ExprNamed { .. } => return Ok(None),
        };
        let place = |given: String| {
            parameters
                .iter()
                .position(|own| *own == given)
                .ok_or_else(|| invalid(format!("{own} takes no argument named {given}")))
        };
        let at = given.map_or(Ok(all.len()), place)?;
        all.resize(all.len().max(at + 1), null());
        all[at] = match argument {
            FunctionArgExpr::Expr(Expr::Identifier(table)) if tables.contains(&name(table)) => whole_row(name(table)),
            FunctionArgExpr::QualifiedWildcard(table) => whole_row(last_name(table)),
            FunctionArgExpr::Expr(expr) => expr.clone(),
            _ => return Ok(None),
        };
    }
    Ok(Some(all))
}

/// Whether it is likely a `numeric` in PostgreSQL, whose halves are rounded away from zero. A float's go to the even.
fn is_numeric(expr: &Expr) -> bool {
    match expr {
        Expr::Value(own) => matches!(&own.value, Value::Number(digits, _) if digits.contains('.')),
        Expr::Cast { data_type, .. } => matches!(data_type, DataType::Numeric(_) | DataType::Decimal(_)),
        Expr::Function(function) => last_name(&function.name) == "avg",
        Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => is_numeric(inner),
        Expr::BinaryOp { left, right, .. } => is_numeric(left) || is_numeric(right),
        _ => false,
    }
}

fn is_array(expr: &Expr) -> bool {
    match expr {
        Expr::Array(_) | Expr::Cast { data_type: DataType::Array(_), .. } => true,
        Expr::Function(function) => last_name(&function.name) == "array_agg",
        Expr::Nested(inner) => is_array(inner),
        _ => false,
    }
}

/// What the call stands for, if that is something else. `tables` has the names of the statement's tables.
pub fn rewrite_call(function: &mut Function, tables: &HashSet<String>) -> Result<Option<Expr>> {
    // The schema is public or pg_catalog.
    function.name.0.drain(..function.name.0.len().saturating_sub(1));
    if let Some((_, known)) = ALIASES.iter().find(|(alias, _)| *alias == last_name(&function.name)) {
        function.name = ObjectName::from(vec![Ident::new(*known)]);
    }
    let own = last_name(&function.name);
    if !(own.starts_with("st_")
        || own.contains("json")
        || ["string_agg", "date", "date_part", "generate_series", "round"].contains(&&*own))
    {
        return Ok(None);
    }
    let Some(arguments) = arguments(function, tables)? else { return Ok(None) };
    let (geometry, all) = (
        |own: &Expr| call("_gathered", [call("geometry", [own.clone()])]),
        |own: Expr| aggregate(function, "array_agg", own),
    );
    Ok(Some(match (&*own, &arguments[..]) {
        ("st_collect" | "st_union" | "st_makeline", [one]) if !is_array(one) => call(&own, [all(geometry(one))]),
        ("st_memunion", [one]) => call("st_union", [all(geometry(one))]),
        ("st_extent", [one]) => {
            let edges = [("min", "st_xmin"), ("min", "st_ymin"), ("max", "st_xmax"), ("max", "st_ymax")];
            call("_box", edges.map(|(extreme, edge)| aggregate(function, extreme, call(edge, [one.clone()]))))
        }
        ("st_asmvt", [row, rest @ ..]) => call("_tile", [all(row.clone())].into_iter().chain(rest.iter().cloned())),
        ("st_asgeojson", [row, ..]) if is_whole_row(row) => call("_feature", arguments),
        ("json_agg" | "jsonb_agg", [one]) => call("to_json", [all(one.clone())]),
        ("st_dump" | "st_dumppoints" | "st_dumprings", _) => return Ok(None),
        // DataFusion's result has the type that stands for JSON here.
        ("string_agg", _) => cast(Expr::Function(function.clone()), DataType::Text),
        ("round", [one]) if is_numeric(one) => {
            call("round", [one.clone(), Expr::value(Value::Number("0".into(), false))])
        }
        ("date", [one]) => cast(one.clone(), DataType::Date),
        ("date_part", _) => cast(Expr::Function(function.clone()), DataType::Float8),
        ("generate_series", _) => {
            return Err(invalid("generate_series goes in FROM here, such as FROM generate_series(1, 9) AS n"));
        }
        _ => call(&own, arguments),
    }))
}

/// `(ST_Dump(g)).geom` is a row for each part.
pub fn rewrite_dump(root: &Expr, chain: &[AccessExpr]) -> Result<Option<Expr>> {
    let (Expr::Nested(inner), [AccessExpr::Dot(Expr::Identifier(member))]) = (root, chain) else { return Ok(None) };
    let Expr::Function(function) = &**inner else { return Ok(None) };
    let own = last_name(&function.name);
    let arguments =
        arguments(function, &HashSet::new())?.filter(|_| own.starts_with("st_dump") && name(member) == "geom");
    Ok(arguments.map(|arguments| call("unnest", [call(&own["st".len()..], arguments)])))
}
