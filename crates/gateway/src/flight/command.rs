//! The JSON in descriptors, tickets and actions.

use arrow_flight::FlightDescriptor;
use meander_catalog::{ClusterError, Retention, Version};
use meander_feature::Id;
use meander_geometry::{Predicate, Rect, wkt};
use meander_query::{Aggregation, Grouping, JoinCondition, Measure, Projection, SortKey};
use meander_router::{Join, Query, Watch};
use meander_wire::v1;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// What to read. As it stands it is also a ticket for the whole answer.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Query(Search),
    Count(Search),
    Join(JoinSpec),
    Aggregate(AggregateSpec),
    /// What each node did for a query.
    Explain(Search),
    Indexes(Named),
    Sql(super::sql::spec::SqlSpec),
    /// Only in the tickets that the server makes.
    Share(Share),
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Search {
    pub collection: String,
    pub ids: Option<Vec<GivenId>>,
    bbox: Option<[f64; 4]>,
    geometry: Option<String>,
    predicate: Option<String>,
    pub near: Option<[f64; 2]>,
    k: Option<u64>,
    radius: Option<f64>,
    #[serde(rename = "where")]
    filter: Option<String>,
    pub limit: Option<u64>,
    /// Such as `fare:desc`. It is left out of tickets where it is empty, since a node of the first release refuses it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub order_by: Vec<String>,
    properties: Option<Vec<String>>,
    omit_geometry: bool,
    pub times_as_text: bool,
    /// With `ids`: the schema's metadata has each feature's version.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub versions: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged, expecting = "an id is an integer or text")]
pub enum GivenId {
    Integer(i64),
    Text(String),
}

impl GivenId {
    pub fn id(&self) -> Id<'_> {
        match self {
            Self::Integer(number) => Id::from(*number),
            Self::Text(text) => Id::from(text.as_str()),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct JoinSpec {
    pub left: String,
    pub right: String,
    predicate: Option<String>,
    distance: Option<f64>,
    left_where: Option<String>,
    right_where: Option<String>,
    pub count_by_left: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AggregateSpec {
    pub query: Search,
    by: Option<String>,
    grid: Option<f64>,
    sum: Vec<String>,
    avg: Vec<String>,
    min: Vec<String>,
    max: Vec<String>,
}

impl AggregateSpec {
    pub fn aggregation(self) -> Result<Aggregation, ClusterError> {
        if self.by.is_some() && self.grid.is_some() || self.query.ids.is_some() {
            return Err(ClusterError::invalid("give only one of by and grid, and no ids"));
        }
        let sums = self.sum.into_iter().map(Measure::Sum).chain(self.avg.into_iter().map(Measure::Avg));
        let measures = sums.chain(self.min.into_iter().map(Measure::Min)).chain(self.max.into_iter().map(Measure::Max));
        Ok(Aggregation {
            grouping: self.by.map(Grouping::Property).or(self.grid.map(Grouping::Grid)),
            measures: measures.collect(),
        })
    }
}

/// Part of a query, with what is needed to give it the schema that was promised for the whole.
#[derive(Clone, Serialize, Deserialize)]
pub struct Share {
    pub search: Search,
    pub cursor: Option<String>,
    pub version: Version,
    pub fields: usize,
    pub schema: u64,
}

/// Where to write.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Put {
    pub collection: String,
    pub id: Option<String>,
    pub mode: Mode,
    pub replicas: Option<u32>,
    /// It must be asked for, since a table that had lost its geometry by mistake would erase that of its features.
    pub no_geometry: bool,
    /// For a collection that is made.
    pub indexes: Vec<String>,
    pub time: Option<String>,
    /// In seconds.
    pub keep_changes: Option<f64>,
    pub expire_after: Option<f64>,
    /// For a collection that is written to. The first needs a single row.
    pub if_version: Option<String>,
    pub if_absent: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// `Write` if the collection exists, and otherwise `Create`.
    #[default]
    Any,
    Create,
    Replace,
    Write,
}

pub fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, ClusterError> {
    serde_json::from_slice(json).map_err(|error| ClusterError::invalid(format!("the command cannot be read: {error}")))
}

/// A descriptor is a command, or a path that names a collection.
pub fn described<T: DeserializeOwned>(
    descriptor: &FlightDescriptor,
    whole: fn(String) -> T,
) -> Result<T, ClusterError> {
    match &descriptor.path[..] {
        [] => parse(&descriptor.cmd),
        [collection] => Ok(whole(collection.clone())),
        _ => Err(ClusterError::invalid("a path has one part, the name of a collection")),
    }
}

fn predicate(name: Option<&str>) -> Result<Predicate, ClusterError> {
    name.map_or(Ok(Predicate::default()), |name| name.parse().map_err(ClusterError::invalid))
}

impl Command {
    pub fn whole(collection: String) -> Self {
        Self::Query(Search { collection, ..Search::default() })
    }
}

impl Search {
    pub fn projection(&self) -> Projection {
        Projection { properties: self.properties.clone(), omit_geometry: self.omit_geometry }
    }

    pub fn ids(&self) -> Option<Vec<Id<'_>>> {
        Some(self.ids.as_ref()?.iter().map(GivenId::id).collect())
    }

    pub fn query(&self) -> Result<Query, ClusterError> {
        let mut query = Query::new(&self.collection).limit(self.limit).projection(self.projection());
        let places = [self.bbox.is_some(), self.geometry.is_some(), self.radius.is_some(), self.ids.is_some()];
        let rules = [
            (places.into_iter().filter(|given| *given).count() > 1, "give only one of bbox, geometry, radius and ids"),
            (self.versions && self.ids.is_none(), "versions needs ids"),
            (self.predicate.is_some() && self.geometry.is_none(), "predicate needs a geometry"),
            (self.near.is_some() != (self.k.is_some() || self.radius.is_some()), "near goes with k or radius"),
            (
                self.ids.is_some()
                    && (self.filter.is_some()
                        || self.near.is_some()
                        || self.limit.is_some()
                        || !self.order_by.is_empty()),
                "ids cannot go with where, near, limit or order_by",
            ),
        ];
        if let Some((_, rule)) = rules.into_iter().find(|(is_broken, _)| *is_broken) {
            return Err(ClusterError::invalid(rule));
        }
        if let Some([west, south, east, north]) = self.bbox {
            query = query.window(Rect::new(west, south, east, north));
        }
        if let Some(text) = &self.geometry {
            let wkb = wkt::parse(text).map_err(ClusterError::invalid)?.bytes;
            query = query.geometry(predicate(self.predicate.as_deref())?, wkb);
        }
        if let Some(point) = self.near {
            query = self
                .radius
                .iter()
                .fold(query.nearest(point, self.k), |query, radius| query.within_distance(point, *radius));
        }
        let order = self.order_by.iter().map(|key| key.parse()).collect::<Result<Vec<SortKey>, _>>();
        Ok(self.filter.iter().fold(query, Query::filter).order_by(order.map_err(ClusterError::invalid)?))
    }
}

impl JoinSpec {
    pub fn join(&self) -> Result<Join, ClusterError> {
        let condition = match (self.distance, self.predicate.as_deref()) {
            (Some(_), Some(_)) => return Err(ClusterError::invalid("give only one of predicate and distance")),
            (Some(distance), None) => JoinCondition::Distance(distance),
            (None, name) => JoinCondition::Predicate(predicate(name)?),
        };
        Ok(Join::new(&self.left, &self.right).on(condition).filters(self.left_where.clone(), self.right_where.clone()))
    }
}

/// A whole collection. It takes no filter, so that none is ignored.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Named {
    pub collection: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedIndex {
    pub collection: String,
    pub property: String,
}

/// The body of the actions `update` and `delete_if`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EditSpec {
    pub query: Search,
    pub set: serde_json::Map<String, serde_json::Value>,
    pub add: serde_json::Map<String, serde_json::Value>,
    /// WKT.
    pub geometry: Option<String>,
    pub if_version: Option<String>,
    pub idempotency_key: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AlterSpec {
    pub collection: String,
    pub rename: Option<String>,
    pub rename_fields: std::collections::BTreeMap<String, String>,
    pub drop_fields: Vec<String>,
    pub time: Option<String>,
    /// In seconds.
    pub keep_changes: Option<f64>,
    pub expire_after: Option<f64>,
}

pub fn retention(
    keep_changes_seconds: Option<f64>,
    expire_after_seconds: Option<f64>,
) -> Result<Retention, ClusterError> {
    v1::Retention { keep_changes_seconds, expire_after_seconds }.try_into()
}

/// The command of an exchange.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Follow {
    Watch(WatchSpec),
    History { collection: String, id: GivenId },
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WatchSpec {
    collection: String,
    bbox: Option<[f64; 4]>,
    #[serde(rename = "where")]
    filter: Option<String>,
    zones: Option<String>,
    start: String,
    until_now: bool,
}

impl WatchSpec {
    pub fn watch(self) -> Result<Watch, ClusterError> {
        let Self { collection, bbox, filter, zones, start, until_now } = self;
        let bbox = bbox.map(|[west, south, east, north]| v1::Rect { west, south, east, north });
        Ok(Watch::from_request(v1::WatchRequest { collection, bbox, filter, zones, start, until_now })?)
    }
}

/// The body of the actions `add_hook` and `drop_hook`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HookSpec {
    pub name: String,
    pub url: String,
    pub watch: WatchSpec,
}

/// The body of the actions `add_token` and `drop_token`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TokenSpec {
    pub name: String,
    pub role: String,
    pub collections: Vec<String>,
}

/// The body of the action `cancel_query`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QueryId {
    pub id: String,
}
