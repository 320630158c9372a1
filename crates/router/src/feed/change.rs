//! Changes and zone events, read in place.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use meander_catalog::{ChangeKind, Collection, LoggedChange};
use meander_feature::{Field, Id};

use crate::{ChangeCursor, Error, Feature};

/// Some changes, or some zone events, with each id's in order.
#[derive(Clone, Debug)]
pub struct ChangeBatch {
    collection: Arc<Collection>,
    cursor: ChangeCursor,
    items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub(super) struct Item {
    pub change: Bytes,
    pub event: Option<ZoneEvent>,
}

/// A change has taken a feature into the zone with this id, or out of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ZoneEvent {
    Enter(Id<'static>),
    Exit(Id<'static>),
}

/// One write to one feature.
#[derive(Clone, Debug)]
pub struct Change<'a> {
    id: Id<'a>,
    logged: LoggedChange<'a>,
    event: Option<&'a ZoneEvent>,
    batch: &'a ChangeBatch,
}

impl ChangeBatch {
    pub(super) fn new(collection: Arc<Collection>, cursor: ChangeCursor) -> Self {
        Self { collection, cursor, items: Vec::new() }
    }

    pub(super) fn with(self, items: Vec<Item>) -> Self {
        Self { items, ..self }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// In a watch of zones, a change comes once for each of its [events](Change::event).
    pub fn iter(&self) -> impl Iterator<Item = Result<Change<'_>, Error>> {
        self.items.iter().map(|item| {
            let logged = LoggedChange::take(&mut &item.change[..])?;
            Ok(Change { id: logged.latest()?.id(), logged, event: item.event.as_ref(), batch: self })
        })
    }

    /// A watch from here gives all that comes after this batch, and may repeat some of it.
    pub fn cursor(&self) -> ChangeCursor {
        self.cursor
    }

    /// The collection's fields. A later batch may have others.
    pub fn fields(&self) -> &[Field] {
        &self.collection.fields
    }

    #[doc(hidden)]
    pub fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }
}

impl<'a> Change<'a> {
    pub fn kind(&self) -> ChangeKind {
        self.logged.kind
    }

    pub fn id(&self) -> Id<'a> {
        self.id.clone()
    }

    /// The version that the write gave the feature. A delete has one too.
    pub fn version(&self) -> String {
        self.batch.cursor.cluster.spell_version(self.batch.collection.id, self.logged.version)
    }

    /// When it was written, by the clock of the node that ordered the id's writes.
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.logged.version.micros)
    }

    pub fn before(&self) -> Option<Feature<'a>> {
        self.logged.before.as_ref().map(|record| Feature::new(record, self.batch.fields()))
    }

    pub fn after(&self) -> Option<Feature<'a>> {
        self.logged.after.as_ref().map(|record| Feature::new(record, self.batch.fields()))
    }

    /// Present in a watch of zones.
    pub fn event(&self) -> Option<&'a ZoneEvent> {
        self.event
    }

    #[doc(hidden)]
    pub fn logged(&self) -> &LoggedChange<'a> {
        &self.logged
    }
}
