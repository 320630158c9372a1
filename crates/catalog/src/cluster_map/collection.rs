//! A collection, as the map knows it.

use std::collections::{BTreeMap, HashMap};

use meander_feature::{Field, limits};
use meander_geometry::Crs;
use meander_layout::Layout;
use serde::{Deserialize, Serialize};

use crate::{Appended, Appending, ClusterError, CollectionId, Indexes, Retention, SqlSchema, Version, WriteTimes};

const NAME_BYTES: usize = 128;
/// The smallest size that partitions can be asked to aim for.
pub const LEAST_PARTITION_BYTES: u64 = 4 << 10;
const MOST_REPLICAS: u32 = 7;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Collection {
    pub id: CollectionId,
    pub name: String,
    pub crs: Crs,
    pub layout: Layout,
    /// Until it is next [altered](Collection::altered), these are only appended to and widened.
    pub fields: Vec<Field>,
    /// The stored positions of the fields that were dropped, in order. Only nodes see stored positions.
    #[serde(default)]
    pub dropped: Vec<u32>,
    /// When it was last renamed, or had a field renamed or dropped. Names and positions from before may be others now.
    #[serde(default)]
    pub altered: Version,
    #[serde(default)]
    pub altered_by: Option<u64>,
    /// Present if writes give its features new versions, as they do from before the first version is read. It is when they
    /// were last asked to do more: to give versions, to log changes or to store write times.
    #[serde(default)]
    pub versioned: Option<Version>,
    #[serde(default)]
    pub retention: Retention,
    /// When its change log last started, if it has ever had one.
    #[serde(default)]
    pub log_since: Option<Version>,
    /// Present if it has ever expired features.
    #[serde(default)]
    pub write_times: Option<WriteTimes>,
    /// Whether any id has been given as text. Readers that need one type for all ids go by it.
    pub text_ids: bool,
    /// The type that each field had, if it was made from Arrow data, and the type that each field of times needs.
    pub arrow_types: BTreeMap<String, String>,
    /// The column that a load took ids from, and that later loads use unless they name another.
    #[serde(default)]
    pub id_column: Option<String>,
    #[serde(default)]
    pub indexes: Indexes,
    #[serde(default, skip_serializing_if = "SqlSchema::is_empty")]
    pub sql: SqlSchema,
    /// It was made empty, and no put has begun since: a node clears this first. So a load can take its place and lose nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unwritten: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub appending: Option<Appending>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub appended: Option<Appended>,
    pub replicas: u32,
    /// The size that its partitions aim for, where the user chose one.
    pub partition_bytes: Option<u64>,
    /// The collection whose layout it has and whose nodes it keeps to, for as long as that exists.
    pub beside: Option<CollectionId>,
    pub stage: CollectionState,
    /// When any of this last changed.
    pub stamp: Version,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CollectionState {
    /// Hidden, and without partitions, until it is published.
    Loading,
    Live,
    /// Its id directory is being made again from its features. It answers no requests by id, and no queries either
    /// if a partition was salvaged.
    Indexing,
}

/// What is chosen when a collection is made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CollectionSpec {
    pub name: String,
    pub crs: Crs,
    pub layout: Layout,
    /// Absent: that of the collection being replaced, or the cluster's setting.
    pub replicas: Option<u32>,
    pub partition_bytes: Option<u64>,
    pub beside: Option<CollectionId>,
    pub arrow_types: BTreeMap<String, String>,
    #[serde(default)]
    pub id_column: Option<String>,
    /// It also gets those of the collection that it replaces.
    #[serde(default)]
    pub indexes: Indexes,
    /// What is absent is taken from the collection that it replaces.
    #[serde(default)]
    pub retention: Retention,
    #[serde(default, skip_serializing_if = "SqlSchema::is_empty")]
    pub sql: SqlSchema,
}

