//! A place in a change feed. It is a time and names no node, so it stays good however partitions move.

use std::fmt;
use std::str::FromStr;

use meander_catalog::{ClusterError, ClusterId, CollectionId};
use meander_feature::Position;
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;

/// Where a watch has got to. As text it needs no escaping in a URL or a shell, and no daemon keeps anything for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangeCursor {
    #[doc(hidden)]
    pub cluster: ClusterId,
    #[doc(hidden)]
    pub collection: CollectionId,
    #[doc(hidden)]
    pub time: Position,
}

impl fmt::Display for ChangeCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text =
            format!("{:x}.{:x}.{:x}.{:x}", self.cluster.0, self.collection.0, self.time.version, self.time.micros);
        // A mistyped time would pass over changes without a word.
        write!(f, "{text}.{:04x}", xxh3_64(text.as_bytes()) as u16)
    }
}

impl FromStr for ChangeCursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let numbers: Option<Vec<u64>> = text.splitn(5, '.').map(|own| u64::from_str_radix(own, 16).ok()).collect();
        let cursor = match numbers.as_deref() {
            Some(&[cluster, collection, version, micros, _]) => Some(Self {
                cluster: ClusterId(cluster),
                collection: CollectionId(collection),
                time: Position { version, micros },
            }),
            _ => None,
        };
        let unfit =
            || ClusterError::invalid("this is not a cursor: give now, start, or one that a watch gave, unchanged");
        Ok(cursor.filter(|cursor| cursor.to_string() == text).ok_or_else(unfit)?)
    }
}
