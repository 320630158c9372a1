//! Parses a filter by recursive descent, binding names to fields and checking types as it goes.

use std::cmp::Ordering;

use meander_feature::FieldType;

use super::case::fold;
use super::escape::{pattern_readings, readings};
use super::lexer::{Token, Tokens};
use super::like::Pattern;
use super::{Comparison, Condition, Filter, Operand, Scope, TimeComparison};
use crate::error::find_field;
use crate::scalar::{Class, Scalar};
use crate::{QueryError, limits};

const COMPARISONS: [(&str, Comparison); 7] = [
    ("=", Ordering::is_eq),
    ("<>", Ordering::is_ne),
    ("!=", Ordering::is_ne),
    ("<", Ordering::is_lt),
    ("<=", Ordering::is_le),
    (">", Ordering::is_gt),
    (">=", Ordering::is_ge),
];
const RESERVED: [&str; 8] = ["AND", "OR", "NOT", "IN", "IS", "LIKE", "BETWEEN", "NULL"];

pub fn parse(text: &str, scope: Scope<'_>) -> Result<Filter, QueryError> {
    QueryError::check_limit("bytes in the filter", text.len(), limits::FILTER_BYTES)?;
    let mut parser =
        Parser { tokens: Tokens::new(text)?, scope, depth: 0, conditions: 0, time_comparisons: Vec::new() };
    let condition = parser.junction(true)?;
    match parser.tokens.current {
        Token::End => Ok(Filter::new(condition, parser.time_comparisons)),
        _ => Err(parser.tokens.expected("AND, OR or the end")),
    }
}

pub(super) struct Parser<'a> {
    pub tokens: Tokens<'a>,
    pub scope: Scope<'a>,
    depth: usize,
    conditions: usize,
    time_comparisons: Vec<TimeComparison>,
}

/// An operand, and the byte at which it starts.
#[derive(Clone)]
pub(super) struct Placed(pub Operand, pub usize);

