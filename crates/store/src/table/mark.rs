//! What is known of a marked feature. Only its key is stored: the rest is known to the process that applied the mark.

use meander_feature::{Bounds, Position};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    /// The position of the write that made it.
    pub since: Position,
    /// The feature's box. An empty one says nothing of where it is.
    pub bounds: Bounds,
    /// Whether the feature was put by that same write.
    pub is_provisional: Option<bool>,
}

impl Mark {
    /// For one that came with a checkpoint or a copy.
    pub(crate) const UNKNOWN: Self =
        Self { since: Position { version: 0, micros: 0 }, bounds: Bounds::EMPTY, is_provisional: None };
}
