//! What a reader of the change feed asks for.

use std::str::FromStr;

use meander_feature::Id;
use meander_geometry::Rect;
use meander_query::{Selection, Spatial};
use meander_wire::v1;

use crate::{ChangeCursor, Error};

/// Which changes of a collection. With nothing added, all of them from now on.
#[derive(Clone, Debug)]
pub struct Watch {
    pub(super) collection: String,
    pub(super) selection: Selection,
    pub(super) zones: Option<String>,
    pub(super) start: Start,
    pub(super) until_now: bool,
    pub(super) id: Option<Id<'static>>,
}

/// Where a watch begins. As text it is `now`, `start` or a cursor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    #[default]
    Now,
    /// At the oldest change that is kept.
    Oldest,
    After(ChangeCursor),
}

impl FromStr for Start {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "now" => Ok(Self::Now),
            "start" => Ok(Self::Oldest),
            cursor => cursor.parse().map(Self::After),
        }
    }
}

impl Watch {
    pub fn new(collection: impl Into<String>) -> Self {
        let (collection, selection) = (collection.into(), Selection::default());
        Self { collection, selection, zones: None, start: Start::Now, until_now: false, id: None }
    }

    /// Changes to features that meet the box, before the change or after it.
    pub fn window(mut self, window: Rect) -> Self {
        self.selection.spatial = Some(Spatial::Window(window));
        self
    }

    /// Changes to features that also pass a filter in CQL2 text, before the change or after it.
    pub fn filter(mut self, cql2: impl Into<String>) -> Self {
        self.selection.filter = Some(cql2.into());
        self
    }

    /// Gives, in place of the changes, an event for each feature of this collection that one enters or exits.
    pub fn zones(self, collection: impl Into<String>) -> Self {
        Self { zones: Some(collection.into()), ..self }
    }

    pub fn from(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Ends once it has given every write that was acknowledged before it began.
    pub fn until_now(self, until_now: bool) -> Self {
        Self { until_now, ..self }
    }

    #[doc(hidden)]
    pub fn selection(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    pub(super) fn to_request(&self) -> v1::WatchRequest {
        let bbox = if let Some(Spatial::Window(window)) = self.selection.spatial { Some(window.into()) } else { None };
        let start = match self.start {
            Start::Now => String::new(),
            Start::Oldest => "start".into(),
            Start::After(cursor) => cursor.to_string(),
        };
        let Self { collection, selection: Selection { filter, .. }, zones, until_now, .. } = self.clone();
        v1::WatchRequest { collection, bbox, filter, zones, start, until_now }
    }

    #[doc(hidden)]
    pub fn from_request(request: v1::WatchRequest) -> Result<Self, Error> {
        let v1::WatchRequest { collection, bbox, filter, zones, start, until_now } = request;
        let selection =
            Selection { spatial: bbox.map(|own| Spatial::Window(own.into())), filter, ..Selection::default() };
        let start = if start.is_empty() { Start::Now } else { start.parse()? };
        Ok(Self { collection, selection, zones, start, until_now, id: None })
    }
}
