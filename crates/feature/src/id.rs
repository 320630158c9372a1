//! Feature ids.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A feature's id.
///
/// Two ids are the same when they print the same, so `7` and `"7"` name one feature and `"07"` another: a command
/// line or a CSV file cannot tell them apart. A feature still comes back with the type it was given.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Id<'a> {
    Integer(i64),
    Text(Cow<'a, str>),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Identity<'a> {
    Integer(i64),
    Text(&'a str),
}

impl Id<'_> {
    /// Sorts before every other id.
    pub const MIN: Id<'static> = Id::Integer(i64::MIN);

    pub fn into_owned(self) -> Id<'static> {
        match self {
            Self::Integer(number) => Id::Integer(number),
            Self::Text(text) => Id::Text(Cow::Owned(text.into_owned())),
        }
    }

    pub fn borrowed(&self) -> Id<'_> {
        match self {
            Self::Integer(number) => Id::Integer(*number),
            Self::Text(text) => Id::Text(Cow::Borrowed(text)),
        }
    }

    /// The id's place on the id directory's curve. Stored data depends on it.
    pub fn spread(&self) -> u64 {
        match self.identity() {
            Identity::Integer(number) => xxh3_64(&number.to_le_bytes()),
            Identity::Text(text) => xxh3_64_with_seed(text.as_bytes(), 1),
        }
    }

    /// The id that sorts right after this one.
    pub fn successor(&self) -> Id<'static> {
        match self.identity() {
            Identity::Integer(number) => number.checked_add(1).map_or(Id::Text("".into()), Id::Integer),
            Identity::Text(text) => Id::Text(format!("{text}\0").into()),
        }
    }

    fn identity(&self) -> Identity<'_> {
        match self {
            Self::Integer(number) => Identity::Integer(*number),
            Self::Text(text) => match text.as_bytes() {
                [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
                    text.parse().map_or(Identity::Text(text), Identity::Integer)
                }
                _ => Identity::Text(text),
            },
        }
    }
}

impl PartialEq for Id<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Id<'_> {}

impl PartialOrd for Id<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Id<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Integer(one), Self::Integer(other)) => one.cmp(other),
            _ => self.identity().cmp(&other.identity()),
        }
    }
}

impl Hash for Id<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.spread());
    }
}

impl fmt::Display for Id<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl From<i64> for Id<'_> {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl<'a> From<&'a str> for Id<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Id<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_the_same_exactly_when_they_print_the_same() {
        let texts = ["7", "07", "+7", "-7", "0", "-0", "", "7 ", "9223372036854775808"];
        let ids: Vec<Id> = texts.into_iter().map(Id::from).chain([7, -7, 0, i64::MAX].map(Id::from)).collect();
        for a in &ids {
            assert!(*a < a.successor());
            for b in &ids {
                let same = a.to_string() == b.to_string();
                assert_eq!((a == b, a.spread() == b.spread()), (same, same), "{a:?} {b:?}");
                assert!(b <= a || *b >= a.successor());
            }
        }
    }
}
