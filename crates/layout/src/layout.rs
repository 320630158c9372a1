//! A collection's rule from a feature's box to its place. Stored keys depend on it, so it never changes.

use meander_space::{Domain, Rect};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    domain: Domain,
}

impl Layout {
    /// The default: one tile, ordered along the curve.
    pub fn hilbert(domain: Domain) -> Self {
        Self { domain }
    }

    pub fn name(&self) -> &'static str {
        "hilbert"
    }

    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The tile and the curve of a feature with this box.
    #[inline]
    pub fn place(&self, bounds: &Rect) -> (u32, u64) {
        (0, self.domain.curve(bounds))
    }
}
