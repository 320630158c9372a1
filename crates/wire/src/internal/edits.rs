//! A router's calls for versions, conditional writes and partial updates. They go to the id directory's primaries.

use bytes::Bytes;
use meander_catalog::{CollectionId, EditId, FencingToken, Version};
use meander_feature::{Id, Position, Value};
use meander_query::Selection;
use serde::{Deserialize, Serialize};

use crate::method::BULK;
use crate::{frames, methods};

methods!("meander.routing.v1.Routing" {
    Edit(EditRequest) -> EditResponse: Write, BULK;
    GetVersions(GetVersionsRequest) -> GetVersionsResponse: Read;
});

frames!(EditRequest: records, EditResponse, GetVersionsRequest, GetVersionsResponse: records);

/// The most ids in either request. Their features are in a node's memory together.
pub const EDIT_IDS: usize = 4096;

/// No id comes twice in one edit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EditRequest {
    pub attempt: FencingToken,
    pub version: Version,
    pub collection: CollectionId,
    pub targets: Vec<EditTarget>,
    pub guard: EditGuard,
    /// With none, each target is put or deleted.
    pub patch: Option<Patch>,
    /// Given if applying it twice would differ from applying it once.
    pub edit: Option<EditId>,
    /// A random number, which is the same in every try.
    pub request: Option<u64>,
    /// The targets' records in their order, or else one with the values and the geometry that the patch sets.
    #[serde(skip)]
    pub records: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EditTarget {
    pub id: Id<'static>,
    pub has_record: bool,
    /// Given if the edit was sent before and got no answer: a version that the feature had before then.
    pub since: Option<Position>,
    /// Given if the feature must have this version, besides meeting the guard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
}

/// What must hold for a feature to be written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EditGuard {
    Absent,
    Present,
    Version(String),
    Matches(Box<Selection>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Patch {
    pub sets_geometry: bool,
    /// Each field's position, and the number to add to it.
    pub additions: Vec<(u32, Value<'static>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EditResponse {
    /// For the first targets. The rest did not fit, and are to be sent again.
    pub outcomes: Vec<EditOutcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EditOutcome {
    /// With the feature's new version.
    Written(Position),
    Deleted,
    /// The guard does not hold for the feature with this version, or for the lack of one.
    Refused(Option<Position>),
    /// It was sent before, and may have been applied then.
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVersionsRequest {
    pub version: Version,
    pub collection: CollectionId,
    pub ids: Vec<Id<'static>>,
    /// Without the features, it waits for no write, and may give the version from before one that is under way.
    pub with_features: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVersionsResponse {
    /// The version since which the map has the fields that the records refer to.
    pub fields: Version,
    /// For each of the first ids, its version if it has a feature. The rest did not fit, and are to be asked again.
    pub versions: Vec<Option<Position>>,
    /// One for each version.
    #[serde(skip)]
    pub records: Bytes,
}
