//! What a query asks, and what is known of its answer besides the features.

use std::time::Duration;

use meander_space::{Rect, Selection, Spatial};

/// Which features of a collection. With nothing added, all of them.
#[derive(Clone, Debug)]
pub struct Query {
    pub(crate) collection: String,
    pub(crate) selection: Selection,
    pub(crate) limit: Option<u64>,
    pub(crate) ordered: bool,
    pub(crate) allow_partial: bool,
    pub(crate) allow_stale: bool,
}

impl Query {
    pub fn new(collection: impl Into<String>) -> Self {
        let (collection, selection) = (collection.into(), Selection::default());
        Self { collection, selection, limit: None, ordered: false, allow_partial: false, allow_stale: false }
    }

    /// Features whose geometry meets the box, edges included. In lon/lat, west > east crosses the antimeridian.
    pub fn window(mut self, window: Rect) -> Self {
        self.selection.spatial = Some(Spatial::Window(window));
        self
    }

    #[doc(hidden)]
    pub fn selection(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    /// At most this many features.
    pub fn limit(self, limit: impl Into<Option<u64>>) -> Self {
        Self { limit: limit.into(), ..self }
    }

    /// In the order of the curve, which keeps neighbours together but reads one partition at a time.
    pub fn ordered(self, ordered: bool) -> Self {
        Self { ordered, ..self }
    }

    /// Leaves out partitions that cannot be reached, instead of failing. The [`Shortfall`] names them.
    pub fn allow_partial(self, allow_partial: bool) -> Self {
        Self { allow_partial, ..self }
    }

    /// Accepts answers from nodes that cannot reach a coordinator. The [`Shortfall`] says if any came.
    pub fn allow_stale(self, allow_stale: bool) -> Self {
        Self { allow_stale, ..self }
    }
}

/// How an answer falls short, where the query allowed that.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// The partitions that were left out.
    pub missing_partitions: Vec<u64>,
    /// The answer may lack recent writes.
    pub stale: bool,
}

/// What one node gave to an answer.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Contribution {
    pub node: String,
    pub partitions: u64,
    pub features: u64,
    pub bytes: u64,
    /// From asking it to its last word.
    pub time: Duration,
}
