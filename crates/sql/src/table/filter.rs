//! Conditions on properties, as the CQL2 that nodes test. Only what means exactly the same there is translated.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Like, Operator};
use meander_feature::{FieldType, Value};
use meander_query::{quote_name, quote_text};

use super::{Column, Source, Table};
use crate::types::value::to_value;

pub struct Translator<'a> {
    pub table: &'a Table,
    /// All that must hold beside the condition.
    pub conjuncts: &'a [Expr],
}

/// With the literal on the right.
pub fn comparison(expr: &Expr) -> Option<(&Expr, Operator, &ScalarValue)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return None };
    match (&**left, &**right) {
        (own, Expr::Literal(literal, _)) => Some((own, *op, literal)),
        (Expr::Literal(literal, _), own) => Some((own, op.swap()?, literal)),
        _ => None,
    }
}

fn literal(scalar: &ScalarValue) -> Option<String> {
    Some(match to_value(&scalar.to_array().ok()?, 0).ok()? {
        Value::Boolean(flag) => flag.to_string(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) if number.is_finite() && scalar.data_type() != DataType::Float32 => format!("{number:?}"),
        // CQL2 gives a backslash two readings.
        Value::Text(text) if !text.contains('\\') => quote_text(&text),
        Value::Date(text) => format!("DATE('{text}')"),
        Value::Time(text) => format!("TIME('{text}')"),
        Value::Timestamp(text) => format!("TIMESTAMP('{text}')"),
        _ => return None,
    })
}

impl Translator<'_> {
    /// The column, if it is a field whose values compare as the column's do. It may be inside a cast that keeps them.
    pub fn property(&self, expr: &Expr) -> Option<&Column> {
        let (name, cast) = match expr {
            Expr::Cast(cast) => (&cast.expr.try_as_col()?.name, Some(cast.field.data_type())),
            _ => (&expr.try_as_col()?.name, None),
        };
        let column = self.table.column(name)?;
        let Source::Field(at) = column.source else { return None };
        let compares_alike = match (self.table.collection.fields[at].field_type, column.arrow()) {
            (FieldType::Null | FieldType::Json | FieldType::Bytes, _) | (_, DataType::Float32) => false,
            (stored, arrow) => (stored == FieldType::Text) == (*arrow == DataType::Utf8),
        };
        let keeps_values = match (column.arrow(), cast) {
            (_, None) | (DataType::Date32, Some(DataType::Timestamp(..))) => true,
            (DataType::Timestamp(own, _), Some(DataType::Timestamp(unit, zone))) => {
                own <= unit && zone.as_deref().is_none_or(|own| own == "UTC")
            }
            (own, Some(to)) => {
                own.is_integer() && *to == DataType::Int64 || own.is_numeric() && *to == DataType::Float64
            }
        };
        (compares_alike && keeps_values && !name.contains('\\')).then_some(column)
    }

    pub fn translate(&self, expr: &Expr) -> Option<String> {
        let name = |expr: &Expr| self.property(expr).map(|column| quote_name(&column.name));
        Some(match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let [left, right] = [left, right].map(|side| {
                    let is_other =
                        matches!(&**side, Expr::BinaryExpr(own) if own.op != *op && own.op.is_logic_operator());
                    self.translate(side).map(|text| if is_other { format!("({text})") } else { text })
                });
                format!("{} {op} {}", left?, right?)
            }
            Expr::Column(_) => format!("{} = true", name(expr)?),
            Expr::Not(inner) => format!("{} = false", name(inner)?),
            Expr::IsNull(inner) => format!("{} IS NULL", name(inner)?),
            Expr::IsNotNull(inner) => format!("{} IS NOT NULL", name(inner)?),
            Expr::InList(own) => {
                let list =
                    own.list.iter().map(|item| literal(item.as_literal()?)).collect::<Option<Vec<_>>>()?.join(", ");
                let text = format!("{} {}IN ({list})", name(&own.expr)?, if own.negated { "NOT " } else { "" });
                if own.negated { self.or_nan(text, &own.expr) } else { text }
            }
            Expr::Like(Like { negated, expr, pattern, escape_char: None | Some('\\'), case_insensitive: false }) => {
                format!(
                    "{} {}LIKE {}",
                    name(expr)?,
                    if *negated { "NOT " } else { "" },
                    literal(pattern.as_literal()?)?
                )
            }
            _ => match comparison(expr)? {
                (own, op @ (Operator::Eq | Operator::Lt | Operator::LtEq), value) => {
                    format!("{} {op} {}", name(own)?, literal(value)?)
                }
                (own, op @ (Operator::NotEq | Operator::Gt | Operator::GtEq), value) => {
                    self.or_nan(format!("{} {op} {}", name(own)?, literal(value)?), own)
                }
                _ => return None,
            },
        })
    }

    /// In SQL a NaN is above every number. It is left unsaid where another condition rules it out, so that an index
    /// still sees one range.
    fn or_nan(&self, text: String, operand: &Expr) -> String {
        let is_capped = |other: &Expr| matches!(comparison(other), Some((own, Operator::Lt | Operator::LtEq | Operator::Eq, value)) if own == operand && literal(value).is_some());
        match self
            .property(operand)
            .filter(|own| *own.arrow() == DataType::Float64 && !self.conjuncts.iter().any(is_capped))
        {
            Some(column) => format!("({text} OR {} IS NAN)", quote_name(&column.name)),
            None => text,
        }
    }
}
