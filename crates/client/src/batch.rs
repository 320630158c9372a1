//! Features as they come from a node, read in place.

use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::Collection;
use meander_space::{Field, Id, Malformed, Record, Records, Value};

use crate::Error;

/// Some features of one collection.
#[derive(Clone, Debug)]
pub struct Batch {
    pub(crate) collection: Arc<Collection>,
    pub(crate) records: Bytes,
    pub(crate) features: u64,
    pub(crate) distances: Vec<f64>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.features as usize
    }

    pub fn is_empty(&self) -> bool {
        self.features == 0
    }

    /// The collection's fields. A later batch may have more.
    pub fn fields(&self) -> &[Field] {
        &self.collection.fields
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Result<Feature<'_>, Error>> {
        let fields = self.fields();
        Records(&self.records).map(move |record| Ok(Feature { record: record?, fields }))
    }

    /// Each feature's distance if the query is for the nearest, and otherwise nothing.
    pub fn distances(&self) -> &[f64] {
        &self.distances
    }

    #[doc(hidden)]
    pub fn records(&self) -> &Bytes {
        &self.records
    }

    #[doc(hidden)]
    pub fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }
}

/// One feature of a [`Batch`].
#[derive(Clone, Debug)]
pub struct Feature<'a> {
    record: Record<'a>,
    fields: &'a [Field],
}

impl<'a> Feature<'a> {
    #[inline]
    pub fn id(&self) -> Id<'a> {
        self.record.id()
    }

    /// Little-endian ISO WKB, or no bytes when the feature has no geometry.
    #[inline]
    pub fn geometry(&self) -> &'a [u8] {
        self.record.geometry()
    }

    /// The name and value of each property that the feature has.
    #[inline]
    pub fn properties(&self) -> impl Iterator<Item = Result<(&'a str, Value<'a>), Error>> + use<'a> {
        let fields = self.fields;
        self.record.properties().map(move |property| {
            let (position, value) = property?;
            Ok((fields.get(position as usize).ok_or(Malformed)?.name.as_str(), value))
        })
    }
}
