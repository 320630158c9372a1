//! Parses CQL2's spatial and temporal functions. A temporal one becomes comparisons, so that an index can serve it.

use std::cmp::Ordering;

use chrono::NaiveDateTime;
use meander_geometry::{Crs, Predicate, Rect, wkt};

use super::lexer::Token;
use super::parser::{Parser, Placed};
use super::{Comparison, Condition, Operand};
use crate::place::Place;
use crate::scalar::{Class, Scalar};
use crate::{QueryError, Spatial};

/// What clients call the geometry.
const GEOMETRY_NAMES: [&str; 2] = ["geometry", "geom"];
const START: usize = 0;
const END: usize = 1;

/// An end of the first interval, how it must compare, and an end of the second.
type EndTest = (usize, Comparison, usize);

/// Allen's relations, and the two that CQL2 adds. An instant is an interval that ends where it starts.
fn relation(name: &str) -> Option<Vec<EndTest>> {
    let (lt, eq, gt): (Comparison, Comparison, Comparison) = (Ordering::is_lt, Ordering::is_eq, Ordering::is_gt);
    let both = |starts, ends| vec![(START, starts, START), (END, ends, END)];
    Some(match name {
        "AFTER" => vec![(START, gt, END)],
        "BEFORE" => vec![(END, lt, START)],
        "INTERSECTS" | "DISJOINT" => vec![(START, Ordering::is_le, END), (END, Ordering::is_ge, START)],
        "MEETS" => vec![(END, eq, START)],
        "METBY" => vec![(START, eq, END)],
        "EQUALS" => both(eq, eq),
        "CONTAINS" => both(lt, gt),
        "DURING" => both(gt, lt),
        "STARTS" => both(eq, lt),
        "STARTEDBY" => both(eq, gt),
        "FINISHES" => both(gt, eq),
        "FINISHEDBY" => both(lt, eq),
        "OVERLAPS" => [both(lt, lt), vec![(END, gt, START)]].concat(),
        "OVERLAPPEDBY" => [both(gt, gt), vec![(START, lt, END)]].concat(),
        _ => return None,
    })
}

enum Shape {
    /// The feature's own geometry.
    Feature,
    Window(Rect),
    Wkb(Vec<u8>),
}

