//! What a filter demands of single fields, as ranges of [keys](crate::index_key). Every match meets those demands, so an
//! index or a page's minimum and maximum can rule the other features out.

use std::cmp::Ordering;

use super::{Comparison, Condition, Operand};
use crate::index_key::{IndexKey, KeyClass, KeyClasses, MinMax};
use crate::scalar::Scalar;

/// Both ends are in it.
type KeySpan = (IndexKey<'static>, IndexKey<'static>);

#[derive(Debug)]
pub enum Lookup {
    /// With no parts, it demands nothing.
    All(Vec<Lookup>),
    Any(Vec<Lookup>),
    Field(FieldLookup),
}

/// A field's key is of `class` and in one of `spans`, or is of one of the `whole` classes.
#[derive(Debug)]
pub struct FieldLookup {
    pub field: u32,
    pub class: KeyClass,
    /// In order, and apart.
    pub spans: Vec<KeySpan>,
    pub whole: KeyClasses,
}

impl Lookup {
    const ANYTHING: Self = Self::All(Vec::new());

    /// Whether a page may have a match. `min_max` gives what is known of a field there, if anything is.
    pub fn may_match(&self, min_max: &mut impl FnMut(u32) -> Option<MinMax>) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.may_match(min_max)),
            Self::Any(parts) => parts.iter().any(|part| part.may_match(min_max)),
            Self::Field(lookup) => min_max(lookup.field).is_none_or(|known| lookup.may_match(&known)),
        }
    }

    /// Whether indexes of these fields could lead to every match.
    pub fn is_served_by(&self, indexed: &[u32]) -> bool {
        match self {
            Self::All(parts) => parts.iter().any(|part| part.is_served_by(indexed)),
            Self::Any(parts) => parts.iter().all(|part| part.is_served_by(indexed)),
            Self::Field(lookup) => indexed.contains(&lookup.field),
        }
    }

    /// Demands on one field become one, so that `a > 1 AND a < 5` reads only what is between.
    fn all(parts: impl Iterator<Item = Self>) -> Self {
        let mut all: Vec<Self> = Vec::new();
        for part in parts.flat_map(|part| if let Self::All(inner) = part { inner } else { vec![part] }) {
            let same = all.iter_mut().find_map(|own| match (own, &part) {
                (Self::Field(own), Self::Field(new)) if (own.field, own.class) == (new.field, new.class) => {
                    Some((own, new))
                }
                _ => None,
            });
            match same {
                Some((own, new)) => own.intersect(new),
                None => all.push(part),
            }
        }
        if all.len() == 1 { all.remove(0) } else { Self::All(all) }
    }
}

impl FieldLookup {
    fn new(field: u32, class: KeyClass, spans: Vec<KeySpan>) -> Self {
        // Text is read as a date or a time to be compared with one, and a date or a time as text.
        let whole = match class {
            KeyClass::Text => KeyClasses::of([KeyClass::Instant, KeyClass::Time]),
            KeyClass::Instant | KeyClass::Time => KeyClasses::of([KeyClass::Text]),
            _ => KeyClasses::default(),
        };
        Self { field, class, spans, whole }
    }

    fn may_match(&self, known: &MinMax) -> bool {
        let next = self.spans.get(self.spans.partition_point(|(_, high)| high.prefix() < known.least));
        known.classes.0 & self.whole.0 != 0
            || known.classes.contains(self.class) && next.is_some_and(|(low, _)| low.prefix() <= known.greatest)
    }

    fn intersect(&mut self, other: &Self) {
        let common = self.spans.iter().flat_map(|(low, high)| {
            let met = other.spans[other.spans.partition_point(|(_, end)| end < low)..].iter();
            met.take_while(move |(start, _)| start <= high)
                .map(move |own| (low.max(&own.0).clone(), high.min(&own.1).clone()))
        });
        self.spans = common.collect();
        self.whole.0 &= other.whole.0;
    }
}

impl Condition {
    /// What holds for every feature for which it is `truth`.
    pub(super) fn lookup(&self, truth: bool) -> Lookup {
        Lookup::Field(match self {
            Self::Junction(decisive, parts) if *decisive == truth && parts.len() > 1 => {
                return Lookup::Any(parts.iter().map(|part| part.lookup(truth)).collect());
            }
            Self::Junction(_, parts) => return Lookup::all(parts.iter().map(|part| part.lookup(truth))),
            Self::Not(inner) => return inner.lookup(!truth),
            &Self::IsNull(Operand::Property(field)) => {
                let whole =
                    KeyClasses::of(KeyClass::ALL.into_iter().filter(|class| (*class == KeyClass::Null) == truth));
                FieldLookup { field, class: KeyClass::Null, spans: Vec::new(), whole }
            }
            &Self::IsNan(Operand::Property(field)) if truth => FieldLookup {
                field,
                class: KeyClass::Other,
                spans: Vec::new(),
                whole: KeyClasses::of([KeyClass::Other]),
            },
            Self::Compare(Operand::Property(field), accepts, Operand::Literal(literal)) => {
                FieldLookup::new(*field, IndexKey::of_scalar(literal).0, compared(*accepts, literal, truth))
            }
            Self::In(Operand::Property(field), list) if let Some(first) = list.first().filter(|_| truth) => {
                let mut keys: Vec<_> = list.iter().map(|item| IndexKey::of_scalar(item).1.into_owned()).collect();
                keys.dedup();
                let spans = keys.into_iter().map(|key| (key.clone(), key)).collect();
                FieldLookup::new(*field, IndexKey::of_scalar(first).0, spans)
            }
            Self::Like(Operand::Property(field), false, pattern) if truth => {
                let prefix = pattern.prefix();
                FieldLookup::new(*field, KeyClass::Text, vec![starting_with(prefix.as_bytes())])
            }
            _ => return Lookup::ANYTHING,
        })
    }
}

/// No UTF-8 has the byte 0xff.
fn starting_with(prefix: &[u8]) -> KeySpan {
    (IndexKey::text(prefix).into_owned(), IndexKey::text(&[prefix, &[0xff]].concat()).into_owned())
}

fn compared(accepts: Comparison, literal: &Scalar<'_>, truth: bool) -> Vec<KeySpan> {
    let [less, equal, greater] = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(|own| accepts(own) == truth);
    let key = IndexKey::of_scalar(literal).1.into_owned();
    // Whether only values that equal the literal have its key.
    let is_exact = match *literal {
        Scalar::Boolean(_) => true,
        Scalar::Integer(number) => number.unsigned_abs() < 1 << f64::MANTISSA_DIGITS,
        Scalar::Float(number) => number.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64,
        _ => false,
    };
    let (least, greatest) = match key {
        IndexKey::Number(_) => (IndexKey::Number(i64::MIN), IndexKey::Number(i64::MAX)),
        IndexKey::Text(_) => starting_with(b""),
    };
    match key {
        IndexKey::Number(number) if is_exact && !equal => {
            let sides = [
                less.then_some((least, IndexKey::Number(number - 1))),
                greater.then_some((IndexKey::Number(number + 1), greatest)),
            ];
            sides.into_iter().flatten().collect()
        }
        _ => vec![(if less { least } else { key.clone() }, if greater { greatest } else { key })],
    }
}
