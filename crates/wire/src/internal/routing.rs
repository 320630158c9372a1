//! A router's calls to the nodes.

use bytes::Bytes;
use meander_catalog::{
    ClusterId, CollectionId, FencingToken, KeyPrefix, Map, MapUpdate, ReadContext, TableId, TimelineId, Version,
};
use meander_feature::{Id, Key, KeyRange, Position};
use meander_query::{Projection, Selection};
use serde::{Deserialize, Serialize, Serializer};

use super::Done;
use crate::method::BULK;
use crate::{frames, methods};

methods!("meander.routing.v1.Routing" {
    GetMap(GetMapRequest) -> GetMapResponse: Read;
    Scan(ScanRequest) -> ScanResponse: Read;
    Tally(CountRequest) -> CountResponse: Read;
    Locate(LocateRequest) -> LocateResponse: Read;
    Lookup(LookupRequest) -> LookupResponse: Read;
    Write(WriteRequest) -> WriteResponse: Write, BULK;
    Upload(UploadRequest) -> Done: Write, BULK;
});

frames!(GetMapRequest, GetMapResponse, ScanRequest, ScanResponse: records, CountRequest, CountResponse, LocateRequest, LocateResponse: records, LookupRequest, LookupResponse: records);
frames!(WriteRequest: puts, WriteResponse, UploadRequest: changes);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GetMapRequest {
    pub cluster: ClusterId,
    pub have: Version,
    /// Worth a short wait.
    pub wanted: Version,
    /// That of the map that the caller has.
    #[serde(default)]
    pub timeline: TimelineId,
}

impl GetMapRequest {
    /// What the caller lacks of `map`. Versions of two timelines may not be of one history, so then that is everything.
    pub fn update_from(&self, map: &Map) -> MapUpdate {
        let is_comparable = [TimelineId(0), map.timeline].contains(&self.timeline);
        map.update_for(self.cluster, if is_comparable { self.have } else { Version(0) })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetMapResponse {
    pub update: MapUpdate,
    /// It comes from the leader, or from a node with a lease.
    pub current: bool,
}

/// What every read says of where it reads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadScope {
    pub seen: ReadContext,
    pub table: TableId,
    /// In key order. With none, the read only confirms the caller's map.
    #[serde(serialize_with = "without_names")]
    pub ranges: Vec<KeyRange>,
    /// The time to read at. Absent: the node's own, which is after every write that it has acknowledged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Position>,
}

/// A query with no place lists every partition of a node, and the names of fields and variants would be most of its
/// request. Serde reads positions and numbers in their place, and so does every release.
fn without_names<S: Serializer>(ranges: &[KeyRange], serializer: S) -> Result<S::Ok, S::Error> {
    struct NumberedId<'a>(&'a Id<'a>);
    impl Serialize for NumberedId<'_> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            match self.0 {
                Id::Integer(number) => serializer.collect_map([(0u8, number)]),
                Id::Text(text) => serializer.collect_map([(1u8, text)]),
            }
        }
    }
    fn key<'a>(key: &'a Key<'_>) -> (u32, u64, NumberedId<'a>) {
        (key.tile, key.curve, NumberedId(&key.id))
    }
    serializer.collect_seq(ranges.iter().map(|range| (key(&range.start), range.end.as_ref().map(key))))
}

/// What every answer to a read says of itself.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ReadInfo {
    /// The version since which the map has the fields that the answer refers to.
    pub fields: Version,
    pub stale: bool,
    /// For a read that named no time: the times at which its answer holds. For one that did: from when to when the
    /// node's latest state holds. Absent where writes take no commit times.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub times: Option<TimeSpan>,
}

/// Commit times from one to another, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 4]", into = "[u64; 4]")]
pub struct TimeSpan {
    pub earliest: Position,
    pub latest: Position,
}

impl TimeSpan {
    pub fn at(time: Position) -> Self {
        Self { earliest: time, latest: time }
    }
}

impl From<[u64; 4]> for TimeSpan {
    fn from([a, b, c, d]: [u64; 4]) -> Self {
        Self { earliest: Position { version: a, micros: b }, latest: Position { version: c, micros: d } }
    }
}

impl From<TimeSpan> for [u64; 4] {
    fn from(TimeSpan { earliest, latest }: TimeSpan) -> Self {
        [earliest.version, earliest.micros, latest.version, latest.micros]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub projection: Projection,
    pub limit: Option<u64>,
    /// How many nodes the query asks at once.
    pub nodes: u32,
    /// The caller can read blocks of columns among the records.
    #[serde(default)]
    pub blocks: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanResponse {
    pub served: ReadInfo,
    pub features: u64,
    /// Every match before this key has been sent; absent when all have.
    pub next: Option<Key<'static>>,
    /// If there are blocks among the records: about what all would take as records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volume: Option<usize>,
    #[serde(default)]
    pub examined: u64,
    /// The fields whose indexes were used.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<u32>,
    #[serde(skip)]
    pub records: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CountRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    /// Nothing is counted: the caller wants only the answer's times.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub only_times: bool,
    /// Nothing is counted: the caller wants to know when each range was last written.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub only_written: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CountResponse {
    pub served: ReadInfo,
    pub count: u64,
    /// For each range if that was asked: a time that is not before any write which the read sees.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub written: Vec<Position>,
}

impl CountRequest {
    pub fn new(scope: ReadScope, selection: Selection) -> Self {
        Self { scope, selection, only_times: false, only_written: false }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LocateRequest {
    pub version: Version,
    pub collection: CollectionId,
    pub ids: Vec<Id<'static>>,
    /// None, or for each id a place where it has been marked for some time. The answer comes once that mark is gone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub marked: Vec<KeyPrefix>,
    /// Asks also for those of the features that are on the same node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub with_features: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LocateResponse {
    pub places: Vec<Option<KeyPrefix>>,
    /// For each of the records, the position of its id and its length.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub found: Vec<(usize, u32)>,
    /// The version since which the map has the fields that they refer to.
    #[serde(default)]
    pub fields: Version,
    #[serde(skip)]
    pub records: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LookupRequest {
    pub version: Version,
    pub table: TableId,
    pub keys: Vec<Key<'static>>,
    /// The records as they are stored, with any dropped fields.
    #[serde(default)]
    pub as_stored: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LookupResponse {
    pub served: ReadInfo,
    /// For each of the first keys, the length of its record, or 0. The rest did not fit, and are to be asked again.
    pub lengths: Vec<u32>,
    #[serde(skip)]
    pub records: Bytes,
}

/// No id comes twice in one write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    pub attempt: FencingToken,
    pub version: Version,
    pub collection: CollectionId,
    /// When the collection was last altered, as far as the records' positions go. The first release leaves it out.
    #[serde(default)]
    pub altered: Option<Version>,
    /// A random number, which is the same in every try.
    #[serde(default)]
    pub request: Option<u64>,
    pub deletes: Vec<Id<'static>>,
    /// Records.
    #[serde(skip)]
    pub puts: Bytes,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WriteResponse {
    pub inserted: u64,
    pub replaced: u64,
    pub deleted: u64,
}

/// Part of a partition. A stream holds any number of partitions of one table, one after another, and the node
/// answers when all of them are on its disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadRequest {
    pub version: Version,
    pub table: TableId,
    /// In a partition's last message: its range.
    pub range: Option<KeyRange>,
    /// The fields to index.
    #[serde(default)]
    pub indexed: Vec<u32>,
    /// Puts, in key order.
    #[serde(skip)]
    pub changes: Bytes,
}