impl Parser<'_> {
    /// Parts joined by `OR` if `any`, and otherwise by `AND`, which binds more tightly.
    fn junction(&mut self, any: bool) -> Result<Condition, QueryError> {
        let mut parts = Vec::new();
        loop {
            parts.push(if any { self.junction(false)? } else { self.factor()? });
            if !self.tokens.take(if any { "OR" } else { "AND" })? {
                return Ok(if parts.len() == 1 { parts.remove(0) } else { Condition::Junction(any, parts) });
            }
        }
    }

    fn factor(&mut self) -> Result<Condition, QueryError> {
        if self.tokens.take("NOT")? {
            return Ok(Condition::Not(Box::new(self.nested(Self::factor)?)));
        }
        if self.tokens.take("(")? {
            let inner = self.nested(|parser| parser.junction(true))?;
            return self.tokens.require(")").map(|()| inner);
        }
        self.conditions += 1;
        QueryError::check_limit("conditions in the filter", self.conditions, limits::FILTER_CONDITIONS)?;
        self.condition()
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, QueryError>) -> Result<T, QueryError> {
        self.depth += 1;
        QueryError::check_limit("levels of nesting in the filter", self.depth, limits::FILTER_DEPTH)?;
        parse(self).inspect(|_| self.depth -= 1)
    }

    fn condition(&mut self) -> Result<Condition, QueryError> {
        if let Some(call) = self.function()? {
            return Ok(call);
        }
        let left = self.operand()?;
        for (symbol, comparison) in COMPARISONS {
            if self.tokens.take(symbol)? {
                return self.compare(left, comparison);
            }
        }
        let is = self.tokens.take("IS")?;
        if matches!(left.0, Operand::Geometry) && !is {
            return Err(self.misplaced_geometry(left.1));
        }
        let negated = self.tokens.take("NOT")?;
        let condition = if is && !matches!(left.0, Operand::Geometry) && self.tokens.take("NAN")? {
            Condition::IsNan(left.0)
        } else if is {
            self.tokens.require("NULL")?;
            Condition::IsNull(left.0)
        } else if self.tokens.take("BETWEEN")? {
            let from = self.compare(left.clone(), Ordering::is_ge)?;
            self.tokens.require("AND")?;
            Condition::Junction(false, vec![from, self.compare(left, Ordering::is_le)?])
        } else if self.tokens.take("IN")? {
            self.list(left)?
        } else if self.tokens.take("LIKE")? {
            self.like(left, false)?
        } else if self.tokens.take("ILIKE")? {
            self.like(left, true)?
        } else if !negated && self.class(&left.0) == Some(Class::Boolean) {
            Condition::Compare(left.0, Ordering::is_eq, Operand::Literal(Scalar::Boolean(true)))
        } else {
            return Err(self.tokens.expected("a comparison such as =, <, IN, BETWEEN, LIKE or IS NULL"));
        };
        Ok(if negated { Condition::Not(Box::new(condition)) } else { condition })
    }

    fn compare(&mut self, left: Placed, comparison: Comparison) -> Result<Condition, QueryError> {
        let right = self.operand()?;
        self.compared(left, comparison, right)
    }

    fn misplaced_geometry(&self, at: usize) -> QueryError {
        self.tokens.error(at, "the geometry is tested with IS NULL, or a function such as S_INTERSECTS")
    }

    pub(super) fn compared(
        &mut self,
        left: Placed,
        comparison: Comparison,
        right: Placed,
    ) -> Result<Condition, QueryError> {
        if let Some(Placed(_, at)) = [&left, &right].into_iter().find(|own| matches!(own.0, Operand::Geometry)) {
            return Err(self.misplaced_geometry(*at));
        }
        if matches!(left.0, Operand::Literal(_)) && !matches!(right.0, Operand::Literal(_)) {
            // Evaluation reads the left side as the class of the right, so the literal goes there.
            let mirrored = [Ordering::Greater, Ordering::Equal, Ordering::Less].map(comparison);
            let same = |other: &Comparison| [Ordering::Less, Ordering::Equal, Ordering::Greater].map(other) == mirrored;
            let comparison = COMPARISONS.into_iter().map(|(_, other)| other).find(same).unwrap_or(comparison);
            let literal = self.fit(left, &right.0)?;
            return Ok(comparing(right.0, comparison, literal));
        }
        let right = self.fit(right, &left.0)?;
        Ok(comparing(left.0, comparison, right))
    }

    fn list(&mut self, left: Placed) -> Result<Condition, QueryError> {
        self.tokens.require("(")?;
        let mut items = Vec::new();
        loop {
            let item @ Placed(_, at) = self.operand()?;
            match self.fit(item, &left.0)? {
                Operand::Literal(Scalar::Text(text)) => items.extend(texts(&text)),
                Operand::Literal(literal) => items.push(literal),
                _ => return Err(self.tokens.error(at, "an IN list holds values; text goes in single quotes")),
            }
            if !self.tokens.take(",")? {
                break;
            }
        }
        self.tokens.require(")")?;
        items.sort_unstable_by(Scalar::order);
        let classes = items.chunk_by(|a, b| a.class() == b.class());
        Ok(Condition::Junction(true, classes.map(|list| Condition::In(left.0.clone(), list.into())).collect()))
    }

    fn like(&mut self, Placed(left, left_at): Placed, ignore_case: bool) -> Result<Condition, QueryError> {
        if matches!(self.class(&left), Some(Class::Boolean | Class::Number | Class::Bytes)) {
            return Err(self.tokens.error(left_at, "LIKE needs text on its left"));
        }
        let Placed(pattern, at) = self.operand()?;
        let (left, pattern) = if ignore_case { (folded(left), folded(pattern)) } else { (left, pattern) };
        let Operand::Literal(Scalar::Text(pattern)) = folded_like(pattern, &left) else {
            return Err(self.tokens.error(at, "LIKE needs a pattern in single quotes"));
        };
        QueryError::check_limit("characters in a LIKE pattern", pattern.chars().count(), limits::PATTERN_CHARACTERS)?;
        let like = |pattern: String| match &left {
            Operand::Folded(inner) => Condition::Like((**inner).clone(), true, Pattern::new(&pattern)),
            plain => Condition::Like(plain.clone(), false, Pattern::new(&pattern)),
        };
        Ok(Condition::Junction(true, pattern_readings(&pattern).into_iter().map(like).collect()))
    }

    pub(super) fn operand(&mut self) -> Result<Placed, QueryError> {
        let at = self.tokens.at;
        let is = |word: &str, keyword: &str| word.eq_ignore_ascii_case(keyword);
        match self.tokens.current {
            Token::Word(word) if is(word, "NULL") => {
                return Err(self.tokens.error(at, "nothing compares with NULL: write IS NULL or IS NOT NULL"));
            }
            Token::Word(word) if !RESERVED.iter().any(|keyword| is(word, keyword)) => {}
            Token::Quoted(_) | Token::Literal(_) => {}
            _ => return Err(self.tokens.expected("a property or a value")),
        }
        let operand = match self.tokens.advance()? {
            Token::Word(name) if self.tokens.take("(")? => self.call(name, at)?,
            Token::Word(word) if is(word, "TRUE") || is(word, "FALSE") => {
                Operand::Literal(Scalar::Boolean(is(word, "TRUE")))
            }
            Token::Word(name) => self.property(name)?,
            Token::Quoted(name) => self.property(&name).map_err(with_quoting_hint)?,
            Token::Literal(literal) => Operand::Literal(literal),
            Token::Symbol(_) | Token::End => return Err(self.tokens.error(at, "expected a property or a value")),
        };
        Ok(Placed(operand, at))
    }

    /// The rest of a function's call, after its opening parenthesis.
    fn call(&mut self, name: &str, name_at: usize) -> Result<Operand, QueryError> {
        let (class, example) = match name.to_ascii_uppercase().as_str() {
            "CASEI" => (Class::Text, "text"),
            "DATE" => (Class::Instant, "a date such as '2024-02-29'"),
            "TIMESTAMP" => (Class::Instant, "a timestamp such as '2024-02-29T13:05:00Z'"),
            "TIME" => (Class::Time, "a time such as '13:05:00'"),
            _ => {
                return Err(self
                    .tokens
                    .error(name_at, "the only functions that give a value are DATE, TIMESTAMP, TIME and CASEI"));
            }
        };
        let Placed(argument, at) = self.nested(Self::operand)?;
        let result = match argument {
            Operand::Literal(Scalar::Text(text)) if class != Class::Text => {
                Scalar::parse(&text, class).map(Operand::Literal)
            }
            _ if class == Class::Text && self.class(&argument).is_none_or(|own| own == class) => Some(folded(argument)),
            _ => None,
        };
        let result = result.ok_or_else(|| self.tokens.error(at, format!("expected {example}")))?;
        self.tokens.require(")").map(|()| result)
    }

    /// `id` and `geometry` are the feature's own, unless a property has that name.
    fn property(&self, name: &str) -> Result<Operand, QueryError> {
        let member = |name: &str| {
            let nested = (0..).zip(self.scope.fields).filter(|(_, field)| field.field_type == FieldType::Json);
            let paths = nested.filter_map(|(at, field)| Some((at, name.strip_prefix(&field.name)?.strip_prefix('.')?)));
            paths.min_by_key(|(_, path)| path.len()).map(|(at, path)| Operand::Member(at, path.into()))
        };
        let named = |name: &String| {
            let position = (0..).zip(self.scope.fields).find(|(_, field)| field.name == *name);
            position.map(|(at, _)| Operand::Property(at)).or_else(|| member(name))
        };
        match readings(name).iter().find_map(named) {
            Some(operand) => Ok(operand),
            None if name == "id" => Ok(Operand::Id),
            None if name == "geometry" => Ok(Operand::Geometry),
            None => find_field(self.scope.fields, name).map(Operand::Property),
        }
    }

    /// `None` where the values may be of any class.
    pub(super) fn class(&self, operand: &Operand) -> Option<Class> {
        match operand {
            Operand::Id | Operand::Member(..) => None,
            Operand::Literal(literal) => Some(literal.class()),
            Operand::Geometry => Some(Class::Bytes),
            Operand::Folded(_) => Some(Class::Text),
            Operand::Property(field) => Class::of(self.scope.fields.get(*field as usize)?.field_type),
        }
    }

    /// Makes an operand comparable with `other`, reading quoted text as a number or a date if that is what it needs.
    fn fit(&mut self, Placed(operand, at): Placed, other: &Operand) -> Result<Operand, QueryError> {
        self.note_time_comparison(&operand, other);
        self.note_time_comparison(other, &operand);
        let operand = folded_like(operand, other);
        let (Some(own), Some(wanted)) = (self.class(&operand), self.class(other)) else { return Ok(operand) };
        let fitted = match (operand, own, wanted) {
            (operand, ..) if own == wanted => Some(operand),
            (Operand::Literal(Scalar::Text(text)), ..) => Scalar::parse(&text, wanted).map(Operand::Literal),
            // A text field may hold dates and times.
            (operand, Class::Instant | Class::Time, Class::Text)
            | (operand, Class::Text, Class::Instant | Class::Time) => Some(operand),
            _ => None,
        };
        fitted.ok_or_else(|| {
            let hint = if wanted == Class::Text { "; text goes in single quotes" } else { "" };
            self.tokens.error(at, format!("cannot compare {} with {}{hint}", describe(wanted), describe(own)))
        })
    }

    fn note_time_comparison(&mut self, operand: &Operand, other: &Operand) {
        let (None | Some(Class::Text), Some(class @ (Class::Instant | Class::Time))) =
            (self.class(operand), self.class(other))
        else {
            return;
        };
        let noted = self.name(operand).map(|name| TimeComparison { name, is_time_of_day: class == Class::Time });
        if let Some(noted) = noted.filter(|noted| !self.time_comparisons.contains(noted)) {
            self.time_comparisons.push(noted);
        }
    }

    fn name(&self, operand: &Operand) -> Option<String> {
        let field = |position: &u32| self.scope.fields.get(*position as usize).map(|field| field.name.clone());
        match operand {
            Operand::Property(position) => field(position),
            Operand::Member(position, path) => field(position).map(|name| format!("{name}.{path}")),
            Operand::Id => Some("id".into()),
            Operand::Folded(inner) => self.name(inner),
            Operand::Literal(_) | Operand::Geometry => None,
        }
    }
}

