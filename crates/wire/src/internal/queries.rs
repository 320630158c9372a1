//! A router's calls for nearest searches, sorts, aggregations, joins and vector tiles.

use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{ClusterError, CollectionId, Version};
use meander_feature::{Position, RangeSet, Reach};
use meander_layout::Layout;
use meander_query::{Aggregation, JoinCondition, Projection, Rank, Selection, SortKey, Totals};
use meander_vector_tile::{TileGeometry, Viewport};
use serde::{Deserialize, Serialize};

use super::{ReadInfo, ReadScope};
use crate::{frames, methods};

methods!("meander.routing.v1.Queries" {
    Search(NearestRequest) -> NearestResponse: Read;
    Sort(SortRequest) -> SortResponse: Read;
    Summarise(AggregateRequest) -> AggregateResponse: Read;
    Pair(JoinFragmentRequest) -> JoinFragmentResponse: Read;
    Sample(SampleRequest) -> SampleResponse: Read;
    Draw(RenderTileRequest) -> RenderTileResponse: Read;
});

frames!(NearestRequest, NearestResponse: records, SortRequest, SortResponse: ranked, AggregateRequest, AggregateResponse, JoinFragmentRequest, JoinFragmentResponse: ids, SampleRequest, SampleResponse, RenderTileRequest, RenderTileResponse: records);

/// The most left features in one fragment of a join.
pub const MOST_LEFT: u64 = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NearestRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub projection: Projection,
    pub point: [f64; 2],
    /// The most features wanted.
    pub room: usize,
    /// Those up to here have been given already.
    pub after: Option<Rank>,
    /// Other nodes have enough that are no farther than this.
    pub cut_off: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NearestResponse {
    pub served: ReadInfo,
    /// One for each record.
    pub distances: Vec<f64>,
    /// The first match that there was no room for.
    pub horizon: Option<Rank>,
    #[serde(default)]
    pub examined: u64,
    #[serde(skip)]
    pub records: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SortRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub projection: Projection,
    pub order: Vec<SortKey>,
    /// The most features wanted.
    pub room: usize,
    /// Those up to this rank have been given already.
    pub after: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SortResponse {
    pub served: ReadInfo,
    pub examined: u64,
    /// The fields whose indexes were used.
    pub indexes: Vec<u32>,
    /// The rank of the first match that there was no room for.
    pub horizon: Option<Vec<u8>>,
    pub rank_lengths: Vec<u32>,
    /// Each feature's rank, and then its record.
    #[serde(skip)]
    pub ranked: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AggregateRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub aggregation: Aggregation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AggregateResponse {
    pub served: ReadInfo,
    pub totals: Totals,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinFragmentRequest {
    /// A map that has both collections.
    pub version: Version,
    pub left: JoinSide,
    pub right: JoinSide,
    /// The left keys to start on.
    pub keys: RangeSet,
    /// The most left features to take.
    pub most: u64,
    pub condition: JoinCondition,
    pub output: JoinOutput,
    pub allow_partial: bool,
    pub allow_stale: bool,
    /// In a tile join, the tile whose pairs to report.
    #[serde(default)]
    pub tile: Option<JoinTile>,
    /// The time at which all fragments read both sides.
    #[serde(default)]
    pub time: Option<Position>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinTile {
    pub layout: Arc<Layout>,
    pub number: u32,
    /// Holds all of the tile that a left feature can be in.
    pub region: Reach,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SampleRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub fraction: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SampleResponse {
    pub served: ReadInfo,
    /// The box and the volume of each.
    pub features: Vec<([f32; 4], u32)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinSide {
    pub name: String,
    pub collection: CollectionId,
    pub selection: Selection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinOutput {
    Pairs,
    Count,
    CountByLeft,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinFragmentResponse {
    pub news: JoinProgress,
    /// Records that hold only an id: left and right in turn, or the left ones that `counts` belong to.
    #[serde(skip)]
    pub ids: Bytes,
}

/// A fragment says `Taken`, then `Pairs` any number of times, then `Done`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum JoinProgress {
    /// The node has chosen its left features, and leaves the `rest` of the keys to another fragment.
    Taken {
        rest: RangeSet,
        most: u64,
        cores: usize,
    },
    Pairs,
    Done {
        pairs: u64,
        counts: Vec<u64>,
        missing_partitions: Vec<u64>,
        stale: bool,
    },
    /// The node is well but its reads failed, as they would on any other.
    Failed(ClusterError),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenderTileRequest {
    pub scope: ReadScope,
    pub selection: Selection,
    pub projection: Projection,
    #[serde(rename = "canvas")]
    pub viewport: Viewport,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenderTileResponse {
    pub served: ReadInfo,
    pub cell: i16,
    /// One for each record.
    pub outlines: Vec<TileGeometry>,
    #[serde(skip)]
    pub records: Bytes,
}
