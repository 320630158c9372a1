//! Where a query stopped. It names keys and no nodes, so it stays good however partitions move.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use meander_catalog::{ClusterError, CollectionId};
use meander_feature::{Position, RangeSet};
use meander_query::Rank;
use serde::{Deserialize, Serialize};

use crate::Error;

const FORMAT: u8 = 1;
const TEXT_BYTES: usize = 1 << 16;

/// The start of a query's next page. As text it needs no escaping in a URL, and no daemon keeps anything for it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub(crate) collection: CollectionId,
    /// The fingerprint of the query that it belongs to.
    pub(crate) query: u32,
    pub(crate) rest: Rest,
    /// For a share of a query: the time at which all of its shares are read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) time: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Rest {
    /// The keys still to read.
    Keys(RangeSet),
    /// In a nearest search: the last feature given, and how many that makes.
    After(Option<Rank>, u64),
    /// In an order of properties: the rank of the last feature given.
    Sorted(Option<Vec<u8>>),
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = rmp_serde::to_vec(&(FORMAT, self)).map_err(|_| fmt::Error)?;
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = Some(text)
            .filter(|text| text.len() <= TEXT_BYTES)
            .and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text).ok());
        match bytes.and_then(|bytes| rmp_serde::from_slice(&bytes).ok()) {
            Some((FORMAT, cursor)) => Ok(cursor),
            _ => {
                Err(ClusterError::invalid("this is not a cursor: pass on, unchanged, the one that the last page gave")
                    .into())
            }
        }
    }
}
