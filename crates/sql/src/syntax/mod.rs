//! From text to statements that DataFusion can plan.

mod calls;
mod names;
mod operators;
mod quantifiers;
mod rewrite;
mod system;
mod using;

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    CastKind, DataType, Expr, Ident, ObjectName, Query, SelectItem, SetExpr, Statement, TableWithJoins, Value,
    visit_expressions,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub use self::names::{name_casts, shown_name};
pub use self::operators::Operators;
pub use self::rewrite::{bind, rewrite};
use crate::error::{Result, internal, invalid};

/// In a name, what follows this is not shown. So a column can be unique to DataFusion, or out of users' reach.
pub const HIDDEN: char = '\u{1}';
/// About the most operators in a chain, such as `a OR b OR …`. Each is a level of every recursion over the statement.
const LONGEST_CHAIN: usize = 2000;

fn parser(text: &str) -> Result<Parser<'static>> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location().map_err(ParserError::from)?;
    check_depth(&tokens)?;
    Ok(Parser::new(&PostgreSqlDialect {}).with_recursion_limit(200).with_tokens_with_locations(tokens))
}

/// The parser limits nesting, but reads a chain in a loop, and makes a tree of it that is as deep as the chain is long.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    // For each open bracket: the operators since its last comma, and the depth of the deepest bracket inside.
    let (mut open, mut relations) = (vec![(0, 0)], 0);
    for TokenWithSpan { token, .. } in tokens {
        let Some((chain, inner)) = open.last_mut() else { break };
        match token {
            Token::LParen | Token::LBracket => open.push((0, 0)),
            Token::RParen | Token::RBracket => {
                let depth = *chain + *inner;
                open.truncate((open.len() - 1).max(1));
                open.last_mut()
                    .into_iter()
                    .for_each(|(chain, inner)| (*chain, *inner) = (*chain + 1, depth.max(*inner)));
            }
            Token::Comma => *chain = 0,
            Token::SemiColon => (open, relations) = (vec![(0, 0)], 0),
            Token::Word(word)
                if matches!(word.keyword, Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT | Keyword::JOIN) =>
            {
                relations += 1
            }
            Token::Word(word) if word.keyword == Keyword::NoKeyword => {}
            Token::Whitespace(_) | Token::Number(..) | Token::SingleQuotedString(_) | Token::Period => {}
            _ => *chain += 1,
        }
        if open.last().is_some_and(|(chain, inner)| chain + inner + relations > LONGEST_CHAIN) {
            return Err(invalid(format!(
                "the statement chains over {LONGEST_CHAIN} operators\n  Use IN or VALUES for a long list."
            )));
        }
    }
    Ok(())
}

pub fn statements(text: &str) -> Result<Vec<Statement>> {
    Ok(parser(text)?.parse_statements()?)
}

pub fn statement(text: &str) -> Result<Statement> {
    Ok(parser(text)?.parse_statement()?)
}

/// Whether it has no subquery, and few enough expressions for the stack of any thread.
pub fn is_simple(statement: &Statement) -> bool {
    const MOST_EXPRESSIONS: usize = 400;
    const MOST_OPERATORS: usize = 48;
    let (mut all, mut operators) = (0, 0);
    let count = |expr: &Expr| {
        all += 1;
        operators += usize::from(!matches!(expr, Expr::Value(_) | Expr::Identifier(_) | Expr::CompoundIdentifier(_)));
        let is_subquery = matches!(expr, Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. });
        if is_subquery || all > MOST_EXPRESSIONS || operators > MOST_OPERATORS {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    visit_expressions(statement, count).is_continue()
}

/// The schema, if there is one, and the name in a text such as `public."Roads"`.
pub fn qualified_name(text: &str) -> Result<(Option<String>, String)> {
    let mut parser = parser(text)?;
    let object = parser.parse_object_name(false)?;
    parser.expect_token(&Token::EOF)?;
    Ok((schema_of(&object), last_name(&object)))
}

fn schema_of(object: &ObjectName) -> Option<String> {
    object.0.iter().rev().nth(1).and_then(|part| part.as_ident()).map(name)
}

pub fn no_schema(schema: &str) -> datafusion::common::DataFusionError {
    invalid(format!("there is no schema {schema:?} for tables: every one is in public"))
}

/// A name as it must be written in a statement.
pub fn quote_if_needed(name: &str) -> String {
    const RESERVED: &str = "all analyse analyze and any array as asc asymmetric both case cast check collate column constraint \
        create cross current_date current_time current_timestamp current_user default deferrable desc distinct do else end except \
        false fetch for foreign from full grant group having ilike in initially inner intersect into is join lateral leading left \
        like limit natural not null offset on only or order outer primary references returning right select session_user some \
        symmetric table then to trailing true union unique user using variadic when where window with";
    let is_plain = name.starts_with(|own: char| !own.is_ascii_digit())
        && name.chars().all(|own| own.is_ascii_lowercase() || own.is_ascii_digit() || own == '_');
    if is_plain && !RESERVED.split(' ').any(|own| own == name) { name.into() } else { quoted(name).to_string() }
}

pub fn data_type(text: &str) -> Result<DataType> {
    Ok(parser(text)?.parse_data_type()?)
}

pub fn expression(text: &str) -> Result<Expr> {
    Ok(parser(text)?.parse_expr()?)
}

/// Unless it is quoted, a name is in small letters.
pub fn name(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

pub fn last_name(object: &ObjectName) -> String {
    object.0.last().and_then(|part| part.as_ident()).map(name).unwrap_or_default()
}

/// The collection that a table's name stands for.
pub fn table_name(object: &ObjectName) -> Result<String> {
    match schema_of(object) {
        Some(schema) if schema != "public" => Err(no_schema(&schema)),
        _ => Ok(last_name(object)),
    }
}

pub fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}

pub fn null() -> Expr {
    Expr::value(Value::Null)
}

pub fn cast(expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::DoubleColon, expr: expr.into(), data_type, array: false, format: None }
}

pub fn select(items: Vec<SelectItem>, from: Vec<TableWithJoins>, condition: Option<Expr>) -> Result<Query> {
    let mut query = *parser("SELECT 1")?.parse_query()?;
    let SetExpr::Select(select) = &mut *query.body else { return Err(internal("a SELECT was not read as one")) };
    (select.projection, select.from, select.selection) = (items, from, condition);
    Ok(query)
}

/// A table in FROM.
pub fn table(name: &str, alias: Ident) -> Result<TableWithJoins> {
    let text = format!("{} AS {}", quoted(name), quoted(self::name(&alias)));
    Ok(parser(&text)?.parse_table_and_joins()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_chain_is_refused_and_a_long_list_is_not() {
        for chain in ["+1", "::int", " OR true", " UNION SELECT 1, 2", "[1]"] {
            assert!(statements(&format!("SELECT 1{}", chain.repeat(100_000))).is_err(), "{chain}");
        }
        assert!(statements(&format!("SELECT 1 IN (1{})", ", -(1 + 1)".repeat(5000))).is_ok());
    }
}
