//! What a query asks, and what is known of its answer besides the features.

use std::collections::BTreeSet;
use std::time::Duration;

use meander_catalog::{Collection, CollectionId};
use meander_feature::{Key, KeyRange, Position, RangeSet};
use meander_geometry::{Predicate, Rect};
use meander_query::{Projection, Selection, SortKey, Spatial};
use xxhash_rust::xxh3::xxh3_64;

use super::cursor::Rest;
use crate::Cursor;

/// Which features of a collection. With nothing added, all of them.
#[derive(Clone, Debug)]
pub struct Query {
    pub(crate) collection: String,
    pub(crate) selection: Selection,
    pub(crate) projection: Projection,
    pub(crate) nearest: Option<Nearest>,
    pub(crate) order: Vec<SortKey>,
    pub(crate) cursor: Option<Cursor>,
    pub(crate) limit: Option<u64>,
    pub(crate) ordered: bool,
    /// Reads the id directory instead of the features.
    pub(crate) directory: bool,
    pub(crate) allow_partial: bool,
    pub(crate) allow_stale: bool,
    /// Fails if the filter compares a date with a property that holds none.
    pub(crate) checks_times: bool,
    /// The time to read at, if the caller has chosen. `Some(None)`: each partition as it is when it is asked.
    pub(crate) time: Option<Option<Position>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Nearest {
    pub point: [f64; 2],
    pub k: Option<u64>,
}

impl Query {
    pub fn new(collection: impl Into<String>) -> Self {
        let (collection, selection) = (collection.into(), Selection::default());
        Self {
            collection,
            selection,
            projection: Projection::default(),
            nearest: None,
            order: Vec::new(),
            cursor: None,
            limit: None,
            ordered: false,
            directory: false,
            allow_partial: false,
            allow_stale: false,
            checks_times: true,
            time: None,
        }
    }

    /// Features whose geometry meets the box, edges included. In lon/lat, west > east crosses the antimeridian,
    /// and longitudes wrap around.
    pub fn window(mut self, window: Rect) -> Self {
        self.selection.spatial = Some(Spatial::Window(window));
        self
    }

    /// Features for which "feature `predicate` geometry" holds, with the geometry in WKB. It replaces a window.
    pub fn geometry(mut self, predicate: Predicate, wkb: impl Into<Vec<u8>>) -> Self {
        self.selection.spatial = Some(Spatial::Geometry { wkb: wkb.into(), predicate });
        self
    }

    /// Features that come within `distance` of a point: metres in lon/lat, and coordinate units otherwise. It replaces
    /// a window or a geometry.
    pub fn within_distance(mut self, point: [f64; 2], distance: f64) -> Self {
        self.selection.spatial = Some(Spatial::Near { point, distance });
        self
    }

    /// Features that also pass a filter in CQL2 text.
    pub fn filter(mut self, cql2: impl Into<String>) -> Self {
        self.selection.filter = Some(cql2.into());
        self
    }

    /// The `k` matches nearest to a point, or with no `k` all of them, nearest first and with their distances.
    pub fn nearest(self, point: [f64; 2], k: impl Into<Option<u64>>) -> Self {
        Self { nearest: Some(Nearest { point, k: k.into() }), ..self }
    }

    /// In the order of these properties, with nulls last and ties broken by id. With a [`limit`](Self::limit), each
    /// node sends only its own first features.
    pub fn order_by(self, order: impl IntoIterator<Item = SortKey>) -> Self {
        Self { order: order.into_iter().collect(), ..self }
    }

    /// Which parts of each feature come back.
    pub fn projection(self, projection: Projection) -> Self {
        Self { projection, ..self }
    }

    /// One page of `size` features: the first, or the one at an earlier page's [`cursor`](crate::Features::cursor).
    pub fn page(self, size: impl Into<Option<u64>>, cursor: Option<Cursor>) -> Self {
        Self { cursor, ..self }.limit(size).ordered(true)
    }

    #[doc(hidden)]
    pub fn selection(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    /// The features that pass the filter and have no geometry. They share one place on the curve, so only that is read.
    #[doc(hidden)]
    pub fn without_geometry(mut self, collection: &Collection) -> Self {
        // A node of release 0.1 sees only the boxes, and finds nothing.
        let spatial = Some(Spatial::Boxes(Vec::new()));
        self.selection = Selection { spatial, refinement: None, without_geometry: true, ..self.selection };
        let (tile, curve) = collection.layout.place(&Rect::EMPTY);
        let keys =
            KeyRange { start: Key::first(tile, curve), end: curve.checked_add(1).map(|end| Key::first(tile, end)) };
        self.keys(collection.id, vec![keys].into())
    }

    /// Only these keys of this very collection: it fails on one that has replaced it. The selection must be final.
    #[doc(hidden)]
    pub fn keys(self, collection: CollectionId, keys: RangeSet) -> Self {
        Self {
            cursor: Some(Cursor { collection, query: self.fingerprint(), rest: Rest::Keys(keys), time: None }),
            ..self
        }
    }

    /// At this time. With none, each partition is read as it is when it is asked, however much is written meanwhile.
    #[doc(hidden)]
    pub fn at(self, time: Option<Position>) -> Self {
        Self { time: Some(time), ..self }
    }

    /// The ids that the collection's id directory lists, in the order of their spread.
    #[doc(hidden)]
    pub fn directory(collection: impl Into<String>) -> Self {
        Self { directory: true, ordered: true, projection: Projection::ids(), ..Self::new(collection) }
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

impl Shortfall {
    pub(crate) fn miss(&mut self, partitions: impl IntoIterator<Item = u64>) {
        self.missing_partitions.extend(partitions);
        self.missing_partitions.sort_unstable();
        self.missing_partitions.dedup();
    }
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
    /// The features that it tested.
    pub examined: u64,
    /// The properties whose indexes it used.
    pub indexes: BTreeSet<String>,
}

impl Contribution {
    pub(crate) fn add_effort(&mut self, examined: u64, indexes: &[u32], collection: &Collection) {
        self.examined += examined;
        let fields = collection.stored_fields();
        self.indexes.extend(indexes.iter().filter_map(|field| Some(fields.get(*field as usize)?.name.clone())));
    }
}

impl Query {
    /// A hash of what decides which features come, and in what order.
    pub(crate) fn fingerprint(&self) -> u32 {
        let asked = (&self.collection, self.selection.essence(), self.nearest.map(|nearest| nearest.point));
        // The cursors of queries with no order are those of the first release.
        let bytes =
            if self.order.is_empty() { rmp_serde::to_vec(&asked) } else { rmp_serde::to_vec(&(asked, &self.order)) };
        bytes.map_or(0, |bytes| xxh3_64(&bytes) as u32)
    }
}
