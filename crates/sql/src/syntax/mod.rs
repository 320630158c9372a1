//! From text to statements that DataFusion can plan.

mod calls;
mod names;
mod operators;
mod quantifiers;
mod rewrite;

use datafusion::sql::sqlparser::ast::{
    CastKind, DataType, Expr, Ident, ObjectName, Query, SelectItem, SetExpr, Statement, TableWithJoins, Value,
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
    match object.0.iter().rev().nth(1).and_then(|part| part.as_ident()).map(name) {
        Some(schema) if schema != "public" => {
            Err(invalid(format!("there is no schema {schema:?}: every table is in public")))
        }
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