impl Parser<'_> {
    /// The call of a function that is true or false, if one is next.
    pub(super) fn function(&mut self) -> Result<Option<Condition>, QueryError> {
        let (Token::Word(word), true) = (&self.tokens.current, self.tokens.is_call()) else { return Ok(None) };
        let (name, at) = (word.to_ascii_uppercase(), self.tokens.at);
        let condition = if let Some(name) = name.strip_prefix("S_") {
            let predicate = name.parse().map_err(|_| {
                self.tokens.error(at, "the spatial functions are S_INTERSECTS, S_DISJOINT, S_CONTAINS, S_WITHIN, S_TOUCHES, S_CROSSES, S_OVERLAPS and S_EQUALS")
            })?;
            let shapes = self.arguments(Self::shape)?;
            self.spatial(predicate, shapes, at)?
        } else if let Some(name) = name.strip_prefix("T_") {
            let unknown = || {
                self.tokens.error(at, "this is not one of CQL2's temporal functions, such as T_INTERSECTS or T_AFTER")
            };
            let tests = relation(name).ok_or_else(unknown)?;
            let [first, second] = self.arguments(Self::interval)?;
            let compare = |(own, how, other): EndTest| self.compared(first[own].clone(), how, second[other].clone());
            let all = Condition::Junction(false, tests.into_iter().map(compare).collect::<Result<_, _>>()?);
            if name == "DISJOINT" { Condition::Not(Box::new(all)) } else { all }
        } else {
            return Ok(None);
        };
        Ok(Some(condition))
    }

    /// Steps over a name and its two arguments.
    fn arguments<T>(&mut self, argument: fn(&mut Self) -> Result<T, QueryError>) -> Result<[T; 2], QueryError> {
        self.tokens.advance()?;
        self.tokens.require("(")?;
        let first = argument(self)?;
        self.tokens.require(",")?;
        let second = argument(self)?;
        self.tokens.require(")").map(|()| [first, second])
    }

    fn interval(&mut self) -> Result<[Placed; 2], QueryError> {
        let at = self.tokens.at;
        let is_interval = matches!(self.tokens.current, Token::Word(word) if word.eq_ignore_ascii_case("INTERVAL"));
        if !is_interval || !self.tokens.is_call() {
            let instant = self.operand().and_then(|operand| self.instant(operand, None))?;
            return Ok([instant.clone(), instant]);
        }
        let [start, end] = self.arguments(Self::operand)?;
        match [self.instant(start, Some(NaiveDateTime::MIN))?, self.instant(end, Some(NaiveDateTime::MAX))?] {
            [Placed(Operand::Literal(start), _), Placed(Operand::Literal(end), _)] if start.order(&end).is_gt() => {
                Err(self.tokens.error(at, "the interval ends before it starts"))
            }
            ends => Ok(ends),
        }
    }

    /// `open` is what `'..'` stands for, where that is allowed.
    fn instant(&self, Placed(operand, at): Placed, open: Option<NaiveDateTime>) -> Result<Placed, QueryError> {
        let instant = match &operand {
            Operand::Literal(Scalar::Text(text)) if text == ".." => open.map(Scalar::Instant).map(Operand::Literal),
            Operand::Literal(Scalar::Text(text)) => Scalar::parse(text, Class::Instant).map(Operand::Literal),
            _ => matches!(self.class(&operand), None | Some(Class::Instant | Class::Text)).then_some(operand),
        };
        Ok(Placed(instant.ok_or_else(|| self.tokens.error(at, "expected a date or a timestamp"))?, at))
    }

    fn shape(&mut self) -> Result<Shape, QueryError> {
        let (at, expected) = (self.tokens.at, "geometry, a BBOX, or WKT such as POINT(7.4 46.9)");
        let is_geometry = |name: &str| GEOMETRY_NAMES.iter().any(|own| own.eq_ignore_ascii_case(name));
        match &self.tokens.current {
            Token::Word(name) if is_geometry(name) => self.tokens.advance().map(|_| Shape::Feature),
            Token::Quoted(name) if is_geometry(name) => self.tokens.advance().map(|_| Shape::Feature),
            Token::Word(word) if word.eq_ignore_ascii_case("BBOX") => {
                let numbers = self.tokens.take_call()?["BBOX".len()..].trim().strip_prefix('(');
                let window = numbers.and_then(|numbers| Rect::parse(numbers.strip_suffix(')')?));
                window.map(Shape::Window).ok_or_else(|| self.tokens.error(at, "a BBOX is (west, south, east, north)"))
            }
            Token::Word(word) if self.scope.fields.iter().all(|field| field.name != *word) => {
                let parsed = wkt::parse(self.tokens.take_call()?);
                let unfit = |error| self.tokens.error(at, format!("expected {expected}. {error}"));
                Ok(Shape::Wkb(parsed.map_err(unfit)?.bytes.into_owned()))
            }
            _ => Err(self.tokens.expected(expected)),
        }
    }

    fn spatial(&self, predicate: Predicate, shapes: [Shape; 2], at: usize) -> Result<Condition, QueryError> {
        let (predicate, other) = match shapes {
            [Shape::Feature, other] => (predicate, other),
            [other, Shape::Feature] => (predicate.converse(), other),
            _ => (predicate, Shape::Feature),
        };
        let crs = if self.scope.in_degrees { &Crs::wgs84() } else { self.scope.crs };
        let test = |spatial: Spatial| {
            let place =
                Place::new(Some(&spatial), None, crs).map_err(|error| self.tokens.error(at, error.to_string()))?;
            Ok(Condition::Spatial(if self.scope.in_degrees { place.in_degrees() } else { place }.into()))
        };
        match (other, predicate) {
            (Shape::Feature, _) => {
                Err(self.tokens.error(at, "a spatial function compares geometry with a BBOX or WKT"))
            }
            (Shape::Wkb(wkb), _) => test(Spatial::Geometry { wkb, predicate }),
            (Shape::Window(window), Predicate::Intersects) => test(Spatial::Window(window)),
            (Shape::Window(window), Predicate::Disjoint) => Ok(Condition::Not(test(Spatial::Window(window))?.into())),
            (Shape::Window(window), _) => {
                // This refuses the boxes that are refused as windows.
                test(Spatial::Window(window))?;
                let parsed = wkt::parse(&outline(&window)).map_err(|error| self.tokens.error(at, error.to_string()))?;
                test(Spatial::Geometry { wkb: parsed.bytes.into_owned(), predicate })
            }
        }
    }
}

/// A box as WKT. One that crosses the antimeridian has two parts.
fn outline(&Rect { west, south, east, north }: &Rect) -> String {
    let ring = |west: f64, east: f64| {
        format!("(({west} {south},{east} {south},{east} {north},{west} {north},{west} {south}))")
    };
    match (west.partial_cmp(&east), south == north) {
        (Some(Ordering::Greater), true) => {
            format!("MULTILINESTRING(({west} {south},180 {south}),(-180 {south},{east} {south}))")
        }
        (Some(Ordering::Greater), false) => format!("MULTIPOLYGON({},{})", ring(west, 180.0), ring(-180.0, east)),
        (Some(Ordering::Equal), true) => format!("POINT({west} {south})"),
        (Some(Ordering::Equal), _) | (_, true) => format!("LINESTRING({west} {south},{east} {north})"),
        _ => format!("POLYGON{}", ring(west, east)),
    }
}