impl CollectionSpec {
    /// With nothing else chosen.
    pub fn new(name: impl Into<String>, crs: Crs, layout: Layout) -> Self {
        Self {
            name: name.into(),
            crs,
            layout,
            replicas: None,
            partition_bytes: None,
            beside: None,
            arrow_types: BTreeMap::new(),
            id_column: None,
            indexes: Indexes::default(),
            retention: Retention::default(),
            sql: SqlSchema::default(),
        }
    }

    pub fn check(&self) -> Result<(), ClusterError> {
        check_name("collection", &self.name)?;
        check_partition_bytes(self.partition_bytes)?;
        check_id_column(self.id_column.as_deref())?;
        self.indexes.check()?;
        self.retention.check()?;
        self.sql.check()?;
        if !self.layout.is_bounded() {
            return Err(ClusterError::invalid("the layout has too many tiles or cells"));
        }
        let is_long = |(name, spelt): (&String, &String)| name.len().max(spelt.len()) > limits::FIELD_NAME_BYTES;
        if self.arrow_types.len() > limits::FIELDS || self.arrow_types.iter().any(is_long) {
            return Err(ClusterError::invalid("there are too many columns, or one's name or type is too long"));
        }
        self.replicas.map_or(Ok(()), check_replicas)
    }
}

pub(crate) fn check_name(kind: &str, name: &str) -> Result<(), ClusterError> {
    if name.is_empty() || name.len() > NAME_BYTES || name.chars().any(char::is_control) {
        let shown: String = name.chars().take(NAME_BYTES).collect();
        return Err(ClusterError::invalid(format!(
            "{shown:?} cannot name a {kind}: a name has 1 to {NAME_BYTES} bytes and no control characters"
        )));
    }
    Ok(())
}

pub(crate) fn check_id_column(name: Option<&str>) -> Result<(), ClusterError> {
    if name.is_some_and(|name| name.len() > limits::FIELD_NAME_BYTES) {
        return Err(ClusterError::invalid(format!("the id column's name is over {} bytes", limits::FIELD_NAME_BYTES)));
    }
    Ok(())
}

pub(crate) fn check_partition_bytes(bytes: Option<u64>) -> Result<(), ClusterError> {
    if bytes.is_some_and(|bytes| bytes < LEAST_PARTITION_BYTES) {
        return Err(ClusterError::invalid("a partition's size must be at least 4KiB"));
    }
    Ok(())
}

pub(crate) fn check_replicas(count: u32) -> Result<(), ClusterError> {
    match count {
        1..=MOST_REPLICAS => Ok(()),
        _ => {
            Err(ClusterError::invalid(format!("the number of replicas must be from 1 to {MOST_REPLICAS}, not {count}")))
        }
    }
}

impl Collection {
    pub fn keeps_versions(&self) -> bool {
        self.versioned.is_some()
    }

    /// The fields once they also hold `incoming`, and the position of each of those among them.
    pub fn fields_with(&self, incoming: &[Field]) -> Result<(Vec<Field>, Vec<u32>), ClusterError> {
        let mut fields = self.fields.clone();
        let mut known: HashMap<&str, usize> = self.fields.iter().map(|field| field.name.as_str()).zip(0..).collect();
        let mut positions = Vec::with_capacity(incoming.len());
        for field in incoming {
            if field.name.len() > limits::FIELD_NAME_BYTES {
                return Err(ClusterError::invalid(format!(
                    "a property's name is over {} bytes",
                    limits::FIELD_NAME_BYTES
                )));
            }
            let position = *known.entry(&field.name).or_insert(fields.len());
            match fields.get_mut(position) {
                Some(held) => held.field_type = held.widened(field.field_type).map_err(ClusterError::invalid)?,
                None => fields.push(field.clone()),
            }
            positions.push(position as u32);
        }
        if fields.len() + self.dropped.len() > limits::FIELDS {
            return Err(ClusterError::invalid(format!("a collection can have at most {} properties", limits::FIELDS)));
        }
        self.indexes.check_time(&fields)?;
        Ok((fields, positions))
    }
}
