//! What each increment of a backup says of itself. `docs/guides/backup.md` has the format.

use std::collections::BTreeMap;

use meander_catalog::{Collection, Indexes, Map, Retention, SqlSchema};
use meander_feature::Field;
use meander_geometry::{Crs, Rect};
use serde::{Deserialize, Serialize};

use crate::Summary;

/// The first is a plain backup in a folder. The second has increments, or files in pieces.
pub const FORMATS: [u32; 2] = [1, 2];

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub release: String,
    /// The SHA-256 of the list of checksums of the increment that this one adds to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<String>,
    /// Every write that was acknowledged before `started` is in it, and none that began after `finished`.
    pub started: String,
    pub finished: String,
    /// For the record: a restore leaves the cluster's own as they are.
    pub settings: BTreeMap<String, String>,
    pub collections: Vec<SavedCollection>,
}

impl Manifest {
    pub fn summary<'a>(
        &self,
        increment: u32,
        bytes: u64,
        collections: impl IntoIterator<Item = &'a SavedCollection>,
    ) -> Summary {
        let counts: Vec<u64> = collections.into_iter().map(|saved| saved.features).collect();
        let (started, finished) = (self.started.clone(), self.finished.clone());
        Summary { collections: counts.len(), features: counts.iter().sum(), started, finished, increment, bytes }
    }
}

/// A collection. Its files are named by its position in the manifest.
#[derive(Serialize, Deserialize)]
pub struct SavedCollection {
    pub name: String,
    pub features: u64,
    pub crs: Crs,
    pub fields: Vec<Field>,
    pub arrow_types: BTreeMap<String, String>,
    #[serde(default)]
    pub id_column: Option<String>,
    #[serde(default)]
    pub indexes: Indexes,
    #[serde(default, skip_serializing_if = "Retention::is_empty")]
    pub retention: Retention,
    #[serde(default, skip_serializing_if = "SqlSchema::is_empty")]
    pub sql: SqlSchema,
    pub layout: String,
    pub domain: Rect,
    pub replicas: u32,
    pub partition_bytes: Option<u64>,
    pub beside: Option<String>,
}

impl SavedCollection {
    pub fn new(collection: Collection, map: &Map, features: u64) -> Self {
        Self {
            name: collection.name,
            features,
            crs: collection.crs,
            fields: collection.fields,
            arrow_types: collection.arrow_types,
            id_column: collection.id_column,
            indexes: collection.indexes,
            retention: collection.retention,
            sql: collection.sql,
            layout: collection.layout.name().into(),
            domain: collection.layout.domain().rect(),
            replicas: collection.replicas,
            partition_bytes: collection.partition_bytes,
            beside: collection.beside.and_then(|host| Some(map.collection(host).ok()?.name.clone())),
        }
    }
}