/// Text with a backslash equals each of its readings.
fn comparing(left: Operand, comparison: Comparison, right: Operand) -> Condition {
    let is_equality = comparison(Ordering::Less) == comparison(Ordering::Greater);
    match right {
        Operand::Literal(Scalar::Text(text)) if is_equality && text.contains('\\') => {
            let mut list: Vec<_> = texts(&text).collect();
            list.sort_unstable_by(Scalar::order);
            let equal = Condition::In(left, list.into());
            if comparison(Ordering::Equal) { equal } else { Condition::Not(Box::new(equal)) }
        }
        right => Condition::Compare(left, comparison, right),
    }
}

fn texts(written: &str) -> impl Iterator<Item = Scalar<'static>> + use<> {
    readings(written).into_iter().map(|text| Scalar::Text(text.into()))
}

fn folded(operand: Operand) -> Operand {
    match operand {
        Operand::Literal(Scalar::Text(text)) => Operand::Literal(Scalar::Text(fold(&text).into())),
        Operand::Folded(_) => operand,
        other => Operand::Folded(Box::new(other)),
    }
}

/// Text in small letters needs no `CASEI` of its own to be compared with a folded property.
fn folded_like(operand: Operand, other: &Operand) -> Operand {
    match (&operand, other) {
        (Operand::Literal(Scalar::Text(text)), Operand::Folded(_)) if text.to_lowercase() == **text => folded(operand),
        _ => operand,
    }
}

fn describe(class: Class) -> &'static str {
    match class {
        Class::Boolean => "a boolean",
        Class::Number => "a number",
        Class::Text => "text",
        Class::Instant => "a date",
        Class::Time => "a time",
        Class::Bytes => "bytes",
    }
}

/// People often put text in double quotes.
fn with_quoting_hint(mut error: QueryError) -> QueryError {
    if let QueryError::UnknownProperty { name, hint } = &mut error {
        let text = name.replace('\'', "''").replace(char::is_control, " ");
        hint.push_str(&format!("\n  Double quotes name a property. Text goes in single quotes: '{text}'"));
    }
    error
}
