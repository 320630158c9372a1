//! Cuts a filter's text into tokens, and points at places in it.

use crate::QueryError;
use crate::scalar::{Class, Scalar};

#[derive(Clone, Debug)]
pub enum Token<'a> {
    /// A keyword or a property's name.
    Word(&'a str),
    /// A property's name in double quotes.
    Quoted(String),
    Literal(Scalar<'static>),
    Symbol(&'static str),
    End,
}

const SYMBOLS: [&str; 10] = ["<>", "!=", "<=", ">=", "<", ">", "=", "(", ")", ","];

/// Holds one token at a time, so that a filter which is too deep is refused before the rest is read.
pub struct Tokens<'a> {
    text: &'a str,
    pub current: Token<'a>,
    /// The byte at which `current` starts.
    pub at: usize,
    end: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Result<Self, QueryError> {
        let mut tokens = Self { text, current: Token::End, at: 0, end: 0 };
        tokens.advance()?;
        Ok(tokens)
    }

    /// Moves on, and returns the token that was current.
    pub fn advance(&mut self) -> Result<Token<'a>, QueryError> {
        let rest = self.text[self.end..].trim_start();
        self.at = self.text.len() - rest.len();
        let (token, length) = read(rest).map_err(|problem| self.error(self.at, problem))?;
        self.end = self.at + length;
        Ok(std::mem::replace(&mut self.current, token))
    }

    /// Steps over a keyword or a symbol, if it is next.
    pub fn take(&mut self, wanted: &str) -> Result<bool, QueryError> {
        let found =
            matches!(self.current, Token::Word(text) | Token::Symbol(text) if text.eq_ignore_ascii_case(wanted));
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    /// Takes the text from the current word to the end of its parentheses, or of the word `EMPTY`, as it is.
    pub fn take_call(&mut self) -> Result<&'a str, QueryError> {
        let (rest, mut depth) = (&self.text[self.at..], 0);
        let mut ends = rest.char_indices().filter_map(|(at, character)| {
            depth += i32::from(character == '(') - i32::from(character == ')');
            match character {
                ')' if depth == 0 => Some(at + 1),
                ')' | ',' if depth <= 0 => Some(at),
                _ => None,
            }
        });
        let call = &rest[..ends.next().unwrap_or(rest.len())];
        self.end = self.at + call.len();
        self.advance().map(|_| call)
    }

    /// Whether a parenthesis follows the current token.
    pub fn is_call(&self) -> bool {
        self.text[self.end..].trim_start().starts_with('(')
    }

    pub fn require(&mut self, wanted: &str) -> Result<(), QueryError> {
        if self.take(wanted)? { Ok(()) } else { Err(self.expected(wanted)) }
    }

    pub fn expected(&self, wanted: &str) -> QueryError {
        let found: String = self.text[self.at..self.end].chars().take(30).collect();
        let found = if found.is_empty() { "the end" } else { &found };
        self.error(self.at, format!("expected {wanted}, but found {found}"))
    }

    pub fn error(&self, at: usize, problem: impl Into<String>) -> QueryError {
        const SHOWN: usize = 40;
        let before = self.text[..at].chars().count();
        let skipped = before.saturating_sub(SHOWN);
        let shown = self.text.chars().skip(skipped).take(2 * SHOWN);
        let line: String = shown.map(|character| if character.is_control() { ' ' } else { character }).collect();
        let excerpt = format!("  {line}\n  {}^", " ".repeat(before - skipped));
        QueryError::Filter { at: before + 1, problem: problem.into(), excerpt }
    }
}

/// The token at the start of `rest`, and its length.
fn read(rest: &str) -> Result<(Token<'_>, usize), String> {
    if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
        return Ok((Token::Symbol(symbol), symbol.len()));
    }
    let in_word = |character: char| character.is_alphanumeric() || matches!(character, '_' | ':' | '.');
    match rest.chars().next() {
        None => Ok((Token::End, 0)),
        Some('\'') => unquote(rest, '\'').map(|(text, length)| (Token::Literal(Scalar::Text(text.into())), length)),
        Some('"') => unquote(rest, '"').map(|(name, length)| (Token::Quoted(name), length)),
        Some('0'..='9' | '.' | '+' | '-') => {
            let mut previous = 'e';
            let ends = |character: char| {
                let after_exponent = matches!(std::mem::replace(&mut previous, character), 'e' | 'E');
                !(in_word(character) || (after_exponent && matches!(character, '+' | '-')))
            };
            let length = rest.find(ends).unwrap_or(rest.len());
            let number = Scalar::parse(&rest[..length], Class::Number).ok_or("this is not a number")?;
            Ok((Token::Literal(number), length))
        }
        Some(first) if in_word(first) => {
            let length = rest.find(|character| !in_word(character)).unwrap_or(rest.len());
            Ok((Token::Word(&rest[..length]), length))
        }
        Some(other) => Err(format!("{other:?} has no meaning here")),
    }
}

/// Inside quotes, the quote itself is written twice or after a backslash. Other backslashes stay as they are.
fn unquote(rest: &str, quote: char) -> Result<(String, usize), String> {
    let mut text = String::new();
    let mut characters = rest.char_indices().skip(1).peekable();
    while let Some((at, character)) = characters.next() {
        if character == '\\' && characters.next_if(|(_, next)| *next == '\\').is_some() {
            text.push_str("\\\\");
        } else if (character == quote || character == '\\') && characters.next_if(|(_, next)| *next == quote).is_some()
        {
            text.push(quote);
        } else if character == quote {
            return Ok((text, at + 1));
        } else {
            text.push(character);
        }
    }
    Err(format!("this {quote} is never closed"))
}
