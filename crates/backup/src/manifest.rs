//! What a backup says of itself, and how its files are named. `docs/guides/backup.md` has the format.

use std::collections::BTreeMap;

use meander_catalog::{Indexes, Retention, SqlSchema};
use meander_feature::{Field, Id};
use meander_geometry::{Crs, Rect};
use serde::{Deserialize, Serialize};

use crate::Summary;

pub const FORMAT: u32 = 1;
pub const MANIFEST: &str = "manifest.json";
/// Ids fall into so many buckets by the top bits of their hash.
pub const BUCKET_BITS: u32 = 20;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub release: String,
    /// Every write that was acknowledged before `started` is in it, and none that began after `finished`.
    pub started: String,
    pub finished: String,
    /// For the record: a restore leaves the cluster's own as they are.
    pub settings: BTreeMap<String, String>,
    pub collections: Vec<SavedCollection>,
}

impl Manifest {
    pub fn summary<'a>(&self, collections: impl IntoIterator<Item = &'a SavedCollection>) -> Summary {
        let counts: Vec<u64> = collections.into_iter().map(|saved| saved.features).collect();
        let (started, finished) = (self.started.clone(), self.finished.clone());
        Summary { collections: counts.len(), features: counts.iter().sum(), started, finished }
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

/// What a scan of the collection gave.
pub fn scan_file(position: usize) -> String {
    format!("{position}.features")
}

/// The buckets in which that scan is not to be trusted, and then their features.
pub fn corrections_file(position: usize) -> String {
    format!("{position}.corrections")
}

pub fn bucket(id: &Id<'_>) -> u32 {
    (id.spread() >> (64 - BUCKET_BITS)) as u32
}
